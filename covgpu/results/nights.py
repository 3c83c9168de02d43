"""The returns from each close to the next open: the one place that finds and checks them."""

import bisect
import datetime as dt
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from covgpu.errors import GapWarning, ReadingWarning, listing, warn
from covgpu.reading.time.calendars import Exchange
from covgpu.results.endpoints import Endpoints
from covgpu.ticks import Label
from covgpu.ticks.hours import LONGEST_NIGHT
from covgpu.ticks.symbols import marked
from covgpu_backends import Floats, Ints, Mask

_WEEKEND, _HOLIDAY = 2, 7
"""With no calendar: so many weekdays pass for a holiday in silence, and so many with a warning."""
_LEAST_SPLIT = math.log(1.25)
"""Five for four. A stated action that leaves a greater move, or adds half of it, is doubted."""


def skipped_days(labels: Sequence[Label], calendar: str | None) -> Ints:
    """``(B,)``: the trading days, or else weekdays, with no window before each."""
    if not isinstance(labels[0], dt.date):
        return np.zeros(len(labels), np.int64)
    days = np.array(labels, "datetime64[D]")
    if calendar is None:
        return np.append(0, np.busday_count(days[:-1] + 1, days[1:]))
    numbers = days.astype(np.int64)
    sessions = Exchange.named(calendar).schedule(int(numbers.min()), int(numbers.max())).days
    first, last = np.searchsorted(sessions, [numbers[:-1] + 1, numbers[1:]])
    return np.append(0, last - first)


def _holidays(labels: Sequence[Label], calendar: str | None) -> Ints:
    """``(B,)``: the weekdays before each window that may pass for a holiday, as none is known."""
    if not isinstance(labels[0], dt.date):
        return np.zeros(len(labels), np.int64)
    eves = np.array(labels, "datetime64[D]").astype(np.int64) - 1
    known = Exchange.named(calendar).knows(eves) if calendar else np.zeros(len(labels), bool)
    return np.where(known, 0, _HOLIDAY)


def after_missing_days(labels: Sequence[Label], calendar: str | None) -> Mask:
    """``(B - 1,)``."""
    return (skipped_days(labels, calendar) > _holidays(labels, calendar))[1:]


def next_label(labels: Sequence[Label], calendar: str | None) -> Label:
    """The calendar's next day; else the next weekday, or day if weekends have lately traded."""
    last = labels[-1]
    if isinstance(last, int):
        return last + 1
    if calendar is not None:
        today = int(np.datetime64(last, "D").astype(np.int64))
        days = Exchange.named(calendar).schedule(today, today + 31).days
        if (days > today).any():
            return last + dt.timedelta(int(days[days > today][0]) - today)
    traded = {day.weekday() for day in labels[-22:] if isinstance(day, dt.date)}
    # Three weeks show which days a market keeps, such as Sunday to Thursday.
    kept = traded if len(labels) >= 15 and len(traded) >= 5 else {*range(5), *traded}
    return last + dt.timedelta(next(n for n in range(1, 8) if (last.weekday() + n) % 7 in kept))


def days_a_year(labels: Sequence[Label], made: Mapping[str, Any]) -> int:
    """365 if Saturdays and Sundays have both traded lately, and else 252."""
    traded = {day.weekday() for day in labels[-22:] if isinstance(day, dt.date)}
    return int(made.get("days_a_year", 365 if {5, 6} <= traded else 252))


def previous(closes: Floats) -> Ints:
    """``(B, d)``: each asset's last window with a close, before each window; or -1."""
    rows = np.where(np.isnan(closes), -1, np.arange(len(closes), dtype=np.int32)[:, None])
    return np.vstack([np.full_like(rows[:1], -1), np.maximum.accumulate(rows)[:-1]])


