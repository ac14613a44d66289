"""How kernels are compiled, and the little linear algebra that they share.

A named tuple costs numba some 4 µs a call, so the frequent calls pass `named[:]`, which is a plain one.
"""

import hashlib
import math
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
F = TypeVar("F", bound=Callable[..., Any])
_REORDERED = {"contract", "reassoc", "nsz"}


def _used_by(function: Callable[..., Any]) -> list[Any]:
    """The globals that a function names, and what it takes from our modules. They must be defined by now."""
    names, scopes = function.__code__.co_names, [function.__globals__]
    for module in map(function.__globals__.get, names):
        if isinstance(module, ModuleType) and module.__name__.startswith("chipwatch."):
            scopes.append(vars(module))
    return [scope[name] for scope in scopes for name in names if name in scope]


def fingerprint(function: Callable[..., Any]) -> str:
    """Of a function's code, and of the kernels and constants that it uses."""
    code, used = function.__code__, _used_by(function)
    kernels = [each.py_func.__qualname__ for each in used if is_jitted(each)]
    constants = [each for each in (*code.co_consts, *used) if isinstance(each, int | float | tuple)]
    return hashlib.sha256(repr((code.co_code, code.co_names, kernels, constants)).encode()).hexdigest()[:8]


def _compile(function: F, reordered: bool, nogil: bool = False) -> F:
    """Compile and cache, around two traps in numba's cache.

    It goes by a kernel's name and file, and misses a change to what the kernel takes from other files, as
    after an upgrade. So the name includes a fingerprint.

    A caller holds its own copy of a callee, optimised once more, and which of the two runs depends on
    whether they came from the cache. Where sums may be reordered, the two round differently. So such code
    is always inlined.
    """
    named = FunctionType(function.__code__, function.__globals__)
    inline = reordered or any(
        is_jitted(each) and each.targetoptions["forceinline"] for each in _used_by(function)
    )
    named.__qualname__ = f"{function.__qualname__}_{reordered:d}{nogil:d}{inline:d}{fingerprint(function)}"
    options: dict[str, Any] = {"nogil": nogil, "fastmath": reordered and _REORDERED, "forceinline": inline}
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(F, numba.njit(cache=True, **options)(named))
    except RuntimeError:  # no folder to cache in: compile at every start
        return cast(F, numba.njit(**options)(named))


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


@vector_kernel
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel
def times(matrix: Floats, vector: Floats) -> Floats:
    out = np.zeros(matrix.shape[0])
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[i] += matrix[i, j] * vector[j]
    return out


@kernel
def inverse(matrix: Floats) -> Floats:
    """Invert a small positive definite matrix by Cholesky. A pivot lost to rounding is floored."""
    n = matrix.shape[0]
    lower, back, out = np.zeros((n, n)), np.zeros((n, n)), np.empty((n, n))
    for i in range(n):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if i == j:
                lower[i, i] = math.sqrt(max(rest, 1e-13 * matrix[i, i], 1e-300))
            else:
                lower[i, j] = rest / lower[j, j]
    for j in range(n):  # row j of `back` is column j of the inverse of `lower`
        for i in range(j, n):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= lower[i, k] * back[j, k]
            back[j, i] = rest / lower[i, i]
    for i in range(n):
        for j in range(i + 1):
            total = 0.0
            for k in range(i, n):
                total += back[i, k] * back[j, k]
            out[i, j] = out[j, i] = total
    return out
