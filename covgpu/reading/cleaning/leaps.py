"""Moves that no market makes: a split, a change of unit, or two assets in one column."""

import math
from typing import NamedTuple

import numpy as np

from covgpu.reading.cleaning.filters import Moves
from covgpu.reading.time.zones import SECOND
from covgpu_backends import Ints

_LEAST = math.log(1.2)
"""The smallest common split is five for four; any smaller move is left to be news."""
_DOZENS = 24
"""Tuned: typical five-minute moves in one that is suspect."""
_HOPS, _HOP = 10, 0.03
"""So many moves of this size, back and forth between a few levels, are those of several assets."""
_SPLITS = (1.25, 4 / 3, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50)
_NEAR = 0.06
"""How far, in shares of its own logarithm, a night's news may take a move from a split's ratio."""


class Leap(NamedTuple):
    series: int
    time: int
    size: float
    """The change of log price; zero for hops between levels."""


def find_leaps(moves: Moves, bad: Ints, series: Ints, times: Ints) -> list[Leap]:
    """The first in each series, among the moves that remain once the ``bad`` rows have gone."""
    rows = moves.beyond(np.full(moves.starts.size, _HOP))
    owners = np.searchsorted(moves.starts, rows, side="right") - 1
    hopping = np.flatnonzero(np.bincount(owners) >= _HOPS)
    suspects = np.union1d(owners[moves.sizes(rows) > _LEAST], hopping)
    found = []
    for own in suspects.tolist():
        run = np.arange(moves.starts[own], moves.ends[own])
        hops = rows[owners == own]
        spread = np.subtract(*np.quantile(moves.logs[run], [0.98, 0.02]))
        are_many = hops.size >= max(_HOPS, run.size / 50)
        are_levels = are_many and 0.5 < spread / np.median(moves.sizes(hops)) < 2.5
        if are_levels and not _is_tick_size(moves, run, hops):
            found.append(Leap(int(series[run[0]]), int(times[hops[0]]), 0.0))
            continue
        run = np.setdiff1d(run, bad)
        steps = np.diff(moves.logs[run])
        seconds = max(np.ptp(times[run]) / SECOND, 1) if run.size else 1
        ordinary = np.abs(steps[(steps != 0) & (np.abs(steps) <= _LEAST)])
        in_five_minutes = max(300 * ordinary.size / seconds, 1)
        usual = np.median(ordinary) * math.sqrt(in_five_minutes) if ordinary.size else math.inf
        if (leaps := np.flatnonzero(np.abs(steps) > max(_LEAST, _DOZENS * usual))).size:
            when = int(times[run[leaps[0] + 1]])
            found.append(Leap(int(series[run[0]]), when, float(steps[leaps[0]])))
    return found


def _is_tick_size(moves: Moves, run: Ints, hops: Ints) -> bool:
    """A penny stock bounces by as much, but among very few prices."""
    return np.unique(moves.logs[run]).size <= 6 and bool(moves.sizes(hops).max() < _LEAST)


def simple_ratio(size: float) -> float | None:
    """The split or power of ten that a change of log price is near, if any."""
    ratios = np.array([*_SPLITS, *10.0 ** np.arange(2, 10)])
    misses = np.abs(abs(size) - np.log(ratios))
    return float(ratios[misses.argmin()]) if misses.min() < _NEAR * min(abs(size), 1.5) else None


def is_suspect_overnight(size: float) -> bool:
    """Earnings move a price by a third often enough, so a smaller one must be very near a split."""
    if abs(size) > math.log(1.9):
        return True
    return abs(abs(size) - math.log(1.5)) < _NEAR * abs(size)


def explain(size: float) -> str:
    if not size:
        return (
            "hops back and forth between levels, so its column likely holds several assets. Name "
            "the column that tells them apart with columns={'symbol': ...}"
        )
    ratio = simple_ratio(size)
    move = f"{'rises' if size > 0 else 'falls'} by a factor of {math.exp(abs(size)):.3g}"
    if ratio and ratio >= 100:
        return f"{move}, which is likely a change of unit. Bring its prices to one unit"
    if ratio:
        split = f"{ratio:g} for 1" if size < 0 else f"1 for {ratio:g}"
        cause = f"a split ({split}) or a change of unit"
        return f"{move}, which is likely {cause}. If it is a split, set splits"
    causes = "a split, a new contract, or two assets in one column"
    return f"{move}. Unless that was news, look for {causes}"
