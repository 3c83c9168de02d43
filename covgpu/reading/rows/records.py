"""One table's rows, in parts that are never joined unless they must be."""

import functools
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from covgpu.reading.rows.rows import Rows
from covgpu.reading.schema.file_names import Name
from covgpu.reading.schema.understanding import Understanding
from covgpu.reading.time.zones import Zone
from covgpu_backends import Ints


@dataclass(eq=False)
class Records:
    """Times are the file's digits, or UTC if ``instants``."""

    where: str
    path: Path | None
    name: Name
    meaning: Understanding
    symbols: list[str]
    """By code."""
    parts: list[Rows]
    tally: Ints
    """The rows that are already gone, by code and rule."""
    zone: Zone | None
    instants: bool
    dated: bool
    full: bool = False
    """Whether it is a wide table with a price in nearly every cell."""
    actions: list[tuple[str, str, int, float]] = field(default_factory=list)
    """The role, symbol, time and amount of each dividend and split."""
    extent: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """A few times that span the rows that are gone."""
    unreadable: int = 0
    first_unreadable: str | None = None
    skipped: int = 0
    """Rows that were not asked for, and not decoded."""
    files: list[str] = field(default_factory=list)
    """Those that it joins, if they are several."""
    spans: list[tuple[str, int, int]] = field(default_factory=list)
    """The symbol, first time and last time of each file that is named after its asset."""

    @functools.cached_property
    def quotes(self) -> bool:
        return "bid" in self.meaning.value_roles()

    def times(self) -> list[Ints]:
        return [part.time for part in self.parts if len(part)]

    def whole(self) -> Rows:
        """The rows as one part, for the few steps that need them in the file's order."""
        self.parts = [Rows.joined(self.parts)]
        return self.parts[0]

    def split(self, cut: int) -> "tuple[Records, Records]":
        """The rows before an instant, with the counts of what is gone; and the rest."""
        early, late = list[Rows](), list[Rows]()
        for part in self.parts:
            before = part.time < cut
            for side, rows in ((early, before), (late, ~before)):
                if rows.any():
                    side.append(part if rows.all() else part[rows])
        rest = replace(self, parts=late, tally=0 * self.tally)
        rest.unreadable, rest.first_unreadable, rest.skipped = 0, None, 0
        return replace(self, parts=early), rest
