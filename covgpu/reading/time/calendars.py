"""Exchanges' hours, breaks, holidays and early closes, from exchange-calendars."""

from __future__ import annotations

import difflib
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from covgpu.errors import InputError, missing_extra
from covgpu.reading.time.zones import DAY, Zone, date_of, parse_zone
from covgpu_backends import Ints, Mask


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
    def named(name: Any) -> Exchange:
        known = {each.upper(): each for each in _library().get_calendar_names()}
        if not isinstance(name, str) or name.upper() not in known:
            near = difflib.get_close_matches(str(name).upper(), known, 3) or ["XNYS"]
            codes = " or ".join(map(repr, near))
            raise InputError(f"calendar={name!r} is unknown; use a market code, like {codes}.")
        name = known[name.upper()]
        return Exchange(name, parse_zone("calendar", _library().get_calendar(name).tz))

    def schedule(self, first: int, last: int) -> Schedule:
        """From one day number to another, at least."""
        return _years(self.name, date_of(first).year, date_of(last).year)


@functools.lru_cache(maxsize=16)
def _years(name: str, first: int, last: int) -> Schedule:
    kind = type(_library().get_calendar(name))
    start, end = np.datetime64(f"{first}-01-01"), np.datetime64(f"{last}-12-31")
    start, end = max(start, kind.bound_min() or start), min(end, kind.bound_max() or end)
    try:
        calendar = _library().get_calendar(name, start=start, end=end)
    except (ValueError, _library().errors.CalendarError) as error:
        raise InputError(
            f"The calendar {name} does not cover {first} to {last} ({error}). Give session and tz "
            "instead."
        ) from error
    opens, closes, pause, resume = (
        np.asarray(getattr(calendar, f"{edge}_nanos"), np.int64)
        for edge in ("opens", "closes", "break_starts", "break_ends")
    )
    whole = (pause < opens) | (resume >= closes)
    return Schedule(
        calendar.sessions_nanos // DAY,
        np.column_stack([opens, np.where(whole, closes, resume)]),
        np.column_stack([np.where(whole, closes, pause), closes]),
        calendar.sessions.isin(calendar.early_closes),
    )
