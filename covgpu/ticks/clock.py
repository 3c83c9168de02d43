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
from covgpu_backends import Array, Backend, Ints, Layout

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

    @staticmethod
    def of(panel: Panel, kind: str) -> Clock:
        backend, xp = panel.backend, panel.backend.xp
        if kind == "calendar":
            even = np.broadcast_to(np.linspace(0, 1, BINS + 1), (panel.shape[0], BINS + 1))
            return Clock(backend, backend.asarray(even))
        running = xp.cumulative_sum(_rate(panel), axis=1, include_initial=True)
        return Clock(backend, running / running[:, -1:])

    def read(self, position: Array, first: Array) -> Array:
        """Readings at ``position`` bins into the windows whose rows start at the slots ``first``."""
        backend, xp = self.backend, self.backend.xp
        flat = xp.reshape(self.shares, (-1,))
        rise = xp.reshape(xp.diff(self.shares, axis=1, append=self.shares[:, -1:]), (-1,))
        whole = xp.floor(position)
        knot = backend.cast(whole, xp.int64) + first
        return backend.take(flat, knot) + backend.take(rise, knot) * (position - whole)

    def calendar_shares(self, readings: Array) -> Array:
        """``(B, P)``: the shares of each window at which the clock shows ``(P,)`` readings."""
        backend, xp, batch = self.backend, self.backend.xp, self.shares.shape[0]
        flat, rows = xp.reshape(self.shares, (-1,)), Layout.dense((batch, 1, BINS + 1))
        wanted = xp.broadcast_to(readings, (batch, readings.shape[0]))
        whole = backend.search(flat, rows, wanted)[:, 0, :] - 1
        knot = whole + backend.asarray(rows.starts)
        low, high = backend.take(flat, knot), backend.take(flat, knot + 1)
        return (backend.cast(whole, xp.float64) + (wanted - low) / (high - low)) / BINS

    def of_ticks(self, panel: Panel, windows: Ints) -> Array:
        """Each tick's reading; ``windows`` holds the clock's row for each of the panel's series."""
        backend, size = self.backend, panel.times.shape[0]
        position = backend.stencil(
            panel.times, panel.layout, [(0, BINS / panel.durations[:, None])]
        )
        first = backend.repeat(panel.layout.each(windows * (BINS + 1)), panel.layout, size)
        return self.read(position, first)


def on_clock(panel: Panel, kind: str) -> Panel:
    """The same prices at bent times, in windows of the same lengths."""
    if arguments.choice("clock", kind, CLOCKS) == "calendar":
        return panel
    backend = panel.backend
    parts = panel.only(panel.counts > 1).blockwise(
        lambda part, _: Clock.of(part, kind).shares, clock_bytes(panel), "The clock"
    )
    clock = Clock(backend, backend.xp.concat(parts))
    readings = clock.of_ticks(panel, np.arange(panel.shape[0])[:, None])
    return replace(
        panel, times=backend.stencil(readings, panel.layout, [(0, panel.lengths[:, None])])
    )


def clock_bytes(panel: Panel) -> int:
    return 8 * 12 * BINS * panel.shape[1]


def _rate(panel: Panel) -> Array:
    """``(B, BINS)``: the smoothed mean, over the assets that trade, of their shares of variance."""
    backend, xp = panel.backend, panel.backend.xp
    # The slack keeps a tick on the edge of a bin, as bars have, from being lost to rounding.
    edges = backend.asarray(np.outer(panel.lengths, np.linspace(0, 1 + 1e-12, BINS + 1)))
    gaps = Gaps.around(panel, edges)
    prices = backend.cast(backend.take(panel.values, gaps.slot), xp.float64)
    trading = backend.cast(~gaps.idle[..., :-1], xp.float64)
    squares = xp.where(gaps.idle[..., :-1], 0.0, xp.diff(prices, axis=-1) ** 2)
    total, bins = (xp.sum(x, axis=-1, keepdims=True) for x in (squares, trading))
    relative = xp.sum(squares * (bins * matrices.reciprocal(backend, total)), axis=1)
    voters = xp.sum(trading * backend.cast(total > 0, xp.float64), axis=1)

    # Where ticks are fewer than bins, it takes more bins to hold as many returns.
    evidence = np.minimum(panel.counts / BINS, 1).sum(axis=1)
    width = _SMOOTHING * np.maximum(_MANY / np.maximum(evidence, 1 / BINS), 1)
    cycles = np.arange(BINS + 1) / (2 * BINS)
    gain = backend.asarray(np.exp(-2 * (math.pi * width[:, None] * cycles) ** 2))

    def smooth(values: Array) -> Array:
        mirrored = xp.concat([values, xp.flip(values, axis=1)], axis=1)
        return xp.fft.irfft(xp.fft.rfft(mirrored) * gain)[:, :BINS]

    rate = smooth(relative) / xp.maximum(smooth(voters), _LEAST_RATE)
    return xp.where(voters > 0, xp.maximum(rate, 0.0), 0.0) + _LEAST_RATE
