"""The little linear algebra that kernels share."""

import math

import numpy as np

from chipwatch.numerics.compiled import Floats, Matrix, Vector, kernel, vector_inner


@vector_inner
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel
def times(matrix: Matrix, vector: Vector) -> Floats:
    out = np.zeros(matrix.shape[0])
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[i] += matrix[i, j] * vector[j]
    return out


@kernel
def inverse(matrix: Matrix) -> Matrix:
    """Of a positive definite matrix, from its lower half, by sweeps. A pivot lost to rounding is floored."""
    n = matrix.shape[0]
    out, column = np.empty((n, n)), np.empty(n)
    for i in range(n):
        for j in range(i + 1):
            out[i, j] = out[j, i] = -matrix[i, j]
    for k in range(n):
        scale = 1 / math.sqrt(max(-out[k, k], 1e-13 * matrix[k, k], 1e-300))
        for i in range(n):
            column[i], out[i, k], out[k, i] = scale * out[k, i], 0.0, 0.0
        column[k] = scale
        for i in range(n):
            factor = column[i]
            for j in range(n):
                out[i, j] += factor * column[j]
    return out


@kernel
def approach(values: Vector, target: Vector, share: float) -> None:
    for i in range(values.size):
        values[i] += share * (target[i] - values[i])


@kernel
def is_finite(values: Vector) -> bool:
    finite = True
    for i in range(values.size):
        finite &= math.isfinite(values[i])
    return finite
