"""A clock that runs as fast as the market's variance.

Bending all assets' times by one increasing map leaves their integrated covariance as it is. But
an estimate's variance follows ∫σ⁴, which is least on the clock that makes σ constant. Hours in
which nothing trades take no time on it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from covgpu.support import arguments, matrices
from covgpu.ticks.gaps import Gaps
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, Ints, Layout, record, stage

CLOCKS = ("calendar", "variance")
BINS = 384
"""Tuned: about a minute each, in a stock market's day, which is short enough to follow the open."""

SMOOTHING = 3
"""Tuned: bins in one standard deviation of the smoother, where the assets are many."""
MANY = 20
"""Tuned. With fewer assets the smoother widens, or the clock would follow the returns it weighs."""
_LEAST_RATE = 1e-6
"""A guard: this share of the mean rate keeps the clock increasing."""


class _Pace(NamedTuple):
    widths: Array
    """``(B, 1)``: the smoother's, in bins."""
    evenness: Array
    fastest: float | None
    """A bin counts as at most so many typical ones."""


@record
@dataclass(frozen=True, eq=False)
class Clock:
    backend: Backend
    shares: Array
    """``(B, bins + 1)``: the clock's reading, from 0 to 1, at equal steps of calendar time."""
    lengths: Floats

    @staticmethod
    def calendar(panel: Panel, bins: int = 1, speed: float = 1.0) -> "Clock":
        shares = np.tile(np.linspace(0, speed, bins + 1), (panel.shape[0], 1))
        return Clock(panel.backend, panel.backend.table(shares), panel.durations)

    @staticmethod
    def of(
        panel: Panel,
        edges: Gaps,
        evenness: Floats | float = 0.0,
        smoothing: float = SMOOTHING,
        many: float = MANY,
        fastest: float | None = None,
    ) -> "Clock":
        """From ``at_edges``. ``evenness`` is the share of it that runs evenly while any trade."""
        bins, xp = edges.slot.shape[-1] - 1, panel.layout.xp
        # Where ticks are fewer than bins, it takes more bins to hold as many returns.
        evidence = xp.minimum(panel.counts / bins, 1).sum(axis=1, keepdims=True)
        widths = smoothing * xp.maximum(many / xp.maximum(evidence, 1 / bins), 1)
        pace = _Pace(widths, xp.reshape(xp.asarray(evenness), (-1, 1)), fastest)
        prices = panel.backend.take(panel.values, edges.slot)
        shares = panel.backend.run_on_tables(_readings, prices.size, prices, edges.idle, pace)
        return Clock(panel.backend, shares, panel.durations)

    def read(self, seconds: Array, layout: Layout, windows: Ints | None = None) -> Array:
        """Readings at flat times; ``windows`` holds each series' row, if not the layout's own."""
        rows = np.arange(len(self.lengths))[:, None] if windows is None else windows
        rate = (self.shares.shape[1] - 1) / self.lengths[rows]
        return self.backend.interpolate(seconds, layout, self.shares, rows, rate)


def at_edges(panel: Panel, bins: int = BINS) -> Gaps:
    """The gaps around the edges of the clock's bins."""
    # The slack keeps a tick on the edge of a bin, as bars have, from being lost to rounding.
    edges = panel.lengths[:, None] * (np.arange(bins + 1) / bins * (1 + 1e-12))
    return Gaps.around(panel, edges)


def on_clock(panel: Panel, kind: str) -> Panel:
    """The same prices at bent times, in windows of the same lengths."""
    if arguments.choice("clock", kind, CLOCKS) == "calendar":
        return panel
    moving = panel.only(panel.counts > 1)
    parts = moving.in_blocks(lambda part, _: _shares(part), clock_bytes(panel), "The clock")
    return replace(panel, times=_bent_times(panel, panel.backend.joined(parts, panel.shape[0])))


@stage
def _shares(panel: Panel) -> Array:
    return Clock.of(panel, at_edges(panel)).shares


@stage
def _bent_times(panel: Panel, shares: Array) -> Array:
    readings = Clock(panel.backend, shares, panel.durations).read(panel.times, panel.layout)
    return panel.backend.stencil(readings, panel.layout, [(0, panel.lengths[:, None])])


def clock_bytes(panel: Panel, bins: int = BINS) -> int:
    return 8 * 12 * bins * panel.shape[1]


def _readings(backend: Backend, prices: Array, idle: Array, pace: _Pace) -> Array:
    """The rate is the smoothed mean, over the assets that trade, of their shares of variance."""
    xp, bins, (widths, evenness, fastest) = backend.xp, prices.shape[-1] - 1, pace
    trading = backend.cast(~idle[..., :-1], xp.float64)
    squares = trading * xp.diff(backend.cast(prices, xp.float64), axis=-1) ** 2
    total, hours = (xp.sum(x, axis=-1)[:, None, :] for x in (squares, trading))
    relative = backend.matmul(hours * matrices.reciprocal(backend, total), squares)[:, 0, :]
    voters = backend.matmul(backend.cast(total > 0, xp.float64), trading)[:, 0, :]
    if fastest is not None:  # times the typical bin, which is the square of the mean root
        roots = xp.sum(matrices.root(backend, relative * voters), axis=1, keepdims=True)
        typical = roots * matrices.reciprocal(backend, xp.sum(voters, axis=1, keepdims=True))
        relative = xp.minimum(relative, fastest * typical**2 * voters)

    frequencies = backend.cast(backend.arange(bins + 1), xp.float64) / (2 * bins)
    gaussian = xp.exp(-2 * (math.pi * widths * frequencies) ** 2)
    # A bin's own returns would stretch it just when they run one way, and so lose variance. Its
    # neighbours' squares know nothing of those signs.
    gain = gaussian - 1 / (math.sqrt(2 * math.pi) * widths)
    both = xp.stack([relative, voters])
    mirrored = xp.concat([both, xp.flip(both, axis=-1)], axis=-1)
    smooth = xp.fft.irfft(xp.fft.rfft(mirrored) * gain)[..., :bins]

    rate = xp.maximum(smooth[0, ...] / xp.maximum(smooth[1, ...], _LEAST_RATE), 0.0)
    rate = xp.where(voters > 0, rate * (1 - evenness) + evenness, 0.0) + _LEAST_RATE
    running = xp.cumulative_sum(rate, axis=1, include_initial=True)
    return running / running[:, -1:]
