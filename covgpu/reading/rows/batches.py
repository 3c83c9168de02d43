"""Small files that share a header are understood once, and decoded together as one table.

A file is read alone if it might be understood otherwise: if it spells its first row in another
way, or its rows are unreadable, priceless, in the other order, or bars of another length.
"""

import copy
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.reading.formats import small_files
from covgpu.reading.formats.archives import Source
from covgpu.reading.formats.chunks import Chunk, Request
from covgpu.reading.formats.small_files import SmallFile
from covgpu.reading.rows.decoding import Decoded
from covgpu.reading.rows.loading import Loader
from covgpu.reading.rows.reasons import Rule
from covgpu.reading.rows.records import Records
from covgpu.reading.rows.rows import regular_steps
from covgpu.reading.schema.file_names import Name
from covgpu.reading.time.zones import DAY, day_number
from covgpu_backends import Ints, Mask

_BATCH = 1 << 23
"""Tuned: bytes of files that are decoded at once."""
_SAME_DAY_AND_MONTH = re.compile(r"0?(\d\d?)[-/.]0?\1[-/.]")


@dataclass(frozen=True)
class Batch:
    model: Loader
    files: Sequence[SmallFile]
    names: Mapping[Source, Name]

    def read(self) -> list[Records | Source]:
        """The rows of the files that are alike; and the others, which are to be read alone."""
        loader, files = copy.copy(self.model), self.files
        loader.reader = reader = copy.copy(loader.reader)
        if (frame := self._frame(reader.request())) is None:
            if not (half := len(files) // 2):
                return [files[0].source]
            return [x for own in (files[:half], files[half:]) for x in self._of(own).read()]
        heights = np.array([file.height for file in files])
        starts, names = np.cumsum(heights) - heights, [self.names[file.source] for file in files]
        if is_named := "symbol" not in reader.roles and not loader.meaning.assets:
            frame = frame.with_columns(code=np.arange(len(files), dtype=np.int32).repeat(heights))
        found = reader.read(frame)
        if (odd := self._differ(found, starts, heights)).any():
            alike = [file for file, differs in zip(files, odd, strict=True) if not differs]
            others = [file.source for file, differs in zip(files, odd, strict=True) if differs]
            return [*(self._of(alike).read() if alike else ()), *others]
        spans = []
        if is_named:
            reader.symbols, times = {}, found.rows.time
            ends = np.c_[np.minimum.reduceat(times, starts), np.maximum.reduceat(times, starts)]
            spans = [(reader.symbol_in(names[at], x.copy), x[0], x[1]) for at, x in enumerate(ends)]
            codes = np.array([reader.code(symbol) for symbol, *_ in spans], np.int32)
            found.rows.code = np.repeat(codes, heights)
            found.actions[:] = [(role, codes[at], time, x) for role, at, time, x in found.actions]
        records = loader.joined([loader.part(Chunk(frame, str), found)])
        records.path, records.files = files[0].source.path, [str(file.source) for file in files]
        return [replace(records, where=records.files[0], spans=spans)]

    def first_days(self) -> list[tuple[Source, int] | Source]:
        """From each file's first and last rows. One where those are not plain is handed back."""
        reader, sources = self.model.reader, [file.source for file in self.files]
        if (frame := self._of([f.ends() for f in self.files])._frame(reader.request())) is None:
            return list(sources)
        times, _, bad = reader.times(frame)
        days = np.minimum(times[::2], times[1::2]) // DAY
        found = zip(sources, days.tolist(), bad[::2] | bad[1::2], strict=True)
        return [source if is_odd else (source, day) for source, day, is_odd in found]

    def _of(self, files: Sequence[SmallFile]) -> "Batch":
        return replace(self, files=files)

    def _frame(self, request: Request) -> pl.DataFrame | None:
        reader = self.model.reader
        frame = small_files.decoded(self.files, reader.table, request)
        if frame is None or reader.time.dated or reader.date or reader.options.date:
            return frame
        days = [day_number(self.names[file.source].date) for file in self.files]  # type: ignore[arg-type]
        return frame.with_columns(day=np.repeat(days, [file.height for file in self.files]))

    def _differ(self, found: Decoded, starts: Ints, heights: Ints) -> Mask:
        rows, unreadable, _ = found
        if unreadable.any() or self.model.meaning.assets:
            return np.logical_or.reduceat(unreadable, starts)
        if len(rows) < heights.sum():  # blank lines, somewhere
            return np.ones(starts.size, bool)
        steps = np.diff(rows.time, prepend=0)
        steps[starts] = 0
        backward = np.add.reduceat(steps < 0, starts) > np.add.reduceat(steps > 0, starts)
        priceless = (rows.flag == Rule.BAD_PRICE) | (rows.flag == Rule.OTHER_KIND)
        odd = np.logical_and.reduceat(priceless, starts)
        odd |= np.logical_or.reduceat(priceless & (rows.price < 0), starts)
        odd |= (backward != backward[heights.argmax()]) & (heights > 1)
        if self.model.meaning.bar_stamp:
            lengths = regular_steps(rows.time, starts, heights)
            odd |= (lengths > 0) & (lengths != lengths[heights.argmax()])
        return np.asarray(odd)


class Batches:
    """Sorts files into batches. The largest of the first few with a layout is its model."""

    def __init__(self, names: Mapping[Source, Name], loader: Callable[[Source], Loader]) -> None:
        self.names, self.loader = names, loader
        self.models: dict[Hashable, Loader | None] = {}
        self._met: set[int] = set()

    def of(self, sources: Sequence[Source], *, only_starts: bool) -> Iterator[Batch | Source]:
        held, size = list[SmallFile](), 0
        shared = [x for x in sources if len(self.names) > 1 and not self.names[x].side]
        yield from (x for x in sources if len(self.names) == 1 or self.names[x].side)
        for file in small_files.opened(shared, only_start=only_starts):
            if isinstance(file, Source):
                yield file
                continue
            held.append(file)
            if (size := size + file.size) >= _BATCH:
                yield from self._sorted(held)
                held, size = [], 0
        yield from self._sorted(held)

    def _sorted(self, files: list[SmallFile]) -> Iterator[Batch | Source]:
        for header, headed in _grouped(files, lambda file: file.header).items():
            is_shared = len(headed) > 1 or hash(header) in self._met
            self._met.add(hash(header))
            if not (first := is_shared and self._model(header, headed)):
                yield from (file.source for file in headed)
                continue
            for spelling, alike in _grouped(headed, lambda f: self._spelling(first, f)).items():
                if any(file.source.path == first.path for file in alike):
                    self.models.setdefault((header, spelling), first)
                model = self._model((header, spelling), alike)
                yield from [Batch(model, alike, self.names)] if model else (f.source for f in alike)

    def _model(self, key: Hashable, files: list[SmallFile]) -> Loader | None:
        if key not in self.models:
            try:
                loader = self.loader(max(files, key=lambda file: file.height).source)
            except InputError:  # to be raised again, of the first file that has the fault
                return None
            self.models[key] = loader if loader.suits_siblings() else None
        return self.models[key]

    def _spelling(self, model: Loader, file: SmallFile) -> Hashable:
        """What a file must have in common with another, besides the header, to be read as it is."""
        row, roles = file.first_row(model.table.delimiter), model.meaning.roles
        stamps = [cell for at, cell in enumerate(row) if at in (roles["time"], roles.get("date"))]
        numbers = "".join(row[at] for at in model.meaning.value_columns() if at < len(row))
        return (
            tuple(re.sub(r"\w", "0", re.sub(r"\.\d+$", "", stamp)) for stamp in stamps),
            any(map(_SAME_DAY_AND_MONTH.match, stamps)),  # which leaves their order open
            "," in numbers,
            tuple(not cell.strip("0.") for cell in row) * (not model.meaning.assets),
            self.names[file.source].date is None,
            model.zones.by_file.get(file.source.path),
        )


def _grouped(
    files: list[SmallFile], key: Callable[[SmallFile], Hashable]
) -> dict[Hashable, list[SmallFile]]:
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return groups
