"""The interface that estimators are written against, with its portable implementation."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from covgpu_backends.layout import Array, Floats, Ints, Layout
from covgpu_backends.portable import forms, philox
from covgpu_backends.portable.device import Device
from covgpu_backends.stages import map_arrays, stage

Term: TypeAlias = tuple[ArrayLike, ArrayLike]
"""A shift and a weight, each a scalar or one value a series."""
Form: TypeAlias = Callable[..., Any]


class Steps(NamedTuple):
    """Flat arrays for ``step_gram``: each tick's weight, and the levels at it and after it."""

    weights: Array
    at: Array
    after: Array


class Backend(Device):
    """Primitives on ragged data. Subclasses replace any of them with a tuned form.

    Times are float64 and strictly increasing within a series. Arguments that hold one value a
    series are host arrays that broadcast to the layout's ``(B, d)``.
    """

    def run(self, form: Form, *arrays: Any, **static: Any) -> Array:
        """Call a stage that takes the backend, with its NumPy arguments moved to the device."""
        moved = map_arrays(lambda a: self.table(a) if isinstance(a, np.ndarray) else a, arrays)
        return form(self, *moved, **static)

    def run_on_tables(self, form: Form, size: float, *arrays: Any, **static: Any) -> Any:
        """``run``, for a stage that sees no ticks, and whose largest arrays have ``size`` entries.

        A card leaves it to the host if that would be done before its launches were.
        """
        return self.run(form, *arrays, **static)

    def depth(self, layout: Layout) -> int:
        """Halvings enough to search the longest series."""
        return int(layout.counts.max(initial=0)).bit_length()

    @stage
    def search(self, times: Array, layout: Layout, queries: Array) -> Array:
        """``(B, d, G)``: how many times of each series are at or before its window's queries.

        ``queries`` is ``(B, G)``, in increasing order.
        """
        view, queries = layout[:, :, None], queries[:, None, :]
        depth = self.depth(layout)
        return self.run(forms.bisect, times, view.starts, view.counts, queries, depth=depth)

    @stage
    def sample(self, times: Array, values: Array, layout: Layout, queries: Array) -> Array:
        """``(B, d, G)``: the last value at or before each query, else the first; 0 if none."""
        xp, view = self.xp, layout[:, :, None]
        passed = xp.maximum(self.search(times, layout, queries), 1)
        found = self.take(values, self.table(view.starts - 1) + passed)
        return xp.where(self.table(view.counts > 0), found, 0.0)

    def refresh(self, times: Array, layout: Layout) -> tuple[Array, Ints]:
        """The times by which every non-empty series of a window has moved on again.

        Returns a ``(B, G)`` grid, each row padded with its own last time, and the rows' lengths.
        """
        # No window has more of them than its shortest non-empty series has times.
        counts = np.where(layout.counts > 0, layout.counts, layout.counts.max(axis=1)[:, None])
        grid, lengths = self._refresh(times, layout, self.padded_axis(int(counts.min(1).max())))
        count = self.padded_axis(int(lengths.max()))
        return self.run(forms.first_columns, grid, count=count), lengths

    def _refresh(self, times: Array, layout: Layout, capacity: int) -> tuple[Array, Ints]:
        xp = self.xp
        starts, counts = self.table(layout.starts), self.table(layout.counts)
        last = self.zeros(layout.shape[0], xp.float64)
        now, lengths, columns = last - math.inf, np.zeros(layout.shape[0], np.int64), []
        for _ in range(capacity):
            now = forms.refresh_step(self, times, starts, counts, now, self.depth(layout))
            last = xp.where(now < math.inf, now, last)
            columns.append(last)
            if not (going := self.to_host(now < math.inf)).any():
                break
            lengths += going
        return xp.stack(columns, axis=1), lengths

    def stencil(
        self,
        x: Array,
        layout: Layout,
        terms: Sequence[Term],
        *,
        start: ArrayLike = 0,
        stop: ArrayLike | None = None,
        dtype: Any = None,
    ) -> Array:
        """``out[m] = Σ weight * x[m + shift]`` for ``start <= m < stop``, and zero elsewhere.

        Indices past an end of the series are clamped to it. The sum is formed in float64,
        or on a GPU in float32 if both ``x`` and the result are.
        """
        tables, stop = layout.xp, layout.counts if stop is None else stop
        shifts = tables.stack([layout.each(shift) for shift, _ in terms])
        weights = tables.stack([layout.each(weight, np.float64) for _, weight in terms])
        live = tables.stack([layout.each(start), layout.each(stop)])
        live = tables.minimum(tables.maximum(live, 0), layout.counts.reshape(-1))
        return self._stencil(x, layout, shifts, weights, live, x.dtype if dtype is None else dtype)

    def _stencil(
        self, x: Array, layout: Layout, shifts: Ints, weights: Floats, live: Ints, dtype: Any
    ) -> Array:
        return self.cast(self.run(forms.stencil, x, layout.flat(), shifts, weights, live), dtype)

    def interpolate(
        self, x: Array, layout: Layout, table: Array, rows: ArrayLike, scale: ArrayLike
    ) -> Array:
        """Each series' row of a float64 ``(R, K)`` table, read linearly at ``scale * x``.

        Positions are clamped to the row, from 0 to K - 1. Unused slots are zero.
        """
        tables = layout.each(rows), layout.each(scale, np.float64)
        return self.run(forms.interpolate, x, *layout.flat(), table, *tables)

    def scan(
        self,
        x: Array,
        layout: Layout,
        *,
        decay: ArrayLike = 1.0,
        decays: Array | None = None,
        centre: bool = False,
    ) -> Array:
        """The float64 recurrence ``out[m] = decay * out[m - 1] + x[m]``: by default, running sums.

        ``decay`` is one value a series; ``decays`` replaces it with one a slot. ``centre``
        subtracts each series' first value from all of its values. Unused slots are zero.
        """
        gain = layout.each(decay, np.float64) if decays is None else decays
        return self._scan(x, layout, gain, decays is None, centre)

    def _scan(self, x: Array, layout: Layout, gain: Array, each: bool, centre: bool) -> Array:
        static = {"each": each, "centre": centre, "depth": self.depth(layout)}
        return self.run(forms.scan, x, layout.flat(), gain, **static)

    def accumulate(self, x: Array, decay: Any) -> Array:
        """``scan`` along the last axis of ``(B, d, n)``; a ``decay`` may have that shape too."""
        xp, layout = self.xp, Layout.dense(x.shape)
        each = getattr(decay, "shape", ()) == x.shape
        gain = {"decays": xp.reshape(decay, (-1,))} if each else {"decay": decay}
        return xp.reshape(self.scan(xp.reshape(x, (-1,)), layout, **gain), x.shape)

    def repeat(self, values: ArrayLike | Array, layout: Layout, size: int) -> Array:
        """A flat array of ``size`` slots, each holding its series' entry of ``(B, d)`` values."""
        return self.run(forms.repeat, values, layout.starts.flatten(), size=size)

    def totals(self, x: Array, layout: Layout) -> Array:
        """``(B, d)``: each series' sum, in float64."""
        ends = self.take(self.scan(x, layout), self.table(layout.starts + layout.counts - 1))
        return self.xp.where(self.table(layout.counts > 0), ends, 0.0)

    def dot(self, x: Array, y: Array, layout: Layout, lag: int = 0) -> Array:
        """``(B, d)``: ``Σ x[m] * y[m + lag]`` within each series, in float64; ``lag >= 0``."""
        product = self.run(forms.lagged_product, x, y, *layout.flat(), np.asarray(lag))
        return self.totals(product, layout)

    def stride(
        self, x: Array, layout: Layout, packed: Layout, first: ArrayLike = 0, step: ArrayLike = 1
    ) -> Array:
        """A new flat array in the layout ``packed``: ``out[m] = x[first + m * step]``, clamped."""
        tables = layout.each(first), layout.each(step), packed.starts.flatten()
        return self.run(forms.stride, x, layout.flat(), *tables, size=self.padded(packed.total))

    def compress(self, keep: Array, layout: Layout) -> tuple[Array, Layout]:
        """The slots where the boolean ``keep`` holds, and their packed layout.

        ``keep`` must be false in unused slots.
        """
        edges = np.stack([layout.starts, layout.starts + layout.counts])
        rank, at_edges = self.run(forms.ranks, keep, edges)
        before, through = self.to_host(at_edges)
        packed = Layout.packed(through - before)
        return self.run(forms.ranked_slots, rank, size=self.padded(packed.total)), packed

    def nufft(
        self, x: Array, weights: Array, layout: Layout, frequencies: Ints, *, rough: bool = False
    ) -> Array:
        """``(B, d, F, 2)``: the real and imaginary parts of ``Σ weight * exp(-2πi s x)``.

        ``x`` is float64 in [0, 1], in any order; ``s`` runs from 0. Each series gets at least its
        own number of ``frequencies``; entries past that are finite, and no more is promised.
        Tuned forms are accurate to about 1e-11, or 1e-7 if ``rough``. The most frequencies set the
        result's shape, so within a stage they come from ``frequencies``, below.
        """
        xp, wide = self.xp, self.cast(weights, self.xp.float64)
        # The sums run on through all series, so a bad point is kept out, and spoils its own alone.
        finite = xp.isfinite(wide) & xp.isfinite(x)
        spoilt = self.totals(self.cast(~finite, xp.float64), layout)[..., None, None] > 0
        wide, x = xp.where(finite, wide, 0.0), xp.where(finite, x, 0.0)
        first, stop = self.table(layout.starts), self.table(layout.starts + layout.counts)
        edges = xp.reshape(xp.stack([first, stop]), (-1,))
        parts, size = [], 64 * x.shape[0]
        for block in self.blocks(int(frequencies.max()), size, "One Fourier coefficient"):
            angle = x[:, None] * self.table(-2 * np.pi * np.arange(block.start, block.stop))
            terms = wide[:, None, None] * xp.stack([xp.cos(angle), xp.sin(angle)], axis=-1)
            sums = xp.take(xp.cumulative_sum(terms, axis=0, include_initial=True), edges, axis=0)
            sums = xp.reshape(sums, (2, *layout.shape, -1, 2))
            parts.append(sums[1, ...] - sums[0, ...])
        return self.cast(xp.where(spoilt, math.nan, xp.concat(parts, axis=2)), weights.dtype)

    def frequencies(self, needed: Ints, length: int) -> Ints:
        """For ``nufft`` within a stage; ``length`` is the static ``padded_axis(needed.max())``."""
        return np.asarray(length) if self.compiles else needed

    def step_gram(
        self, times: Array, steps: Steps, layout: Layout, rows: Ints, columns: Ints
    ) -> Array:
        """``(B, rows, columns)``: ``Σ_m weights_i[m] * f_j(times_i[m])`` within each window.

        ``f_j`` is series j's step function: zero before its first time, ``at[m]`` exactly at its
        m-th, and ``after[m]`` from there to the next. Every sum over overlapping intervals is one
        or two of these. ``rows`` and ``columns`` are each a list of distinct series.
        """
        weights, at, _ = steps
        width, depth, sums = layout.shape[1], self.depth(layout), []
        if rows.size == columns.size == width:
            # Each pass pairs every series with another; the first, with itself, needs no search.
            others = (np.arange(width) + np.arange(1, width)[:, None]) % width
            sums.append(self.dot(weights, at, layout))
            passes = (columns - rows[:, None]) % width
        else:
            others, passes = columns[:, None] + np.zeros(width, np.int64), np.arange(columns.size)
        for other in others:
            tables = layout.starts.flatten(), layout[:, other].flat()
            terms = self.run(forms.step_terms, times, *steps, *tables, depth=depth)
            sums.append(self.totals(terms, layout))
        cells = self.run(forms.cells, tuple(sums), passes * width + rows[:, None])
        return self.cast(cells, weights.dtype)

    def random(self, seed: int, stream: int, paths: Ints, packed: Layout, *, normal: bool) -> Array:
        """Flat float64 draws, uniform on (0, 1) or standard normal; row b is for ``paths[b]``."""
        tables = random_key(seed, stream), paths, packed.starts.flatten()
        return self.run(philox.draw, *tables, size=self.padded(packed.total), normal=normal)


def random_key(seed: int, stream: int) -> Ints:
    return np.array([seed & philox.WORD, seed >> 32, stream], np.int64)
