"""How long a table's bars are, and which end of them its times mark."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from covgpu.reading.time.zones import DAY, HOUR, SECOND
from covgpu_backends import Ints

_QUARTER = HOUR // 4
"""Exchanges open, pause and close on a quarter of the hour."""
_BREAK = HOUR // 2
_IRREGULAR = 100
"""Stamps that share no step as long as their median gap over this are not on a grid."""


def whole(times: Ints) -> Ints:
    """Ends written as 10:59:59 or 10:59:59.999, as the moment that they stand for."""
    minute = 60 * SECOND
    short = -times % minute
    return times + short if times.size and ((short > 0) & (short <= SECOND)).mean() > 0.9 else times


def width_of(times: Ints) -> int:
    """The usual step between stamps, or the one that divides them all; zero if there is none."""
    steps = np.diff(np.unique(times))
    if not steps.size:
        return 0
    sizes, counts = np.unique(steps, return_counts=True)
    if 2 * counts.max() > steps.size:
        return int(sizes[counts.argmax()])
    common = int(np.gcd.reduce(sizes))
    return common if common * _IRREGULAR >= np.median(steps) else 0


@dataclass
class Stamping:
    """What the edges of trading say, over all tables of one kind, so that they are read alike."""

    votes: dict[str, int] = field(default_factory=lambda: {"start": 0, "end": 0})
    side: str | None = None

    def hear(self, walls: Ints, width: int, hours: tuple[tuple[int, int], ...]) -> None:
        """09:30 to 15:59 shows the start, and 09:31 to 16:00 the end."""
        stamps = np.unique(walls)
        if not (stamps.size and 0 < width < DAY):
            return
        breaks = np.flatnonzero(np.diff(stamps) > max(_BREAK, 2 * width))
        firsts, lasts = stamps[np.append(0, breaks + 1)], stamps[np.append(breaks, -1)]
        opens, closes = np.array(hours, np.int64).reshape(-1, 2).T % DAY

        def count(times: Ints, edges: Ints) -> int:
            on_edge = times % _QUARTER == 0 if width < _QUARTER else np.isin(times % DAY, edges)
            return int(np.count_nonzero(on_edge))

        self.votes["start"] += count(firsts, opens) + count(lasts + width, closes)
        self.votes["end"] += count(firsts - width, opens) + count(lasts, closes)

    def decide(self) -> str:
        """Most vendors stamp the start, so the end needs two edges and a clear majority."""
        clear = self.votes["end"] > max(1.5 * self.votes["start"], 1)
        self.side = self.side or ("end" if clear else "start")
        return self.side
