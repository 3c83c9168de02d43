"""Reading one table's chunks on all cores, and letting go early of rows that are not wanted."""

import datetime as dt
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from covgpu.errors import InputError, ReadingWarning, warn, withheld
from covgpu.reading.formats.chunks import Chunk, InputTable, no_rows
from covgpu.reading.formats.delimited import TextTable
from covgpu.reading.options import Options
from covgpu.reading.rows.decoding import Decoded, RowReader
from covgpu.reading.rows.one_clock import SourceZones, common_clock, to_instants
from covgpu.reading.rows.reasons import NEGATIVE, Rule, mark, tally
from covgpu.reading.rows.records import Records
from covgpu.reading.rows.rows import Rows
from covgpu.reading.schema.file_names import Name
from covgpu.reading.schema.understanding import understand
from covgpu.reading.time import midnight
from covgpu.reading.time.zones import DAY, WallClock, date_of, parse_zone
from covgpu.reading.vocabulary import SYNONYMS, plain
from covgpu_backends import Ints, Mask, get_backend

_FEW, _TOLERATED = 5, 1000
"""Tuned: unreadable rows are an error if they are more than these few, and than one in so many."""
_FULL = 0.8
_MARGIN = 15
"""Days either side of those wanted that a row's stamp may show: a night can wait for a holiday."""


@dataclass(eq=False)
class _Part:
    rows: Rows
    tally: Ints
    extent: Ints
    steps: Ints
    """How often time goes back, and forward, from row to row."""
    falls: bool
    unreadable: int
    first_unreadable: str | None
    readable: int
    cells: int
    """Of a wide table, filled or not."""
    actions: list[tuple[str, str, int, float]]


