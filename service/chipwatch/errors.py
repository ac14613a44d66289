"""The root of Chipwatch's exception tree, and the errors that the pure core raises."""

from pydantic import ValidationError


class ChipwatchError(Exception):
    """A failure with a stable `code` for programs and a `message` for people."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class InputError(ChipwatchError):
    """A configuration, block, command or file was refused, and nothing changed."""


class CheckpointError(ChipwatchError):
    """A checkpoint is damaged, or was written by a newer Chipwatch."""


def describe(error: ValidationError, most: int = 5) -> str:
    """One line that names each offending field, without echoing its value."""
    parts = []
    for item in error.errors(include_url=False, include_input=False)[:most]:
        where = ".".join(str(step) for step in item["loc"])
        what = "unknown key" if item["type"] == "extra_forbidden" else item["msg"]
        what = what.removeprefix("Value error, ")
        parts.append(f"{where}: {what}" if where else what)
    return "; ".join(parts)
