"""All that needs a pass over the ticks: Fourier coefficients on the clock, (3) and (4)."""

from typing import NamedTuple

import numpy as np

from covgpu.estimators.spectral.settings import END_TICKS
from covgpu.support import matrices
from covgpu.ticks.clock import Clock
from covgpu.ticks.gaps import longest_ordinary
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Ints, stage


class Transform(NamedTuple):
    """Float64 ``(B, d)`` tables, unless one says otherwise."""

    coefficients: Array
    """``(B, d, F, 2)``: c(s), of the returns that cross no idle gap."""
    squares: Array
    lagged: Array
    """Those returns' sum of squares, and of products with the next."""
    across: Array
    """The sum of the squared returns across idle gaps: single numbers, with no frequencies."""


class EndPrices(NamedTuple):
    moves: Array
    """``(B, d, 2, k)``: what taking the k-th price from each end adds to its return."""
    most: Array
    """``(B, d, 2)``: how many may be averaged. The change is placed at the window's edge, so it
    is made only where the ticks reach that edge."""


def transform(panel: Panel, clock: Clock, cuts: Ints) -> Transform:
    """Each series gets at least its own ``cuts`` of frequencies."""
    backend = panel.backend
    windows = np.repeat(np.arange(panel.shape[0]), panel.shape[1])[:, None]
    needed = cuts.reshape(-1, 1) + 1
    length = backend.padded_axis(int(needed.max()))

    def work(part: Panel, run: slice) -> Transform:
        return _of_series(part, clock, windows[run], needed[run], length=length)

    parts = tuple(panel.by_series(work, 5))
    whole: Transform = backend.run(_joined, parts, shape=panel.shape, length=length)
    return whole


@stage
def _of_series(
    panel: Panel, clock: Clock, windows: Ints, needed: Ints, *, length: int
) -> Transform:
    """For a panel of one series a row, each from one of the clock's ``windows``."""
    backend, xp, layout, steps = panel.backend, panel.backend.xp, panel.layout, panel.steps
    scale = 1 / longest_ordinary(panel)
    idle = backend.stencil(panel.times, layout, [(1, scale), (0, -scale)]) > 1
    moves = panel.returns()
    returns, across = xp.where(idle, 0.0, moves), xp.where(idle, moves, 0.0)
    readings = clock.read(panel.times, layout, windows)
    middles = backend.stencil(readings, layout, [(0, 0.5), (1, 0.5)])
    spectrum = backend.nufft(middles, returns, steps, backend.frequencies(needed, length))
    sums = (backend.dot(x, x, steps, lag) for x, lag in ((returns, 0), (returns, 1), (across, 0)))
    return Transform(spectrum, *sums)


def _joined(
    backend: Backend, parts: tuple[Transform, ...], *, shape: tuple[int, ...], length: int
) -> Transform:
    xp = backend.xp

    def padded(c: Array) -> Array:
        c = backend.cast(c, xp.float64)
        spare = backend.zeros((c.shape[0], 1, length - c.shape[2], 2), xp.float64)
        return xp.concat([c, spare], axis=2)

    columns = zip(*((padded(part[0]), *part[1:]) for part in parts), strict=True)
    tables = (xp.concat(list(column)) for column in columns)
    return Transform(*(xp.reshape(table, (*shape, *table.shape[2:])) for table in tables))


def end_prices(panel: Panel) -> EndPrices:
    tables, first = panel.layout.xp, panel.layout.starts
    outer = tables.stack([first, first + panel.counts - 1], axis=-1)
    edges = panel.lengths[:, None, None] * np.arange(2.0)
    most = tables.clip(panel.counts / 2, 1, END_TICKS)[..., None]
    flats, reach = (panel.times, panel.values), longest_ordinary(panel)[..., None] / 2
    found: EndPrices = panel.backend.run(_end_prices, *flats, outer, edges, reach, most)
    return found


def _end_prices(
    backend: Backend,
    times: Array,
    values: Array,
    outer: Array,
    edges: Array,
    reach: Array,
    most: Array,
) -> EndPrices:
    """The ``outer`` slots are averaged only if they are within ``reach`` of the ``edges``."""
    xp, sign, inward = backend.xp, 2 * backend.arange(2)[:, None] - 1, backend.arange(END_TICKS)
    most = xp.where(xp.abs(backend.take(times, outer) - edges) < reach, most, 1.0)
    prices = backend.cast(backend.take(values, outer[..., None] - sign * inward), xp.float64)
    used = (backend.cast(inward, xp.float64) < most[..., None]) & (inward > 0)
    moves = xp.where(used, prices - prices[..., :1], 0.0)
    return EndPrices(moves * backend.cast(sign, xp.float64), most)


def end_shifts(backend: Backend, prices: EndPrices, gamma: Array) -> tuple[Array, Array]:
    """(17): what mean end prices add to the two outer returns, ``(B, d, 2)``; and a(0).

    Their noise enters every low frequency alike, so it would never average out. A mean of k
    ticks has an error of γ / k + k / 3 tick variances, which is least at √(3γ).
    """
    xp = backend.xp
    span = xp.minimum(xp.sqrt(xp.maximum(3 * gamma, 1.0))[..., None], prices.most)[..., None]
    position = backend.cast(backend.arange(prices.moves.shape[-1]), xp.float64)
    shares = matrices.clip(backend, span - position, 0.0, 1.0) / span
    return xp.vecdot(shares, prices.moves), xp.sum(shares**2, axis=(-2, -1))


def shifted(backend: Backend, coefficients: Array, shifts: Array) -> Array:
    """(17): a move at the window's edge adds to the real part of every c(s)."""
    xp, real = backend.xp, backend.eye(2, backend.xp.float64)[0, :]
    return coefficients + xp.sum(shifts, axis=-1)[..., None, None] * real
