"""The pass over all ticks that finds steps in a price which might be jumps.

The step at a tick is the mean of the k prices after it, less that of the k up to it. It is set
against the steps around it, as in Lee and Mykland's (2012) test.
"""

from typing import NamedTuple

import numpy as np

from covgpu.support import matrices
from covgpu.ticks import moments
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, Ints, Term, stage

# All of these are tuned.
LEAST_TICKS = 20
"""With fewer there is no telling what an ordinary move is."""
WIDER = 4
"""The width of a second neighbourhood over that of the first, which shows the scale's trend."""

_MOST_STEPS, _MOST_TICKS = 2000, 32
"""Real jumps take seconds, so a busy asset's k rises, up to so many ticks, until its window holds
no more than so many separate steps."""
_NEIGHBOURS, _FEWEST = 1.5, 20
"""Of n separate steps, the scale takes 1.5 √n on each side, and at least so many."""
_CAP = 5
"""In the scale, no move counts as more than so many mean moves: four standard deviations."""
_COARSE = 30
"""Seconds between prices. Among faster ticks, a lone first or last one is taken for a bad print;
among bars it closes minutes of trading, and its move is tested like any other."""
_LEAST_STEP = 2.5
"""A step of fewer mean tick moves is the spread or the price grid, however calm the market."""


class Suspects(NamedTuple):
    """Host tables, with a row for each step that passed."""

    series: Ints
    tick: Ints
    """The last before the step, counted within its series."""
    k: Ints
    times: Floats
    """The ticks on both sides, with the step in the middle; likewise ``prices``."""
    prices: Floats
    steps: Floats
    """Those that follow each of these ticks."""
    squares: Floats
    """Two columns: the sums of capped squares in the near and in the wider neighbourhood."""
    moves: Floats
    """How many steps that are not zero those sums hold."""
    gap: Floats
    """The mean time between ticks, on the busier side: the other might hold a halt."""
    lopsided: Floats
    """From 0 to 1, as an end of the series cuts off one side."""
    tick_move: Floats
    """The mean size of the series' returns that are not zero."""


def reach(k: Ints) -> Ints:
    """Steps within so many ticks of each other are parts of one event."""
    return 2 * k + 3


def screen(panel: Panel, level: float) -> Suspects:
    """For a panel of one series a window."""
    from scipy.special import ndtri

    backend, layout, counts = panel.backend, panel.layout, panel.counts
    k, moving, tick_move = _tick_scales(panel)
    separate = np.maximum(counts / k * np.minimum(k * moving, 1), 1)
    neighbours = np.maximum(_NEIGHBOURS * np.sqrt(separate), _FEWEST)
    half = np.ceil(neighbours * counts / separate).astype(np.int64) + k
    # This is a looser test than the verdict's, as a mean move is under a standard deviation.
    quantile = -ndtri(level / 2 / np.maximum(counts, 1))
    steps, squares, moves, large = _steps(panel, k, half, tick_move, quantile)
    slots, found = backend.compress(large, layout)

    series = np.repeat(np.arange(counts.size), found.counts.ravel())
    tick = backend.to_host(slots)[: found.total] - layout.starts[series, 0]
    rows, k, half = layout[series], k[series], half[series]

    width = int((reach(k) + k).max(initial=1))
    close, far = np.arange(-width, width + 2), np.hstack([-half, 0 * half, half])
    sums = np.hstack([half, WIDER * half, k, -half - 1, -WIDER * half - 1, -k - 2])
    wanted = [(panel.times, close), (panel.values, close), (steps, close)]
    wanted += [(squares, sums), (moves, sums), (panel.times, far)]
    places = [rows.starts + np.clip(tick[:, None] + at, 0, rows.counts - 1) for _, at in wanted]
    *nearby, squares, moves, ends = _read(backend, [flat for flat, _ in wanted], places)

    def others(sums: Floats) -> Floats:
        within = sums[:, :3] - sums[:, 3:]
        return np.maximum(within[:, :2] - within[:, 2:], 0)

    sides = np.minimum(np.stack([tick, counts[series, 0] - 1 - tick], axis=1), half)
    times, prices, steps = nearby
    gap = moments.ratio(np.diff(ends, axis=1), sides, np.inf).min(axis=1)
    lopsided = 1 - sides.min(axis=1) / sides.max(axis=1)
    scale = others(squares), others(moves), gap, lopsided, tick_move[series, 0]
    return Suspects(series, tick, k[:, 0], times, prices, steps, *scale)


