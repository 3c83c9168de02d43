"""Which of the suspect steps are jumps, and which ticks carry them.

These are a few rows for each series, so they are judged on the host.
"""

from typing import NamedTuple

import numpy as np

from covgpu.estimators.base import typical
from covgpu.intraday.screen import Suspects, reach
from covgpu.ticks.gaps import longest_ordinary
from covgpu.ticks.moments import ratio
from covgpu.ticks.panel import Panel
from covgpu_backends import Floats, Ints, Mask

# All of these are tuned.
_UNDONE = 0.5
"""A step that is so far undone within a few ticks was a bad print, or bid-ask bounce."""
_MEDIAN = 0.75
"""The share of a step that the medians of its two sides must show, as one outlier moves neither."""
_HALT_GAPS, _HALT_SHARE = 20, 0.005
"""A gap of so many mean gaps is a halt, if it lasts this share of the window: about two minutes."""
_CARRIES, _CARRIED = 3, 0.1
"""A neighbouring return is part of a jump if it is so many mean moves, and this share of it."""


class Found(NamedTuple):
    """A row for each jump, in order of series and time."""

    series: Ints
    time: Floats
    """Of the tick that carries most of it."""
    size: Floats
    since: Floats
    """It came after this time, and by ``until``."""
    until: Floats


class Cuts(NamedTuple):
    """A row for each return that carries part of a jump, in order."""

    series: Ints
    tick: Ints
    """The first that the part has moved."""
    size: Floats


def judge(panel: Panel, seen: Suspects, breaks: Floats, level: float) -> tuple[Found, Cuts]:
    """``breaks`` has a row of times for each series, padded with NaN."""
    middle, k = seen.times.shape[1] // 2 - 1, seen.k[:, None]
    offsets = np.arange(seen.times.shape[1]) - middle
    step = seen.steps[:, middle]
    near = (np.abs(offsets) <= reach(k)) & (seen.tick[:, None] + offsets >= 0)
    aligned = np.where(near, seen.steps / step[:, None], 0)
    # Of equal steps, as on a price grid, the first is taken.
    largest = (aligned < np.where(offsets < 0, 1 - 1e-6, 1 + 1e-6)).all(axis=1)
    rows = np.flatnonzero(largest & (aligned.min(axis=1) > -_UNDONE))
    seen = Suspects._make(table[rows] for table in seen)
    step, k = step[rows], k[rows]

    before, after = (-k < offsets) & (offsets <= 0), (offsets > 0) & (offsets <= k)
    old, new = typical(seen.prices, before), typical(seen.prices, after)
    counts = panel.counts[seen.series, 0]
    sure = _significant(seen, step, offsets, counts, level) & ((new - old) / step >= _MEDIAN)
    # Next to an end there is no room for the step that would undo it, so the end price must agree.
    old = np.where(seen.tick < reach(seen.k), seen.prices[:, 0], old)
    new = np.where(counts - seen.tick <= reach(seen.k) + 1, seen.prices[:, -1], new)
    sure &= (new - old) / step >= _UNDONE

    returns = np.diff(seen.prices, axis=1, append=seen.prices[:, -1:])
    least = np.maximum(_CARRIES * seen.tick_move, _CARRIED * np.abs(step))[:, None]
    other = (returns * np.sign(step)[:, None] < least) | (np.abs(offsets) > reach(k) // 2)
    first = np.where(other & (offsets < 0), offsets, offsets[0]).max(axis=1, keepdims=True) + 1
    last = np.where(other & (offsets > 0), offsets, offsets[-1]).min(axis=1, keepdims=True) - 1
    sides = ((last < offsets) & (offsets <= last + k)) * 1.0
    sides -= (first - k < offsets) & (offsets <= first)
    size = np.vecdot(sides, seen.prices - seen.prices[:, [middle]]) / seen.k

    def time(at: Ints) -> Floats:
        return np.take_along_axis(seen.times, middle + at, axis=1)

    start, end = time(first - k + 1), time(last + k)
    sure &= ~((start <= breaks[seen.series]) & (breaks[seen.series] < end)).any(axis=1)
    gaps = np.diff(np.clip(seen.times, start, end), axis=1)
    sure &= gaps.max(axis=1) <= _longest(panel)[seen.series, 0]

    carried = (first <= offsets) & (offsets <= last) & sure[:, None]
    shares = np.where(first == last, 1, np.abs(returns)) * carried
    row, column = np.nonzero(shares)
    parts = size[row] * shares[row, column] / shares.sum(axis=1)[row]
    # Noise makes the moment uncertain by part of the k ticks.
    times = time(offsets[shares.argmax(axis=1)][:, None] * sure[:, None] + 1)
    since, until = time(first - k // 2), time(last + 1 + k // 2)
    return (
        Found(seen.series[sure], times[sure, 0], size[sure], since[sure, 0], until[sure, 0]),
        Cuts(seen.series[row], seen.tick[row] + offsets[column] + 1, parts),
    )


def _significant(seen: Suspects, step: Floats, offsets: Ints, counts: Ints, level: float) -> Mask:
    """Student's test of each step, at one tick's share of the level."""
    from scipy.special import stdtr

    near, wide = ratio(seen.squares, seen.moves).T
    # At the open the neighbours all come later, when the market has calmed.
    variance = near * np.maximum(ratio(near, wide), 1) ** seen.lopsided
    # Variance may come with ticks or with time, so a step is given the more of the two.
    weights = np.maximum(1 - np.abs(offsets[:-1]) / seen.k[:, None], 0) ** 2
    gap = np.vecdot(weights, np.diff(seen.times, axis=1)) / weights.sum(axis=1)
    variance = variance * np.maximum(gap / seen.gap, 1)
    freedom = np.maximum(seen.moves[:, 0] / seen.k, 1)
    # That trend is a guess, and a rough one if the neighbours are much of a short series.
    freedom = 1 / (1 / freedom + seen.lopsided * (seen.moves[:, 0] / counts) ** 2)
    tail = stdtr(freedom, -ratio(np.abs(step), np.sqrt(variance)))
    return np.asarray(2 * tail < level / counts)


def _longest(panel: Panel) -> Floats:
    share = np.maximum(_HALT_GAPS / np.maximum(panel.counts, 1), _HALT_SHARE)
    return np.asarray(np.minimum(longest_ordinary(panel), share * panel.durations[:, None]))
