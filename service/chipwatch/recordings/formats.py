"""Chooses the reader for a file: by its first bytes, since extensions are often wrong."""

from pathlib import Path

from chipwatch.errors import InputError
from chipwatch.recordings.arrays import MatTable, NpyTable, NpzTable
from chipwatch.recordings.delimited import DelimitedTable
from chipwatch.recordings.encoding import detect_encoding
from chipwatch.recordings.lvm import LvmTable
from chipwatch.recordings.table import Table
from chipwatch.recordings.tdms import TdmsTable
from chipwatch.recordings.xlsx import XlsxTable

_NATIVE_DYNOWARE = (
    "DynoWare's own format is not read. Open it in DynoWare and use File > Export to save CSV or TXT."
)
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "old or encrypted Excel workbooks are not read. Save it as .xlsx or CSV.",
    b"\x89HDF": "HDF5 is not read. Save the channels as CSV or .npz.",
    b"\x1f\x8b": "it is compressed. Unpack it first.",
    b"TDSh": "this is only the index of a TDMS file. Give the .tdms file beside it.",
}


def open_table(path: Path, sheet: str | None = None) -> Table:
    """Read a recording's header. Raises InputError, naming the cause, if that cannot be done."""
    if path.suffix.lower() == ".dwd":
        raise InputError("unknown_format", f"{path}: {_NATIVE_DYNOWARE}")
    try:
        if path.exists() and not path.is_file():
            raise InputError("unreadable_file", f"{path} is a folder or a pipe, not a file.")
        with path.open("rb") as binary:
            head = binary.read(4096)
        table = _reader_for(path, head, sheet)
    except OSError as error:
        raise InputError("unreadable_file", f"{path}: {error.strerror or error}") from None
    if sheet is not None and not isinstance(table, XlsxTable):
        raise table.error("invalid_option", "--sheet applies to Excel workbooks only.")
    return table


def _reader_for(path: Path, head: bytes, sheet: str | None) -> Table:
    for start, advice in _REFUSED.items():
        if head.startswith(start):
            raise InputError("unknown_format", f"{path}: {advice}")
    if head.startswith(b"TDSm"):
        return TdmsTable(path)
    if head.startswith(b"\x93NUMPY"):
        return NpyTable(path)
    if head.startswith(b"PK\x03\x04"):
        first_member = head[30 : 30 + int.from_bytes(head[26:28], "little")]
        if first_member.endswith(b".npy"):
            return NpzTable(path)
        if path.suffix.lower() in (".zip", ".ods"):
            raise InputError("unknown_format", f"{path}: it is an archive. Unpack it, or save it as CSV.")
        return XlsxTable(path, sheet)
    # Version 4 has no signature, and `save -ascii` writes text under the same extension.
    if b"\0" in head and (head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        return MatTable(path)
    if "labview measurement" in head.decode(detect_encoding(head), "replace")[:80].lower():
        return LvmTable(path)
    return DelimitedTable(path)
