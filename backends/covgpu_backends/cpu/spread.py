"""Spreading points onto the non-uniform FFT's grid."""

import numpy as np

from covgpu_backends.cpu.compiler import helper, kernel, unsigned
from covgpu_backends.gridding import COARSE, FINE
from covgpu_backends.layout import Array, Arrays, Runs

_BATCH = 128
_ROW = _BATCH + 8  # rows a power of two apart would compete for the same cache sets


@helper
def _mirrored_cells(u: Array, weights: Array, table: Array, count: int, work: Array) -> None:
    """Weighted kernel values, vectorised across points; mirrored cells share their two parts."""
    width = table.shape[0]
    for j in range(width // 2):
        p = table[j]
        o5, o4, o3, o2, o1, o0 = p[0], p[2], p[4], p[6], p[8], p[10]
        e5, e4, e3, e2, e1, e0 = p[1], p[3], p[5], p[7], p[9], p[11]
        left, right = work[j * _ROW :], work[(width - 1 - j) * _ROW :]
        for m in range(count):
            z, weight = u[m] * u[m], weights[m]
            odd = u[m] * (((((o5 * z + o4) * z + o3) * z + o2) * z + o1) * z + o0)
            even = ((((e5 * z + e4) * z + e3) * z + e2) * z + e1) * z + e0
            left[m], right[m] = (even + odd) * weight, (even - odd) * weight


def spread(x: Array, weights: Array, runs: Runs, table: Array, size: int) -> Array:
    """One periodic grid, a row of ``size``, for each series.

    NumPy does all that is not for each point, which leaves Numba less to compile on a first run.
    """
    rows, lead = np.zeros((runs[0].size, size + FINE)), table.shape[0] // 2 - 1
    scratch = np.empty(FINE * _ROW), np.empty(_BATCH, np.int32), np.empty(_BATCH)
    _add_points(x, weights, runs, table, rows, scratch)
    rows[:, size : size + lead] += rows[:, :lead]
    rows[:, lead:FINE] += rows[:, size + lead :]
    return rows[:, lead : size + lead]


@kernel
def _add_points(
    x: Array, weights: Array, runs: Runs, table: Array, rows: Array, scratch: Arrays
) -> None:
    (starts, counts), (work, cells, u) = runs, scratch
    size, width = rows.shape[1] - FINE, table.shape[0]
    for s in range(starts.size):
        row = rows[s]
        for at in range(starts[s], starts[s] + counts[s], _BATCH):
            count = min(_BATCH, starts[s] + counts[s] - at)
            for m in range(count):
                position = x[unsigned(at + m)] * size
                cells[m] = max(min(np.int32(position), size - 1), 0)
                u[m] = 2 * (position - cells[m]) - 1
            _mirrored_cells(u, weights[at:], table, count, work)
            for m in range(count):
                cell = unsigned(cells[m])
                for j in range(COARSE):
                    row[cell + unsigned(j)] += work[j * _ROW + m]
                if width == FINE:
                    for j in range(COARSE, FINE):
                        row[cell + unsigned(j)] += work[j * _ROW + m]
