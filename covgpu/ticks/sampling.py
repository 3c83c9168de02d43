"""Calendar grids, refresh time and thinning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from covgpu.errors import InputError
from covgpu.support.arguments import MAX_GRID_POINTS
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, Ints, Layout, record, stage
from covgpu_backends.portable import Term

LEAST_TICKS = 20
"""A convention: methods on refresh time leave out assets with fewer."""
_SLACK = 1 + 2.0**-50
"""Derived: four roundings, so that a tick that lies on a grid point is not lost to them."""


@record
@dataclass(frozen=True, eq=False)
class Grid:
    """``(B, G)`` times; row b has ``steps[b] + 1`` of its own and then repeats its last."""

    times: Array
    steps: Ints

    def __getitem__(self, block: slice) -> "Grid":
        return Grid(self.times[block, :], self.steps[block])


@record
@dataclass(frozen=True, eq=False)
class Synchronised:
    """``(B, d, G)`` previous-tick prices on a grid."""

    backend: Backend
    prices: Array
    steps: Ints

    @property
    def layout(self) -> Layout:
        return Layout.dense(self.prices.shape, self.steps[:, None] + 1)

    def filter(
        self, terms: Sequence[Term], start: ArrayLike = 0, stop: ArrayLike | None = None
    ) -> Array:
        """``Σ weight * price[m + shift]``, with prices held flat beyond both ends."""
        xp = self.backend.xp
        flat = xp.reshape(self.prices, (-1,))
        out = self.backend.stencil(flat, self.layout, terms, start=start, stop=stop)
        return xp.reshape(out, self.prices.shape)

    @stage
    def returns(self) -> Array:
        """Slot m holds the return over step m; slots past the last step are zero."""
        return self.filter([(1, 1), (0, -1)])


def grid_steps(lengths: Floats, intervals: Floats, name: str = "interval") -> Ints:
    """Steps in each window, a short last one included."""
    steps = np.ceil(lengths / intervals * (1 - 1e-13))
    if steps.max() > MAX_GRID_POINTS:
        raise InputError(
            f"{name}={intervals.min():g} s makes {steps.max():.3g} grid points in a window, and "
            f"the limit is {MAX_GRID_POINTS:,}. Use a longer one."
        )
    return np.maximum(steps, 1).astype(np.int64)


def calendar(panel: Panel, intervals: Floats, shift: float = 0.0, extra: int = 0) -> Grid:
    """The start, then every interval from ``shift`` of one after it, then the end.

    ``extra`` more steps of no length follow the end.
    """
    offsets = (shift - 1) * intervals if shift else np.zeros_like(intervals)
    steps = grid_steps(panel.lengths - offsets, intervals) + extra
    tables = np.stack([offsets, intervals, panel.lengths, steps - extra])[..., None]
    length = panel.backend.padded_axis(int(steps.max()) + 1)
    return Grid(panel.backend.run(_calendar, tables, length=length), steps)


def _calendar(backend: Backend, tables: Array, *, length: int) -> Array:
    xp, (first, interval, end, steps) = backend.xp, (tables[at, ...] for at in range(4))
    index = backend.cast(backend.arange(length), xp.float64)
    return xp.maximum(xp.where(index < steps, first + index * interval, end), 0.0) * _SLACK


def refresh(panel: Panel) -> Grid:
    """The times by which every asset that has ticks has traded again."""
    backend, counts = panel.backend, panel.counts[:, :1]
    if (panel.layout.starts == panel.layout.starts[:, :1]).all() and (panel.counts == counts).all():
        # One series, if named twice, needs no search: each of its ticks is a refresh time.
        first, length = panel.layout.starts[:, :1], backend.padded_axis(int(counts.max()))
        own = backend.run(_own_times, panel.times, first, counts - 1, length=length)
        return Grid(own, np.maximum(counts[:, 0] - 1, 0))
    times, lengths = panel.backend.refresh(panel.times, panel.layout)
    return Grid(times, np.maximum(lengths - 1, 0))


def _own_times(backend: Backend, times: Array, first: Array, last: Array, *, length: int) -> Array:
    slots = first + backend.xp.minimum(backend.arange(length), last)
    return backend.xp.where(last >= 0, backend.take(times, slots), 0.0)


def synchronise(panel: Panel, grid: Grid) -> Synchronised:
    prices = panel.backend.sample(panel.times, panel.values, panel.layout, grid.times)
    return Synchronised(panel.backend, prices, grid.steps)


@stage
def ticked(backend: Backend, times: Array, layout: Layout, grid: Grid) -> Array:
    """``(B, d, G)``: whether the asset has a tick in step m, which is open on the left."""
    passed = backend.search(times, layout, grid.times)
    return backend.xp.concat([passed[..., 1:], passed[..., -1:]], axis=-1) > passed


def thin(panel: Panel, every: Ints, offset: int = 0) -> Panel:
    """Ticks ``offset``, ``offset + every``, ..., and always the first and the last."""
    if (every == 1).all():
        return panel
    step: Any = every[:, None]
    first = np.where(offset % step > 0, offset % step - step, 0)
    kept = np.minimum(-((first + 1 - panel.counts) // step) + 1, panel.counts)
    return panel.gather(panel.layout, kept, first, step)


def grid_bytes(panel: Panel, steps: Ints, arrays: int) -> int:
    """The size of so many float64 arrays over one window's assets and grid."""
    backend = panel.backend
    size = 8 * arrays * panel.shape[1] * backend.padded_axis(int(steps.max()) + 2)
    # A backend's overhead is generous for a grid, so it shortens runs but refuses no window.
    return max(size, min(size * backend.overhead, backend.batch_bytes))
