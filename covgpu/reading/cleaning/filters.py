"""The rules that need a series' ticks in order: quotes, bad prints and equal times.

Rows are sorted by ``series``, which numbers each asset's window, and then by time.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from covgpu.reading.rows.rows import starts_of
from covgpu_backends import Floats, Ints, Mask
from covgpu_backends.cpu import tables

_WIDE = 10
_IMPROVING_SPREAD = 1.0
_NEIGHBOURS = 5
_FAR = 12
"""How many typical moves from its neighbours make a print bad: about eight standard deviations."""
_CLOSES = 6
"""Tuned: a bar's close has stood for a while, and real minutes spike by dozens of typical moves."""
_NEAREST, _FARTHEST, _AT_AN_END = 0.001, 2.0, 0.2
"""Bounds on that distance in log price. The upper one is just under a misplaced decimal point."""


def carried(side: Floats, series: Ints) -> Floats:
    """Each empty side of a quote, filled from the series' last."""
    if not (empty := np.isnan(side)).any():
        return side
    known = np.where(~empty | starts_of(series), np.arange(side.size), 0)
    return side[np.maximum.accumulate(known)]


def too_wide(bid: Floats, ask: Floats, series: Ints) -> Mask:
    """Over ten times the window's median; if most quotes are locked, the median of the others.

    It must be wide against the price too: where the median is one tick, ten ticks are ordinary.
    """
    spread = ask - bid
    spreads = pl.col("spread").fill_nan(None)
    median, unlocked = spreads.median(), spreads.filter(spreads > 0).median()
    usual = pl.when(median > 0).then(median).otherwise(unlocked).over("series")
    limit = pl.DataFrame({"spread": spread, "series": series}).select(usual).to_series().to_numpy()
    return np.asarray((spread > _WIDE * limit * (1 + 1e-9)) & (spread > _NEAREST * bid))


def not_improving(bid: Floats, ask: Floats, series: Ints) -> Mask:
    """Griffin and Oomen keep a quote under 1 wide that betters a side of the last one kept."""
    dropped = ~np.isnan(ask)
    changed = starts_of(series) | (bid != np.roll(bid, 1)) | (ask != np.roll(ask, 1))
    rows = np.flatnonzero(changed & (ask - bid < _IMPROVING_SPREAD))
    current, best_bid, best_ask = -1, 0.0, 0.0
    columns = (column.tolist() for column in (rows, series[rows], bid[rows], ask[rows]))
    for row, own, b, a in zip(*columns, strict=True):
        if own != current or b > best_bid or a < best_ask:
            current, best_bid, best_ask, dropped[row] = own, b, a, False
    return dropped


@dataclass(frozen=True, eq=False)
class Moves:
    """Series of log prices, and each one's typical move."""

    logs: Floats
    starts: Ints
    ends: Ints
    typical: Floats
    """The square of the mean root: a few wild moves barely shift it, nor do many tiny ones."""

    @staticmethod
    def of(logs: Floats, starts: Ints, counts: Ints) -> "Moves":
        ends = starts + counts
        return Moves(logs, starts, ends, tables.typical_steps(logs, starts, ends))

    def beyond(self, limits: Floats) -> Ints:
        """The rows that are reached by more than their series' limit."""
        return tables.steps_beyond(self.logs, self.starts, self.ends, limits)

    def sizes(self, rows: Ints) -> Floats:
        return np.abs(self.logs[rows] - self.logs[rows - 1])


def bad_prints(moves: Moves, bars: Mask, closes: Mask) -> Ints:
    """The rows far to one side of both the median before them and the median after them.

    After a real jump the later ticks agree with the new level, so it stays. The typical move
    counts only changes of price, so on a wide tick it is the tick. A first or last tick has one
    side only, and must be 20% out. Series of mere ``closes`` must be further out, and those of
    ``bars`` lose nothing but a misplaced decimal point.
    """
    logs, starts, ends = moves.logs, moves.starts, moves.ends
    limits = np.clip(_FAR * np.where(closes, _CLOSES, 1) * moves.typical, _NEAREST, _FARTHEST)
    limits[bars] = _FARTHEST
    jumps = moves.beyond(limits / 2)
    if not jumps.size:
        return jumps
    rows = np.union1d(jumps, jumps - 1)
    own = np.searchsorted(starts, rows, side="right") - 1

    def median(offsets: Ints) -> Floats:
        near = rows[:, None] + offsets
        inside = (near >= starts[own, None]) & (near < ends[own, None])
        ranked = np.sort(np.where(inside, logs.take(near, mode="clip"), np.inf), axis=1)
        count = inside.sum(axis=1)
        middle = np.take_along_axis(ranked, np.c_[count - 1, count] // 2, axis=1).mean(axis=1)
        return np.where(count > 0, middle, np.nan)

    reach = np.arange(1, _NEIGHBOURS + 1)
    before, after = logs[rows] - median(-reach), logs[rows] - median(reach)
    around = logs[rows] - median(np.arange(-_NEIGHBOURS + 1, _NEIGHBOURS))
    nearest = np.minimum(np.minimum(np.abs(before), np.abs(after)), 2 * np.abs(around))
    inner = (before * after > 0) & (nearest > limits[own])
    at_an_end = np.isnan(before * after) & ((ends - starts)[own] > 2)
    outer = at_an_end & (np.abs(around) > np.maximum(limits[own], _AT_AN_END))
    return np.asarray(rows[inner | outer])


def merge_ties(prices: Floats, sizes: Floats | None, first: Mask, ties: str) -> Floats:
    """One price for each run of equal times; ``first`` marks where the runs start."""
    starts = np.flatnonzero(first)
    lengths = np.diff(starts, append=prices.size)
    merged = prices[starts + lengths - 1]
    if ties == "last":
        return merged
    open_runs = np.maximum.reduceat(prices, starts) > np.minimum.reduceat(prices, starts)
    if ties == "vwap" and sizes is not None:
        weights = np.where(sizes < 1e150, sizes, np.nan)
        volume = np.add.reduceat(weights, starts)
        weighed = open_runs & (volume > 0)
        merged[weighed] = np.add.reduceat(prices * weights, starts)[weighed] / volume[weighed]
        open_runs &= ~weighed
    if open_runs.any():
        numbers = np.repeat(np.flatnonzero(open_runs), lengths[open_runs])
        runs = pl.DataFrame({"run": numbers, "price": prices[np.repeat(open_runs, lengths)]})
        medians = runs.set_sorted("run").group_by("run", maintain_order=True).median()
        merged[open_runs] = medians["price"]
    return merged
