"""The gaps between ticks that some probes fall in, and which of them mean that trading stopped."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Floats

_MEAN_GAPS = 10
"""A Poisson gap is so many times the mean once in 22,000."""
_LEAST_SHARE = 0.02
"""Of the window. A busy asset's shorter pauses, however unusual, hold too little to matter."""
_GOLDEN = (math.sqrt(5) - 1) / 2
"""The step whose multiples, modulo one, are furthest from any regular grid."""


def longest_ordinary(panel: Panel) -> Floats:
    """``(B, d)`` seconds. A longer gap is a halt, a break, a late start or an early stop."""
    share = np.maximum(_MEAN_GAPS / np.maximum(panel.counts, 1), _LEAST_SHARE)
    return np.asarray(share * panel.durations[:, None])


def scattered(count: int) -> Floats:
    """One point in each equal part of [0, 1], at offsets that no regular grid of ticks matches."""
    index = np.arange(count, dtype=np.float64)
    return (index + (index * _GOLDEN + 0.5) % 1) / count


@dataclass(frozen=True, eq=False)
class Gaps:
    """``(B, d, P)``: the gap around each probe. The window's ends close the outer two."""

    slot: Array
    """Of the last tick at or before the probe; else of the first."""
    start: Array
    end: Array
    inner: Array
    """Whether it has a tick on both sides, and so a return."""
    idle: Array
    """Whether it is longer than chance explains. An empty series is idle throughout."""

    @staticmethod
    def around(panel: Panel, probes: Array) -> Gaps:
        backend, xp = panel.backend, panel.backend.xp
        passed = backend.search(panel.times, panel.layout, probes)
        first, count = (backend.table(x[..., None]) for x in (panel.layout.starts, panel.counts))
        begun, going, following = passed > 0, passed < count, first + passed
        start = xp.where(begun, backend.take(panel.times, following - 1), 0.0)
        close = backend.table(panel.lengths[:, None, None])
        end = xp.where(going, backend.take(panel.times, following), close)
        limit = np.where(panel.counts > 0, longest_ordinary(panel), -1.0)
        idle = end - start > backend.table(limit[..., None])
        return Gaps(xp.maximum(following - 1, first), start, end, begun & going, idle)
