"""``read_ticks``, and the same for tables in memory and for one day at a time."""

from __future__ import annotations

import datetime as dt
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from covgpu.errors import InputError, withheld
from covgpu.reading.assembly import NoTicks, assemble
from covgpu.reading.formats.archives import Paths, Source, find_files, sources_in
from covgpu.reading.formats.tables import frame_table, open_table
from covgpu.reading.meaning.file_names import Name, names_of
from covgpu.reading.one_clock import Clocks, SourceZones, common_clock, to_instants
from covgpu.reading.options import Options, ZoneName
from covgpu.reading.options import SourceZones as SourceZoneNames
from covgpu.reading.records import Converter, Records
from covgpu.reading.time.zones import DAY, Clock, days_in
from covgpu.ticks import Ticks
from covgpu.ticks.report import Report, combine

Loaded = tuple[Records, Clocks]


def read_ticks(
    source: Paths,
    *,
    session: str | None = None,
    tz: ZoneName | None = None,
    clean: str = "standard",
    ties: str | None = None,
    batch: bool = False,
    columns: Mapping[str, Any] | None = None,
    source_tz: SourceZoneNames | None = None,
    early_closes: Mapping[Any, str] | None = None,
    venue: str | None = None,
    quotes: str | None = None,
    date: str | dt.date | None = None,
    dayfirst: bool | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Ticks:
    """Read trades or quotes from a path, folder, pattern or list of them. The layout is detected.

    Args:
        session: hours such as ``"09:30-16:00"``, which may cross midnight; ``"all"`` for one
            window. By default a window is a calendar day, from its first tick to its last.
        tz: the zone of the session and of dates. By default, the data's own clock.
        clean: ``"standard"``, or ``"none"`` to drop only what cannot be used.
        ties: how equal times merge: ``"last"``, ``"median"`` or ``"vwap"``.
        batch: give a batch even if there is only one day.
        columns: roles, such as time, symbol and price, mapped to names, positions or ``None``.
        source_tz: the clock that the digits are really on: a zone, a list with one a file, or a
            mapping from files, folders or symbols.
        early_closes: dates mapped to closing times.
        venue: keep only this exchange.
        quotes: ``"all"`` prefers quotes to trades; ``"improving"`` also filters them.
        date: the day of times that have none, if the file's name does not give it.
        dayfirst, time_unit, decimal, encoding: settle what the file leaves ambiguous.

    ``ticks.report`` counts every dropped row under its rule.
    """
    options = {name: value for name, value in locals().items() if name != "source"}
    return Files(source, Options.check(**options)).read()


def read_frame(frame: Any, **given: Any) -> Ticks:
    options = Options.check(**given)
    zones = SourceZones(options, [])
    records = Converter(frame_table(frame), Name("A1", None), options).records()
    clocks = to_instants(records, zones.of(None, records.symbols), options)
    zones.check_all_used()
    return assemble([records], _clock([(records, clocks)], options), options)


def _clock(loaded: list[Loaded], options: Options) -> Clock:
    days = np.concatenate([days_in(records.arrays["time"]) for records, _ in loaded])
    return common_clock([clocks for _, clocks in loaded], np.unique(days) * DAY + DAY // 2, options)


class OutOfOrder(Exception):
    """A file holds ticks of a day that was already given out, so all must be read at once."""


class Files:
    def __init__(self, source: Paths, options: Options) -> None:
        groups = find_files(source)
        self.options, self.zones = options, SourceZones(options, groups)
        self.paths = [path for group in groups for path in group]
        self.names = names_of([each for path in self.paths for each in sources_in(path)])
        self.reports: list[Report] = []

    def _converter(self, source: Source) -> Converter:
        return Converter(open_table(source, self.options), self.names[source], self.options)

    def _load(self, source: Source) -> Loaded:
        records = self._converter(source).records()
        return records, to_instants(
            records, self.zones.of(source.path, records.symbols), self.options
        )

    def read(self) -> Ticks:
        loaded = [self._load(source) for source in self.names]
        self.zones.check_all_used()
        ticks = assemble(
            [records for records, _ in loaded], _clock(loaded, self.options), self.options
        )
        self.reports = [ticks.report]
        return replace(ticks, report=self.report)

    def by_first_day(self) -> list[list[Source]]:
        """The files in groups, in order of the day that each starts on."""
        if len(self.names) == 1 or self.options.session.text == "all":
            return [list(self.names)]

        def first_day(source: Source) -> int:
            with withheld():
                converter = self._converter(source)
                times = converter.records([converter.head]).arrays["time"]
            return int(times.min()) // DAY if times.size else 0

        days = {source: first_day(source) for source in self.names}
        return [
            list(group)
            for _, group in itertools.groupby(sorted(days, key=days.__getitem__), days.__getitem__)
        ]

    def stream(self, groups: list[list[Source]]) -> Iterator[Ticks | None]:
        """After each group, the windows that no later one can add to, if there are any.

        Only two groups are held at a time, as a session may run on from one file into the next.
        """
        pending: list[Loaded] = []
        done, failure, self.reports = np.iinfo(np.int64).min, None, []
        upcoming = [self._load(source) for source in groups[0]]
        for following in [*groups[1:], []]:
            pending, upcoming = pending + upcoming, [self._load(source) for source in following]
            clock, ready = _clock(pending + upcoming, self.options), pending
            if upcoming:
                start = np.array([min(records.arrays["time"].min() for records, _ in upcoming)])
                opens = self.options.session.windows(start, clock).opens
                if (cut := int(opens[opens <= start].max())) < done:
                    raise OutOfOrder
                ready, pending = _split(pending, done := cut)
            ticks = None
            try:
                ticks = (
                    assemble([records for records, _ in ready], clock, self.options)
                    if ready
                    else None
                )
                self.reports += [ticks.report] if ticks else []
            except NoTicks as error:
                failure = error
                self.reports.append(error.report)
            yield ticks
        self.zones.check_all_used()
        if failure and not self.report.kept:
            raise InputError(str(failure))

    @property
    def report(self) -> Report:
        return replace(combine(self.reports), files=tuple(path.absolute() for path in self.paths))


def _split(loaded: list[Loaded], cut: int) -> tuple[list[Loaded], list[Loaded]]:
    """The rows before an instant, and the rest."""
    early, late = list[Loaded](), list[Loaded]()
    for records, clocks in loaded:
        before = records.arrays["time"] < cut
        if before.all() or not before.any():
            (early if before[0] else late).append((records, clocks))
            continue
        parts = (
            {name: values[rows] for name, values in records.arrays.items()}
            for rows in (before, ~before)
        )
        early.append((replace(records, arrays=next(parts)), clocks))
        late.append(
            (replace(records, arrays=next(parts), unreadable=0, first_unreadable=None), clocks)
        )
    return early, late
