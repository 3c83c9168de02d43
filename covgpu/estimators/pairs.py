"""Running an estimator on every pair of assets at once, each pair as a window of its own."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from covgpu.estimators.base import Cells, Computed
from covgpu_backends import Array, Backend, Ints, Mask

_SLOT_BYTES = 72
"""Counted: the temporary arrays of a pair, for each point of its grid."""


def pairwise(
    cells: Cells, counts: Ints, sizes: Ints, compute: Callable[[Ints, Ints], tuple[Array, Mask]]
) -> Computed:
    """The cells, from ``compute(windows (P, 1), assets (P, 2))``: values, and which of them exist.

    The others are NaN, and the check ``"short"`` marks whichever asset has fewer ``counts``.
    A pair's work goes by the lesser of its two ``(B, d)`` ``sizes``. Pairs of like
    size go together, so that little is padded; an asset's pair with itself goes with no other kind.
    """
    backend, width = cells.backend, sizes.shape[1]
    rows, columns = np.ix_(*cells.assets(width))
    keys = np.minimum(rows, columns) * width + np.maximum(rows, columns)
    codes, place = np.unique(keys, return_inverse=True)
    windows = np.repeat(np.arange(len(sizes)), codes.size)[:, None]
    assets = np.tile(np.stack(np.divmod(codes, width), axis=1), (len(sizes), 1))
    costs = np.maximum(sizes[windows, assets].min(axis=1), 16)
    kinds = np.log2(costs).astype(int) + 64 * (assets[:, 0] == assets[:, 1])
    order = np.lexsort((costs, kinds))
    classes = np.flatnonzero(np.diff(kinds[order], prepend=-1, append=-1))
    runs = []
    for low, high in itertools.pairwise(classes.tolist()):
        alike = order[low:high]
        size = _SLOT_BYTES * backend.padded_axis(int(costs[alike[-1]])) * backend.concurrency()
        for block in backend.blocks(alike.size, size, "One pair of assets", backend.batch_bytes):
            runs.append(np.resize(alike[block], backend.padded_axis(block.stop - block.start)))
    results = backend.map(lambda run: compute(windows[run], assets[run]), runs)
    values, exist = zip(*results, strict=True)
    slot, found = np.empty_like(order), np.concatenate(exist)
    slot[np.concatenate(runs)] = np.arange(found.size)
    where = slot.reshape(len(sizes), -1)[:, place.reshape(rows.size, columns.size)]

    short, both = np.zeros(counts.shape, bool), counts[windows, assets]
    failed = np.flatnonzero(~found[slot] & both.all(axis=1))
    short[windows[failed, 0], assets[failed, both[failed].argmin(axis=1)]] = True
    return Computed(backend.run(_placed, values, found, where), checks={"short": short})


def _placed(backend: Backend, values: tuple[Array, ...], found: Array, where: Array) -> Array:
    return backend.take(backend.xp.where(found, backend.xp.concat(values), math.nan), where)
