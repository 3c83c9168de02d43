"""``Ticks``: ragged, batched tick data, validated once."""

from __future__ import annotations

import datetime as dt
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from covgpu.errors import InputError, listing
from covgpu.ticks.arrays import panel_from_arrays, with_values
from covgpu.ticks.hours import Hours
from covgpu.ticks.panel import Panel
from covgpu.ticks.report import Report, combine
from covgpu.ticks.symbols import check_symbols, positions
from covgpu_backends import Array, Backend, Floats, Ints, Layout, get_backend
from covgpu_backends.portable import Term

Label: TypeAlias = dt.date | int


@dataclass(frozen=True, eq=False, repr=False)
class Ticks:
    """Log prices of some assets at their own times, in one window or a batch of windows.

    A window is a trading day or a simulated path. Make ticks with ``read_ticks``, ``simulate``,
    ``Ticks.from_frame`` or ``Ticks.from_arrays``.

    Attributes:
        symbols, labels: the assets, and a date or number for each window.
        counts: the ticks of each asset.
        report: what reading dropped, and how it took each file.

    Examples:
        >>> ticks = cg.read_ticks("trades.csv")
        >>> seconds, log_prices = ticks["2024-01-03"].series("A1")
        >>> seconds.shape == log_prices.shape
        True
    """

    _panel: Panel
    symbols: tuple[str, ...]
    labels: tuple[Label, ...]
    """A date or a path number for each window."""
    _batched: bool
    report: Report = field(default_factory=Report)
    """Rows dropped by each rule, in the whole of what was read."""
    _origins: Floats | None = None
    """In float32, the first log price of each series, which the panel's values leave out."""
    _hours: Mapping[Label, Hours] = field(default_factory=dict)
    """For the dated windows that were read from tables."""

    @staticmethod
    def from_arrays(
        times: Sequence[Any],
        log_prices: Sequence[Any],
        symbols: Sequence[str] | None = None,
        span: tuple[Any, Any] | None = None,
    ) -> Ticks:
        """One window from two lists, with one array an asset in each.

        Args:
            times: seconds or datetimes. They are sorted, and the last of equal times is kept.
            log_prices: CuPy and JAX arrays stay on their device, and JAX may trace them.
            symbols: by default A1, A2 and so on.
            span: ``(start, end)``; by default the first and last tick of all.

        Examples:
            >>> cg.Ticks.from_arrays([[0, 5, 9], [2, 7]], [[4.6, 4.7, 4.6], [3, 3.1]]).counts
            array([3, 2])
        """
        panel, names = panel_from_arrays(times, log_prices, symbols, span)
        rows = sum(len(each) if hasattr(each, "__len__") else each.shape[0] for each in times)
        report = Report(rows, {"same_time": rows - panel.layout.total})
        return Ticks(panel, names, (0,), False, report)

    @staticmethod
    def from_frame(frame: Any, **options: Any) -> Ticks:
        """From a long or wide pandas, Polars or Arrow table of prices, as ``read_ticks`` would.

        Args:
            frame: the table. A pandas index counts as a column.
            **options: those of ``read_ticks``.

        Examples:
            >>> import polars as pl
            >>> cg.Ticks.from_frame(pl.read_csv("trades.csv"), session="09:30-16:00").symbols
            ('A1', 'A2', 'A3')
        """
        from covgpu.reading.api import read_frame

        return read_frame(frame, **options)

    @staticmethod
    def stack(windows: Iterable[Ticks]) -> Ticks:
        """A batch. Assets are matched by symbol, and are empty in windows that lack them."""
        parts = list(windows)
        if not parts or not all(isinstance(part, Ticks) for part in parts):
            raise InputError("Ticks.stack needs a list of one or more Ticks.")
        if len({(part.backend, part.dtype) for part in parts}) > 1:
            raise InputError("These ticks differ in backend or dtype; make them agree with .to().")
        symbols = tuple(dict.fromkeys(symbol for part in parts for symbol in part.symbols))
        parts = [reindexed(part, symbols) for part in parts]
        panels, backend = [part._panel for part in parts], parts[0]._panel.backend
        shifts = np.cumsum([0] + [panel.times.shape[0] for panel in panels[:-1]])
        starts = [panel.layout.starts + shift for panel, shift in zip(panels, shifts, strict=True)]
        with backend.active():
            times = backend.xp.concat([panel.times for panel in panels])
            values = backend.xp.concat([panel.values for panel in panels])
        layout = Layout(np.concatenate(starts), np.concatenate([panel.counts for panel in panels]))
        lengths = np.concatenate([panel.lengths for panel in panels])
        joined = Panel(backend, times, values, layout, lengths)
        if not joined.times.shape[0] == joined.layout.total == backend.padded(joined.layout.total):
            joined = joined.gather(joined.layout)
        labels = [label for part in parts for label in part.labels]
        if len(set(labels)) < len(labels) and all(isinstance(label, int) for label in labels):
            labels = list(range(len(labels)))
        origins = np.concatenate([origins_of(part) for part in parts])
        report = combine({id(part.report): part.report for part in parts}.values())
        known = [part._hours.get(label) for part in parts for label in part.labels]
        hours = {label: own for label, own in zip(labels, known, strict=True) if own}
        kept = origins if origins.any() else None
        return Ticks(joined, symbols, tuple(labels), True, report, kept, hours)

    @property
    def counts(self) -> Ints:
        """Ticks of each asset: ``(d,)``, or ``(B, d)`` for a batch."""
        return np.array(self._panel.counts if self._batched else self._panel.counts[0])

    @property
    def backend(self) -> str:
        return self._panel.backend.name

    @property
    def dtype(self) -> str:
        return f"float{8 * self._panel.backend.itemsize(self._panel.values)}"

    def to(self, backend: str | Backend, dtype: Any = None) -> Ticks:
        """The same ticks on ``"numpy"``, ``"jax"``, ``"cupy"`` or ``"auto"``.

        ``dtype`` is ``"float64"`` or ``"float32"``, and applies to prices; times stay float64.
        """
        target, ticks = get_backend(backend), self
        if dtype is not None and (name := dtype_name(dtype)) != self.dtype:
            ticks = self._narrowed() if name == "float32" else self._widened()
        if target is ticks._panel.backend:
            return ticks
        return replace(ticks, _panel=ticks._panel.on(target))

    @property
    def log_prices(self) -> Array:
        """Every log price in one flat float64 array: by window, then asset, then time."""
        return self._packed(self.to(self._panel.backend, "float64")._panel.values)

    @property
    def times(self) -> Array:
        """Every tick's seconds from its window's start, laid out as ``log_prices`` is."""
        return self._packed(self._panel.times)

    def _packed(self, flat: Array) -> Array:
        panel, packed = self._panel, Layout.packed(self._panel.counts)
        with panel.backend.active():
            return panel.backend.stride(flat, panel.layout, packed)[: packed.total]

    def with_log_prices(self, log_prices: Array) -> Ticks:
        """The same times with other prices, laid out as ``log_prices`` is. JAX may trace them.

        Args:
            log_prices: one flat array.

        Examples:
            >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
            >>> doubled = ticks.with_log_prices(2 * ticks.log_prices)
            >>> (cg.mrc(doubled).volatility / cg.mrc(ticks).volatility).round(6)
            array([2., 2., 2.])
        """
        panel = with_values(self._panel, log_prices)
        ticks = replace(self, _panel=panel, _origins=None)
        is_traced = panel.backend.is_traced(panel.values)
        return ticks if is_traced else ticks.to(panel.backend, self.dtype)

    def _narrowed(self) -> Ticks:
        # Float32 holds a log price near 5 to 5e-7, and its move since the open 500 times finer.
        panel, backend = self._panel, self._panel.backend
        terms: list[Term] = [(0, 1), (-panel.counts, -1)]
        with backend.active():
            moves = backend.stencil(panel.values, panel.layout, terms, dtype=backend.xp.float32)
            origins = backend.to_host(panel.end_values()[0]) * (panel.counts > 0)
        return replace(self, _panel=replace(panel, values=moves), _origins=origins)

    def _widened(self) -> Ticks:
        panel, backend = self._panel, self._panel.backend
        with backend.active():
            wide = backend.cast(panel.values, backend.xp.float64)
            levels = wide + backend.repeat(origins_of(self), panel.layout, wide.shape[0])
        return replace(self, _panel=replace(panel, values=levels), _origins=None)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, key: int | str | dt.date | slice) -> Ticks:
        """One window, or a batch for a slice; by position, or by date with both ends held."""
        key = position_of(key, self.labels)
        block = windows_at(key, len(self), "ticks")
        return replace(
            self,
            _panel=self._panel.windows(block),
            labels=self.labels[block],
            _batched=isinstance(key, slice),
            _origins=None if self._origins is None else self._origins[block],
        )

    def select(self, symbols: str | Iterable[str]) -> Ticks:
        """Some assets, in the order given."""
        names = [symbols] if isinstance(symbols, str) else list(symbols)
        positions(self.symbols, names)
        return reindexed(self, check_symbols(names, len(names)))

    def series(self, symbol: str) -> tuple[Floats, Floats]:
        """NumPy seconds from the window's start, and log prices, for one asset in one window."""
        if len(self) > 1:
            raise InputError(f"This batch has {len(self)} windows; use ticks[b].series(symbol).")
        one = self.select([symbol])
        panel, size = one._panel, one._panel.layout.total
        times, values = (panel.backend.to_host(flat)[:size] for flat in (panel.times, panel.values))
        return np.array(times), values + origins_of(one)[0]

    def __repr__(self) -> str:
        when = f"{len(self):,} windows" if self._batched else f"window {self.labels[0]}"
        return (
            f"<Ticks: {self._panel.layout.total:,} ticks of {len(self.symbols):,} assets "
            f"({listing(self.symbols, 4)}), {when}, {self.backend} {self.dtype}>"
        )


