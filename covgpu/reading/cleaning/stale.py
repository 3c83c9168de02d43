"""Rows that only repeat the last price, though nothing traded. Rows are sorted into series."""

import numpy as np

from covgpu.reading.rows.rows import Rows, runs_of, shortest_steps, starts_of
from covgpu_backends import Floats, Ints, Mask

_GRID = 0.98
"""Tuned: the share of a filled series' steps that are its shortest; breaks take the rest."""
_HARMLESS = 0.1
"""Tuned: a share of repeats too small to be worth telling from chance."""
_EXCESS, _CHANCE = 3, 3
"""Repeats are filling if there are so many times more than the tick explains, and a few besides.
Tuned on real bars with their volumes withheld."""


def idle(rows: Rows) -> Mask:
    """Bars with no volume and no move."""
    if rows.size is None or rows.open is None:
        return np.zeros(len(rows), bool)
    still = (rows.price == rows.open) & (rows.size == 0)
    return np.asarray(still & (starts_of(rows.code) | ~starts_of(rows.price)))


def filled(rows: Rows, full: Mask) -> Ints:
    """Prices that were carried forward on a grid, or on the times of a ``full`` asset's table.

    A price also stands still where the tick is wide. Then moves of one tick far outnumber larger
    ones, and carrying that ratio on to moves of none says how many repeats to expect.
    """
    starts, counts = runs_of(rows.code)
    ends, shared = starts + counts - 1, full[rows.code[starts] % full.size]
    first, last = (rows.time.take(at, mode="clip") for at in (starts + 1, ends - 1))
    step = first - rows.time[starts]
    suspects = shared | ((step > 0) & (step == rows.time[ends] - last))
    if not suspects.any():
        return np.empty(0, np.int64)
    repeats = ~starts_of(rows.price) & ~starts_of(rows.code) & np.repeat(suspects, counts)
    if rows.size is not None:  # a new volume, or a new open, shows a trade
        repeats &= ~((rows.size > 0) & starts_of(rows.size))
    if rows.open is not None:
        repeats &= ~((np.abs(rows.open - rows.price) > 0) & starts_of(rows.open))
    found = np.add.reduceat(repeats, starts, dtype=np.int32)
    suspects &= found > _CHANCE + _HARMLESS * counts
    if suspects.any():
        taken = shortest_steps(rows.time, starts, counts)[1]
        suspects &= shared | (taken >= _GRID * counts - _CHANCE)
    for own in np.flatnonzero(suspects):
        prices = rows.price[starts[own] : ends[own] + 1]
        suspects[own] = found[own] > _EXCESS * _explained(prices) + _CHANCE
    return np.flatnonzero(repeats & np.repeat(suspects, counts))


def _explained(prices: Floats) -> float:
    """The tick is taken to be the commonest move, to 1%, as a few trades fall between ticks."""
    moves = np.abs(np.diff(prices))
    if (moves := moves[moves > 0]).size < 2:
        return np.inf
    sizes, uses = np.unique(np.round(100 * np.log(moves)), return_counts=True)
    larger = uses[sizes > sizes[uses.argmax()] + 100 * np.log(1.5)].sum()
    return float(uses.max() / 2 * (moves.size + 1) / (larger + 0.5))
