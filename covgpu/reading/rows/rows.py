"""``Rows``: parallel arrays that are sorted, cut and joined together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covgpu.reading.rows.reasons import Flags
from covgpu.reading.time.from_text import NO_OFFSET
from covgpu_backends import Floats, Ints, Mask

_BLANKS = {"offset": np.int32(NO_OFFSET), "span": np.int64(0)}
_REGULAR = 4
"""Tuned: equal steps that show a grid, if they are most of a run's."""


@dataclass(eq=False)
class Rows:
    time: Ints
    code: NDArray[Any]
    """The asset's number; once windows are known, the series', which counts through them all."""
    price: Floats
    """For quotes, the bid; for bars, the close."""
    flag: Flags
    """The rule that drops the row. It is empty once such rows have gone."""
    ask: Floats | None = None
    size: Floats | None = None
    open: Floats | None = None
    span: Ints | None = None
    """Nanoseconds from the open to the close, which ``bars`` settles. Zero for a tick."""
    offset: NDArray[Any] | None = None
    """Seconds ahead of UTC, where the text says."""
    contract: Floats | None = None
    adjusted: Floats | None = None
    """The adjusted close over the close."""
    part: Ints | None = None
    """Of the session, where the time alone would not say."""

    def __len__(self) -> int:
        return self.time.size

    def columns(self) -> dict[str, NDArray[Any]]:
        size = self.time.size
        return {k: v for k, v in vars(self).items() if v is not None and v.size == size}

    def __getitem__(self, index: Ints | Mask | slice) -> "Rows":
        return Rows.of({name: values[index] for name, values in self.columns().items()})

    @staticmethod
    def of(columns: dict[str, Any]) -> "Rows":
        return Rows(flag=columns.pop("flag", np.empty(0, np.uint8)), **columns)

    @staticmethod
    def joined(parts: "Sequence[Rows]") -> "Rows":
        """A copy, end to end. A column that some of them lack is filled in."""
        each, columns = [(part, part.columns()) for part in parts], {}
        for name in {name for _, own in each for name in own}:
            blank = _BLANKS.get(name, np.nan)
            pieces = [own[name] if name in own else np.full(len(x), blank) for x, own in each]
            columns[name] = np.concatenate(pieces)
        return Rows.of(columns)


def starts_of(keys: NDArray[Any]) -> Mask:
    """Where each run of equal keys begins."""
    first = np.ones(keys.size, bool)
    np.not_equal(keys[1:], keys[:-1], out=first[1:])
    return first


def runs_of(keys: NDArray[Any]) -> tuple[Ints, Ints]:
    """Those places, and the runs' lengths."""
    starts = np.flatnonzero(starts_of(keys))
    return starts, np.diff(starts, append=keys.size)


def shortest_steps(times: Ints, starts: Ints, counts: Ints) -> tuple[Ints, Ints, Ints]:
    """For each run of times: its least step, how often that is taken, and all its steps."""
    steps = np.abs(np.diff(times, prepend=0))
    steps[starts] = 0
    least = np.minimum.reduceat(np.where(steps > 0, steps, np.iinfo(np.int64).max), starts)
    taken = np.add.reduceat(steps == np.repeat(least, counts), starts, dtype=np.int32)
    return least, taken, np.add.reduceat(steps > 0, starts, dtype=np.int32)


def regular_steps(times: Ints, starts: Ints, counts: Ints) -> Ints:
    """Each run's least step, if it is too common to be a thin asset's chance; else zero."""
    least, taken, steps = shortest_steps(times, starts, counts)
    return np.where((taken >= _REGULAR) & (2 * taken > steps), least, 0)
