"""Windows of trading time: each a run of parts, between which no time passes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from covgpu_backends import Ints

_LONGEST_HOLIDAY = 12
"""Days that a night may wait for its morning; Chinese New Year closes for up to eleven."""


@dataclass(frozen=True, eq=False)
class Windows:
    """Parts are in order of time, and hold both their ends."""

    days: Ints
    """Each window's day number."""
    lengths: Ints
    opens: Ints
    """For each part, as are the rest."""
    closes: Ints
    owner: Ints
    origins: Ints
    """The instant from which the part's ticks are timed: its open, less the trading before it."""
    grace: int = 0
    """How long after its close a window still takes rows, which may be its auction's."""

    @staticmethod
    def of(days: Ints, opens: Ints, closes: Ints) -> "Windows":
        """From ``(windows, parts)`` tables, in which a part that is cut away has no length."""
        spans = np.maximum(closes - opens, 0)
        real = (spans > 0) | ((np.arange(opens.shape[1]) == 0) & (closes >= opens))
        origins = opens - (np.cumsum(spans, axis=1) - spans)
        owner = np.nonzero(real)[0]
        return Windows(days, spans.sum(axis=1), opens[real], closes[real], owner, origins[real])

    @property
    def has_breaks(self) -> bool:
        return bool((np.diff(self.owner) == 0).any())

    def first_opens(self, windows: Ints) -> Ints:
        return np.asarray(self.opens[np.searchsorted(self.owner, windows)])

    def locate_at_once(self, instants: Ints) -> Ints:
        """As ``locate``; but where one part holds them all, as is usual, that part alone."""
        if instants.size:
            ends = self.locate(np.array([instants.min(), instants.max()]))
            if ends[0] == ends[1] >= 0:
                return ends[:1]
        return self.locate(instants)

    def locate(self, instants: Ints) -> Ints:
        """Each time's part, or -1. Where a close is also the next open, the open has it."""
        if not (instants.size and self.opens.size):
            return np.full(instants.size, -1)
        closes = self.closes + self.grace * (np.diff(self.owner, append=-1) != 0)
        low, high = np.searchsorted(self.opens, [instants.min(), instants.max()], side="right") - 1
        if low == high >= 0:
            return np.where(instants > closes[low], -1, low)
        index = np.searchsorted(self.opens, instants, side="right") - 1
        index[instants > closes[index]] = -1
        return index

    def held(self, times: Sequence[Ints]) -> Ints:
        """How many of the instants each part holds."""
        counts = np.zeros(self.opens.size + 1, np.int64)
        for each in times:
            counts += np.bincount(self.locate(each) + 1, minlength=counts.size)
        return counts[1:]

    def without_lone_edges(self, times: Sequence[Ints]) -> "Windows":
        """A tick on a shared edge closes the earlier window, if the later has nothing else."""
        touching = np.concatenate([[False], self.opens[1:] == self.closes[:-1]])[: self.opens.size]
        if not touching.any():
            return self
        later = replace(self, opens=self.opens + touching)
        return replace(self, opens=self.opens + (touching & (later.held(times) == 0)))

    def start_of(self, instant: int) -> int:
        """When the last window that opens by this instant does so."""
        part = int(np.searchsorted(self.opens, instant, side="right")) - 1
        return int(self.first_opens(self.owner[part])) if part >= 0 else instant


def with_nights_moved(
    days: Ints, opens: Ints, closes: Ints, nights: int, times: Sequence[Ints], trading: Ints | None
) -> tuple[Ints, Ints, Ints]:
    """Give the first so many parts of each day to the next day that trades.

    Without a calendar's ``trading`` days, that is the next with ticks, or else the next weekday.
    """
    night = Windows.of(days, opens[:, :nights], closes[:, :nights])
    day = Windows.of(days, opens[:, nights:], closes[:, nights:])
    mornings = days[np.unique(night.owner[night.held(times) > 0])]
    traded = days[np.unique(day.owner[day.held(times) > 0])] if trading is None else trading

    following = np.append(traded, np.iinfo(np.int64).max)[np.searchsorted(traded, mornings)]
    next_night = np.append(mornings[1:], np.iinfo(np.int64).max)
    reaches = (following < next_night) & (following - mornings < _LONGEST_HOLIDAY)
    weekday = np.busday_offset(mornings.astype("datetime64[D]"), 0, "forward").astype(np.int64)
    targets = np.where(reaches, following, np.where(weekday < next_night, weekday, mornings))
    targets = np.where(np.isin(targets, days), targets, mornings)

    source, target = np.searchsorted(days, mornings), np.searchsorted(days, targets)
    opens, closes = opens.copy(), closes.copy()
    opens[target, :nights] = opens[source, :nights]
    closes[target, :nights] = closes[source, :nights]
    kept = np.isin(days, np.union1d(targets, traded))
    return days[kept], opens[kept], closes[kept]
