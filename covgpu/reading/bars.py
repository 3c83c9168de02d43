"""Stage 4: all that is special to bars. How long they are, which end is stamped, and their opens.

A table's stamps give a usual length. Each row is then timed just inside its stamp, which places it
in a window, and ``span`` runs from the stamp to the bar's other end: back, if it is negative.
Once the rows are in series, each takes the length that its own steps show.
"""

import datetime as dt
from collections import Counter

import numpy as np
import polars as pl

from covgpu.reading.options import Options
from covgpu.reading.rows.records import Records
from covgpu.reading.rows.rows import Rows, regular_steps, runs_of, starts_of
from covgpu.reading.time.zones import DAY, HOUR, SECOND, WallClock
from covgpu_backends import Ints, Mask

_MINUTE, _BREAK = 60 * SECOND, HOUR // 2
_IRREGULAR = 100
"""Tuned: stamps that share no step as long as their median gap over this are not on a grid."""


class Bars:
    """Tables of one kind are heard together, so that they are read alike."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self._widths: dict[str, int] = {}
        self.votes: dict[tuple[object, int], Counter[str]] = {}
        self._stamps: dict[tuple[object, int], str] = {}

    def _kind(self, records: Records) -> tuple[object, int]:
        return records.meaning.names, self._widths[records.where]

    def hear(self, records: Records) -> None:
        """Before times leave their own clock. The evidence is the first rows that are kept."""
        if not (stamp := records.meaning.bar_stamp) or self.options.are_returns:
            return
        for part in records.parts if stamp != "start" else ():
            part.time = _whole(part.time)
        if self._widths.get(records.where) or not records.times():
            return
        times = pl.concat(map(pl.Series, records.times()[:4])).unique().sort().to_numpy()
        self._widths[records.where] = width = _width_of(times)
        zone = self.options.zone or records.zone
        walls = WallClock.of(zone, times).wall(times) if zone and records.instants else times
        votes = self.votes.setdefault(self._kind(records), Counter())
        votes.update(_votes(np.unique(walls), width, self.options.session.hours))

    def place(self, records: Records) -> tuple[str, bool]:
        """Says how the bars were taken, and whether that was a guess."""
        if records.where not in self._widths:
            return "", False
        kind, stamp = self._kind(records), records.meaning.bar_stamp
        if guessed := stamp == "auto":
            # Most vendors stamp the start, so the end needs two edges and a clear majority.
            clear = self.votes[kind]["end"] > max(1.5 * self.votes[kind]["start"], 1)
            stamp = self._stamps.setdefault(kind, "end" if clear else "start")
        width = kind[1]
        # With no hours given, a bar of several hours belongs to the day on which it ends.
        skip = width * (stamp == "start" and width > HOUR and not self.options.session.is_fixed)
        span = width if stamp == "start" and not skip else -width
        for part in records.parts:
            part.time, part.span = part.time + (skip + np.sign(span)), np.full(len(part), span)
            part.open = np.full(len(part), np.nan) if part.open is None else part.open
        if not width:
            return "; the bars have no regular length, so each close is a tick at its stamp", True
        length = dt.timedelta(microseconds=width // 1000)
        return f"; bars of {length}, stamped at their {stamp}", guessed


def _whole(times: Ints) -> Ints:
    """Ends written as 10:59:59 or 10:59:59.999, as the moment that they stand for."""
    short = -times[:: times.size // 1000 + 1] % _MINUTE
    nearly = times.size and ((short > 0) & (short <= SECOND)).mean() > 0.9
    return times + -times % _MINUTE if nearly else times


def _width_of(stamps: Ints) -> int:
    """The usual step between stamps, or the one that divides them all; zero if there is none."""
    steps = np.diff(stamps)
    if not steps.size:
        return 0
    sizes, counts = np.unique(steps, return_counts=True)
    if 2 * counts.max() > steps.size:
        return int(sizes[counts.argmax()])
    common = int(np.gcd.reduce(sizes))
    return common if common * _IRREGULAR >= np.median(steps) else 0


def _votes(stamps: Ints, width: int, hours: tuple[tuple[int, int], ...]) -> dict[str, int]:
    """09:30 to 15:59 shows the start, and 09:31 to 16:00 the end."""
    if width == DAY:  # a day's bar does not end at a weekend, and is mostly stamped at its close
        ends = np.array([stamps + DAY - 1, stamps - 1]).astype("M8[ns]").astype("M8[D]")
        if_start, if_end = np.count_nonzero(~np.is_busday(ends), axis=1).tolist()
        return {"start": 2 * if_end, "end": 2 * (if_start or bool(stamps[0] % DAY))}
    if not 0 < width < DAY:
        return {}
    breaks = np.flatnonzero(np.diff(stamps) > max(_BREAK, 2 * width))
    firsts, lasts = stamps[np.append(0, breaks + 1)], stamps[np.append(breaks, -1)]
    opens, closes = np.array(hours, np.int64).reshape(-1, 2).T % DAY
    # Exchanges open, pause and close on a quarter of the hour, and mostly on a half.
    grain = HOUR // 4 if width < HOUR // 4 else HOUR // 2 * (not hours)

    def count(times: Ints, edges: Ints) -> int:
        on_edge = times % grain == 0 if width < grain else np.isin(times % DAY, edges)
        return int(np.count_nonzero(on_edge))

    start = count(firsts, opens) + count(lasts + width, closes)
    return {"start": start, "end": count(firsts - width, opens) + count(lasts, closes)}


def timed_by_ends(rows: Rows, span: Ints) -> Rows:
    """Series of bars, each at its end, with its own length as ``span``."""
    starts, counts = runs_of(rows.code)
    own = np.repeat(regular_steps(rows.time, starts, counts), counts)
    rows.span = np.where((own > 0) & (span != 0), own, np.abs(span))
    rows.time = rows.time + np.where(span > 0, rows.span - 1, span < 0)
    if ((rows.time[1:] < rows.time[:-1]) & ~starts_of(rows.code)[1:]).any():
        return rows[np.lexsort((rows.time, rows.code))]
    return rows


def unfinished(rows: Rows) -> Ints:
    """Of a poller's copies of one bar, all but that with most volume, or the last."""
    first = starts_of(rows.code) | starts_of(rows.time)
    if rows.span is None or first.all():
        return np.empty(0, np.int64)
    bar = np.cumsum(first)
    order = np.lexsort((0 * bar if rows.size is None else np.nan_to_num(rows.size), bar))
    earlier = order[:-1][~first[1:]]
    return np.sort(earlier[rows.span[earlier] > 0])


def with_opens(rows: Rows, allowed: Mask) -> Rows:
    """The first bar of each series, and of each part of a session, gives its open too."""
    assert rows.open is not None and rows.span is not None and rows.part is not None
    first = (starts_of(rows.code) | starts_of(rows.part)) & (rows.span > 0) & ~np.isnan(rows.open)
    at = np.flatnonzero(first & allowed)
    extra = {"time": rows.time[at] - rows.span[at], "price": rows.open[at]}
    rows.open = rows.span = None
    columns = rows.columns().items()
    return Rows.of({name: np.insert(v, at, extra.get(name, v[at])) for name, v in columns})
