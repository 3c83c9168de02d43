"""When a window was open: from its seconds of trading back to the time of day."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from covgpu_backends import Floats, Ints

LONGEST_NIGHT = 14
"""In days, from one window to the next. No exchange's holiday is longer."""


@dataclass(frozen=True, eq=False)
class Hours:
    starts: Floats
    """The second of the window at which each part of its session opens. A break takes none."""
    opens: Ints
    """Those moments, in nanoseconds since 1970."""
    wall: Callable[[Ints], Ints]
    """From such moments to what the session's clock shows."""
    reading: Mapping[str, str | None] = field(default_factory=dict)
    """The session, zone and calendar that were asked for."""
    events: Mapping[tuple[str, str], float] = field(default_factory=dict)
    """By name and symbol: what splits, dividends and contracts did to the window's prices."""
    actions: Sequence[tuple[str, str, str, float]] = ()
    """The splits and dividends that may lie in its night: a kind, symbol, date and amount."""

    def local_times(self, seconds: Floats) -> NDArray[np.datetime64]:
        part = np.maximum(np.searchsorted(self.starts, seconds) - 1, 0)
        elapsed = np.round((seconds - self.starts[part]) * 1e9).astype(np.int64)
        return self.wall(self.opens[part] + elapsed).astype("datetime64[ns]")
