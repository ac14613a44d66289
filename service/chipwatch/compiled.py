"""How kernels are compiled, and the little linear algebra that they share."""

import functools
import math
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
F = TypeVar("F", bound=Callable[..., Any])
RELEASE_SAMPLES = 128
_REORDERED = {"contract", "reassoc", "nsz"}


def _compile(function: F, fastmath: set[str] | bool, nogil: bool) -> F:
    options: dict[str, Any] = {"nogil": nogil, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder to cache in: compile at every start
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile and cache, keeping the arithmetic in the order written.

    It keeps the GIL, since handing that over takes longer than most of these run.
    """
    return _compile(function, False, nogil=False)


def sample_loop(samples: str) -> Callable[[F], F]:
    """A `kernel` that releases the GIL when its argument `samples` is long enough for that to pay."""

    def decorate(function: F) -> F:
        twin = FunctionType(function.__code__, function.__globals__)
        twin.__qualname__ = f"{function.__qualname__}_nogil"  # numba's cache goes by this name
        holding, releasing = kernel(function), _compile(twin, False, nogil=True)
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
    return _compile(function, _REORDERED, nogil=False)


def inlined(function: F) -> F:
    """A few lines of arithmetic that become part of the `vector_kernel` that calls them."""
    return cast(F, numba.njit(forceinline=True, error_model="numpy", fastmath=_REORDERED)(function))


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
