"""The little linear algebra that kernels share."""

import math

import numpy as np

from chipwatch.numerics.compiled import Floats, kernel, vector_kernel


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
