"""The numbers inside a ``Ticks``, which is all that estimators see."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from covgpu_backends import Array, Backend, Floats, Ints, Layout, Mask, record, settings, stage

_LONGEST_RUN = 64 << 20
"""Tuned: the most bytes to which a run of windows is lengthened."""


@record
@dataclass(frozen=True, eq=False)
class Panel:
    """Windows times assets of ragged series, stored flat and in order."""

    backend: Backend
    times: Array
    """Float64 seconds from the window's start, strictly increasing within a series."""
    values: Array
    """Log prices; in float32, less the series' first."""
    layout: Layout
    lengths: Floats
    """Each window's length in seconds."""

    @property
    def counts(self) -> Ints:
        return self.layout.counts

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def durations(self) -> Array:
        """``lengths``, safe to divide by."""
        return self.layout.xp.where(self.lengths > 0, self.lengths, 1.0)

    @property
    def steps(self) -> Layout:
        """The layout of ``returns``: one slot fewer a series."""
        return self.layout.resized(self.layout.xp.maximum(self.counts - 1, 0))

    def returns(self, dtype: Any = None) -> Array:
        """Slot m holds the return from tick m to tick m + 1."""
        return self.backend.stencil(self.values, self.layout, [(1, 1), (0, -1)], dtype=dtype)

    def on(self, target: Backend) -> Panel:
        used = int((self.layout.starts + self.counts).max())
        spare = target.padded(used) - used
        hosted = (self.backend.to_host(flat)[:used] for flat in (self.times, self.values))
        times, values = (target.asarray(np.pad(flat, (0, spare))) for flat in hosted)
        return replace(self, backend=target, times=times, values=values)

    def only(self, usable: Mask) -> Panel:
        """The same arrays, with the other series counted as empty."""
        return replace(self, layout=self.layout.resized(self.counts * usable))

    def gather(
        self,
        view: Layout,
        counts: ArrayLike | None = None,
        first: ArrayLike = 0,
        step: ArrayLike = 1,
    ) -> Panel:
        """A packed copy of any view of the series: ``counts`` ticks of each, ``step`` apart."""
        packed = Layout.packed(view.counts if counts is None else counts)
        with self.backend.active():
            times = self.backend.stride(self.times, view, packed, first, step)
            values = self.backend.stride(self.values, view, packed, first, step)
        return replace(self, times=times, values=values, layout=packed)

    def pick(self, assets: Ints, present: Mask | bool = True) -> Panel:
        """A copy with the ``(B, m)`` or ``(m,)`` assets, of which those not present are empty."""
        view = self.layout[np.arange(self.shape[0])[:, None], assets]
        return self.gather(view.resized(view.counts * present))

    def windows(self, block: slice | Ints) -> Panel:
        view, lengths = self.layout[block], self.lengths[block]
        if not isinstance(block, slice) or block.step not in (None, 1):
            return replace(self.gather(view), lengths=lengths)
        if view.shape == self.shape:
            return self
        low, high = int(view.starts[0, 0]), int((view.starts + view.counts).max())
        if self.backend.compiles:
            return replace(self.gather(view), lengths=lengths)
        layout = Layout(view.starts - low, view.counts)
        return Panel(self.backend, self.times[low:high], self.values[low:high], layout, lengths)

    def blockwise(self, work: Callable[[Panel, slice], Any], size: float, what: str) -> list[Any]:
        """``work`` on runs of windows that fit the working memory, at ``size`` bytes a window."""
        return list(self.in_blocks(work, size, what))

    def in_blocks(
        self, work: Callable[[Panel, slice], Any], size: float, what: str, longer: int = 1
    ) -> Iterator[Any]:
        """The same, as they finish. Runs may be so many times ``longer``, if all cores get one."""
        backend, batch = self.backend, self.backend.batch_bytes
        share = int(size * self.shape[0] / backend.concurrency())
        target = batch if longer == 1 else max(batch, min(longer * batch, share, _LONGEST_RUN))
        blocks = backend.blocks(self.shape[0], size, what, target)
        return backend.map_within(lambda block: work(self.windows(block), block), blocks, size)

    def by_series(self, work: Callable[[Panel, slice], Any], arrays: int) -> list[Any]:
        """``work`` on runs of series, each as a window of its own, that stay in a CPU's cache.

        ``arrays`` is how many float64 arrays over a run's ticks the work holds.
        """
        backend, lengths = self.backend, np.repeat(self.lengths, self.shape[1])
        layout = Layout(*(table[:, None] for table in self.layout.flat()))
        single = replace(self, layout=layout, lengths=lengths)
        # Each run has its own number of series, which a compiler must compile for.
        budget = backend.block_bytes if backend.compiles else backend.batch_bytes
        budget = min(budget, settings.memory_limit() or budget)
        run = np.cumsum(layout.counts) // max(budget // (8 * arrays * backend.overhead), 1)
        edges = np.flatnonzero(np.diff(run, prepend=-1, append=-1)).tolist()
        blocks = [slice(*ends) for ends in itertools.pairwise(edges)]
        return list(backend.map_within(lambda run: work(single.windows(run), run), blocks, 0))

    def tick_bytes(self, arrays: int) -> int:
        """The size of so many float64 arrays over the busiest window."""
        return 8 * arrays * self.backend.overhead * int(self.counts.sum(axis=1).max())

    def sizes(self, more: int = 0) -> Array:
        """``(B, d)`` float64 on the device: ``counts`` with so many more, and at least zero."""
        backend, xp = self.backend, self.backend.xp
        return xp.maximum(backend.cast(backend.table(self.counts) + more, xp.float64), 0.0)

    def end_slots(self) -> tuple[Array, Array]:
        """``(B, d)`` first and last slots, meaningless for an empty series."""
        first = self.backend.table(self.layout.starts)
        return first, first + self.backend.table(self.counts) - 1

    @stage
    def end_values(self) -> tuple[Array, Array]:
        first, last = self.end_slots()
        return self.backend.take(self.values, first), self.backend.take(self.values, last)
