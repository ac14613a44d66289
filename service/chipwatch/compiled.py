"""How kernels are compiled, and the little linear algebra that they share."""

import functools
import hashlib
import math
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
F = TypeVar("F", bound=Callable[..., Any])
RELEASE_SAMPLES = 128
_REORDERED = {"contract", "reassoc", "nsz"}


def fingerprint(function: Callable[..., Any]) -> str:
    """Of a function's code, and of the kernels and constants that it uses, which must be defined by now."""
    code = function.__code__
    scopes = [function.__globals__]
    for name in code.co_names:
        module = function.__globals__.get(name)
        if isinstance(module, ModuleType) and module.__name__.startswith("chipwatch."):
            scopes.append(vars(module))
    used = [scope[name] for scope in scopes for name in code.co_names if name in scope]
    kernels = [each.py_func.__qualname__ for each in used if numba.extending.is_jitted(each)]
    constants = [each for each in (*code.co_consts, *used) if isinstance(each, int | float | tuple)]
    text = repr((code.co_code, code.co_names, kernels, constants))
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _compile(function: F, fastmath: set[str] | bool, nogil: bool = False, inline: bool = False) -> F:
    """numba's cache goes by a kernel's name and file, and misses a change to what it takes from other files.

    After an upgrade it would go on computing with the old code. So the name includes a fingerprint.
    """
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__qualname__}_{nogil:d}{bool(fastmath):d}{fingerprint(function)}"
    options: dict[str, Any] = {"nogil": nogil, "fastmath": fastmath, "forceinline": inline}
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(F, numba.njit(cache=not inline, **options)(named))
    except RuntimeError:  # no folder to cache in: compile at every start
        return cast(F, numba.njit(**options)(named))


def kernel(function: F) -> F:
    """Compile and cache, keeping the arithmetic in the order written.

    It keeps the GIL, since handing that over takes longer than most of these run.
    """
    return _compile(function, False)


def long_kernel(function: F) -> F:
    """A `kernel` that always releases the GIL."""
    return _compile(function, False, nogil=True)


def sample_loop(samples: str) -> Callable[[F], F]:
    """A `kernel` that releases the GIL when its argument `samples` is long enough for that to pay."""

    def decorate(function: F) -> F:
        holding, releasing = kernel(function), long_kernel(function)
        position = function.__code__.co_varnames.index(samples)

        @functools.wraps(function)
        def run(*arguments: Any) -> Any:
            return (releasing if len(arguments[position]) >= RELEASE_SAMPLES else holding)(*arguments)

        return cast(F, run)

    return decorate


def vector_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered to fill the vector lanes.

    Never for a loop over the samples of a block: its rounding would depend on the block's size.
    """
    return _compile(function, _REORDERED)


def inlined(function: F) -> F:
    """A few lines of arithmetic that become part of the `vector_kernel` that calls them."""
    return _compile(function, _REORDERED, inline=True)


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