@dataclass(frozen=True)
class Nights:
    """``(B, d)`` tables. An asset's night runs from its own last close, as if it were alone.

    ``made["actions"]`` lists a kind, a symbol, a date and an amount. Each counts in the one night
    that holds its date: ``"stated"`` splits and ``"dividend"``s always, and a table's ``"split"``
    only if the price moved so, as vendors often list what they have allowed for.
    """

    prices: Endpoints
    labels: Sequence[Label]
    symbols: Sequence[str]
    made: Mapping[str, Any]

    @functools.cached_property
    def _before(self) -> Ints:
        return previous(self.prices["close"])

    def _last(self, table: Floats) -> Floats:
        return np.where(self._before < 0, np.nan, np.take_along_axis(table, self._before, axis=0))

    def _table(self, name: str) -> Floats:
        return np.asarray(np.nan_to_num(self.prices.get(name, 0.0)))

    @functools.cached_property
    def _missed(self) -> Floats:
        """The trading days, or else weekdays, within each night. Too many make it infinite."""
        calendar, dated = self.made.get("calendar"), isinstance(self.labels[0], dt.date)
        days = np.array(self.labels, "datetime64[D]" if dated else np.int64)
        counted = np.is_busday(days) if dated and not calendar else np.ones(len(days), bool)
        after = np.cumsum(skipped_days(self.labels, calendar) + counted)
        missed = (after - counted)[:, None] - after[self._before]
        most = _holidays(self.labels, calendar)[:, None]
        long = (days[:, None] - days[self._before]).astype(np.int64) > LONGEST_NIGHT
        return np.where((missed > most) | (long & dated), np.inf, missed)

    @functools.cached_property
    def _quoted(self) -> Floats:
        """Before any stated action."""
        prices, rebased = self.prices, self._table("rebased")
        found = prices["open"] - self._table("restated") - rebased
        found -= self._last(prices["close"] - rebased)
        if "first_contract" in prices:
            found[np.abs(prices["first_contract"] - self._last(prices["last_contract"])) > 0] = 0
        return found

    @functools.cached_property
    def _actions(self) -> tuple[Floats, Floats]:
        """What the user's actions add to each night, and what a table's splits would."""
        zeros = np.zeros(self._before.shape)
        paid, listed = zeros + self._table("paid"), zeros + self._table("split")
        noted = (paid != 0) | (listed != 0)
        places = {symbol: place for place, symbol in enumerate(self.symbols)}
        days, traded = list(map(str, self.labels)), ~np.isnan(self.prices["open"])
        opens = self.prices["open"] - self._table("rebased")
        for kind, symbol, day, amount in self.made.get("actions", ()):
            if (asset := places.get(symbol)) is None:
                continue
            first = bisect.bisect_left(days, day)
            if not (later := np.flatnonzero(traded[first:, asset])).size:
                continue
            if not noted[cell := (first + later[0], asset)]:
                ratio = 1 + amount / math.exp(opens[cell]) if kind == "dividend" else amount
                (listed if kind == "split" else paid)[cell] += math.log(ratio)
        return paid, listed

    @functools.cached_property
    def returns(self) -> Floats:
        """NaN where it is unknown."""
        paid, listed = self._actions
        found = self._quoted + paid
        found = np.where(np.abs(found + listed) < np.abs(found), found + listed, found)
        return np.where(np.isinf(self._missed), np.nan, found)

    @functools.cached_property
    def contradicted(self) -> Mask:
        """Where the prices do not bear out a stated split or dividend."""
        size, stated = np.abs(self.returns), np.abs(self._actions[0]) > _LEAST_SPLIT / 2
        is_larger = size > np.abs(self._quoted) + _LEAST_SPLIT / 2
        return np.asarray(stated & ((size > _LEAST_SPLIT) | is_larger))

    @functools.cached_property
    def suspect(self) -> Mask:
        """Where a move looks like a split that nobody stated."""
        from covgpu.reading.cleaning.leaps import is_suspect_overnight  # which loads Polars

        found = (np.abs(self.returns) > _LEAST_SPLIT) & ~self.contradicted
        found[found] = list(map(is_suspect_overnight, self.returns[found]))
        return np.asarray(found & (self.made.get("values", "prices") == "prices"))

    def warn_of_moves(self, fresh: Mask, *, splits: bool) -> None:
        from covgpu.reading.assembly.checks import sudden_moves

        sudden_moves([
            (self.symbols[asset], f"the open of {self.labels[at]}", float(self.returns[at, asset]))
            for at, asset in np.argwhere(self.suspect & fresh & splits)
        ])  # fmt: skip
        if (wrong := self.contradicted & fresh).any():
            warn(
                f"The prices contradict the stated split or dividend of {self._named(wrong)}, and "
                f"leave a move by a factor of up to {np.exp(abs(self.returns[wrong]).max()):.3g}. "
                "Check its date, ratio and unit, and that the prices do not allow for it already.",
                ReadingWarning,
            )

    def warn_of_gaps(self, fresh: Mask) -> None:
        days, calendar = np.array(self.labels), self.made.get("calendar")
        gaps = skipped_days(self.labels, calendar) * fresh.any(axis=1)
        if len(days) == 1:
            warn(
                f"There is no close before window {days[0]}, so it has no night. Give the day "
                "before too, or join the estimates with Estimate.concat or --append.",
                GapWarning,
            )
        if (missing := gaps > _holidays(self.labels, calendar)).any():
            warn(
                f"Trading days are missing before {listing(days[missing])}. The move across them "
                "is no night's, so it is left out.",
                GapWarning,
            )
        fresh = fresh & ~np.isnan(self.prices["open"]) & ~missing[:, None]
        fresh[0] = False
        if (long := fresh & (self._missed > _WEEKEND) & ~np.isnan(self.returns)).any():
            whole = gaps > _WEEKEND
            where = listing(days[whole & ~missing]), self._named(long & ~whole[:, None])
            warn(
                f"Several weekdays pass before {', '.join(filter(None, where))}, and are taken for "
                "a holiday. If they are missing days, set calendar to one that covers them, and "
                "their move will be left out.",
                GapWarning,
            )
        if (unknown := fresh & np.isnan(self.returns)).any():
            warn(
                f"There is no close before {self._named(unknown)}, so that overnight return is "
                "taken as zero.",
                GapWarning,
            )

    def _named(self, which: Mask) -> str:
        return marked(self.symbols, self.labels, which)
