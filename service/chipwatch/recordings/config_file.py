"""Loads a session's configuration from a TOML file."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from chipwatch.config import ALTERNATIVES, SessionConfig
from chipwatch.errors import InputError, describe
from chipwatch.recordings.encoding import decoded, printable

MAX_CHARACTERS = 1 << 20

# What text picks up on its way through a web page or a word processor.
_PASTED = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u3000": " ", "\ufeff": None, "\u2212": "-"})

_OF_ACQUISITION = ("source", "control", "tools")
"""Tables that `chipwatch acquire` reads from the same file, and that are no part of a session."""


def load_config(path: str | os.PathLike[str]) -> SessionConfig:
    """The configuration in a file. Raises InputError, naming the key or the line."""
    return validate_config(read_settings(Path(path)), path)


def validate_config(settings: Mapping[str, Any], origin: object) -> SessionConfig:
    """Check what `read_settings` gave, once the caller has filled in what it knows."""
    sections: dict[str, Any] = {"tool": {}, "cut": {}, "signal": {}}  # so that errors name the missing keys
    try:
        return SessionConfig.model_validate(
            sections | {key: value for key, value in settings.items() if key not in _OF_ACQUISITION}
        )
    except ValidationError as error:
        raise InputError("invalid_config", f"{origin}: {describe(error, most=12)}") from None


@dataclass(frozen=True)
class Settings:
    """A configuration as the user gave it. A recording may have to supply the rest."""

    values: Mapping[str, Any]
    origin: str = "the configuration"

    @classmethod
    def of(cls, config: "ConfigSource") -> "Settings":
        if isinstance(config, Settings):
            return config
        if isinstance(config, SessionConfig):
            return cls(config.model_dump(mode="json", exclude_unset=True, exclude_none=True))
        if isinstance(config, Mapping):
            return cls(config)
        return cls(read_settings(Path(config)), str(config))

    def section(self, name: str) -> Mapping[str, Any]:
        section = self.values.get(name, {})
        if isinstance(section, BaseModel):
            return section.model_dump(exclude_unset=True, exclude_none=True)
        if not isinstance(section, Mapping):
            raise InputError("invalid_config", f"{self.origin}: {name} must be a section, [{name}]")
        return section

    def changed(self, name: str, /, **keys: Any) -> "Settings":
        """With these keys of one section."""
        gone = {key for pair in ALTERNATIVES.items() if keys.keys() & pair for key in pair}
        kept = {key: value for key, value in self.section(name).items() if key not in gone}
        return Settings({**self.values, name: kept | keys}, self.origin)

    def config(self) -> SessionConfig:
        return validate_config(self.values, self.origin)


ConfigSource = Settings | SessionConfig | Mapping[str, Any] | str | os.PathLike[str]


def read_settings(path: Path) -> dict[str, Any]:
    """The file's keys and values, unchecked."""
    try:
        with path.open("rb") as binary, decoded(binary) as stream:
            text = stream.read(MAX_CHARACTERS + 1)
    except OSError as error:
        raise InputError("unreadable_file", f"{path}: {error.strerror or error}") from None
    if len(text) > MAX_CHARACTERS or "\0" in text:
        raise InputError("invalid_config", f"{path} is not a TOML configuration file")
    lines = ["" if line.startswith("```") else line for line in text.translate(_PASTED).split("\n")]
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        raise InputError("invalid_config", f"{path}: {_explain(str(error), lines)}") from None


def _explain(problem: str, lines: list[str]) -> str:
    """The parser gives a position; people need the line itself, which shows the key."""
    position = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", problem)
    if position is None:
        return problem
    number = int(position[1] or len(lines))
    line = lines[number - 1].strip()
    hint = ""
    if re.search(r"=\s*-?\d+,\d", line):
        hint = " Write decimals with a point."
    elif re.search(r"=\s*-?[\d.]+\s*[^\W\d]", line):
        hint = " Leave the unit out."
    elif re.search(r"=\s*([^\W\d]|[“”„‘’])", line):
        hint = ' Put text in plain double quotes, like "down".'
    return f"line {number}, `{printable(line, 80)}`, is not TOML: {problem[: position.start()]}.{hint}"
