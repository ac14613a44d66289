"""What a mistyped key or value of a configuration was probably meant to be."""

import difflib
import re
from collections.abc import Mapping

from pydantic import BaseModel
from pydantic_core import ErrorDetails, InitErrorDetails, PydanticCustomError

Sections = Mapping[str, type[BaseModel]]
"""The model of each table of the configuration, by its name. That of the top level is empty."""

INCHES = "Lengths are in mm: multiply inches by 25.4"
_SHORTHANDS = {
    "tool.diameter_mm": "d dia dc",
    "tool.teeth": "z flutes inserts edges",
    "cut.spindle_rpm": "n rpm speed spindle_speed",
    "cut.cutting_speed_m_per_min": "vc cutting_speed",
    "cut.feed_per_tooth_mm": "fz ft chip_load",
    "cut.feed_mm_per_min": "f vf feed_rate feedrate",
    "cut.axial_depth_mm": "ap ap_mm doc depth depth_mm",
    "cut.radial_depth_mm": "ae ae_mm woc width width_mm stepover",
    "signal.sample_rate_hz": "fs rate sampling_rate",
}


def hinted(error: ErrorDetails, sections: Sections, alternatives: Mapping[str, str]) -> InitErrorDetails:
    """The error with a hint, if there is one. `alternatives` may be given in place of a missing key."""
    key, value, kind = str(error["loc"][-1]) if error["loc"] else "", error["input"], error["type"]
    message, hint = error["msg"].removeprefix("Value error, "), ""
    if kind == "extra_forbidden":
        kind, message, hint = "unknown_key", "unknown key", _meant(key, error["loc"][:-1], sections)
    elif kind == "missing" and key in alternatives:
        hint = f"Or give {alternatives[key]}"
    elif kind == "less_than_equal" and key == "feed_per_tooth_mm":
        hint = "A feed in mm/min goes in feed_mm_per_min"
    elif kind == "literal_error" and key == "direction":
        hint = "'conventional' and 'climb' will do too"
    elif kind in ("float_parsing", "int_parsing") and isinstance(value, str):
        inches = re.search(r'\d\s*(in|"|/\s*\d)', value[:40])
        hint = INCHES if inches else "Write the number alone, with a decimal point and no unit"
    reason = PydanticCustomError(kind, "{reason}", {"reason": f"{message}. {hint}" if hint else message})
    return InitErrorDetails(type=reason, loc=error["loc"], input=value)


def _meant(key: str, section: tuple[int | str, ...], sections: Sections) -> str:
    """What an unknown key was probably meant to be."""
    homes = {name: home for home, model in sections.items() for name in model.model_fields}
    word = key[:60].lower()
    if re.search(r"(^|_)(in|inch|inches|ipm|ipt|sfm)($|_)", word):
        return f"{INCHES}, and for a cutting speed feet by 0.3048"
    meant = [path.partition(".")[2] for path, words in _SHORTHANDS.items() if word in words.split()]
    meant = meant or [name for name in homes if name.startswith(f"{word}_")]
    meant = meant or difflib.get_close_matches(word, homes, n=1, cutoff=0.75)
    if not meant or len(section) > 1:
        return ""
    home = homes[meant[0]]
    place = "" if (home,) == (section or ("",)) else f" under [{home}]" if home else " above the first table"
    return f"It belongs{place}" if meant == [key] and place else f"Is it {' or '.join(meant[:2])}{place}?"
