"""The Hayashi–Yoshida estimator: products of returns whose intervals overlap."""

from __future__ import annotations

import functools

import numpy as np

from covgpu.estimators.base import Cells, Computed, Plan, column, tuned
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import enough_ticks
from covgpu.support import arguments
from covgpu.support.arguments import MAX_LAGS, Tunable
from covgpu.ticks import Ticks, panel_of, sampling
from covgpu.ticks.panel import Panel
from covgpu.tune import thinning
from covgpu_backends import Array, Floats, Ints, Mask, stage
from covgpu_backends.portable import Steps


def overlap_steps(panel: Panel, running: Array, reach: Ints | int) -> Steps:
    """Half the sum of products of values whose intervals overlap; touching is not overlapping.

    The interval that closes at tick m opened ``reach`` ticks earlier, and ``running`` is the
    running sum of the values in order of closing. Each pair is counted by whichever closes first,
    and half by each if they close together. Adding the transpose gives the whole sum.
    """
    stencil = functools.partial(panel.backend.stencil, running, panel.layout, dtype=panel.dtype)
    closing = stencil([(0, 1), (-1, -1)])
    open_at = stencil([(reach - 1, 1), (-1, -0.5), (0, -0.5)])
    return Steps(closing, open_at, stencil([(reach, 1), (0, -1)]))


def step_sum(panel: Panel, steps: Steps, cells: Cells) -> Array:
    rows, columns = cells.assets(panel.shape[1])
    return panel.backend.step_gram(panel.times, steps, panel.layout, rows, columns)


@stage
def _return_steps(panel: Panel) -> Steps:
    return overlap_steps(panel, panel.values, 1)


@stage
def run_end(panel: Panel, leads: int) -> Steps:
    """Each return of i times j's price ``leads`` ticks after its overlapping run of returns."""
    stencil, first = _wide_stencil(panel), (-panel.counts, -1)
    closing = stencil([(0, 1), (-1, -1)])
    at, after = stencil([(leads, 1), first], start=1), stencil([(leads + 1, 1), first])
    return Steps(closing, at, after)


@stage
def run_start(panel: Panel, lags: int) -> Steps:
    """Each return of i times j's price ``lags`` ticks before its overlapping run of returns.

    Once j has stopped, this is its last price, so that returns with no overlap cancel.
    """
    stencil, first, last = _wide_stencil(panel), (-panel.counts, -1), panel.counts - 1
    level = stencil([(-lags, 1), first], stop=last) + stencil([(0, 1), first], start=last)
    return Steps(stencil([(1, 1), (0, -1)]), level, level)


def _wide_stencil(panel: Panel) -> functools.partial[Array]:
    # The two ends of a run nearly cancel, which float32 cannot bear.
    backend = panel.backend
    return functools.partial(backend.stencil, panel.values, panel.layout, dtype=backend.xp.float64)


def typical_count(counts: Ints, usable: Mask) -> Floats:
    """``(B,)``: the harmonic mean of the usable counts, or 1."""
    inverses = np.maximum((usable / np.maximum(counts, 1)).sum(1), ~usable.any(1))
    return np.asarray(np.maximum(usable.sum(1), 1) / inverses)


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

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.hayashi_yoshida(ticks, every=20).corr[0].round(2)
        array([1.  , 0.24, 0.42])
    """
    panel = panel_of(ticks)
    leads = arguments.count("leads", leads, 0, MAX_LAGS)
    lags = arguments.count("lags", lags, 0, MAX_LAGS)
    subsample = arguments.flag("subsample", subsample)
    rule = functools.partial(thinning.automatic, panel)
    strides, shown = tuned("every", every, panel, rule, arguments.count, 1)
    usable = enough_ticks(ticks)

    return Plan(
        {"every": shown, "subsample": subsample, "leads": leads, "lags": lags},
        usable,
        functools.partial(_compute, subsample=subsample, leads=leads, lags=lags),
        panel.tick_bytes(4),
        observations=typical_count(panel.counts, usable) / (3 * strides * (1 + leads + lags)),
        tables=(strides,),
        symmetric=not (leads or lags),
    )


def _compute(
    panel: Panel, cells: Cells, every: Ints, *, subsample: bool, leads: int, lags: int
) -> Computed:
    def from_offset(offset: int) -> Array:
        kept = sampling.thin(panel, every, offset)
        if leads or lags:
            late = step_sum(kept, run_end(kept, leads), cells)
            return late - step_sum(kept, run_start(kept, lags), cells)
        return cells.plus_transpose(functools.partial(step_sum, kept, _return_steps(kept)))

    if not subsample:
        return Computed(from_offset(0))
    # Every offset from the longest series' end on leaves just the first and last ticks.
    last, total = min(int(every.max()) - 1, int(panel.counts.max())), 0
    for offset in range(last + 1):
        share = (np.maximum(every - offset, 0) if offset == last else offset < every) / every
        total = total + column(panel, share) * panel.backend.cast(from_offset(offset), panel.dtype)
    return Computed(total)
