"""``Live``: the rows of a feed so far, for the window that is open."""

import bisect
import contextlib
import copy
import dataclasses
from typing import Any

import numpy as np
import polars as pl

from covgpu.errors import InputError, listing, withheld
from covgpu.reading.api import options_of
from covgpu.reading.assembly.run import NoTicks
from covgpu.reading.formats.tables import FrameTable, as_polars
from covgpu.reading.rows.loading import Loader
from covgpu.reading.rows.rows import Rows
from covgpu.reading.schema.file_names import UNNAMED
from covgpu.reading.stream import Frame
from covgpu.reading.time.zones import SECOND, date_of
from covgpu.ticks import Ticks
from covgpu_backends import Ints

_MINUTE = 60 * SECOND
_LOOSE = 256
"""Tuned: small tables that are held apart before they are joined."""
_RECENT = 50
"""Tuned: the latest rows, by which the feed's own time is told from a stray row's."""
_FAR_AHEAD = 12
"""Tuned: days that no market stays closed for."""


class Live:
    """A feed of trades, quotes or bars, whose current window is ready for any estimator.

    ``ticks`` is what ``Ticks.from_frame`` would give as the last window of all the rows so far,
    in whatever order they came. Earlier windows are let go once most new rows are of a later one,
    so a stray row from the future does not end the day. Unreadable rows are counted in the report.

    Args:
        **options: those of ``read_ticks``, such as ``session`` and ``tz``.

    Examples:
        >>> import polars as pl
        >>> feed = cg.Live(session="09:30-16:00")
        >>> for rows in pl.read_csv("trades.csv").iter_slices(5000):
        ...     feed.add(rows)
        >>> cg.estimate(feed.ticks).cov.shape
        (3, 3)
    """

    def __init__(self, **options: Any) -> None:
        self._options = dataclasses.replace(options_of(**options), is_feed=True)
        self._name, self._no_ticks = UNNAMED, 0
        self._form: dict[str, Any] = {"where": "the feed"}
        self._votes: dict[Any, Any] = {}
        """What the windows that have gone said of which end of a bar is stamped."""
        self._forget()

    def _forget(self) -> None:
        self._joined, self._loose = list[pl.DataFrame](), list[pl.DataFrame]()
        self._loader: Loader | None = None
        self._columns, self._recent = list[str](), pl.DataFrame()
        self._minute = self._day = int(np.iinfo(np.int64).min)
        """The latest minute that most recent rows have reached, and the day of its window."""

    def add(self, table: Any) -> None:
        """Take more rows, as a pandas, Polars or Arrow table, in time that follows their number.

        Examples:
            >>> import polars as pl
            >>> cg.Live().add(pl.read_csv("trades.csv", n_rows=100))
        """
        frame = as_polars(table.copy() if hasattr(table, "iloc") else table)
        frame = frame.collect() if isinstance(frame, pl.LazyFrame) else frame
        if not frame.height:
            return
        if self._loader:
            roles = self._loader.meaning.roles.values()
            if lacking := [self._columns[at] for at in roles if self._columns[at] not in frame]:
                raise InputError(f"These rows lack {listing(lacking)}, which the earlier ones had.")
        self._loose.append(frame)
        self._recent = _stacked([self._recent, frame.tail(_RECENT)]).tail(_RECENT)
        if len(self._loose) >= _LOOSE:
            self._joined, self._loose = [*self._joined, _stacked(self._loose).rechunk()], []
        try:
            with withheld():
                self._follow()
        except InputError:  # too few rows to tell, perhaps; ``ticks`` says what is wrong
            self._loader = None

    @property
    def ticks(self) -> Ticks:
        """The current window so far."""
        if not self._joined and not self._loose:
            raise InputError("The feed has no rows yet; give it some with add().")
        ticks = self._reader(self._all()).read()
        if len(ticks) > 1 and self._loader and (days := self._windows(self._recent)[0]).size:
            today = date_of(max(self._day, days[days < np.median(days) + _FAR_AHEAD].max()))
            return ticks[max(bisect.bisect_right(ticks.labels, today) - 1, 0)]
        return ticks[-1]

    def _all(self) -> pl.DataFrame:
        whole = _stacked([*self._joined, *self._loose])
        self._joined, self._loose = [whole.rechunk() if whole.n_chunks() > _LOOSE else whole], []
        return self._joined[0]

    def _reader(self, frame: pl.DataFrame) -> Frame:
        reader = Frame(FrameTable(frame=frame.lazy(), **self._form), self._options, self._name)
        reader.is_whole, reader.bars.votes = False, copy.deepcopy(self._votes)
        return reader

    def _rows(self, frame: pl.DataFrame) -> tuple[Rows, Ints]:
        """Just the times of the readable rows, and their places."""
        assert self._loader
        reader = self._loader.reader
        frame = pl.DataFrame({str(at): frame[self._columns[at]] for at in {*reader.roles.values()}})
        (times, offsets, bad), codes = reader.times(frame), reader.codes_of(frame)
        at = np.flatnonzero(~bad & (codes >= 0))
        return Rows.of({"time": times, "code": codes, "price": times, "offset": offsets})[at], at

    def _windows(self, frame: pl.DataFrame) -> tuple[Ints, Ints]:
        """The day and the open of each row's window, for the rows that are in one, in order."""
        assert self._loader
        if not (rows := self._rows(frame)[0]):
            return rows.time, rows.time
        times, clock = self._loader.instants(rows)
        windows = self._options.session.windows([times], clock)
        parts = windows.locate(times - 1)  # a row on the very open may close the window before
        owners = np.sort(windows.owner[parts[parts >= 0]])
        return windows.days[owners], windows.first_opens(owners)

    def _follow(self) -> None:
        """Once a minute, see whether a new window has opened; if so, let the earlier rows go."""
        if not self._loader:
            reader, self._columns = self._reader(whole := self._all()), whole.columns
            self._loader = reader.loader(reader.table, self._name, None)
        if self._options.session.text == "all" or self._options.are_returns:
            return
        times = self._rows(self._recent)[0].time
        minute = int(np.median(times)) // _MINUTE if 2 * times.size >= _RECENT else self._minute
        if minute <= self._minute:
            return
        self._minute, (days, opens) = minute, self._windows(self._recent)
        if 2 * days.size <= times.size or (day := int(days[(days.size - 1) // 2])) <= self._day:
            return
        rows, at = self._rows(whole := self._all())
        if (later := self._loader.instants(rows)[0] >= opens[(days.size - 1) // 2]).all():
            self._day = day
            return
        try:
            self._reader(current := whole[at[later]]).read()
        except NoTicks:
            return
        if self._loader.meaning.bar_stamp == "auto":
            with contextlib.suppress(InputError):
                (reader := self._reader(whole[at[~later]])).read()
                self._votes = reader.bars.votes
        self._joined, self._day = [current], day
        self._no_ticks += whole.height - at.size


def _stacked(frames: list[pl.DataFrame]) -> pl.DataFrame:
    alike = all(frame.schema == frames[0].schema for frame in frames)
    return pl.concat(frames, how="vertical" if alike else "diagonal_relaxed")
