"""Sheppard's two cures for stale prices on a calendar grid."""

from __future__ import annotations

import functools

import numpy as np

from covgpu.errors import GapWarning, InputError, warn
from covgpu.estimators.base import Cells, Computed, Findings, Plan
from covgpu.estimators.pairs import pairwise
from covgpu.estimators.realized import tuned_interval
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import enough_ticks, named
from covgpu.support import arguments
from covgpu.support.arguments import Tunable
from covgpu.ticks import Ticks, panel_of, sampling
from covgpu.ticks.panel import Panel
from covgpu.ticks.sampling import Grid
from covgpu_backends import Array, Backend, Floats, Ints, Layout, Mask, stage


@estimator
def censoring_corrected(ticks: Ticks, *, interval: Tunable = "1min", blocks: int = 1) -> Plan:
    """Realized covariance, scaled up for stale prices (Sheppard 30, 37, 38).

    With π the share of an asset's steps that have no tick, each covariance is divided by
    ``(1 - π_i)(1 - π_j) / (1 - π_i π_j)``, in each of ``blocks`` equal parts of the window. That
    is exact only if trades fall on grid points; on Poisson ticks it recovers too little. It need
    not be positive semi-definite.

    Args:
        ticks: one window, or a batch, on any backend.
        interval: the step of the calendar grid: seconds, a ``timedelta``, or text like ``"5min"``.
        blocks: the equal parts of the window, each with its own π.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.censoring_corrected(ticks).corr[0].round(2)
        array([1.  , 0.19, 0.34])
    """
    panel, blocks = panel_of(ticks), arguments.count("blocks", blocks, 1)
    intervals, shown = tuned_interval(interval, panel)
    steps = sampling.grid_steps(panel.lengths, intervals)
    if blocks > steps.max():
        raise InputError(f"blocks={blocks} is more than the grid's {steps.max()} steps; use fewer.")

    params, size = {"interval": shown, "blocks": blocks}, sampling.grid_bytes(panel, steps, 8)
    compute = functools.partial(_corrected, blocks=blocks)
    return Plan(params, enough_ticks(ticks), compute, size, steps, tables=(intervals,))


def _corrected(panel: Panel, cells: Cells, intervals: Floats, *, blocks: int) -> Computed:
    return Computed(_scaled_products(panel, cells, sampling.calendar(panel, intervals), blocks))


@stage
def _scaled_products(panel: Panel, cells: Cells, grid: Grid, blocks: int) -> Array:
    backend, xp = panel.backend, panel.backend.xp
    returns = sampling.synchronise(panel, grid).returns()
    ticked = sampling.ticked(backend, panel.times, panel.layout, grid)
    # The factor is u_i + u_j - 1, where u = 1 / (1 - π), so it folds into the returns.
    scaled = returns * (_steps_a_tick(panel, ticked, grid.steps, blocks) - 0.5)
    matrix = cells.plus_transpose(lambda c: c.gram(scaled, returns))
    rows, columns = map(backend.table, cells.assets(panel.shape[1]))
    own = rows[:, None] == columns
    return xp.where(own, cells.of_rows(xp.vecdot(returns, returns))[:, :, None], matrix)


def _steps_a_tick(panel: Panel, ticked: Array, steps: Ints, blocks: int) -> Array:
    """``1 / (1 - π)`` for each step, with π measured over that step's part of the window."""
    backend, xp = panel.backend, panel.backend.xp
    n = backend.table(steps[:, None, None])
    part = xp.minimum(backend.arange(ticked.shape[-1]), n - 1) * blocks // n
    low, high = -(-part * n // blocks), -(-(part + 1) * n // blocks)
    running = xp.cumulative_sum(backend.cast(ticked, xp.int64), axis=-1, include_initial=True)
    rows = backend.table(Layout.dense(running.shape).starts[:, :, None])
    flat = xp.reshape(running, (-1,))
    fresh = xp.maximum(backend.take(flat, rows + high) - backend.take(flat, rows + low), 1)
    return backend.cast(high - low, panel.dtype) / backend.cast(fresh, panel.dtype)


@estimator
def descrambled(ticks: Ticks, *, interval: Tunable = "1min") -> Plan:
    """Realized covariance from fresh prices only (Sheppard, definition 3).

    Each pair uses only the ends of the grid steps in which both of its assets ticked; with fewer
    than two such steps it is NaN. It need not be positive semi-definite.

    Args:
        ticks: one window, or a batch, on any backend.
        interval: the step of the calendar grid: seconds, a ``timedelta``, or text like ``"5min"``.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.descrambled(ticks).corr[0].round(2)
        array([1.  , 0.13, 0.34])
    """
    panel = panel_of(ticks)
    intervals, shown = tuned_interval(interval, panel)
    steps = sampling.grid_steps(panel.lengths, intervals)
    params, usable = {"interval": shown}, enough_ticks(ticks)
    size = sampling.grid_bytes(panel, steps, 4)
    return Plan(params, usable, _descrambled, size, steps, tables=(intervals,), review=_review)


def _descrambled(panel: Panel, cells: Cells, intervals: Floats) -> Computed:
    backend, grid = panel.backend, sampling.calendar(panel, intervals)
    prices, length = sampling.synchronise(panel, grid).prices, grid.times.shape[1]
    ticked = sampling.ticked(backend, panel.times, panel.layout, grid)

    def of_pairs(windows: Ints, assets: Ints) -> tuple[Array, Mask]:
        series = np.ascontiguousarray((windows * panel.shape[1] + assets).T)
        both = backend.run(_both_ticked, ticked, series)
        slots, kept = backend.compress(both, Layout.dense((len(assets), 1, length)))
        return _fresh_products(backend, prices, series, slots, kept), kept.counts[:, 0] > 1

    return pairwise(cells, panel.counts, np.full(panel.shape, length), of_pairs)


def _both_ticked(backend: Backend, ticked: Array, series: Array) -> Array:
    xp = backend.xp
    rows = xp.reshape(ticked, (-1, ticked.shape[-1]))
    left, right = (xp.take(rows, series[side, :], axis=0) for side in (0, 1))
    return xp.reshape(left & right, (-1,))


@stage
def _fresh_products(
    backend: Backend, prices: Array, series: Ints, slots: Array, kept: Layout
) -> Array:
    """``slots`` count through each pair's steps in turn, and hold those in which both ticked."""
    xp, length = backend.xp, prices.shape[-1]
    flat, pair, end = xp.reshape(prices, (-1,)), slots // length, slots % length + 1
    rows = (backend.take(backend.table(series[side]), pair) for side in (0, 1))
    fresh = (backend.take(flat, row * length + end) for row in rows)
    left, right = (backend.stencil(each, kept, [(1, 1), (0, -1)]) for each in fresh)
    return backend.dot(left, right, kept)[:, 0]


def _review(ticks: Ticks, tables: Findings) -> None:
    if tables["short"].any():
        warn(
            f"Some pairs with {named(ticks, tables['short'])} tick together in fewer than two "
            "steps, and are NaN. Use a longer interval.",
            GapWarning,
        )
