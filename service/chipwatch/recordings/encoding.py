"""Turns the bytes of a text file into text, however it was saved."""

import codecs
import io
import locale
from typing import IO

SNIFF_BYTES = 1 << 16

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("chipwatch.western", _as_western)


def _decodes(head: bytes, encoding: str) -> bool:
    try:
        codecs.getincrementaldecoder(encoding)().decode(head)
    except (UnicodeError, LookupError):
        return False
    return True


def detect_encoding(head: bytes) -> str:
    """The encoding that the first bytes declare or imply."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    pairs = min(len(head), 400) // 2
    even, odd = head[0 : 2 * pairs : 2].count(0), head[1 : 2 * pairs : 2].count(0)
    if max(even, odd) > 0.7 * pairs and min(even, odd) < 0.1 * pairs:
        return "utf-16-le" if odd > even else "utf-16-be"
    if not _decodes(head, "utf-8") and _decodes(head, locale.getencoding()):
        return locale.getencoding()
    return "utf-8"


def decoded(binary: IO[bytes]) -> io.TextIOWrapper:
    """The file as text with `\\n` line ends.

    A code page cannot be told from the bytes. Digits and separators are the same in all of them, so a wrong
    guess garbles letters in names and comments, but never a number.
    """
    encoding = detect_encoding(binary.read(SNIFF_BYTES))
    binary.seek(0)
    errors = "chipwatch.western" if encoding.startswith("utf-8") else "replace"
    return io.TextIOWrapper(binary, encoding=encoding, errors=errors)


def printable(text: str, most: int | None = None) -> str:
    """Users' text made safe for a terminal or a one-line comment, and optionally shortened."""
    if most is not None and len(text) > most:
        text = text[:most] + "..."
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)