def panel_of(ticks: Ticks) -> Panel:
    if not isinstance(ticks, Ticks):
        raise InputError(
            f"Expected Ticks, and got {type(ticks).__name__}. Use cg.read_ticks for files, "
            "cg.Ticks.from_frame for tables, or .ticks of a simulation."
        )
    return ticks._panel


def is_batch(ticks: Ticks) -> bool:
    return ticks._batched


def origins_of(ticks: Ticks) -> Floats:
    """What to add to each series' stored values to get its log prices."""
    return np.zeros(ticks._panel.shape) if ticks._origins is None else ticks._origins


def reindexed(ticks: Ticks, symbols: tuple[str, ...]) -> Ticks:
    """The ticks under exactly these symbols; new ones are empty."""
    if symbols == ticks.symbols:
        return ticks
    place = {symbol: index for index, symbol in enumerate(ticks.symbols)}
    assets = np.array([place.get(symbol, -1) for symbol in symbols])
    origins = None if ticks._origins is None else ticks._origins[:, assets]
    panel = ticks._panel.pick(assets, assets >= 0)
    return replace(ticks, _panel=panel, symbols=symbols, _origins=origins)


def dtype_name(dtype: Any) -> str:
    try:
        name = str(np.dtype(dtype).name)
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise InputError(f"dtype={dtype!r} is not offered; use 'float64' or 'float32'.")
    return name


