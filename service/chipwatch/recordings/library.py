"""The boundary to the libraries that read binary formats."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from chipwatch.errors import ChipwatchError
from chipwatch.recordings.table import Table


def require(module: str, table: Table) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        message = (
            f"reading it needs {module}. Install Chipwatch with its `files` extra, or: pip install {module}"
        )
        raise table.error("missing_extra", message) from None


@contextmanager
def library_errors(table: Table) -> Iterator[None]:
    """On a damaged file these libraries raise whatever their parser happens to run into."""
    try:
        yield
    except ChipwatchError:
        raise
    except Exception as error:
        cause = str(error)[:120] or type(error).__name__
        message = f"this {table.format} is damaged or cut off, and cannot be read ({cause})."
        raise table.error("invalid_file", message) from None
