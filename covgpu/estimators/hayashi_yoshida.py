"""The Hayashi–Yoshida estimator: products of returns whose intervals overlap."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import ArrayLike

from covgpu.estimators.base import Cells, Plan, column, tuned
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import enough_ticks
from covgpu.support import arguments
from covgpu.support.arguments import MAX_LAGS, Tunable
from covgpu.ticks import Ticks, panel_of, sampling
from covgpu.ticks.panel import Panel
from covgpu.tune import thinning
from covgpu_backends import Array, Floats, Ints, Mask


def overlap_sum(panel: Panel, running: Array, reach: ArrayLike, cells: Cells) -> Array:
    """The sum of products of values whose intervals overlap; touching is not overlapping.

    The interval that closes at tick m opened ``reach`` ticks earlier, and ``running`` is the
    running sum of the values in order of closing. Each pair is counted by whichever closes first,
    and half by each if they close together.
    """
    backend, reach = panel.backend, np.asarray(reach)
    stencil = functools.partial(backend.stencil, running, panel.layout, dtype=panel.dtype)
    closing = stencil([(0, 1), (-1, -1)])
    open_at = stencil([(reach - 1, 1), (-1, -0.5), (0, -0.5)])
    open_after = stencil([(reach, 1), (0, -1)])
    flats = panel.times, closing, open_at, open_after, panel.layout
    return cells.plus_transpose(lambda c: backend.step_gram(*flats, *c.assets(panel.shape[1])))


def run_end(panel: Panel, leads: int, cells: Cells) -> Array:
    """Each return of i times j's price ``leads`` ticks after its overlapping run of returns."""
    stencil, first = _wide_stencil(panel), (-panel.counts, -1)
    closing = stencil([(0, 1), (-1, -1)])
    at, after = stencil([(leads, 1), first], start=1), stencil([(leads + 1, 1), first])
    return panel.backend.step_gram(
        panel.times, closing, at, after, panel.layout, *cells.assets(panel.shape[1])
    )


def run_start(panel: Panel, lags: int, cells: Cells) -> Array:
    """Each return of i times j's price ``lags`` ticks before its overlapping run of returns.

    Once j has stopped, this is its last price, so that returns with no overlap cancel.
    """
    stencil, first, last = _wide_stencil(panel), (-panel.counts, -1), panel.counts - 1
    level = stencil([(-lags, 1), first], stop=last) + stencil([(0, 1), first], start=last)
    opening = stencil([(1, 1), (0, -1)])
    return panel.backend.step_gram(
        panel.times, opening, level, level, panel.layout, *cells.assets(panel.shape[1])
    )


def _wide_stencil(panel: Panel) -> functools.partial[Array]:
    # The two ends of a run nearly cancel, which float32 cannot bear.
    backend = panel.backend
    return functools.partial(backend.stencil, panel.values, panel.layout, dtype=backend.xp.float64)


def typical_count(counts: Ints, usable: Mask) -> Floats:
    """``(B,)``: the harmonic mean of the usable counts, or 1."""
    return np.asarray(
        np.maximum(usable.sum(1), 1)
        / np.maximum((usable / np.maximum(counts, 1)).sum(1), ~usable.any(1))
    )


@estimator
def hayashi_yoshida(
    ticks: Ticks, *, every: Tunable = 1, subsample: bool = False, leads: int = 0, lags: int = 0
) -> Plan:
    """The sum of products of tick returns that overlap in time (Griffin and Oomen 11, 14, 15).

    ``every=k`` uses each k-th tick, and ``subsample`` averages over the k offsets. With ``leads``
    or ``lags``, ``ordered[i, j]`` widens each overlapping run of j's returns by that many later
    or earlier ones. It has no Epps effect, but noise inflates its variances, and it need not be
    positive semi-definite.

    Args:
        ticks: one window, or a batch, on any backend.
        every: use each k-th tick: a count, one a window, or ``"auto"``.
        subsample: average over the k offsets.
        leads: how many later returns of the column's asset each return is paired with.
        lags: likewise earlier ones.

    Returns:
        An ``Estimate``.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.hayashi_yoshida(ticks, every=20).corr[0].round(2)
        array([1.  , 0.24, 0.42])
    """
    panel = panel_of(ticks)
    leads, lags = (
        arguments.count("leads", leads, 0, MAX_LAGS),
        arguments.count("lags", lags, 0, MAX_LAGS),
    )
    subsample = arguments.flag("subsample", subsample)
    strides, shown = tuned(
        "every", every, panel, lambda: thinning.automatic(panel), arguments.count, 1
    )
    usable = enough_ticks(ticks)

    def once(part: Panel, cells: Cells) -> Array:
        if leads or lags:
            return run_end(part, leads, cells) - run_start(part, lags, cells)
        return overlap_sum(part, part.values, 1, cells)

    def compute(part: Panel, block: slice, cells: Cells) -> Array:
        if not subsample:
            return once(sampling.thin(part, strides[block]), cells)
        # Every offset from the longest series' end on leaves just the first and last ticks.
        k, total = strides[block], 0
        last = min(int(k.max()) - 1, int(part.counts.max()))
        for offset in range(last + 1):
            share = (np.maximum(k - offset, 0) if offset == last else offset < k) / k
            matrix = part.backend.cast(once(sampling.thin(part, k, offset), cells), part.dtype)
            total = total + column(part, share) * matrix
            part.backend.end_stage()
        return total

    return Plan(
        {"every": shown, "subsample": subsample, "leads": leads, "lags": lags},
        usable,
        compute,
        panel.tick_bytes(4),
        observations=typical_count(panel.counts, usable) / (3 * strides * (1 + leads + lags)),
        symmetric=not (leads or lags),
    )