def position_of(key: Any, labels: Sequence[Label]) -> Any:
    """A date, or a slice of dates, as positions. ``"2024-03"`` is a month; other keys stay."""
    ends = (key.start, key.stop) if isinstance(key, slice) else (key, key)
    dated = [isinstance(end, str | dt.date | np.datetime64) for end in ends]
    if not any(dated) or not all(d or end is None for d, end in zip(dated, ends, strict=True)):
        return key
    try:
        low, high = (np.datetime64("NaT" if end is None else str(end)[:10]) for end in ends)
    except ValueError:
        return key
    if not isinstance(labels[0], dt.date):
        raise InputError(f"These windows have numbers, and no dates to look {key!r} up in.")
    days = np.array(labels, "datetime64[D]")
    coarse = days.astype(high.dtype if dated[1] else "M8[D]")
    found = np.flatnonzero(~(days < low) & ~(coarse > high))
    if not found.size or found[-1] - found[0] >= found.size:
        raise InputError(
            f"There is no window, or no one run of them, for {key!r}; they go from {labels[0]} to "
            f"{labels[-1]}."
        )
    if isinstance(key, slice) or low.dtype != days.dtype:
        return slice(int(found[0]), int(found[-1]) + 1, getattr(key, "step", None))
    return int(found[-1])


def windows_at(key: int | slice, count: int, owner: str) -> slice:
    if not isinstance(key, slice):
        if isinstance(key, bool) or not hasattr(key, "__index__"):
            raise InputError(f"{owner}[{key!r}] needs a window's position; assets need .select().")
        if not -count <= operator.index(key) < count:
            raise IndexError(f"There is no window {key} among {count}.")
        return slice(key % count, key % count + 1)
    if not all(end is None or hasattr(end, "__index__") for end in (key.start, key.stop, key.step)):
        raise InputError(f"{owner}[a:b] needs two positions, or two dates.")
    if not range(count)[key]:
        raise InputError(f"That slice takes none of the {count} window(s).")
    return key
