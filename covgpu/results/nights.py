"""The returns that lie between one window's close and the next one's open."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence

import numpy as np

from covgpu.errors import GapWarning, listing, warn
from covgpu.reading.time.calendars import Exchange
from covgpu.results.endpoints import Endpoints
from covgpu.ticks import Label
from covgpu.ticks.symbols import marked
from covgpu_backends import Floats, Ints, Mask

NO_NIGHT = "There is no close before window"

_WEEKEND, _HOLIDAY = 2, 7
"""With no calendar: so many weekdays pass for a holiday in silence, and so many with a warning."""


def skipped_days(labels: Sequence[Label], calendar: str | None) -> Ints:
    """``(B - 1,)``: the trading days, or else weekdays, that lie between each two windows."""
    if not isinstance(labels[0], dt.date):
        return np.zeros(len(labels) - 1, np.int64)
    days = np.array(labels, "datetime64[D]")
    if calendar is None:
        return np.asarray(np.busday_count(days[:-1] + 1, days[1:]))
    numbers = days.astype(np.int64)
    sessions = Exchange.named(calendar).schedule(int(numbers.min()), int(numbers.max())).days
    return np.searchsorted(sessions, numbers[1:]) - np.searchsorted(sessions, numbers[:-1] + 1)


def after_missing_days(labels: Sequence[Label], calendar: str | None) -> Mask:
    """``(B - 1,)``. Where no calendar knows the holidays, a few weekdays pass for one."""
    known: Mask | bool = False
    if calendar is not None and isinstance(labels[0], dt.date):
        eves = np.array(labels[1:], "datetime64[D]").astype(np.int64) - 1
        known = Exchange.named(calendar).knows(eves)
    return np.asarray(skipped_days(labels, calendar) > np.where(known, 0, _HOLIDAY))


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


def returns(prices: Endpoints, labels: Sequence[Label], calendar: str | None) -> Floats:
    """``(B, d)``: the return from the close before each window to its open; NaN if unknown."""
    rebased, paid = (np.nan_to_num(prices.get(name, 0.0)) for name in ("rebased", "paid"))
    opens, closes = prices["open"] - rebased + paid, prices["close"] - rebased
    found = np.full(opens.shape, np.nan)
    found[1:] = opens[1:] - closes[:-1]
    if "split" in prices:  # a table may list a split that its prices already allow for
        found = np.where(
            np.abs(found + prices["split"]) < np.abs(found), found + prices["split"], found
        )
    if "first_contract" in prices:
        found[1:][np.abs(prices["first_contract"][1:] - prices["last_contract"][:-1]) > 0] = 0
    found[1:][after_missing_days(labels, calendar)] = np.nan
    return found


def warn_of_nights(
    prices: Endpoints,
    labels: Sequence[Label],
    symbols: Sequence[str],
    calendar: str | None,
    new: Ints,
) -> None:
    """Say which of the ``new`` windows' nights are unknown, or doubtful."""
    skipped, fresh = np.append(0, skipped_days(labels, calendar)), np.zeros(len(labels), bool)
    fresh[new] = True
    missing, days = fresh & np.append(False, after_missing_days(labels, calendar)), np.array(labels)
    if len(labels) == 1:
        warn(
            f"{NO_NIGHT} {labels[0]}, so it has no night. Give the day before too, or join the "
            "estimates with Estimate.concat or --append.",
            GapWarning,
        )
    if missing.any():
        warn(
            f"Trading days are missing before {listing(days[missing])}. The move across them is "
            "no night's, so it is left out.",
            GapWarning,
        )
    if (long := fresh & ~missing & (skipped > _WEEKEND)).any():
        warn(
            f"Several weekdays pass before {listing(days[long])}, and are taken for a holiday. If "
            "they are missing days, set calendar to one that covers them, and their move will be "
            "left out.",
            GapWarning,
        )
    traded = ~np.isnan(prices["open"])
    unknown = traded & np.isnan(np.vstack([prices["open"][:1], prices["close"][:-1]]))
    if (unknown := unknown & (fresh & ~missing)[:, None]).any():
        warn(
            f"There is no close before {marked(symbols, labels, unknown)}, so that overnight "
            "return is taken as zero.",
            GapWarning,
        )
