"""Running an estimator on every pair of assets at once, each pair as a window of its own."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from covgpu.estimators.base import Cells
from covgpu_backends import Array, Ints


def pairwise(
    cells: Cells, sizes: Ints, bytes_each: int, compute: Callable[[Ints, Ints], Array]
) -> Array:
    """``(B, rows, columns)``, from ``compute(windows (P, 1), assets (P, 2))``, one value a pair.

    A pair needs ``bytes_each`` times the lesser of its two ``(B, d)`` ``sizes``. Pairs of like
    size go together, so that little is padded; an asset's pair with itself goes with no other kind.
    """
    backend, width = cells.backend, sizes.shape[1]
    rows, columns = np.ix_(*cells.assets(width))
    codes, place = np.unique(
        np.minimum(rows, columns) * width + np.maximum(rows, columns), return_inverse=True
    )
    windows = np.repeat(np.arange(len(sizes)), codes.size)[:, None]
    assets = np.tile(np.stack(np.divmod(codes, width), axis=1), (len(sizes), 1))
    costs = np.maximum(sizes[windows, assets].min(axis=1), 16)
    kinds = np.log2(costs).astype(int) + 64 * (assets[:, 0] == assets[:, 1])
    order = np.lexsort((costs, kinds))
    classes = np.flatnonzero(np.diff(kinds[order], prepend=-1, append=-1))
    runs = [
        np.resize(order[low:high][block], backend.padded_axis(block.stop - block.start))
        for low, high in itertools.pairwise(classes.tolist())
        for block in backend.blocks(
            high - low,
            bytes_each * backend.padded_axis(int(costs[order[high - 1]])) * backend.concurrency(),
            "One pair of assets",
            backend.batch_bytes,
        )
    ]
    values = backend.xp.concat(
        list(backend.map(lambda run: compute(windows[run], assets[run]), runs))
    )
    slot = np.empty_like(order)
    slot[np.concatenate(runs)] = np.arange(values.shape[0])
    where = slot.reshape(len(sizes), -1)[:, place.reshape(rows.size, columns.size)]
    return backend.take(values, backend.table(where))
