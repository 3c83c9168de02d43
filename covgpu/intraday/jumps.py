"""``find_jumps``: each asset's jumps, the ticks without them, and their co-variation."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from covgpu.errors import GapWarning, InputError, warn
from covgpu.estimators.shortfalls import named
from covgpu.intraday.screen import LEAST_TICKS, screen
from covgpu.intraday.verdict import Cuts, Found, judge
from covgpu.results.estimate import Estimate, make_estimate
from covgpu.support import arguments, frames
from covgpu.ticks import Ticks, is_batch, panel_of
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Floats, Ints, Layout, map_arrays, stage

if TYPE_CHECKING:
    import polars as pl

LEVEL = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Jumps:
    """What ``find_jumps`` found in ``ticks``, at its ``level``.

    Attributes:
        counts: the jumps of each asset.
        removed: the ticks, with each jump taken out of all later prices.
        variation: an ``Estimate`` of the sum of the jumps' outer products.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.find_jumps(ticks).removed.symbols
        ('A1', 'A2', 'A3')
    """

    ticks: Ticks
    level: float
    _found: Found
    _cuts: Cuts

    @property
    def counts(self) -> Ints:
        """Jumps of each asset: ``(d,)``, or ``(B, d)`` for a batch."""
        shape = self.ticks.counts.shape
        return np.bincount(self._found.series, minlength=np.prod(shape)).reshape(shape)

    def to_polars(self) -> pl.DataFrame:
        """A row for each asset's jump: label, symbol, time and size.

        The time is that of the tick after it, in seconds of the window; the size is a log return.
        """
        import polars as pl

        found = self._found
        window, asset = np.divmod(found.series, len(self.ticks.symbols))
        table = {
            "label": pl.Series(self.ticks.labels).gather(window),
            "symbol": pl.Series(self.ticks.symbols).gather(asset),
            "time": found.time,
            "size": found.size,
        }
        return pl.DataFrame(table)[np.lexsort((found.time, window))]

    @functools.cached_property
    def removed(self) -> Ticks:
        """The same ticks, with each jump taken out of all the prices after it."""
        panel, cuts = panel_of(self.ticks), self._cuts
        if not cuts.series.size:
            return self.ticks
        backend, starts = panel.backend, panel.layout.starts.ravel()
        # Each series is a stretch with no shift, and then one for each cut.
        at = np.searchsorted(cuts.series, np.arange(starts.size))
        edges = np.insert(starts[cuts.series] + cuts.tick, at, starts)
        running = np.concatenate([[0], np.cumsum(cuts.size)])
        shifts = np.insert(running[1:] - running[at][cuts.series], at, 0)
        spare = (0, backend.padded_axis(edges.size) - edges.size)
        edges, shifts = (np.pad(table, spare, "edge")[None] for table in (edges, shifts))
        values = _shifted(panel, Layout(edges, 0 * edges), shifts)
        return replace(self.ticks, _panel=replace(panel, values=values))

    @functools.cached_property
    def variation(self) -> Estimate:
        """The sum of the outer products of the jumps, which is positive semi-definite.

        Jumps of several assets are one event if their gaps between ticks share a moment.
        """
        from scipy.sparse import csr_array

        ticks, found, panel = self.ticks, self._found, panel_of(self.ticks)
        backend, (batch, width) = panel.backend, panel.shape
        backend.require_result(16 * batch * width**2, f"A result of {batch:,} matrices")
        window, asset = np.divmod(found.series, width)
        ends, events = np.searchsorted(window, np.arange(batch + 1)), np.zeros_like(window)
        for number in np.flatnonzero(np.diff(ends)):
            run = slice(ends[number], ends[number + 1])
            events[run] = run.start + _moments(found.since[run], found.until[run])
        by_series = csr_array((found.size, (found.series, events)), (batch * width, events.size))
        by_asset = csr_array((found.size, (events, asset)), (events.size, width))
        cov = (by_series @ by_asset).toarray().reshape(batch, width, width)
        tested = panel.counts >= LEAST_TICKS
        cov[~(tested[:, :, None] & tested[:, None, :])] = np.nan
        return make_estimate(
            backend,
            backend.asarray(cov, panel.dtype),
            symbols=ticks.symbols,
            labels=ticks.labels,
            batched=is_batch(ticks),
            method="jumps",
            params={"level": self.level},
        )

    def to_pandas(self) -> Any:
        """The table of ``to_polars``, indexed by label."""
        return frames.as_pandas(self.to_polars(), "label")

    def _repr_html_(self) -> str:
        return frames.head_as_html(repr(self).strip("<>"), self.to_polars(), frames.SHOWN)

    def __repr__(self) -> str:
        return (
            f"<Jumps: {self._found.series.size:,} in {len(self.ticks.symbols):,} assets and "
            f"{len(self.ticks):,} window(s), at level {self.level:g}>"
        )


def find_jumps(ticks: Ticks, *, level: float = LEVEL) -> Jumps:
    """Test each asset's pre-averaged returns against their local scale (Lee and Mykland 2012).

    The step at a tick is the mean of the k prices after it, less that of the k up to it. Moves that
    are undone within a few ticks, and those across a halt or a break, are not jumps.

    Args:
        ticks: one window, or a batch, on any backend.
        level: a bound on the chance of a false jump, for one asset in one window.

    Examples:
        >>> model = cg.sim.WithJumps(cg.sim.Brownian([[1.0]]), own=2, common=0)
        >>> cg.find_jumps(cg.simulate(cg.sim.Design(model, cg.sim.Poisson(5))).ticks).counts
        array([[2]])
    """
    if not 0 < (level := arguments.number("level", level)) <= 0.5:
        raise InputError(
            f"level={level:g} is the chance of a false jump, above 0 and up to 0.5; try 0.01."
        )
    return _find(ticks, level, 0)


def without_jumps(ticks: Ticks, jumps: str) -> Ticks:
    """The ticks that an estimator is to see. It warns of assets with no return by itself."""
    if arguments.choice("jumps", jumps, ("keep", "remove")) == "keep":
        return ticks
    return _find(ticks, LEVEL, 2).removed


def _find(ticks: Ticks, level: float, warn_from: int) -> Jumps:
    panel = panel_of(ticks)
    tested, breaks = panel.counts >= LEAST_TICKS, _breaks(ticks)
    if (short := ~tested & (panel.counts >= warn_from)).any():
        warn(
            f"Too few ticks to look for jumps in {named(ticks, short)}: it takes {LEAST_TICKS}. "
            "Any that they have stay in.",
            GapWarning,
        )

    def work(part: Panel, block: slice) -> tuple[Found, Cuts]:
        windows = np.arange(block.start, block.stop) // panel.shape[1]
        found, cuts = judge(part, screen(part, level), breaks[windows], level)
        found = found._replace(series=found.series + block.start)
        return found, cuts._replace(series=cuts.series + block.start)

    with panel.backend.active():
        parts = panel.only(tested).by_series(work, 10)
    found, cuts = map_arrays(lambda *columns: np.concatenate(columns), *parts)
    return Jumps(ticks, level, found, cuts)


@stage
def _shifted(panel: Panel, stretches: Layout, shifts: Floats) -> Array:
    shift = panel.backend.repeat(shifts, stretches, panel.values.shape[0])
    return panel.values - panel.backend.cast(shift, panel.dtype)


def _breaks(ticks: Ticks) -> Floats:
    """A row for each window: the times at which its session reopens, and then NaN."""
    known = [ticks._hours.get(label) for label in ticks.labels]
    table = np.full((len(ticks), max((h.starts.size for h in known if h), default=1)), np.nan)
    for row, hours in zip(table, known, strict=True):
        if hours:
            row[1 : hours.starts.size] = hours.starts[1:]
    return table


def _moments(since: Floats, until: Floats) -> Ints:
    """A number for the moment, within each interval, that the most intervals share.

    Joining all that overlap would let one illiquid asset's long gap merge separate events.
    """
    ends, size = np.sort(until), until.size
    depth = np.searchsorted(np.sort(since), ends) - np.searchsorted(ends, ends)
    ranked = np.append(depth * size + np.arange(size)[::-1], 0)
    within = np.searchsorted(ends, np.stack([since, until], axis=1).ravel(), side="right")
    return np.asarray(size - 1 - np.maximum.reduceat(ranked, within)[::2] % size)
