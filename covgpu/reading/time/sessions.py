"""Trading hours, as the user or an exchange's calendar gives them."""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from covgpu.errors import InputError
from covgpu.reading.time.calendars import Exchange
from covgpu.reading.time.windows import Windows, with_nights_moved
from covgpu.reading.time.zones import DAY, SECOND, WallClock, day_number, days_in
from covgpu_backends import Ints, Mask

_AUCTION = 15 * 60 * SECOND
"""How long after a calendar's close its auction may print."""
_LONGEST_WEEKEND = 5
"""Tuned: days past the last tick within which its night must find a weekday."""


def parse_date(name: str, value: Any) -> dt.date:
    try:
        return dt.date.fromisoformat(str(value)[:10])
    except ValueError as error:
        raise InputError(f"{name}={value!r} is not a date; write it like '2024-03-04'.") from error


def _time_of_day(text: str) -> int | None:
    match = re.fullmatch(r"\s*(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d{1,9})?))?\s*", text)
    if not match:
        return None
    minutes, seconds = int(match[1]) * 60 + int(match[2]), float(match[3] or 0)
    value = minutes * 60 * SECOND + round(seconds * SECOND)
    return value if value <= DAY else None


@dataclass(frozen=True)
class Session:
    """Trading hours, as nanoseconds from the midnight that starts the day on which they end."""

    text: str | None = None
    hours: tuple[tuple[int, int], ...] = ()
    """Each part's start and end, in trading order."""
    early_closes: Mapping[int, int] = field(default_factory=dict)
    exchange: Exchange | None = None
    first: int | None = None
    last: int | None = None
    """The days that are wanted, both included."""

    @property
    def is_fixed(self) -> bool:
        """Whether windows have ends of their own, and not those of their ticks."""
        return bool(self.hours) or (self.exchange is not None and self.text is None)

    @property
    def has_dates(self) -> bool:
        return (self.first, self.last) != (None, None)

    @property
    def description(self) -> str:
        return self.text or (self.exchange.name if self.exchange else "the calendar day")

    @staticmethod
    def parse(
        text: Any, early_closes: Mapping[Any, str] | None, exchange: Exchange | None, *dates: Any
    ) -> "Session":
        first, last = (
            None if date is None else day_number(parse_date(name, date))
            for name, date in zip(("start", "end"), dates, strict=True)
        )
        if first is not None and last is not None and first > last:
            raise InputError(f"start={dates[0]!r} is after end={dates[1]!r}; swap them.")
        hours = () if text is None or (isinstance(text, str) and text == "all") else _hours(text)
        if not isinstance(early_closes, Mapping | None):
            raise InputError("early_closes must map dates to times, like {'2024-11-29': '13:00'}.")
        if early_closes and not Session(text, hours, {}, exchange).is_fixed:
            raise InputError("early_closes needs a session with hours, like '09:30-16:00'.")
        closes, (low, high) = {}, (hours[0][0], hours[-1][1]) if hours else (0, DAY)
        for date, time in (early_closes or {}).items():
            close = _time_of_day(str(time))
            if close is None or not low < close <= high:
                raise InputError(
                    f"The early close {time!r} must be a time within the session, like '13:00'."
                )
            closes[day_number(parse_date("early_closes", date))] = close
        return Session(text, hours, closes, exchange, first, last)

    def wanted(self, days: Ints) -> Mask:
        low = days >= self.first if self.first is not None else np.ones(days.shape, bool)
        return low & (days <= self.last) if self.last is not None else low

    def windows(self, times: Sequence[Ints], clock: WallClock, *, settled: bool = True) -> Windows:
        """Every window that might hold one of these instants.

        Unless ``settled``, each night stays with the morning after it, trading or not.
        """
        times = [each for each in times if each.size]
        if self.text == "all":
            first, last = min(each.min() for each in times), max(each.max() for each in times)
            return Windows.of(clock.wall(first[None]) // DAY, first[None, None], last[None, None])
        seen = np.unique(np.concatenate([days_in(each) for each in times]))
        if self.exchange and settled:
            self.exchange.check_covers(seen)
        days = np.unique(seen[:, None] + np.arange(-2, _LONGEST_WEEKEND))
        nights = sum(start < 0 for start, _ in self.hours[:-1])
        days, opens, closes = self._parts(days, clock, open_only=not nights)
        if nights and settled:
            known = self.exchange and self.exchange.knows(seen).all()
            trading = self._parts(days, clock, open_only=True)[0] if known else None
            days, opens, closes = with_nights_moved(days, opens, closes, nights, times, trading)
        grace = _AUCTION * (self.is_fixed and not self.hours)
        windows = replace(Windows.of(days, opens, closes), grace=grace)
        return windows.without_lone_edges(times) if settled else windows

    def _parts(self, days: Ints, clock: WallClock, open_only: bool) -> tuple[Ints, Ints, Ints]:
        """The days, and their ``(days, parts)`` opens and closes."""
        hours = np.array(self.hours or [(0, DAY)])
        opens, closes = (clock.earliest(DAY * days[:, None] + edges) for edges in hours.T)
        if not self.is_fixed:
            return days, opens, closes - 1
        if self.exchange:
            schedule = self.exchange.schedule(int(days[0]), int(days[-1]))
            at = np.searchsorted(schedule.days, days).clip(max=schedule.days.size - 1)
            trades = schedule.days[at] == days
            if not self.hours:
                opens, closes = schedule.opens[at], schedule.closes[at]
            early = (trades & schedule.early[at])[:, None]
            closes = np.where(early, np.minimum(closes, schedule.closes[at, -1:]), closes)
            if open_only:
                days, opens, closes = days[trades], opens[trades], closes[trades]
        for day, close in self.early_closes.items():
            instant = clock.earliest(np.array(day * DAY + close))
            closes[days == day] = np.minimum(closes[days == day], instant)
        return days, opens, closes


def _hours(text: Any) -> tuple[tuple[int, int], ...]:
    """From the last part back, each time is the latest that comes before what follows it."""
    parts: list[tuple[int, int]] = []
    for part in reversed(text.split(",") if isinstance(text, str) else [""]):
        ends = [_time_of_day(end) for end in re.split("[-–]", part)]
        if len(ends) != 2 or ends[0] is None or ends[1] is None or ends[0] == DAY:
            raise InputError(
                f"session={text!r} is not understood; write it like '09:30-16:00', like "
                "'09:00-11:30,12:30-15:00' for one in parts, or 'all'."
            )
        end = parts[0][0] - (parts[0][0] - ends[1]) % DAY if parts else ends[1] or DAY
        parts.insert(0, (end - ((end - ends[0]) % DAY or DAY), end))
    if parts[-1][1] - parts[0][0] > DAY:
        raise InputError(
            f"The parts of session={text!r} overlap; list them in trading order, within 24 hours."
        )
    return tuple(parts)
