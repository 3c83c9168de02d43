"""How much of each asset's variance is not one jump of its own: (F11)."""

import numpy as np

from covgpu.support import matrices
from covgpu.ticks.clock import at_edges
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, stage

_ORDINARY = 16
"""Derived: a squared return is within four standard deviations, all day, on most days."""


@stage
def calm_share(panel: Panel, *, bins: int) -> Array:
    """``(B, d)``: a². What all assets do together is expected of each, so it is no jump."""
    backend, xp, edges = panel.backend, panel.backend.xp, at_edges(panel, bins)
    moves = xp.diff(backend.cast(backend.take(panel.values, edges.slot), xp.float64), axis=-1)
    squares = xp.where(edges.idle[..., :-1], 0.0, moves**2)
    shares = squares * matrices.reciprocal(backend, xp.sum(squares, axis=-1, keepdims=True))
    running = xp.cumulative_sum(xp.sum(shares, axis=1), axis=1, include_initial=True)
    running = running * matrices.reciprocal(backend, running[:, -1:])

    # A bin's return reaches back to the last tick before it, and so over all the bins since.
    rate = backend.table((bins * (1 + 1e-9) / panel.durations)[:, None, None])
    rows = backend.table((bins + 1) * np.arange(panel.shape[0])[:, None, None])
    since = rows + backend.cast(xp.floor(edges.start[..., :-1] * rate), xp.int64)
    expected = running[:, None, 1:] - backend.take(xp.reshape(running, (-1,)), since)
    level = (1 - shares) * matrices.reciprocal(backend, xp.maximum(1 - expected, 1 / bins))
    return 1 - xp.maximum(xp.max(shares - _ORDINARY * expected * level, axis=-1), 0.0)
