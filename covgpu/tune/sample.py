"""The few assets that a rule looks at."""

import numpy as np

from covgpu.ticks import moments
from covgpu.ticks.panel import Panel
from covgpu_backends import Floats, Ints

SAMPLE = 24
"""Tuned: the most assets in a sample. 276 pairs average out one pair's luck, at a fixed cost."""

NEARLY_DEAD = 50
"""Tuned: an asset with so many times fewer ticks than the median is an outlier."""
_TAIL = 20
"""Tuned: one asset in so many, from the slow end, is passed over too."""


def busiest_first(panel: Panel, most: int) -> Ints:
    """``(B, d)``: the assets by their tick counts, for a caller that takes at ``most`` so many.

    Bars tie. The calmer then comes first, so that the order of the symbols decides nothing.
    """
    ranked = np.sort(panel.counts, axis=1)
    tied = ((ranked[:, 1:] == ranked[:, :-1]) & (ranked[:, 1:] > 0)).any()
    if not tied or panel.shape[1] <= min(most, _TAIL - 1):
        return np.argsort(-panel.counts, axis=1, kind="stable")
    return np.lexsort((moments.autocovariances(panel, 0)[0], -panel.counts))


def representative(panel: Panel, most: int = SAMPLE) -> Panel:
    """Assets spread evenly over the liquidity ranks, busiest first.

    The slowest are passed over, so that a nearly dead asset decides nothing.
    """
    order = busiest_first(panel, most)
    ranked = np.take_along_axis(panel.counts, order, axis=1)
    present = (ranked > 2).sum(axis=1, keepdims=True)
    median = np.take_along_axis(ranked, present // 2 * (present > 1), axis=1)
    alive = ((ranked > 2) & (NEARLY_DEAD * ranked >= median)).sum(axis=1, keepdims=True)
    alive -= alive // _TAIL
    slots = np.arange(min(most, panel.shape[1]))
    ranks = np.where(alive > most, slots * (alive - 1) // (most - 1), slots)
    return panel.pick(np.take_along_axis(order, ranks, axis=1), slots < alive)


def slowest_rate(sample: Panel) -> Floats:
    """``(B,)``: the returns of the slowest asset in a representative sample."""
    returns = np.where(sample.counts > 0, sample.counts - 1.0, np.inf)
    return np.asarray(np.minimum(returns.min(axis=1), np.maximum(sample.counts[:, 0], 2)))