@stage
def _steps(
    panel: Panel, k: Ints, half: Ints, tick_move: Floats, quantile: Floats
) -> tuple[Array, Array, Array, Array]:
    """Each tick's step; running sums of capped squares and of moves; and whether it is large."""
    backend, xp, layout, counts = panel.backend, panel.backend.xp, panel.layout, panel.counts

    def around(running: Array) -> Array:
        return backend.stencil(running, layout, [(half, 1), (-half - 1, -1)])

    def each(table: Floats) -> Array:
        return backend.repeat(table, layout, panel.values.shape[0])

    running = backend.scan(panel.values, layout, centre=True)
    terms: list[Term] = [(k, 1 / k), (0, -2 / k), (-k, 1 / k)]
    outer = panel.durations[:, None] >= _COARSE * counts
    steps = backend.stencil(running, layout, terms, start=k - outer, stop=counts - k - 1 + outer)
    # Stale prices say nothing of the scale, so it is a mean over the steps that are not zero.
    sizes, least = xp.abs(steps), each(_LEAST_STEP * tick_move)
    moves = backend.scan(backend.cast(sizes > 1e-6 * least, xp.float64), layout)
    mean = around(backend.scan(sizes, layout)) / xp.maximum(around(moves), 1.0)
    capped = xp.minimum(sizes, _CAP * mean)
    large = sizes > xp.maximum(mean * each(quantile), least)
    return steps, backend.scan(capped * capped, layout), moves, large


def _tick_scales(panel: Panel) -> tuple[Ints, Floats, Floats]:
    """Each series' k, the share of its returns that are not zero, and their mean size."""
    gamma, moves, mean = panel.backend.to_host(_tick_moments(panel))
    n = np.maximum(panel.steps.counts, 1.0)
    # A step has 2γ / k + 2k / 3 tick variances, which is least at √(3γ).
    k = np.clip(np.maximum(np.sqrt(3 * gamma), n / _MOST_STEPS), 1, _MOST_TICKS)
    return np.round(k).astype(np.int64), moves / n, mean


@stage
def _tick_moments(panel: Panel) -> Array:
    """``(3, B, 1)``: γ, from capped returns; the returns that are not zero; and their mean size."""
    backend, xp, steps = panel.backend, panel.backend.xp, panel.steps
    returns = panel.returns(xp.float64)
    signs = matrices.sign(backend, returns)
    moves = backend.dot(signs, signs, steps)
    mean = backend.dot(signs, returns, steps) * matrices.reciprocal(backend, moves)
    cap = backend.repeat(_CAP * mean, steps, returns.shape[0])
    returns = matrices.clip(backend, returns, -cap, cap)
    squares, lagged = (backend.dot(returns, returns, steps, lag) for lag in (0, 1))
    gamma = moments.shrunk_noise(backend, squares, lagged, xp.maximum(panel.sizes(-1), 1.0))[1]
    return xp.stack([gamma, moves, mean])


def _read(backend: Backend, flats: list[Array], places: list[Ints]) -> list[Floats]:
    """On the host, in float64, each flat array at its own table of slots."""
    size = backend.padded(max(each.size for each in places))
    index = np.stack([np.resize(each, size) for each in places])
    found = backend.to_host(backend.run(_taken, tuple(flats), index))
    return [row[: each.size].reshape(each.shape) for row, each in zip(found, places, strict=True)]


def _taken(backend: Backend, flats: tuple[Array, ...], index: Array) -> Array:
    each = (backend.take(flat, index[row, :]) for row, flat in enumerate(flats))
    return backend.xp.stack([backend.cast(values, backend.xp.float64) for values in each])
