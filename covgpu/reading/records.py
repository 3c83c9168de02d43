"""One table's rows as compact arrays, in parts that are never joined unless they must be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from covgpu.reading.cleaning.series import Arrays
from covgpu.reading.meaning.bars import Stamping
from covgpu.reading.time.from_text import NO_OFFSET
from covgpu.reading.time.zones import Zone
from covgpu_backends import Ints

_BLANKS = {"offset": np.int32(NO_OFFSET), "span": np.int64(0)}


@dataclass(frozen=True)
class Bars:
    width: int
    """In nanoseconds; zero if the stamps show none."""
    stamp: str | Stamping
    """``"start"``, ``"end"``, or what will decide."""


@dataclass(eq=False)
class Records:
    """Each part holds code, time, price and flag, and may hold size, ask, open, span and offset.

    For quotes, price is the bid. Times are the file's digits, or UTC if ``instants``.
    """

    where: str
    path: Path | None
    symbols: list[str]
    """By code."""
    parts: list[Arrays]
    tally: Ints
    """The rows that are already gone, by code and rule."""
    zone: Zone | None
    instants: bool
    dated: bool
    wide: bool
    quotes: bool
    bars: Bars | None = None
    extent: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """A few times that span the rows that are gone."""
    unreadable: int = 0
    first_unreadable: str | None = None
    skipped: int = 0
    """Rows that were not asked for, and not decoded."""

    def times(self) -> list[Ints]:
        return [part["time"] for part in self.parts if part["time"].size]

    def whole(self) -> Arrays:
        """The rows as one part, for the few steps that need them in the file's order."""
        self.parts = [concatenate(self.parts)]
        return self.parts[0]

    def split(self, cut: int) -> tuple[Records, Records]:
        """The rows before an instant, with the counts of what is gone; and the rest."""
        early, late = list[Arrays](), list[Arrays]()
        for part in self.parts:
            before = part["time"] < cut
            for side, rows in ((early, before), (late, ~before)):
                if rows.any():
                    side.append(part if rows.all() else {k: v[rows] for k, v in part.items()})
        rest = replace(
            self, parts=late, tally=0 * self.tally, unreadable=0, first_unreadable=None, skipped=0
        )
        return replace(self, parts=early), rest


def concatenate(parts: Sequence[Arrays]) -> Arrays:
    """End to end, emptying the parts as it goes; a column that a part lacks is filled in."""
    sizes, joined = [part["time"].size for part in parts], {}
    for name in dict.fromkeys(name for part in parts for name in part):
        pieces = [
            part.pop(name) if name in part else np.full(size, _BLANKS.get(name, np.nan))
            for part, size in zip(parts, sizes, strict=True)
        ]
        joined[name] = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    return joined
