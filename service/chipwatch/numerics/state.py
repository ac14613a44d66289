"""Objects whose state can be written down as JSON and float64 arrays, and taken up again."""

import math
from typing import Any, ClassVar, TypeVar

import numpy as np

T = TypeVar("T", bound=type)
RECORDS: dict[str, Any] = {}


def stored(record: T) -> T:
    """Admits a dataclass or a named tuple to the state of a `Stateful` object."""
    RECORDS[record.__name__] = record
    return record


class Stateful:
    """An object that its configuration and its `STATE` attributes determine.

    Those hold JSON values, float64 arrays, `stored` records, sequences of these, or `Stateful` objects.
    An array keeps the shape that it has in a new object; the last axis of one in `RESIZED` may differ.
    """

    STATE: ClassVar[tuple[str, ...]] = ()
    RESIZED: ClassVar[tuple[str, ...]] = ()

    def capture(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.STATE}

    def resume(self, state: dict[str, Any]) -> None:
        for name in self.STATE:
            current, value = getattr(self, name), state[name]
            if isinstance(current, Stateful):
                current.resume(value)
                continue
            if name not in self.RESIZED:
                check_shapes(name, current, value)
            elif value.shape[:-1] != current.shape[:-1]:
                raise ValueError(f"{name} has the shape {value.shape}")
            setattr(self, name, value)


def check_shapes(name: str, expected: Any, value: Any) -> None:
    """Kernels do not check their indices, so an array of another size must never reach one."""
    if isinstance(expected, np.ndarray) and np.shape(value) != expected.shape:
        raise ValueError(f"{name} has the shape {np.shape(value)}, not {expected.shape}")
    if isinstance(expected, tuple):
        for one, other in zip(expected, value, strict=True):
            check_shapes(name, one, other)


def encode(value: Any, arrays: bytearray) -> Any:
    """As JSON values. An array is appended to `arrays`, and stands as {"@": [offset, shape]}."""
    if isinstance(value, np.ndarray):
        offset = len(arrays)
        arrays += value.astype("<f8", casting="equiv", copy=False).tobytes()
        return {"@": [offset, value.shape]}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Stateful):
        value = value.capture()
    elif (name := type(value).__name__) in RECORDS:
        value = {"#": name, **(value._asdict() if hasattr(value, "_asdict") else vars(value))}
    if isinstance(value, dict):
        return {key: encode(each, arrays) for key, each in value.items()}
    if isinstance(value, tuple):
        return {"()": encode(list(value), arrays)}
    return [encode(each, arrays) for each in value] if isinstance(value, list) else value


def decode(value: Any, arrays: bytes) -> Any:
    if not isinstance(value, dict):
        return [decode(each, arrays) for each in value] if isinstance(value, list) else value
    if "@" in value:
        offset, shape = value["@"]
        return np.frombuffer(arrays, "<f8", math.prod(shape), offset).reshape(shape).astype(np.float64)
    if "()" in value:
        return tuple(decode(value["()"], arrays))
    fields = {key: decode(each, arrays) for key, each in value.items() if key != "#"}
    return RECORDS[value["#"]](**fields) if "#" in value else fields
