"""Cleaning a run of whole series, few enough to stay in cache, from sorted rows to ticks."""

from dataclasses import dataclass, field

import numpy as np

from covgpu.reading import bars
from covgpu.reading.cleaning import filters, stale
from covgpu.reading.cleaning.adjustments import Adjustments
from covgpu.reading.cleaning.auctions import auctions
from covgpu.reading.cleaning.filters import Moves
from covgpu.reading.cleaning.leaps import Leap, find_leaps
from covgpu.reading.options import Options
from covgpu.reading.rows.reasons import Rule
from covgpu.reading.rows.rows import Rows, runs_of
from covgpu.reading.time.windows import Windows
from covgpu.reading.time.zones import SECOND
from covgpu_backends import Floats, Ints, Mask

_AFTER_A_BREAK = 0.5 / SECOND
"""A break takes no time, so a part's open is put this far after the close before it."""


@dataclass(eq=False)
class Cleaned:
    """Ticks, with ``stamps`` in nanoseconds of trading time and ``values`` to be differenced."""

    series: Ints
    """Those that have ticks."""
    counts: Ints
    stamps: Ints
    values: Floats
    reopenings: Ints
    """The ticks at the very open of a later part."""
    dropped: list[tuple[Rule, Ints]] = field(default_factory=list)
    """Each rule, with the series of the rows that it took."""
    added: int = 0
    leaps: list[Leap] = field(default_factory=list)

    def seconds(self, origins: Ints, out: Floats) -> None:
        """From each series' own origin."""
        np.divide(self.stamps - np.repeat(origins, self.counts), SECOND, out=out)
        out[self.reopenings] += _AFTER_A_BREAK


