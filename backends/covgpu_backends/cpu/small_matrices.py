"""Many small matrices, for which LAPACK's calls cost more than their arithmetic."""

import math

import numpy as np

from covgpu_backends.cpu.compiler import kernel
from covgpu_backends.layout import Array

LARGEST = 48
"""Measured: beyond this many rows LAPACK's blocked routines are quicker."""


@kernel
def invert(matrices: Array, logdets: Array, low: int, high: int) -> None:
    """In place, by Gauss and Jordan. A positive definite matrix needs no search for a pivot."""
    side = matrices.shape[1]
    row = np.empty(side, matrices.dtype)
    for at in range(low, high):
        matrix, logdets[at] = matrices[at], 0.0
        for k in range(side):
            pivot, matrix[k, k] = matrix[k, k], 1.0
            logdets[at] += math.log(abs(pivot))
            for j in range(side):
                row[j] = matrix[k, j] / pivot
            for i in range(side):
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(side):
                    matrix[i, j] -= factor * row[j]
            for j in range(side):
                matrix[k, j] = row[j]
