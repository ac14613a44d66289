"""How kernels are compiled. A kernel is defined after all that it uses."""

import hashlib
from collections.abc import Callable
from dataclasses import is_dataclass
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import NDArray

from chipwatch.numerics.cache import KernelCache

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
F = TypeVar("F", bound=Callable[..., Any])
_REORDERED = {"contract", "reassoc", "nsz"}


def _used_by(function: Callable[..., Any]) -> list[Any]:
    """The globals that a function names, and what it takes from our modules and thresholds."""
    names, scopes = function.__code__.co_names, [function.__globals__]
    for each in map(function.__globals__.get, names):
        if is_dataclass(each) or (isinstance(each, ModuleType) and each.__name__.startswith("chipwatch.")):
            scopes.append(vars(each))
    return [scope[name] for scope in scopes for name in names if name in scope]


def _described(value: Any) -> Any:
    if is_jitted(value):
        return value.py_func.__qualname__
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, type) and hasattr(value, "_fields"):
        return value, value._fields, list(map(_described, value.__annotations__.values()))
    return value if isinstance(value, int | float | tuple | slice) else None


def fingerprint(function: Callable[..., Any]) -> str:
    """Of a function's code, and of the kernels, constants and named tuples that it uses."""
    code = function.__code__
    used = list(map(_described, (*code.co_consts, *_used_by(function), *function.__annotations__.values())))
    return hashlib.sha256(repr((code.co_code, code.co_names, used)).encode()).hexdigest()[:12]


def _compile(function: F, reordered: bool, nogil: bool = False) -> F:
    """A caller holds its own copy of a callee, optimised once more, and which of the two runs depends on
    whether they came from the cache. Where sums may be reordered, the two round differently. So such code
    is always inlined.
    """
    scope = dict(function.__globals__)
    for name in function.__code__.co_names:
        if is_dataclass(thresholds := scope.get(name)):  # numba takes a module's attributes for constants
            scope[name] = ModuleType(name)
            vars(scope[name]).update(vars(thresholds))
    named = FunctionType(function.__code__, scope)
    inline = reordered or any(
        is_jitted(each) and each.targetoptions["forceinline"] for each in _used_by(function)
    )
    named.__qualname__ = f"{function.__qualname__}_{reordered:d}{nogil:d}{inline:d}{fingerprint(function)}"
    options: dict[str, Any] = {"nogil": nogil, "fastmath": reordered and _REORDERED, "forceinline": inline}
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(named)
    compiled._cache = KernelCache(f"{function.__module__}.{named.__qualname__}")
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Keeps the arithmetic in the order written, and keeps the GIL."""
    return _compile(function, reordered=False)


def sample_loop(function: F) -> F:
    """A `kernel` that may run for long, and so releases the GIL."""
    return _compile(function, reordered=False, nogil=True)


def vector_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered to fill the vector lanes.

    Never for a loop over the samples of a block: its rounding would depend on the block's size.
    """
    return _compile(function, reordered=True)
