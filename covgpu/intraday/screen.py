"""The pass over all ticks that finds steps in a price which might be jumps.

The step at a tick is the mean of the k prices after it, less that of the k up to it. It is set
against the steps around it, as in Lee and Mykland's (2012) test.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from covgpu.support import matrices
from covgpu.ticks import moments
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Floats, Ints, Layout, Term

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
_BOUNCE = 2.5
"""A step of fewer mean tick moves is the spread or the price grid, however calm the market."""


@dataclass(frozen=True, eq=False)
class Suspects:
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

    backend, xp, layout = panel.backend, panel.backend.xp, panel.layout
    counts, size = panel.counts, panel.values.shape[0]
    k, moving, tick_move = _tick_scales(panel)
    separate = np.maximum(counts / k * np.minimum(k * moving, 1), 1)
    neighbours = np.maximum(_NEIGHBOURS * np.sqrt(separate), _FEWEST)
    half = np.ceil(neighbours * counts / separate).astype(np.int64) + k

    def around(running: Array) -> Array:
        return backend.stencil(running, layout, [(half, 1), (-half - 1, -1)])

    def each(table: Floats) -> Array:
        return backend.repeat(table, layout, size)

    running = backend.scan(panel.values, layout, centre=True)
    terms: list[Term] = [(k, 1 / k), (0, -2 / k), (-k, 1 / k)]
    outer = panel.durations[:, None] >= _COARSE * counts
    steps = backend.stencil(running, layout, terms, start=k - outer, stop=counts - k - 1 + outer)
    # Stale prices say nothing of the scale, so it is a mean over the steps that are not zero.
    sizes, least = xp.abs(steps), each(_BOUNCE * tick_move)
    moves = backend.scan(backend.cast(sizes > 1e-6 * least, xp.float64), layout)
    mean = around(backend.scan(sizes, layout)) / xp.maximum(around(moves), 1.0)
    capped = xp.minimum(sizes, _CAP * mean)
    squares = backend.scan(capped * capped, layout)
    # This is a looser test than the verdict's, as a mean move is under a standard deviation.
    mean *= each(-ndtri(level / 2 / np.maximum(counts, 1)))
    slots, found = backend.compress(sizes > xp.maximum(mean, least), layout)

    series = np.repeat(np.arange(counts.size), found.counts.ravel())
    tick = backend.to_host(slots)[: found.total] - layout.starts[series, 0]
    rows, k, half = layout[series], k[series], half[series]

    def read(flat: Array, offsets: Ints) -> Floats:
        return _read(panel, flat, rows, tick[:, None] + offsets)

    def others(running: Array) -> Floats:
        sums = read(
            running, np.hstack([half, WIDER * half, k, -half - 1, -WIDER * half - 1, -k - 2])
        )
        within = sums[:, :3] - sums[:, 3:]
        return np.maximum(within[:, :2] - within[:, 2:], 0)

    sides = np.minimum(np.stack([tick, counts[series, 0] - 1 - tick], axis=1), half)
    spans = np.diff(read(panel.times, np.hstack([-half, 0 * half, half])), axis=1)
    width = int((reach(k) + k).max(initial=1))
    offsets = np.arange(-width, width + 2)
    return Suspects(
        series,
        tick,
        k[:, 0],
        read(panel.times, offsets),
        read(panel.values, offsets),
        read(steps, offsets),
        others(squares),
        others(moves),
        moments.ratio(spans, sides, np.inf).min(axis=1),
        1 - sides.min(axis=1) / sides.max(axis=1),
        tick_move[series, 0],
    )


def _tick_scales(panel: Panel) -> tuple[Ints, Floats, Floats]:
    """Each series' k, the share of its returns that are not zero, and their mean size."""
    backend, xp, steps = panel.backend, panel.backend.xp, panel.steps
    returns = panel.returns(xp.float64)
    signs = matrices.sign(backend, returns)
    moves = backend.dot(signs, signs, steps)
    mean = backend.dot(signs, returns, steps) * matrices.reciprocal(backend, moves)
    cap = backend.repeat(_CAP * mean, steps, returns.shape[0])
    returns = xp.maximum(xp.minimum(returns, cap), -cap)
    n = np.maximum(steps.counts, 1.0)
    squares, lagged = (backend.dot(returns, returns, steps, lag) for lag in (0, 1))
    gamma = moments.shrunk_noise(backend, squares, lagged, backend.asarray(n))[1]
    gamma, moves, mean = backend.to_host(xp.stack([gamma, moves, mean]))
    # A step has 2γ / k + 2k / 3 tick variances, which is least at √(3γ).
    k = np.clip(np.maximum(np.sqrt(3 * gamma), n / _MOST_STEPS), 1, _MOST_TICKS)
    return np.round(k).astype(np.int64), moves / n, mean


def _read(panel: Panel, flat: Array, rows: Layout, ticks: Ints) -> Floats:
    """On the host, a flat array's values at some ticks of each row's series, clamped to it."""
    backend, index = panel.backend, rows.starts + np.clip(ticks, 0, rows.counts - 1)
    padded = np.resize(index, backend.padded(index.size))
    values = backend.to_host(backend.take(flat, backend.asarray(padded)))
    return values[: index.size].reshape(index.shape).astype(np.float64)