class Loader:
    def __init__(
        self, table: InputTable, name: Name, path: Path | None, options: Options, zones: SourceZones
    ) -> None:
        self.table, self.name, self.path, self.options = table, name, path, options
        self.zones, self.meaning = zones, understand(table, options)
        self.reader = reader = RowReader(table, name, self.meaning, options)
        clock, dates = self.meaning.layout.clock, reader.date.zone if reader.date else None
        self.zone = reader.time.zone or (parse_zone("clock", clock) if clock else None)
        self.zone = self.zone or (dates if dates != dt.UTC else None)

    def suits_siblings(self) -> bool:
        """Whether the header says all: not the values, the path, or the lines above it."""
        table, meaning, reader = self.table, self.meaning, self.reader
        priced = set(map(plain, table.names)) & set(SYNONYMS["price"])
        return bool(
            (table.dialect.skip == 1 if isinstance(table, TextTable) else getattr(table, "size", 0))
            and table.headed
            and len(meaning.assets) != 1
            and (reader.time.dated or reader.date or reader.day)
            and not meaning.layout.fixed_point
            and not ("bid" in meaning.roles and priced and not self.options.quotes)
        )

    def first_day(self) -> int:
        times = self.reader.read(self.table.head().frame).rows.time
        return int(times.min()) // DAY if times.size else 0

    def sampled_times(self) -> Ints:
        return self.reader.read(self.table.sample()).rows.time

    def runs_through_days(self) -> bool:
        """Whether a sample from all through the table is in time order, over several days."""
        times = self.sampled_times()
        return bool(times.size and (np.diff(times) >= 0).all() and times[-1] - times[0] > DAY)

    def whole(self, advance: Callable[[int], None]) -> Records:
        return self.joined(list(self._parts(advance)))

    def joined(self, parts: list[_Part]) -> Records:
        self._judge(parts)
        back, forward = sum((part.steps for part in parts), np.zeros(2, np.int64))
        records = self._records(parts)
        if back > max(9 * forward, 1):  # newest first, ties too
            records.parts = [part[::-1] for part in records.parts[::-1]]
        falls = any(part.falls for part in parts) or self._falls_between(records)
        if falls and not self.reader.time.dated and (rows := records.whole()):
            rows.time = midnight.unwrapped(rows.time, rows.code, not self.reader.date)
        return records

    def pieces(self, advance: Callable[[int], None]) -> Iterator[Records]:
        """For a table in time order."""
        counts = []
        for part in self._parts(advance):
            yield self._records([part])
            counted = part.rows[np.empty(0, np.int64)]
            counts.append(replace(part, rows=counted, tally=part.tally[:0]))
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
        session, roles = self.options.session, self.reader.roles
        at = str(roles.get("date", roles["time"]))
        kind = self.table.head().frame[at].dtype
        if kind not in (pl.Datetime, pl.Date) or not session.has_dates or self.options.are_returns:
            return None
        first = -25_000 if session.first is None else session.first - _MARGIN
        last = 80_000 if session.last is None else session.last + 3
        zone = dt.UTC if getattr(kind, "time_zone", None) else None
        ends = [dt.datetime.combine(date_of(day), dt.time(), zone) for day in (first, last)]
        low, high = pl.Series(ends).cast(kind)
        return pl.col(at).is_between(low, high) | pl.col(at).is_null()

    def _convert(self, decode: Callable[[], Chunk]) -> _Part:
        return self.part(chunk := decode(), self.reader.read(chunk.frame))

    def part(self, chunk: Chunk, found: Decoded) -> _Part:
        rows, bad, actions = found
        first = chunk.first_broken or None
        if bad.any() and not (chunk.broken and chunk.rows_before_broken <= bad.argmax()):
            first = chunk.describe(int(bad.argmax()))
        times, symbols = rows.time, list(self.reader.symbols)
        back = np.count_nonzero(times[1:] < times[:-1])
        forward = np.count_nonzero(times[1:] > times[:-1])
        falls = bool(back and not self.reader.time.dated and np.diff(times).min() < -midnight.FALL)

        if self.options.symbols is not None:
            wanted = np.array([symbol in self.options.symbols for symbol in symbols], bool)
            mark(rows.flag, ~wanted[rows.code], Rule.NOT_SELECTED)
        gone = np.zeros((len(symbols), NEGATIVE + 1), np.int64)
        if rows.flag.any():
            negative = (rows.flag == Rule.BAD_PRICE) & (rows.price < 0)
            gone += tally(rows.code[negative], NEGATIVE, len(symbols))
        rows = self._without_early(rows, gone)
        if self._can_place_rows() and rows:
            self._mark_outside(rows, symbols)
            rows = self._without_early(rows, gone)
        return _Part(
            rows=rows,
            tally=gone,
            extent=np.array([times.min(), times.max()] if times.size else [], np.int64),
            steps=np.array([back, forward]),
            falls=falls,
            unreadable=chunk.broken + int(np.count_nonzero(bad)),
            first_unreadable=first,
            readable=times.size,
            cells=chunk.frame.height * len(self.meaning.assets),
            actions=[(role, symbols[code], *rest) for role, code, *rest in actions],  # type: ignore[misc]
        )

    @staticmethod
    def _without_early(rows: Rows, gone: Ints) -> Rows:
        """Count and drop the rows whose rule no later finding can come before."""
        if not rows.flag.any():
            return rows
        early = (rows.flag > Rule.KEPT) & (rows.flag <= Rule.OUTSIDE_SESSION)
        gone += tally(rows.code[early], rows.flag[early], len(gone))
        return rows[np.flatnonzero(~early)] if early.any() else rows

    def _can_place_rows(self) -> bool:
        """A return needs all before it, and a time of day may yet prove to be another date's."""
        session = self.options.session
        limited = session.is_fixed or session.has_dates
        sure = self.reader.time.dated or not (session.exchange or session.first or session.last)
        return bool(limited and sure and not self.options.are_returns and session.text != "all")

    def instants(self, rows: Rows) -> tuple[Ints, WallClock]:
        """A first idea of some rows' times, and of the session's clock, from this table alone."""
        records = replace(self._records([]), parts=[replace(rows)])
        with withheld():
            clocks = to_instants(records, self.zones.of(self.path, records.symbols), self.options)
        times = records.parts[0].time
        return times, common_clock([clocks], [times], self.options)

    def _mark_outside(self, rows: Rows, symbols: list[str]) -> None:
        """Only rows that are surely outside; the rest are placed once all clocks are known."""
        session = self.options.session
        if self.meaning.bar_stamp and not session.has_dates:
            return
        try:
            times, clock = self.instants(rows)
        except InputError:  # to be raised again, of the whole table
            return
        windows = session.windows([times], clock, settled=False)
        # The bars beyond a session's edges are evidence of which end is stamped.
        inside: Mask = (windows.locate(times) >= 0) | bool(self.meaning.bar_stamp)
        if isinstance(zone := self.zones.of(self.path, symbols[:1])[0] or self.zone, dt.tzinfo):
            inside |= WallClock.of(zone, times[:: times.size // 999 + 1]).near_a_change(rows.time)
        mark(rows.flag, ~inside, Rule.OUTSIDE_SESSION)
        if session.has_dates:
            days = clock.wall(times) // DAY
            early = days + _MARGIN if len(session.hours) > 1 else days + 1
            late = replace(session, first=None).wanted(days - 1)
            soon = replace(session, last=None).wanted(early)
            mark(rows.flag, ~(late & soon), Rule.NOT_SELECTED)

    def _records(self, parts: list[_Part]) -> Records:
        symbols, time = list(self.reader.symbols), self.reader.time
        gone = np.zeros((len(symbols), NEGATIVE + 1), np.int64)
        for part in parts:
            gone[: len(part.tally)] += part.tally
        first = next(filter(None, (part.first_unreadable for part in parts)), None)
        filled, cells = (sum(getattr(part, n) for part in parts) for n in ("readable", "cells"))
        extent = np.concatenate([np.empty(0, np.int64), *(part.extent for part in parts)])
        is_named = len(symbols) == 1 and "symbol" not in self.meaning.roles and extent.size
        spans = [(symbols[0], extent.min(), extent.max())] if is_named else []
        return Records(
            self.table.where,
            self.path,
            self.name,
            self.meaning,
            symbols,
            [part.rows for part in parts],
            gone,
            self.zone,
            instants=bool(time.zone),
            dated=bool(time.dated or self.reader.date or self.reader.day),
            full=len(self.meaning.assets) > 1 and filled > _FULL * cells,
            actions=[action for part in parts for action in part.actions],
            extent=extent,
            unreadable=sum(part.unreadable for part in parts),
            first_unreadable=first and f"{self.table.where}, {first}",
            skipped=self.table.skipped,
            spans=spans,
        )

    def _judge(self, parts: list[_Part]) -> None:
        where, readable = self.table.where, self.table.skipped + sum(p.readable for p in parts)
        if not (unreadable := sum(part.unreadable for part in parts)):
            if not readable:
                raise no_rows(where, "has no rows with a time and a price")
            return
        first = next(filter(None, (part.first_unreadable for part in parts)))
        rows = f"{unreadable:,} unreadable row(s), of {unreadable + readable:,}"
        message = f"{where} has {rows}. The first is {first}"
        many = unreadable > max(_FEW, readable // _TOLERATED) or unreadable > readable // 2
        if many and not (self.options.is_feed and readable):
            raise InputError(
                f"{message}\nMend those rows, or settle the format with columns, decimal, dayfirst "
                "or time_unit."
            )
        warn(message, ReadingWarning)
