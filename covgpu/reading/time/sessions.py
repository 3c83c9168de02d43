"""Cutting time into windows."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covgpu.errors import InputError
from covgpu.reading.time.zones import DAY, SECOND, Clock, day_number, days_in
from covgpu_backends import Ints


def parse_date(name: str, value: Any) -> dt.date:
    try:
        return dt.date.fromisoformat(str(value)[:10])
    except ValueError as error:
        raise InputError(f"{name}={value!r} is not a date; write it like '2024-03-04'.") from error


def _time_of_day(text: str) -> int | None:
    match = re.fullmatch(r"\s*(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d{1,9})?))?\s*", text)
    if not match:
        return None
    value = (int(match[1]) * 60 + int(match[2])) * 60 * SECOND + round(
        float(match[3] or 0) * SECOND
    )
    return value if value <= DAY else None


@dataclass(frozen=True, eq=False)
class Windows:
    """Each window's day number, and the first and last instants that it holds."""

    days: Ints
    opens: Ints
    closes: Ints

    def locate(self, instants: Ints) -> Ints:
        """Each time's window, or -1.

        Where a close is also the next open, a tick at that instant opens the next window, unless
        that window would then hold nothing else.
        """
        index = np.searchsorted(self.opens, instants, side="right") - 1
        index[instants > self.closes[index]] = -1
        if (touching := np.concatenate([[False], self.opens[1:] == self.closes[:-1]])).any():
            edge = touching[index] & (instants == self.opens[index]) & (index >= 0)
            others = np.bincount(index[~edge] + 1, minlength=self.days.size + 1)[1:]
            index[edge & (others[index] == 0)] -= 1
        return index


@dataclass(frozen=True)
class Session:
    """Trading hours, as nanoseconds from the midnight that starts the day on which they end."""

    text: str | None = None
    hours: tuple[int, int] | None = None
    early_closes: Mapping[int, int] = field(default_factory=dict)

    @staticmethod
    def parse(text: Any, early_closes: Mapping[Any, str] | None) -> Session:
        if text is None or (isinstance(text, str) and text == "all"):
            if early_closes:
                raise InputError("early_closes needs a session with hours, like '09:30-16:00'.")
            return Session(text)
        ends = (
            [_time_of_day(part) for part in re.split("[-–]", text)] if isinstance(text, str) else []
        )
        if len(ends) != 2 or ends[0] is None or ends[1] is None or ends[0] == DAY:
            raise InputError(
                f"session={text!r} is not understood; write it like '09:30-16:00', or 'all'."
            )
        end = ends[1] or DAY
        start = ends[0] - DAY * (ends[0] >= end)
        if not isinstance(early_closes, Mapping | None):
            raise InputError("early_closes must map dates to times, like {'2024-11-29': '13:00'}.")
        closes = {}
        for date, time in (early_closes or {}).items():
            close = _time_of_day(str(time))
            if close is None or not start < close <= end:
                raise InputError(
                    f"The early close {time!r} must be a time within the session, like '13:00'."
                )
            closes[day_number(parse_date("early_closes", date))] = close
        return Session(text, (start, end), closes)

    def windows(self, instants: Ints, clock: Clock) -> Windows:
        """Every window that might hold one of these times."""
        if self.text == "all":
            first, last = instants.min(keepdims=True), instants.max(keepdims=True)
            return Windows(clock.wall(first) // DAY, first, last)
        days = np.unique(days_in(instants)[:, None] + np.arange(-2, 3))
        start, end = self.hours or (0, DAY)
        ends = np.array([self.early_closes.get(day, end) for day in days.tolist()])
        closes = clock.earliest(days * DAY + ends)
        return Windows(days, clock.earliest(days * DAY + start), closes - (self.hours is None))
