"""Reading one table's chunks on all cores, and letting go early of rows that are not wanted."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from covgpu.errors import InputError, warn, withheld
from covgpu.reading.cleaning.reasons import NEGATIVE, Rule, mark, tally
from covgpu.reading.cleaning.series import Arrays
from covgpu.reading.formats.chunks import Chunk, Table
from covgpu.reading.meaning import bars
from covgpu.reading.meaning.file_names import Name
from covgpu.reading.meaning.understanding import understand
from covgpu.reading.one_clock import SourceZones, common_clock, to_instants
from covgpu.reading.options import Options
from covgpu.reading.records import Bars, Records
from covgpu.reading.rows import RowReader
from covgpu.reading.time import midnight
from covgpu.reading.time.zones import DAY, Clock, date_of, parse_zone
from covgpu_backends import Ints, Mask, get_backend

Stampings = dict[tuple[tuple[str, ...], int], bars.Stamping]

_FEW, _TOLERATED = 5, 1000
"""Unreadable rows are an error if they are more than these few, and than one in so many."""
_MARGIN = 15
"""Days either side of those wanted that a row's stamp may show: a night can wait for a holiday."""


@dataclass(eq=False)
class _Part:
    arrays: Arrays
    tally: Ints
    extent: Ints
    steps: Ints
    """How often time goes back, and forward, from row to row."""
    falls: bool
    unreadable: int
    first_unreadable: str | None
    rows: int


