"""One cutoff an asset, for a universe of uneven liquidity."""

import numpy as np

from covgpu.ticks.panel import Panel
from covgpu.tune.choice import best
from covgpu.tune.cutoff import plugin_curve
from covgpu.tune.pilot import Pilot
from covgpu.tune.sample import busiest_first
from covgpu_backends import Ints

WIDE = 50
"""Tuned: the fewest assets that call for tiers."""
TOP = 100
"""Tuned: the most assets in the first tier."""
_TIER = 2.5
"""Tuned: the ratio of tick counts from one tier to the next."""


def automatic(panel: Panel) -> Ints:
    """``(B, d)``: the busiest assets share their own best cutoff, and each slower tier has less."""
    order = busiest_first(panel, 2)[:, :TOP]
    size = np.clip((panel.counts > 2).sum(axis=1, keepdims=True) // 4, 2, TOP)
    busiest = np.arange(order.shape[1]) < size
    pilot = Pilot.of(panel.pick(order, busiest))
    top = best(*plugin_curve(pilot, "dirichlet", "mid"))[:, None]
    counts = np.take_along_axis(panel.counts, order, axis=1)
    least = np.where(busiest, counts, np.inf).min(axis=1, keepdims=True)
    tier = np.ceil(np.log(np.maximum(least / np.maximum(panel.counts, 1), 1)) / np.log(_TIER))
    rates = least * _TIER ** (0.5 - tier)  # the middle of each tier below the first
    # Under the model, the best cutoff for a pair with correlation 0.35 and noise ratio γ.
    gamma = pilot.mean_over_pairs(pilot.both(pilot.rates * pilot.noise)[0])
    modelled = 0.59 * rates**0.8 / (2 + 6 * gamma) ** 0.4
    slower = np.clip(np.minimum(modelled, top * np.sqrt(rates / np.maximum(least, 1))), 1, top)
    return np.where(tier > 0, slower, top).astype(np.int64)
