"""``Live``: the rows of a feed so far, for the window that is open."""

from __future__ import annotations

import contextlib
import copy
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
from covgpu.reading.time.zones import SECOND
from covgpu.ticks import Ticks
from covgpu_backends import Ints

_MINUTE = 60 * SECOND
_LOOSE = 256
"""Small tables that are held apart before they are joined."""


class Live:
    """A feed of trades, quotes or bars, whose current window is ready for any estimator.

    ``ticks`` is what ``Ticks.from_frame`` would give as the last window of all the rows so far,
    in whatever order they came. Earlier windows are let go as soon as a later one has a tick.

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
        self._options = options_of(**options)
        self._name = UNNAMED
        self._form: dict[str, Any] = {"where": "the feed"}
        self._joined: list[pl.DataFrame] = []
        self._loose: list[pl.DataFrame] = []
        self._loader: Loader | None = None
        self._votes: dict[Any, Any] = {}
        """What the windows that have gone said of which end of a bar is stamped."""
        self._columns: list[str] = []
        self._minute = self._start = int(np.iinfo(np.int64).min)
        """The latest minute that a row has shown, and the open of its window."""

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
        if len(self._loose) >= _LOOSE:
            self._joined, self._loose = [*self._joined, _stacked(self._loose).rechunk()], []
        try:
            with withheld():
                self._follow(frame)
        except InputError:  # too few rows to tell, perhaps; ``ticks`` says what is wrong
            self._loader = None

    @property
    def ticks(self) -> Ticks:
        """The current window so far."""
        if not self._joined and not self._loose:
            raise InputError("The feed has no rows yet; give it some with add().")
        return self._reader(self._all()).read()[-1]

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

    def _follow(self, frame: pl.DataFrame) -> None:
        """Once a minute, see whether a new window has opened; if so, let the earlier rows go."""
        if self._options.session.text == "all" or self._options.are_returns:
            return
        if not self._loader:
            frame = self._all()
            reader, self._columns = self._reader(frame), frame.columns
            self._loader = reader.loader(reader.table, self._name, None)
        rows = self._rows(frame)[0]
        if not rows or (minute := int(rows.time.max()) // _MINUTE) <= self._minute:
            return
        self._minute = minute
        times, clock = self._loader.instants(rows)
        windows = self._options.session.windows([times], clock)
        # A row on the very open may yet prove to close the window before.
        inside = times[windows.locate(times - 1) >= 0] - 1
        if not inside.size or (start := windows.start_of(int(inside.max()))) <= self._start:
            return
        whole = self._all()
        rows, at = self._rows(whole)
        if (later := self._loader.instants(rows)[0] >= start).all():
            self._start = start
            return
        try:
            self._reader(current := whole[at[later]]).read()
        except NoTicks:
            return
        if self._loader.meaning.bar_stamp == "auto":
            with contextlib.suppress(InputError):
                (reader := self._reader(whole[at[~later]])).read()
                self._votes = reader.bars.votes
        self._joined, self._start = [current], start


def _stacked(frames: list[pl.DataFrame]) -> pl.DataFrame:
    alike = all(frame.schema == frames[0].schema for frame in frames)
    return pl.concat(frames, how="vertical" if alike else "diagonal_relaxed")
