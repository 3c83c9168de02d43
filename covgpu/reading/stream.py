"""A set of files, or a table in memory: read whole, or a few days at a time."""

import contextlib
import copy
import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from covgpu.errors import GapWarning, InputError, listing, warn, withheld
from covgpu.reading.assembly import assets
from covgpu.reading.assembly.run import Assembly, NoTicks
from covgpu.reading.bars import Bars
from covgpu.reading.formats.archives import Paths, Source, find_files, sources_in
from covgpu.reading.formats.chunks import InputTable, NoRows
from covgpu.reading.formats.refusals import is_estimate
from covgpu.reading.formats.tables import open_table
from covgpu.reading.options import Options
from covgpu.reading.rows import siblings
from covgpu.reading.rows.batches import Batch, Batches
from covgpu.reading.rows.loading import Loader
from covgpu.reading.rows.one_clock import Clocks, SourceZones, common_clock, to_instants
from covgpu.reading.rows.records import Records
from covgpu.reading.schema.file_names import UNNAMED, Name, is_companion, names_of
from covgpu.reading.time.zones import WallClock
from covgpu.support.progress import progress_bar
from covgpu.ticks import Ticks, positions
from covgpu.ticks.report import Report, combine
from covgpu_backends import get_backend

Result = TypeVar("Result")
Loaded = tuple[Records, Clocks]

_LONG, _MANY = 50 << 20, 500
"""Tuned: bytes of files, and files, from which a read takes long enough to show its progress."""

log = logging.getLogger("covgpu.reading")


class OutOfOrder(Exception):
    """There are ticks of a day that was already given out, so all must be read at once."""


class Inputs:
    """What files and frames share: putting tables on one clock, and accounting for them."""

    def __init__(self, options: Options, groups: list[list[Path]]) -> None:
        self.options, self.zones = options, SourceZones(options, groups)
        self.paths = [path for group in groups for path in group]
        self.bars = Bars(options)
        self.reports: list[Report] = []
        self.seen: set[str] = set()
        self.is_whole = True
        """False for a share of the files, which need not hold all that the options name."""
        self._notes: dict[str, dict[str, None]] = {}
        self._spans: dict[str, tuple[int, int]] = {}
        self.checks_nights = True
        """False where they are checked later, as days are joined."""
        self.joins_history = False
        """If so, an asset that has a split or a dividend may be absent from these few days."""
        self._closes: dict[str, float] = {}

    def loader(self, table: InputTable, name: Name, path: Path | None) -> Loader:
        return Loader(table, name, path, self.options, self.zones)

    def note(self, where: str, text: str, aloud: bool) -> None:
        """Files that were taken alike share a note, and a guess is said once."""
        if aloud and text not in self._notes:
            log.warning(f"{where}: {text}.")
        self._notes.setdefault(text, {})[where] = None

    def _aligned(self, tables: list[Records]) -> list[Loaded]:
        loaded = []
        siblings.tell_apart(tables)
        for records in tables:
            self.bars.hear(records)
        for records in tables:
            zones = self.zones.of(records.path, records.symbols)
            loaded.append((records, to_instants(records, zones, self.options)))
            self.seen.update(records.symbols)
            if not records.times():
                continue
            placed, guessed = self.bars.place(records)
            text = f"read as {records.meaning.text}{placed}"
            for where in records.files or [records.where]:
                self.note(where, text, guessed or records.meaning.guessed)
            for symbol, *ends in records.spans:
                symbol = symbol if records.files else records.symbols[0]
                ends += self._spans.get(symbol, ())
                self._spans[symbol] = min(ends), max(ends)
        siblings.to_mids(tables)
        return loaded

    def _clock(self, loaded: list[Loaded]) -> WallClock:
        times = [x for records, _ in loaded for x in (*records.times(), records.extent) if x.size]
        clocks = [own for _, own in loaded]
        return common_clock(clocks, times or [np.zeros(1, np.int64)], self.options)

    def _assemble(self, loaded: list[Loaded], clock: WallClock) -> Ticks:
        assembly = Assembly([records for records, _ in loaded], clock, self.options)
        ticks = assembly.ticks(self._closes if self.checks_nights else None)
        self.reports.append(ticks.report)
        return ticks

    def _all_at_once(self, tables: list[Records]) -> Ticks:
        self.reports, self._closes, loaded = [], {}, self._aligned(tables)
        if self.is_whole:
            self.check_names()
        return replace(self._assemble(loaded, self._clock(loaded)), report=self.report)

    def check_names(self) -> None:
        """Whatever an option names must have been met."""
        self.zones.check_all_used()
        assets.check_names(self._spans)
        options = self.options
        named = {*(options.symbols or ())}
        if not self.joins_history:
            named |= {*options.splits.named, *options.dividends.named}
        # Rows of other days may have been skipped unseen, and with them a symbol.
        session = self.options.session
        if self.seen and (not session.has_dates or not self.seen & named):
            positions(sorted(self.seen), sorted(named))

    @property
    def report(self) -> Report:
        notes = tuple(f"{listing(files, 3)}: {text}" for text, files in self._notes.items())
        files = tuple(path.absolute() for path in self.paths)
        return replace(combine(self.reports), files=files, notes=notes)