class Block:
    """Rows, sorted by series and time, that shrink as each rule is applied."""

    def __init__(self, rows: Rows, windows: Windows, options: Options) -> None:
        self.rows, self.windows, self.options = rows, windows, options
        self.dropped: list[tuple[Rule, Ints]] = []

    def drop(self, which: Mask | Ints, rule: Rule) -> None:
        if (lost := self.rows.code[which]).size:
            self.dropped.append((rule, lost))
            kept = np.ones(len(self.rows), bool)
            kept[which] = False
            self.rows = self.rows[kept]

    def cleaned(self, adjustments: Adjustments, full: Mask) -> Cleaned:
        """``full`` marks the assets of wide tables that have hardly an empty cell."""
        options, windows, leaps = self.options, self.windows, []
        self._keep_to_the_hours()
        if self.rows.ask is not None:
            self._quotes_to_mids(self.rows.ask)
        if self.rows and options.ties == "vwap":
            self.drop(bars.unfinished(self.rows), Rule.SAME_TIME)
        self.drop(stale.idle(self.rows), Rule.IDLE_BAR)
        if self.rows and options.standard and not options.is_additive:
            self.drop(stale.filled(self.rows, full), Rule.FILLED_FORWARD)
        if self.rows and not options.is_additive:
            adjustments.apply(self.rows)
        closes, added = self._bars_to_ticks()
        if self.rows and not options.is_additive:
            moves = Moves.of(np.log(self.rows.price), *runs_of(self.rows.code))
            bad = np.empty(0, np.int64)
            if options.standard:
                of_bars = np.isin(self.rows.code[moves.starts], closes)
                closes_only = of_bars if of_bars.all() else _on_minutes(self.rows.time, moves)
                bad = filters.bad_prints(moves, of_bars, closes_only)
            leaps = find_leaps(moves, bad, self.rows.code, self.rows.time)
            self.rows.price = moves.logs
            self.drop(bad, Rule.BAD_PRINT)
        self._merge_ties()

        rows, reopenings = self.rows, np.empty(0, np.int64)
        if windows.has_breaks:
            part = windows.locate(rows.time) if rows.part is None else rows.part
            first = np.searchsorted(windows.owner, windows.owner)
            reopenings = np.flatnonzero((rows.time == windows.opens[part]) & (part > first[part]))
            rows.time = rows.time - (windows.origins - windows.opens[first])[part]
        starts, counts = runs_of(rows.code)
        series = rows.code[starts].astype(np.int64)
        ticks = series, counts, rows.time, rows.price, reopenings
        return Cleaned(*ticks, self.dropped, added, leaps)

    def _keep_to_the_hours(self) -> None:
        """A bar must lie inside its part. An auction's rows, past the close, are moved to it."""
        rows, windows, options = self.rows, self.windows, self.options
        if rows.span is None and not windows.grace:
            return
        rows.part = windows.locate(rows.time)
        if rows.span is not None and not options.are_returns:
            self.rows = rows = bars.timed_by_ends(rows, rows.span)
        if options.session.is_fixed and not options.are_returns:
            closes, starts = windows.closes[rows.part], rows.time
            if rows.span is not None:
                starts = starts - rows.span
            outside = (rows.time > closes) | (starts < windows.opens[rows.part])
            if windows.grace:
                kept = auctions(rows, (rows.time > closes) & (starts >= closes))
                outside[kept], rows.time[kept] = False, closes[kept]
            self.drop(outside, Rule.OUTSIDE_SESSION)

    def _quotes_to_mids(self, ask: Floats) -> None:
        """Rows of trades have no ask throughout their series, and pass untouched."""
        rows, (starts, counts) = self.rows, runs_of(self.rows.code)
        quoted = np.repeat(np.logical_or.reduceat(~np.isnan(ask), starts), counts)
        rows.price, rows.ask = (filters.carried(side, rows.code) for side in (rows.price, ask))
        self.drop(quoted & np.isnan(rows.price + rows.ask), Rule.BAD_PRICE)

        def sides() -> tuple[Floats, Floats, Ints]:
            assert self.rows.ask is not None
            return self.rows.price, self.rows.ask, self.rows.code

        if self.options.standard:
            self.drop(np.greater(*sides()[:2]), Rule.CROSSED)
            self.drop(filters.too_wide(*sides()), Rule.WIDE_SPREAD)
        if self.options.quotes == "improving":
            self.drop(filters.not_improving(*sides()), Rule.NOT_IMPROVING)
        bid, ask, _ = sides()
        self.rows.price, self.rows.ask = np.where(np.isnan(ask), bid, bid / 2 + ask / 2), None

    def _bars_to_ticks(self) -> tuple[Ints, int]:
        """Gives the series that are bars, and the number of opens that they add."""
        rows = self.rows
        if rows.span is None or rows.open is None or not rows:
            return np.empty(0, np.int64), 0
        starts, size = runs_of(rows.code)[0], len(rows)
        series = rows.code[starts[(rows.span[starts] > 0) | ~np.isnan(rows.open[starts])]]
        fits = rows.time - rows.span >= self.windows.opens[rows.part]
        self.rows = bars.with_opens(rows, fits | (not self.options.session.is_fixed))
        return series, len(self.rows) - size

    def _merge_ties(self) -> None:
        rows, options, times = self.rows, self.options, self.rows.time
        # In a window of months, float64 seconds cannot tell neighbouring nanoseconds apart.
        grain = 2 * int(np.spacing(self.windows.lengths.max(initial=0) / SECOND) * SECOND)
        repeats = np.flatnonzero(np.diff(times) <= grain if grain else times[1:] == times[:-1]) + 1
        repeats = repeats[rows.code[repeats] == rows.code[repeats - 1]]
        if repeats.size:
            marks = np.zeros(len(rows), np.uint8)
            marks[repeats - 1], marks[repeats] = 1, 2
            tied = np.flatnonzero(marks > 0)
            first, prices = marks[tied] == 1, rows.price[tied]
            prices = prices if options.is_additive else np.exp(prices)
            sizes = None if rows.size is None else rows.size[tied]
            ties = "last" if options.are_returns else options.ties
            merged = filters.merge_ties(prices, sizes, first, ties)
            rows.price[tied[first]] = merged if options.is_additive else np.log(merged)
            rows.size = None
            self.drop(repeats, Rule.SAME_TIME)


def _on_minutes(times: Ints, moves: Moves) -> Mask:
    """Prices on whole minutes alone are bars' closes, whatever their table calls them."""
    minute = 60 * SECOND
    found = (times[moves.starts] % minute == 0) & (times[moves.ends - 1] % minute == 0)
    if found.any():
        found &= np.add.reduceat(times % minute, moves.starts) == 0
    return np.asarray(found)
