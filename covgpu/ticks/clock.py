"""A clock that runs as fast as the market's variance.

Bending all assets' times by one increasing map leaves their integrated covariance as it is. But
an estimate's variance follows ∫σ⁴, which is least on the clock that makes σ constant. Hours in
which nothing trades take no time on it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from covgpu.support import arguments, matrices
from covgpu.ticks.gaps import Gaps
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, Ints, Layout

CLOCKS = ("calendar", "variance")
BINS = 384
"""About a minute each, in a stock market's day: short enough to follow the open."""

_SMOOTHING = 3
"""Bins in one standard deviation of the smoother, where the assets are many."""
_MANY = 10
"""With fewer assets the smoother widens, or the clock would follow the returns that it weighs."""
_LEAST_RATE = 1e-6
"""Of the mean rate, which keeps the clock increasing."""


@dataclass(frozen=True, eq=False)
class Clock:
    backend: Backend
    shares: Array
    """``(B, BINS + 1)``: the clock's reading, from 0 to 1, at equal steps of calendar time."""

    lengths: Floats

    @staticmethod
    def calendar(panel: Panel) -> Clock:
        rows = panel.backend.zeros((panel.shape[0], 1), panel.backend.xp.float64)
        return Clock(panel.backend, rows + _even(panel, 1.0), panel.durations)

    @staticmethod
    def of(panel: Panel, edges: Gaps, evenness: Floats | float = 0.0) -> Clock:
        """From ``at_edges``. ``evenness`` is the share of it that runs evenly while any trade."""
        xp = panel.backend.xp
        rate = _rate(panel, edges, np.reshape(evenness, (-1, 1)))
        running = xp.cumulative_sum(rate, axis=1, include_initial=True)
        return Clock(panel.backend, running / running[:, -1:], panel.durations)

    def read(self, seconds: Array, layout: Layout, windows: Ints | None = None) -> Array:
        """Readings at flat times; ``windows`` holds each series' row, if not the layout's own."""
        rows = np.arange(len(self.lengths))[:, None] if windows is None else windows
        return self.backend.interpolate(
            seconds, layout, self.shares, rows, BINS / self.lengths[rows]
        )

    def calendar_shares(self, readings: Array) -> Array:
        """``(B, P)``: the shares of each window at which the clock shows ``(P,)`` readings."""
        backend, xp, batch = self.backend, self.backend.xp, self.shares.shape[0]
        flat, rows = xp.reshape(self.shares, (-1,)), Layout.dense((batch, 1, BINS + 1))
        wanted = xp.broadcast_to(readings, (batch, readings.shape[0]))
        whole = backend.search(flat, rows, wanted)[:, 0, :] - 1
        knot = whole + backend.table(rows.starts)
        low, high = backend.take(flat, knot), backend.take(flat, knot + 1)
        return (backend.cast(whole, xp.float64) + (wanted - low) / (high - low)) / BINS


def at_edges(panel: Panel) -> Gaps:
    """The gaps around the edges of the clock's bins."""
    # The slack keeps a tick on the edge of a bin, as bars have, from being lost to rounding.
    return Gaps.around(panel, panel.backend.table(panel.lengths[:, None]) * _even(panel, 1 + 1e-12))


def _even(panel: Panel, last: float) -> Array:
    backend = panel.backend
    return backend.cast(backend.arange(BINS + 1), backend.xp.float64) / BINS * last


def on_clock(panel: Panel, kind: str) -> Panel:
    """The same prices at bent times, in windows of the same lengths."""
    if arguments.choice("clock", kind, CLOCKS) == "calendar":
        return panel
    backend = panel.backend
    parts = panel.only(panel.counts > 1).blockwise(
        lambda part, _: Clock.of(part, at_edges(part)).shares, clock_bytes(panel), "The clock"
    )
    clock = Clock(backend, backend.xp.concat(parts), panel.durations)
    readings = clock.read(panel.times, panel.layout)
    return replace(
        panel, times=backend.stencil(readings, panel.layout, [(0, panel.lengths[:, None])])
    )


def clock_bytes(panel: Panel) -> int:
    return 8 * 12 * BINS * panel.shape[1]


def _rate(panel: Panel, gaps: Gaps, evenness: Floats) -> Array:
    """``(B, BINS)``: the smoothed mean, over the assets that trade, of their shares of variance."""
    backend, xp = panel.backend, panel.backend.xp
    prices = backend.cast(backend.take(panel.values, gaps.slot), xp.float64)
    trading = backend.cast(~gaps.idle[..., :-1], xp.float64)
    squares = xp.where(gaps.idle[..., :-1], 0.0, xp.diff(prices, axis=-1) ** 2)
    total, bins = (xp.sum(x, axis=-1, keepdims=True) for x in (squares, trading))
    relative = xp.sum(squares * (bins * matrices.reciprocal(backend, total)), axis=1)
    voters = xp.sum(trading * backend.cast(total > 0, xp.float64), axis=1)

    # Where ticks are fewer than bins, it takes more bins to hold as many returns.
    evidence = np.minimum(panel.counts / BINS, 1).sum(axis=1)
    width = _SMOOTHING * np.maximum(_MANY / np.maximum(evidence, 1 / BINS), 1)
    widths = backend.table(width[:, None])
    gaussian = xp.exp(-2 * (math.pi * widths * _even(panel, 0.5)) ** 2)
    # A bin's own returns would stretch it just when they run one way, and so lose variance. Its
    # neighbours' squares know nothing of those signs.
    gain = gaussian - 1 / (math.sqrt(2 * math.pi) * widths)

    def smooth(values: Array) -> Array:
        mirrored = xp.concat([values, xp.flip(values, axis=1)], axis=1)
        return xp.fft.irfft(xp.fft.rfft(mirrored) * gain)[:, :BINS]

    rate = smooth(relative) / xp.maximum(smooth(voters), _LEAST_RATE)
    rate = xp.maximum(rate, 0.0) * backend.table(1 - evenness) + backend.table(evenness)
    return xp.where(voters > 0, rate, 0.0) + _LEAST_RATE