class Frame(Inputs):
    def __init__(self, table: InputTable, options: Options, name: Name = UNNAMED) -> None:
        super().__init__(options, [])
        self.table, self.name = table, name

    def read(self) -> Ticks:
        return self._all_at_once([self.loader(self.table, self.name, None).whole(lambda _: None)])


class Files(Inputs):
    def __init__(self, source: Paths, options: Options) -> None:
        super().__init__(options, find_files(source))
        sources = [each for path in self.paths for each in sources_in(path)]
        companions = [each for each in sources if len(sources) > 1 and is_companion(each)]
        if len(companions) < len(sources):
            for each in companions:
                self.note(str(each), "passed over, as it holds no ticks of its own", aloud=True)
                sources.remove(each)
        if len(self.paths) > 1:
            saved = {each.path for each in companions if is_estimate(each.path)}
            self.paths = [path for path in self.paths if path not in saved]
        self.names = names_of(sources, self._overlap)
        self._batches = Batches(self.names, self._open)

    def _overlap(self, sources: list[Source], name: Name) -> bool:
        """Whether some of these files, which name no assets in their rows, cover the same times."""
        spans = []
        for source in sources:
            try:
                with withheld():
                    loader = self._open(source, name)
            except NoRows:
                continue
            if "symbol" in loader.meaning.roles or len(loader.meaning.assets) > 1:
                return False
            if (times := loader.sampled_times()).size:
                spans.append((times.min(), times.max(), "bid" in loader.meaning.roles))
        pairs = itertools.pairwise(sorted(spans))
        return any(a[1] - b[0] > (a[1] - a[0]) / 2 and a[2] == b[2] for a, b in pairs)

    def _open(self, source: Source, name: Name | None = None) -> Loader:
        options = self.options
        table = open_table(source, options.columns, options.encoding, bool(options.venue))
        return self.loader(table, name or self.names[source], source.path)

    @contextlib.contextmanager
    def _progress(self, task: str) -> Iterator[Callable[[int], None]]:
        size = sum(path.stat().st_size for path in {source.path for source in self.names})
        if size < _LONG and len(self.names) < _MANY:
            yield lambda _: None
            return
        with progress_bar(task, size, in_bytes=True) as advance:
            yield advance

    def _each(
        self,
        batches: Iterator[Batch | Source],
        together: Callable[[Batch], list[Result | Source]],
        alone: Callable[[Source], Result],
        advance: Callable[[int], None],
    ) -> list[Result]:
        """Batches go to all cores, and hand back the files that differ. Empty ones are left out."""

        def work(batch: Batch | Source) -> tuple[int, list[Result | Source]]:
            if isinstance(batch, Source):
                return 0, [batch]
            own = [file.source.path for file in batch.files if not file.source.member]
            return sum(path.stat().st_size for path in own), together(batch)

        results, empty = list[Result](), list[Source]()
        for size, found in get_backend("numpy").map(work, batches):
            advance(size)
            for each in found:
                try:
                    results.append(alone(each) if isinstance(each, Source) else each)
                except NoRows:
                    assert isinstance(each, Source)
                    empty.append(each)
                    if self.is_whole and len(empty) == len(self.names):
                        raise
        for source in empty:
            self.note(str(source), "passed over, as it is empty", aloud=False)
            del self.names[source]
        if empty:
            warn(f"{len(empty):,} empty file(s) were passed over: {listing(empty)}.", GapWarning)
        return results

    def _tables(self, sources: list[Source], advance: Callable[[int], None]) -> list[Records]:
        batches = self._batches.of(sources, only_starts=False)
        tables = self._each(batches, Batch.read, lambda s: self._open(s).whole(advance), advance)
        order = {str(source): place for place, source in enumerate(sources)}
        return sorted(tables, key=lambda records: order[records.where])

    def read(self) -> Ticks:
        with self._progress("Reading") as advance:
            return self._all_at_once(self._tables(list(self.names), advance))

    def share(self, sources: list[Source]) -> "Files":
        """Some of the files, to be read by another process, whose folder may not be this one's."""
        part = copy.copy(self)
        moved = {source: replace(source, path=source.path.absolute()) for source in sources}
        part.names = {moved[source]: self.names[source] for source in sources}
        part.zones = copy.copy(self.zones)
        zoned = {source.path for source in sources} & self.zones.by_file.keys()
        part.zones.by_file = {path.absolute(): self.zones.by_file[path] for path in zoned}
        part.paths, part.is_whole, part._batches = [], False, Batches(part.names, part._open)
        return part

    def absorb(self, shares: "list[Files]") -> None:
        """Take over the shares' accounts."""
        self.reports = [report for share in shares for report in share.reports]
        for share in shares:
            self.seen |= share.seen
            self.zones.unused &= share.zones.unused
        self.check_names()

    def by_first_day(self) -> list[list[Source]]:
        """The files in groups, in order of the day that each starts on."""
        if len(self.names) == 1 or self._is_indivisible:
            return [list(self.names)]

        def alone(source: Source) -> tuple[Source, int]:
            with withheld():
                return source, self._open(source).first_day()

        with self._progress("Finding the days") as advance:
            batches = self._batches.of(list(self.names), only_starts=True)
            found = dict(self._each(batches, Batch.first_days, alone, advance))
        days = {source: found[source] for source in self.names}
        ordered = sorted(days, key=days.__getitem__)
        return [list(group) for _, group in itertools.groupby(ordered, days.__getitem__)]

    @property
    def _is_indivisible(self) -> bool:
        return self.options.session.text == "all" or self.options.are_returns

    def stream(self, groups: list[list[Source]]) -> Iterator[Ticks]:
        """Runs of whole windows, of which few are held at once if the input allows."""
        with self._progress("Reading") as advance:
            if len(groups) > 1:
                yield from self._as_they_end(self._tables(group, advance) for group in groups)
                return
            loader = self._open(groups[0][0]) if len(self.names) == 1 else None
            if loader and not self._is_indivisible and loader.runs_through_days():
                yield from self._as_they_end([records] for records in loader.pieces(advance))
                return
            tables = [loader.whole(advance)] if loader else self._tables(groups[0], advance)
            ticks = self._all_at_once(tables)
        yield ticks

    def _as_they_end(self, units: Iterator[list[Records]]) -> Iterator[Ticks]:
        """A window is given out once a unit begins after it, as a session may run on into that."""
        pending: list[Loaded] = []
        done, failure, self.reports = np.iinfo(np.int64).min, None, []
        for upcoming in itertools.chain(map(self._aligned, units), [None]):
            times = [each for records, _ in upcoming or () for each in records.times()]
            if upcoming is not None and not times:
                pending += upcoming
                continue
            clock, ready = self._clock(pending + (upcoming or [])), pending
            if upcoming:
                held = [each for records, _ in pending for each in records.times()]
                start = min(int(each.min()) for each in times)
                if start < done:
                    raise OutOfOrder
                # A tick on a window's very open may yet prove to close the one before.
                cut = self.options.session.windows(held + times, clock).start_of(start - 1)
                if not any(each.min() < cut for each in held):
                    pending += upcoming
                    continue
                halves = [(records.split(done := cut), clocks) for records, clocks in pending]
                ready = [(early, clocks) for (early, _), clocks in halves]
                pending = [(late, clocks) for (_, late), clocks in halves if late.parts] + upcoming
                del halves, held, times, upcoming
            try:
                yield self._assemble(ready, clock)
            except NoTicks as error:
                failure = error
                self.reports.append(error.report)
        self.check_names()
        if failure and not self.report.kept:
            raise InputError(str(failure))
