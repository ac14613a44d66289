"""Compiled kernels on disk, shared by all of a user's environments.

numba's own cache goes by a kernel's file, and misses a change to what the kernel takes from other files. Here
a file's name stands for all that its code depends on, so no file is ever outdated or written in two ways.
"""

import hashlib
import os
import pickle
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime.nrt import rtsys
from numba.core.serialize import dumps

_KEPT_S = 90 * 86_400  # since a kernel was last loaded


def _chosen() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("chipwatch", False))


def fall_back_on(spare: Path) -> None:
    """If the user's cache cannot be written: a service's account may have no home."""
    with suppress(OSError):
        _chosen().mkdir(parents=True, exist_ok=True)
    if not os.access(_chosen(), os.W_OK):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(spare))


@cache
def folder() -> Path:
    """The cache, cleared of what no installation uses any longer."""
    path = _chosen()
    for file in path.glob("*.kernel*"):
        with suppress(OSError):
            if file.stat().st_mtime < time.time() - _KEPT_S:
                file.unlink()
    return path


class KernelCache(NullCache):
    """A cache that cannot be read or written costs the time to compile, and nothing else."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = repr((signature, codegen.magic_tuple(), numba.__version__, sys.version_info[:2]))
        return folder() / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.kernel"

    def holds(self, signature: Any, context: Any) -> bool:
        return os.path.exists(self._path(signature, context.codegen()))

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        path = self._path(signature, context.codegen())
        try:
            payload = pickle.loads(path.read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        with suppress(OSError):
            path.touch()
        return CompileResult._rebuild(context, *payload)  # type: ignore[no-untyped-call]

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature, result.codegen)
        draft = path.with_suffix(f".kernel{os.getpid()}")
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(dumps(result._reduce()))  # type: ignore[no-untyped-call]
            draft.replace(path)
