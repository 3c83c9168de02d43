"""Exchanges' hours, breaks, holidays and early closes, from exchange-calendars."""

import datetime as dt
import difflib
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from covgpu.errors import InputError, ReadingWarning, missing_extra, warn
from covgpu.reading.time.zones import DAY, WallClock, Zone, date_of, day_number, parse_zone
from covgpu_backends import Ints, Mask

_CUT_SHORT = 0.7
"""Holidays below this share of the usual number, for good, show where a calendar's lists end.
In exchange-calendars 4.13 they fall to 0.65 or less there, and elsewhere to no less than 0.77."""


class Schedule(NamedTuple):
    """The days that trade, each with two parts in UTC; with no break, the second is empty."""

    days: Ints
    opens: Ints
    closes: Ints
    early: Mask


def _library() -> Any:
    try:
        import exchange_calendars
    except ImportError as error:
        raise missing_extra("calendar=", "exchange-calendars", "calendars") from error
    return exchange_calendars


@dataclass(frozen=True)
class Exchange:
    name: str
    zone: Zone

    @staticmethod
    def named(name: Any) -> "Exchange":
        known = {each.upper(): each for each in _library().get_calendar_names()}
        if not isinstance(name, str) or name.upper() not in known:
            near = difflib.get_close_matches(str(name).upper(), known, 3) or ["XNYS"]
            codes = " or ".join(map(repr, near))
            raise InputError(f"calendar={name!r} is unknown; use a market code, like {codes}.")
        name = known[name.upper()]
        return Exchange(name, parse_zone("calendar", _library().get_calendar(name).tz))

    def schedule(self, first: int, last: int) -> Schedule:
        """From one day number to another, at least. Beyond its years, every weekday is usual."""
        low, high = _bounds(self.name)
        years = (date_of(min(max(day, low), high)).year for day in (first, last))
        known = _years(self.name, *years)
        days = np.arange(first, last + 1)
        days = days[(days < low) | (days > high)]
        days = days[np.isin(days % 7, known.days[-100:] % 7)]
        if not days.size:
            return known
        model = np.flatnonzero(~known.early)[-1]
        clock = WallClock.of(self.zone, DAY * np.append(days, known.days[model]))
        shifts = DAY * (days - known.days[model])[:, None]
        hours = (clock.earliest(clock.wall(edges[model]) + shifts) for edges in known[1:3])
        order = np.argsort(np.append(known.days, days))
        pairs: Any = zip(known, (days, *hours, np.zeros(days.size, bool)), strict=True)
        return Schedule(*(np.concatenate(pair)[order] for pair in pairs))

    def opens_between(self, first: int, last: int) -> bool:
        days = self.schedule(first, last).days
        return bool(((days >= first) & (days <= last)).any())

    def knows(self, days: Ints) -> Mask:
        """Whether it has these days' holidays. Elsewhere a holiday would pass for a session."""
        return (days >= _bounds(self.name)[0] - 1) & (days <= _last_known(self.name))

    def check_covers(self, days: Ints) -> None:
        if not self.knows(days).all():
            low, high = _bounds(self.name)[0], _last_known(self.name)
            edge = f"before {date_of(low)}" if days.min() < low else f"after {date_of(high)}"
            warn(
                f"The calendar {self.name} knows no holidays {edge}, or only the fixed ones, so "
                "days there are given its usual hours. Upgrade exchange-calendars for more years.",
                ReadingWarning,
            )


@functools.cache
def _last_known(name: str) -> int:
    """Holidays that follow the moon or a decree are listed by year; a list may end unannounced."""
    holidays = np.array(_library().get_calendar(name).day.holidays or (), "datetime64[Y]")
    counts = np.bincount(holidays.astype(int) + 1970, minlength=2100)
    for year in range(2020, 2090):
        if counts[year : year + 10].max() < _CUT_SHORT * np.median(counts[year - 5 : year]):
            return min(day_number(dt.date(year - 1, 12, 31)), _bounds(name)[1])
    return _bounds(name)[1]


@functools.cache
def _bounds(name: str) -> tuple[int, int]:
    kind = type(_library().get_calendar(name))
    first, last = kind.bound_min(), kind.bound_max()
    return first.value // DAY if first else -25_567, last.value // DAY if last else 84_006


@functools.lru_cache(maxsize=16)
def _years(name: str, first: int, last: int) -> Schedule:
    low, high = (np.datetime64(day, "D") for day in _bounds(name))
    start = max(np.datetime64(f"{first}-01-01"), low)
    end = min(np.datetime64(f"{last}-12-31"), high)
    try:
        calendar = _library().get_calendar(name, start=start, end=end)
    except (ValueError, _library().errors.CalendarError) as error:
        raise InputError(
            f"The calendar {name} does not cover {first} to {last} ({error}). Give session and tz "
            "instead."
        ) from error
    edges = ("opens", "closes", "break_starts", "break_ends")
    opens, closes, pause, resume = (np.asarray(getattr(calendar, f"{x}_nanos")) for x in edges)
    whole = (pause < opens) | (resume >= closes)
    return Schedule(
        calendar.sessions_nanos // DAY,
        np.column_stack([opens, np.where(whole, closes, resume)]),
        np.column_stack([np.where(whole, closes, pause), closes]),
        calendar.sessions.isin(calendar.early_closes),
    )
