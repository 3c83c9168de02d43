"""Time zones as tables of offsets. All times here are int64 nanoseconds since 1970."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from covgpu.errors import InputError, ReadingWarning, warn
from covgpu_backends import Ints, Mask

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR
Zone: TypeAlias = dt.tzinfo
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_NEVER = -(2**62) - 2**61


def parse_zone(name: str, zone: Any) -> Zone:
    """A zone from its IANA name, or from a fixed offset such as ``"UTC-5"`` or ``"+05:30"``."""
    if isinstance(zone, dt.tzinfo):
        key = getattr(zone, "key", None) or getattr(zone, "zone", None)
        return parse_zone(name, key) if key else zone
    text = str(zone).strip().replace("−", "-")
    if text.upper() in ("UTC", "GMT", "Z", "ETC/UTC"):
        return dt.UTC
    if match := re.fullmatch(r"(?:UTC|GMT)?([-+])([01]?\d)(?::?([0-5]\d))?", text, re.IGNORECASE):
        offset = dt.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return dt.timezone(-offset if match[1] == "-" else offset)
    try:
        return zoneinfo.ZoneInfo(text)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(
            f"{name}={zone!r} is not a time zone; use a name like 'America/New_York', or an offset "
            "like 'UTC-5'."
        ) from error


def day_number(date: dt.date) -> int:
    return (date - _EPOCH.date()).days


def date_of(day: int) -> dt.date:
    return _EPOCH.date() + dt.timedelta(days=int(day))


def show(wall: int) -> str:
    text = str(np.datetime64(int(wall), "ns").astype("datetime64[s]"))
    return text.replace("T", " ").removeprefix("1970-01-01 ")


def days_in(times: Ints) -> Ints:
    """The distinct day numbers, without sorting the times."""
    first, last = int(times.min()) // DAY, int(times.max()) // DAY
    if last - first < 2:
        return np.arange(first, last + 1)
    return np.flatnonzero(np.bincount(times // DAY - first)) + first


@dataclass(frozen=True, eq=False)
class WallClock:
    """``offsets[k]`` holds from the instant ``changes[k]`` until the next change."""

    changes: Ints
    offsets: Ints

    @staticmethod
    def from_samples(instants: Ints, offsets: Ints) -> "WallClock":
        """From increasing instants, each with the offset in force from then on."""
        changed = np.concatenate([[True], offsets[1:] != offsets[:-1]])
        return WallClock(np.concatenate([[_NEVER], instants[changed][1:]]), offsets[changed])

    @staticmethod
    def of(zone: Zone, around: Ints) -> "WallClock":
        """The zone's rules, exact within three days of any of these times."""

        def offset(quarter: int) -> int:
            moment = (_EPOCH + dt.timedelta(minutes=15 * quarter)).astimezone(zone)
            return round((moment.utcoffset() or dt.timedelta()).total_seconds()) * SECOND

        if isinstance(zone, dt.timezone):
            return WallClock(np.array([_NEVER]), np.array([offset(0)]))
        quarters: list[int] = []
        for day in np.unique(days_in(around)[:, None] + np.arange(-3, 4)).tolist():
            steady = offset(96 * day) == offset(96 * day + 96)
            quarters += range(96 * day, 96 * day + (1 if steady else 96))
        offsets = np.array(list(map(offset, quarters)))
        return WallClock.from_samples(np.array(quarters) * (HOUR // 4), offsets)

    def wall(self, instants: Ints) -> Ints:
        if self.offsets.size == 1:
            return instants + int(self.offsets[0])
        return instants + self.offsets[np.searchsorted(self.changes, instants, side="right") - 1]

    def earliest(self, walls: Ints) -> Ints:
        """The first instant at which the clock shows each time, or would have but for a jump."""
        if self.offsets.size == 1:
            return walls - int(self.offsets[0])
        ends = self.changes[1:] + np.maximum(self.offsets[:-1], self.offsets[1:])
        return walls - self.offsets[np.searchsorted(ends, walls, side="right")]

    def _jumps(self) -> Iterator[tuple[int, int, int]]:
        """For each change: the ends of the times that it skips or repeats, and its size."""
        for at, change in enumerate(self.changes[1:]):
            before, after = self.offsets[at : at + 2]
            yield change + min(before, after), change + max(before, after), after - before

    def near_a_change(self, walls: Ints) -> Mask:
        """The times that a change of offset skips or repeats."""
        near = np.zeros(walls.size, bool)
        for first, last, _ in self._jumps():
            near |= (walls >= first) & (walls < last)
        return near

    def instants(self, walls: Ints, series: Ints, where: str) -> Ints:
        """The instants of rows in file order, which tells the runs of a repeated hour apart."""
        out = self.earliest(walls)
        for first, last, jump in self._jumps():
            rows = np.flatnonzero((walls >= first) & (walls < last))
            if rows.size and jump > 0:
                raise InputError(
                    f"{where} has the time {show(walls[rows[0]])}, which daylight saving skips in "
                    "this zone. Set source_tz to the clock that the file is really on."
                )
            for code in np.unique(series[rows]):
                own = rows[series[rows] == code]
                steps = np.diff(walls[own])
                if np.count_nonzero(steps < 0) == 1:
                    out[own[steps.argmin() + 1 :]] -= jump
                else:
                    warn(
                        f"{where} has times in the hour that repeats at "
                        f"{show(walls[own[0]])[:10]}, and their order does not show which is "
                        "meant. They are taken as the first; check source_tz.",
                        ReadingWarning,
                    )
        return out
