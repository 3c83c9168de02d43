"""Cleaning a run of whole series, few enough to stay in cache, from sorted rows to ticks."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from covgpu.reading.cleaning import filters
from covgpu.reading.cleaning.filters import Moves, starts_of
from covgpu.reading.cleaning.leaps import Leap, find_leaps
from covgpu.reading.cleaning.reasons import Rule
from covgpu.reading.options import Options
from covgpu.reading.time.windows import Windows
from covgpu.reading.time.zones import SECOND
from covgpu_backends import Floats, Ints, Mask

Arrays: TypeAlias = dict[str, NDArray[Any]]

_AFTER_A_BREAK = 0.5 / SECOND
"""A break takes no time, so a part's open is put this far after the close before it."""
_CONFIRMED = 0.25
"""An open confirms a close if it gives back less than this share of the move into it."""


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
    """Parallel arrays, sorted by series and time, that shrink together.

    They are series, time and price, and perhaps size, ask, open and span. For a bar, or a return,
    ``open`` is the level ``span`` nanoseconds before; both are blank in other rows.
    """

    def __init__(self, arrays: Arrays, windows: Windows, options: Options) -> None:
        self.arrays, self.windows, self.options = arrays, windows, options
        self.dropped: list[tuple[Rule, Ints]] = []

    def drop(self, rows: Mask | Ints, rule: Rule) -> None:
        if (lost := self.arrays["series"][rows]).size:
            self.dropped.append((rule, lost))
            kept = np.ones(self.arrays["series"].size, bool)
            kept[rows] = False
            self.arrays = {name: values[kept] for name, values in self.arrays.items()}

    def cleaned(self) -> Cleaned:
        options, added, leaps = self.options, 0, []
        if "ask" in self.arrays:
            self._quotes_to_mids()
        if "open" in self.arrays:
            added = self._bars_to_ticks()
        if self.arrays["series"].size and not options.is_additive:
            self.arrays["value"] = np.log(self.arrays["price"])
            moves = Moves.of(self.arrays["value"], self.arrays["series"])
            bad = self._bad_prints(moves) if options.standard else np.empty(0, np.int64)
            leaps = find_leaps(moves, bad, self.arrays["series"], self.arrays["time"])
            self.drop(bad, Rule.BAD_PRINT)
        self._merge_ties()

        times, series = self.arrays["time"], self.arrays["series"]
        starts, reopenings = np.flatnonzero(starts_of(series)), np.empty(0, np.int64)
        if self.windows.has_breaks:
            part, first = self._parts(), np.searchsorted(self.windows.owner, self.windows.owner)
            reopenings = np.flatnonzero((times == self.windows.opens[part]) & (part > first[part]))
            times = times - (self.windows.origins - self.windows.opens[first])[part]
        counts, values = (
            np.diff(starts, append=series.size),
            self.arrays["value" if "value" in self.arrays else "price"],
        )
        return Cleaned(
            series[starts].astype(np.int64),
            counts,
            times,
            values,
            reopenings,
            self.dropped,
            added,
            leaps,
        )

    def _parts(self) -> Ints:
        return (
            self.arrays["part"]
            if "part" in self.arrays
            else self.windows.locate(self.arrays["time"])
        )

    def _quotes_to_mids(self) -> None:
        """Rows of trades have no ask throughout their series, and pass untouched."""
        arrays = self.arrays
        starts = np.flatnonzero(starts_of(arrays["series"]))
        quoted = np.logical_or.reduceat(~np.isnan(arrays["ask"]), starts)
        quoted = np.repeat(quoted, np.diff(starts, append=arrays["ask"].size))
        for side in ("price", "ask"):
            arrays[side] = filters.carried(arrays[side], arrays["series"])
        self.drop(quoted & np.isnan(arrays["price"] + arrays["ask"]), Rule.BAD_PRICE)

        def sides() -> tuple[Floats, Floats, Ints]:
            return self.arrays["price"], self.arrays["ask"], self.arrays["series"]

        if self.options.standard:
            self.drop(self.arrays["ask"] < self.arrays["price"], Rule.CROSSED)
            self.drop(filters.too_wide(*sides()), Rule.WIDE_SPREAD)
        if self.options.quotes == "improving":
            self.drop(filters.not_improving(*sides()), Rule.NOT_IMPROVING)
        bid, ask = self.arrays["price"], self.arrays.pop("ask")
        self.arrays["price"] = np.where(np.isnan(ask), bid, bid / 2 + ask / 2)

    def _bars_to_ticks(self) -> int:
        """Each close goes to its bar's end, and the first bar of each part gives its open too."""
        arrays = self.arrays
        if "size" in arrays:
            still = (arrays["price"] == arrays["open"]) & (arrays["size"] == 0)
            self.drop(
                still & (starts_of(arrays["series"]) | ~starts_of(arrays["price"])), Rule.IDLE_BAR
            )
        arrays, parts = self.arrays, self._parts()
        span, opens = arrays.pop("span"), arrays.pop("open")
        if not self.options.are_returns:  # a bar was located by the last instant inside it
            arrays["time"] = arrays["time"] + (span > 0)
        starts = arrays["time"] - span
        fits = starts >= self.windows.opens[parts] if self.options.session.is_fixed else True
        first = (starts_of(arrays["series"]) | starts_of(parts)) & (span > 0) & ~np.isnan(opens)
        rows = np.flatnonzero(first & fits)

        # A bar's own open and the next one's are witnesses to its close.
        following = np.where(np.roll(starts_of(arrays["series"]), -1), opens, np.roll(opens, -1))
        arrays |= {"witness": following, "closes": span > 0, "part": parts}
        extra: dict[str, Any] = {"time": starts[rows], "price": opens[rows], "witness": np.nan}
        self.arrays = {
            name: np.insert(values, rows, extra.get(name, values[rows]))
            for name, values in arrays.items()
        }
        return rows.size

    def _bad_prints(self, moves: Moves) -> Ints:
        """Prices on whole minutes alone are bars' closes too, whatever their table calls them."""
        arrays, minute = self.arrays, 60 * SECOND
        closes = (arrays["time"][moves.starts] % minute == 0) & (
            arrays["time"][moves.ends - 1] % minute == 0
        )
        if closes.any():
            closes &= np.add.reduceat(arrays["time"] % minute, moves.starts) == 0
        if "closes" in arrays:
            closes |= arrays["closes"][moves.starts]
        bad = filters.bad_prints(moves, closes)
        if "witness" not in arrays:
            return bad
        given_back = np.abs(np.log(arrays["witness"][bad]) - moves.logs[bad])
        return np.asarray(bad[~(given_back <= _CONFIRMED * moves.sizes[bad])])

    def _merge_ties(self) -> None:
        arrays = self.arrays
        times = arrays["time"]
        # In a window of months, float64 seconds cannot tell neighbouring nanoseconds apart.
        grain = 2 * int(np.spacing(self.windows.lengths.max(initial=0) / SECOND) * SECOND)
        repeats = np.flatnonzero(np.diff(times) <= grain if grain else times[1:] == times[:-1]) + 1
        repeats = repeats[arrays["series"][repeats] == arrays["series"][repeats - 1]]
        if repeats.size:
            first = np.ones(arrays["time"].size, bool)
            first[repeats] = False
            tied = ~first
            tied[repeats - 1] = True
            sizes = arrays["size"][tied] if "size" in arrays else None
            ties = "last" if self.options.are_returns else self.options.ties
            merged = filters.merge_ties(arrays["price"][tied], sizes, first[tied], ties)
            name = "price" if self.options.is_additive else "value"
            arrays[name][tied & first] = merged if self.options.is_additive else np.log(merged)
            self.arrays = {
                key: arrays[key] for key in ("series", "time", name, "part") if key in arrays
            }
            self.drop(repeats, Rule.SAME_TIME)
