"""The gaps between ticks that some probes fall in, and which of them mean that trading stopped."""

import math
from typing import NamedTuple

import numpy as np

from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, stage

_MEAN_GAPS = 10
"""Derived: a Poisson gap is so many times the mean once in 22,000."""
_LEAST_SHARE = 0.02
"""A guard: a busy asset's pauses that are a smaller share of the window hold too little to matter.
Halving or doubling it changes no score."""
_GOLDEN = (math.sqrt(5) - 1) / 2
"""Derived: the step whose multiples, modulo one, are furthest from any regular grid."""


def longest_ordinary(panel: Panel) -> Array:
    """``(B, d)`` seconds. A longer gap is a halt, a break, a late start or an early stop."""
    tables = panel.layout.xp
    share = tables.maximum(_MEAN_GAPS / tables.maximum(panel.counts, 1), _LEAST_SHARE)
    # Bars' gaps can equal the limit, and rounding must not decide on which side they fall.
    return share * panel.durations[:, None] * (1 + 1e-9)


def scattered(count: int) -> Floats:
    """One point in each equal part of [0, 1], at offsets that no regular grid of ticks matches."""
    index = np.arange(count, dtype=np.float64)
    return (index + (index * _GOLDEN + 0.5) % 1) / count


class Gaps(NamedTuple):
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
    @stage
    def around(panel: Panel, probes: Floats) -> "Gaps":
        """``probes`` are ``(B, P)`` seconds, in increasing order."""
        backend = panel.backend
        passed = backend.search(panel.times, panel.layout, backend.table(probes))
        longest = panel.layout.xp.where(panel.counts > 0, longest_ordinary(panel), -1.0)
        tables = panel.layout.starts, panel.counts, longest, panel.lengths[:, None]
        gaps: Gaps = backend.run(_gaps, panel.times, passed, *(t[..., None] for t in tables))
        return gaps


def _gaps(
    backend: Backend,
    times: Array,
    passed: Array,
    first: Array,
    count: Array,
    longest: Array,
    close: Array,
) -> Gaps:
    xp, begun, going, following = backend.xp, passed > 0, passed < count, first + passed
    start = xp.where(begun, backend.take(times, following - 1), 0.0)
    end = xp.where(going, backend.take(times, following), close)
    return Gaps(xp.maximum(following - 1, first), start, end, begun & going, end - start > longest)
