"""What the name and the unit of a column say about it."""

import math
import re
import unicodedata


def _each(spellings: dict[str, float]) -> dict[str, float]:
    return {word: factor for words, factor in spellings.items() for word in words.split()}


# Keys are folded, so "mN" and "MN" are one: no milling force comes in meganewtons.
NEWTONS = _each(
    {
        "n newton newtons н": 1.0,
        "kn kilonewton kilonewtons кн": 1e3,
        "dan": 10.0,
        "mn": 1e-3,
        "lbf lb lbs pounds": 4.4482216152605,
        "kgf kp": 9.80665,
    }
)
SECONDS = _each(
    {
        "s sec secs second seconds sek с 秒": 1.0,
        "ms msec millis millisecond milliseconds мс": 1e-3,
        "us μs usec micros microsecond microseconds": 1e-6,
        "ns": 1e-9,
        "min minutes": 60.0,
    }
)
DEGREES = _each({"deg degree degrees °": 1.0, "rad radian radians": 180 / math.pi})
_OTHER_UNITS = {"v", "mv", "volt", "volts", "nm", "ncm", "g", "mm", "μm", "pc", "hz", "rpm", "m/s^2", "m/s2"}

TIME_NAMES = {"t", "time", "times", "timestamp", "elapsed", "elapsedtime", "relativetime", "xvalue"}
TIME_NAMES |= {"zeit", "temps", "tiempo", "tempo", "tijd", "czas", "время", "时间", "時間", "시간"}
FORCE_NAMES = {axis: {f"f{axis}", f"force{axis}", f"{axis}force", f"forcef{axis}"} for axis in "xyztr"}

_BRACKETED = re.compile(r"(.*?)\s*[\[({]([^\[\](){}]*)[\])}]")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/_,\s]\s*)([^/_,\s]+)", re.IGNORECASE)


def fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold()


def key(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return "".join(c for c in fold(name) if c.isalnum())


def is_unit(text: str) -> bool:
    unit = fold(text)
    return unit in NEWTONS or unit in SECONDS or unit in DEGREES or unit in _OTHER_UNITS


def split_unit(label: str) -> tuple[str, str]:
    """("Fx", "kN") from `Fx [kN]`, `Fx (kN)`, `Fx/kN`, `Fx in kN` or `Fx_kN`."""
    label = label.strip()
    if len(label) > 200:
        return label, ""
    match = _BRACKETED.fullmatch(unicodedata.normalize("NFKC", label))
    if match and key(match[2]) not in ("x", "y", "z"):
        return match[1], match[2].strip()
    match = _SUFFIXED.fullmatch(label)
    if match and is_unit(match[2]):
        return match[1], match[2]
    return label, ""


def is_force_name(label: str) -> bool:
    name = key(split_unit(label)[0]).rstrip("1234")  # the digits are those of a dynamometer's sensors
    return any(name in names for names in FORCE_NAMES.values())
