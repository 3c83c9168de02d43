"""One cutoff an asset, for a universe of uneven liquidity."""

from __future__ import annotations

import numpy as np

from covgpu.ticks.panel import Panel
from covgpu.tune.choice import best
from covgpu.tune.cutoff import plugin_curve
from covgpu.tune.pilot import Pilot
from covgpu_backends import Ints

_TOP = 100
_TIER = 2.5
"""The ratio of tick counts from one tier to the next."""


def is_uneven(panel: Panel) -> bool:
    """Whether the universe is wide, with its ninth decile ten times as busy as its first."""
    counts = panel.counts.sum(axis=0) / np.maximum((panel.counts > 1).sum(axis=0), 1)
    counts = counts[(panel.counts > 1).any(axis=0)]
    return counts.size >= 50 and bool(np.quantile(counts, 0.9) >= 10 * np.quantile(counts, 0.1))


def automatic(panel: Panel) -> Ints:
    """``(B, d)``: the busiest assets share their own best cutoff, and each slower tier has less."""
    order = np.argsort(-panel.counts, axis=1, kind="stable")[:, :_TOP]
    size = np.clip((panel.counts > 2).sum(axis=1, keepdims=True) // 4, 2, _TOP)
    busiest = np.arange(order.shape[1]) < size
    pilot = Pilot.of(panel.pick(order, busiest))
    top = best(*plugin_curve(pilot, "dirichlet", "mid"))[:, None]
    least = np.where(busiest, np.take_along_axis(panel.counts, order, axis=1), np.inf).min(
        axis=1, keepdims=True
    )
    tier = np.ceil(np.log(np.maximum(least / np.maximum(panel.counts, 1), 1)) / np.log(_TIER))
    rates = least * _TIER ** (0.5 - tier)
    # Under the model, the best cutoff for a pair with correlation 0.35 and noise ratio γ.
    gamma = pilot.over_pairs(pilot.both(pilot.rates * pilot.noise)[0])
    modelled = 0.59 * rates**0.8 / (2 + 6 * gamma) ** 0.4
    slower = np.clip(np.minimum(modelled, top * np.sqrt(rates / np.maximum(least, 1))), 1, top)
    return np.where(tier > 0, slower, top).astype(np.int64)