class Loader:
    def __init__(
        self,
        table: Table,
        name: Name,
        path: Path | None,
        options: Options,
        zones: SourceZones,
        stampings: Stampings,
    ) -> None:
        self.table, self.path, self.options, self.zones, self.stampings = (
            table,
            path,
            options,
            zones,
            stampings,
        )
        self.meaning = understand(table, options)
        self.reader = RowReader(table, name, self.meaning, options)
        self.bars: Bars | None = None
        clock = self.meaning.layout.clock
        self.zone = self.reader.time.zone or (parse_zone("clock", clock) if clock else None)

    def first_day(self) -> int:
        times = self.reader.read(self.table.head().frame)[0]["time"]
        return int(times.min()) // DAY if times.size else 0

    def runs_through_days(self) -> bool:
        """Whether a sample from all through the table is in time order, over several days."""
        times = self.reader.read(self.table.sample())[0]["time"]
        return bool(times.size and (np.diff(times) >= 0).all() and times[-1] - times[0] > DAY)

    def whole(self, advance: Callable[[int], None]) -> Records:
        parts = list(self._parts(advance))
        self._judge(parts)
        back, forward = sum((part.steps for part in parts), np.zeros(2, np.int64))
        records = self._records(parts)
        if back > max(9 * forward, 1):  # newest first, ties too
            records.parts = [{k: v[::-1] for k, v in part.items()} for part in records.parts[::-1]]
        if not self.reader.time.dated and (
            any(part.falls for part in parts) or self._falls_between(records)
        ):
            arrays = records.whole()
            arrays["time"] = (
                midnight.unwrapped(arrays["time"], arrays["code"])
                if arrays["time"].size
                else arrays["time"]
            )
        return records

    def pieces(self, advance: Callable[[int], None]) -> Iterator[Records]:
        """For a table in time order."""
        counts = []
        for part in self._parts(advance):
            yield self._records([part])
            counts.append(replace(part, arrays={}, tally=part.tally[:0]))
        self._judge(counts)
        yield self._records([])

    @staticmethod
    def _falls_between(records: Records) -> bool:
        ends = np.array([[times[0], times[-1]] for times in records.times()]).reshape(-1, 2)
        return bool((ends[1:, 0] - ends[:-1, 1] < -midnight.FALL).any())

    def _parts(self, advance: Callable[[int], None]) -> Iterator[_Part]:
        request = replace(self.reader.request(), keep=self._wanted_dates(), advance=advance)
        return get_backend("numpy").map(self._convert, self.table.chunks(request))

    def _wanted_dates(self) -> pl.Expr | None:
        """A filter by which Parquet can pass over whole row groups."""
        session, at = (
            self.options.session,
            str(self.reader.roles.get("date", self.reader.roles["time"])),
        )
        kind = self.table.head().frame[at].dtype
        if (
            kind not in (pl.Datetime, pl.Date)
            or (session.first, session.last) == (None, None)
            or self.options.are_returns
        ):
            return None
        days = (
            -25_000 if session.first is None else session.first - _MARGIN,
            80_000 if session.last is None else session.last + 3,
        )
        zone = dt.UTC if getattr(kind, "time_zone", None) else None
        low, high = (
            pl.Series([dt.datetime.combine(date_of(day), dt.time(), zone)]).cast(kind)[0]
            for day in days
        )
        return pl.col(at).is_between(low, high) | pl.col(at).is_null()

    def _convert(self, decode: Callable[[], Chunk]) -> _Part:
        chunk = decode()
        arrays, bad = self.reader.read(chunk.frame)
        first = chunk.first_broken or None
        if bad.any() and not (chunk.broken and chunk.rows_before_broken <= bad.argmax()):
            first = chunk.describe(int(bad.argmax()))
        times, flags, symbols = arrays["time"], arrays["flag"], list(self.reader.symbols)
        steps = np.array(
            [np.count_nonzero(times[1:] < times[:-1]), np.count_nonzero(times[1:] > times[:-1])]
        )
        falls = bool(
            steps[0] and not self.reader.time.dated and np.diff(times).min() < -midnight.FALL
        )
        extent = np.array([times.min(), times.max()] if times.size else [], np.int64)

        if self.options.symbols is not None:
            wanted = np.array([symbol in self.options.symbols for symbol in symbols], bool)
            mark(flags, ~wanted[arrays["code"]], Rule.NOT_SELECTED)
        gone = np.zeros((len(symbols), NEGATIVE + 1), np.int64)
        if flags.any():
            gone += tally(
                arrays["code"][(flags == Rule.BAD_PRICE) & (arrays["price"] < 0)],
                NEGATIVE,
                len(symbols),
            )
        arrays = self._without_early(arrays, gone)
        if self._can_place_rows() and arrays["time"].size:
            self._mark_outside(arrays, symbols)
            arrays = self._without_early(arrays, gone)
        return _Part(
            arrays, gone, extent, steps, falls, chunk.broken + int(bad.sum()), first, times.size
        )

    @staticmethod
    def _without_early(arrays: Arrays, gone: Ints) -> Arrays:
        """Count and drop the rows whose rule no later finding can come before."""
        flags = arrays["flag"]
        if (
            not flags.any()
            or not (early := (flags > Rule.KEPT) & (flags <= Rule.OUTSIDE_SESSION)).any()
        ):
            return arrays
        gone += tally(arrays["code"][early], flags[early], len(gone))
        kept = np.flatnonzero(~early)
        return {name: values[kept] for name, values in arrays.items()}

    def _can_place_rows(self) -> bool:
        """A return needs all before it, and a time of day may yet prove to be another date's."""
        session = self.options.session
        limited = session.is_fixed or (session.first, session.last) != (None, None)
        sure = self.reader.time.dated or not (session.exchange or session.first or session.last)
        return bool(limited and sure and not self.options.are_returns and session.text != "all")

    def _mark_outside(self, arrays: Arrays, symbols: list[str]) -> None:
        """Only rows that are surely outside; the rest are placed once all clocks are known."""
        session, rough = (
            self.options.session,
            {k: arrays[k] for k in arrays.keys() & {"time", "code", "offset"}},
        )
        records = replace(self._records([]), parts=[rough], symbols=symbols)
        try:
            with withheld():
                clocks = to_instants(records, self.zones.of(self.path, symbols), self.options)
            times = records.parts[0]["time"]
            clock = common_clock([clocks], [times], self.options)
        except InputError:  # to be raised again, of the whole table
            return
        windows = session.windows([times], clock, settled=False)
        # The bars beyond a session's edges are evidence of which end is stamped.
        inside: Mask = (windows.locate(times) >= 0) | bool(self.meaning.bar_stamp)
        if isinstance(zone := self.zones.of(self.path, symbols[:1])[0] or self.zone, dt.tzinfo):
            inside |= Clock.of(zone, times[:: times.size // 999 + 1]).near_a_change(arrays["time"])
        mark(arrays["flag"], ~inside, Rule.OUTSIDE_SESSION)
        days = clock.wall(times) // DAY if (session.first, session.last) != (None, None) else None
        if days is not None:
            early = days + _MARGIN if len(session.hours) > 1 else days + 1
            late = replace(session, first=None).wanted(days - 1)
            mark(
                arrays["flag"],
                ~(late & replace(session, last=None).wanted(early)),
                Rule.NOT_SELECTED,
            )

    def _records(self, parts: list[_Part]) -> Records:
        symbols, time = list(self.reader.symbols), self.reader.time
        gone = np.zeros((len(symbols), NEGATIVE + 1), np.int64)
        for part in parts:
            gone[: len(part.tally)] += part.tally
        first = next(filter(None, (part.first_unreadable for part in parts)), None)
        records = Records(
            self.table.where,
            self.path,
            symbols,
            [part.arrays for part in parts],
            gone,
            self.zone,
            instants=bool(time.zone),
            dated=bool(time.dated or self.reader.date or self.reader.day),
            wide=bool(self.meaning.assets),
            quotes="bid" in self.meaning.value_roles(),
            extent=np.concatenate([np.empty(0, np.int64), *(part.extent for part in parts)]),
            unreadable=sum(part.unreadable for part in parts),
            first_unreadable=first and f"{self.table.where}, {first}",
            skipped=self.table.skipped,
        )
        if self.meaning.bar_stamp and not self.options.are_returns and records.times():
            records.bars = self._bars(records)
        return records

    def _bars(self, records: Records) -> Bars:
        """The width, and the evidence of the stamp, come from the first rows that are kept."""
        if self.meaning.bar_stamp != "start":
            for part in records.parts:
                part["time"] = bars.whole(part["time"])
        if self.bars is None or not self.bars.width:
            times = np.unique(np.concatenate([np.unique(each) for each in records.times()[:4]]))
            width, stamp = bars.width_of(times), self.meaning.bar_stamp
            if stamp != "auto":
                self.bars = Bars(width, str(stamp))
            else:
                stamping = self.stampings.setdefault(
                    (tuple(self.table.names), width), bars.Stamping()
                )
                zone = self.options.zone or self.zone
                walls = Clock.of(zone, times).wall(times) if zone and records.instants else times
                stamping.hear(walls, width, self.options.session.hours)
                self.bars = Bars(width, stamping)
        return self.bars

    def _judge(self, parts: list[_Part]) -> None:
        where, readable = self.table.where, sum(part.rows for part in parts) + self.table.skipped
        if not (unreadable := sum(part.unreadable for part in parts)):
            if not readable:
                raise InputError(
                    f"{where} has no rows with a time and a price; fetch it again, or leave it out."
                )
            return
        first = next(filter(None, (part.first_unreadable for part in parts)))
        message = (
            f"{where} has {unreadable:,} unreadable row(s), of "
            f"{unreadable + readable:,}. The first is {first}"
        )
        if unreadable > max(_FEW, readable // _TOLERATED) or unreadable > readable // 2:
            raise InputError(
                f"{message}\nMend those rows, or settle the format with columns, decimal, dayfirst "
                "or time_unit."
            )
        warn(message)
