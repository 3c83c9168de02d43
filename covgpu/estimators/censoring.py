"""Sheppard's two cures for stale prices on a calendar grid."""

from __future__ import annotations

import math

import numpy as np

from covgpu.errors import GapWarning, InputError, warn
from covgpu.estimators.base import Cells, Plan, tuned
from covgpu.estimators.pairs import pairwise
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import enough_ticks, named
from covgpu.support import arguments
from covgpu.support.arguments import Tunable
from covgpu.ticks import Ticks, panel_of, sampling
from covgpu.ticks.panel import Panel
from covgpu.tune import calendar_rules
from covgpu_backends import Array, Ints, Layout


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

    Returns:
        An ``Estimate``.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.censoring_corrected(ticks).corr[0].round(2)
        array([1.  , 0.19, 0.34])
    """
    panel, blocks = panel_of(ticks), arguments.count("blocks", blocks, 1)
    intervals, shown = tuned(
        "interval", interval, panel, lambda: calendar_rules.automatic(panel), arguments.duration
    )
    steps = sampling.grid_steps(panel.lengths, intervals)
    if blocks > steps.max():
        raise InputError(f"blocks={blocks} is more than the grid's {steps.max()} steps; use fewer.")

    def compute(part: Panel, block: slice, cells: Cells) -> Array:
        backend, xp = part.backend, part.backend.xp
        grid = sampling.calendar(part, intervals[block])
        returns = sampling.synchronise(part, grid).returns()
        # The factor is u_i + u_j - 1, where u = 1 / (1 - π), so it folds into the returns.
        scaled = returns * (
            _steps_a_tick(
                part, sampling.ticked(backend, part.times, part.layout, grid), grid.steps, blocks
            )
            - 0.5
        )
        matrix = cells.plus_transpose(lambda c: c.gram(scaled, returns))
        rows, columns = map(backend.table, cells.assets(part.shape[1]))
        own = rows[:, None] == columns
        return xp.where(own, cells.of_rows(xp.vecdot(returns, returns))[:, :, None], matrix)

    size = sampling.grid_bytes(panel, steps, 8)
    return Plan({"interval": shown, "blocks": blocks}, enough_ticks(ticks), compute, size, steps)


def _steps_a_tick(panel: Panel, ticked: Array, steps: Ints, blocks: int) -> Array:
    """``1 / (1 - π)`` for each step, with π measured over that step's part of the window."""
    backend, xp = panel.backend, panel.backend.xp
    n = backend.table(steps[:, None, None])
    part = xp.minimum(backend.arange(ticked.shape[-1]), n - 1) * blocks // n
    low, high = -(-part * n // blocks), -(-(part + 1) * n // blocks)
    running = xp.cumulative_sum(backend.cast(ticked, xp.int64), axis=-1, include_initial=True)
    rows, flat = (
        backend.table(Layout.dense(running.shape).starts[:, :, None]),
        xp.reshape(running, (-1,)),
    )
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

    Returns:
        An ``Estimate``.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.descrambled(ticks).corr[0].round(2)
        array([1.  , 0.13, 0.34])
    """
    panel = panel_of(ticks)
    intervals, shown = tuned(
        "interval", interval, panel, lambda: calendar_rules.automatic(panel), arguments.duration
    )
    steps = sampling.grid_steps(panel.lengths, intervals)

    def compute(part: Panel, block: slice, cells: Cells) -> Array:
        backend, xp = part.backend, part.backend.xp
        grid = sampling.calendar(part, intervals[block])
        prices, length = (
            xp.reshape(sampling.synchronise(part, grid).prices, (-1,)),
            grid.times.shape[1],
        )
        ticked = xp.reshape(sampling.ticked(backend, part.times, part.layout, grid), (-1, length))
        short = np.zeros((len(ticks), part.shape[1]), bool)

        def of_pairs(windows: Ints, assets: Ints) -> Array:
            series = [backend.table(rows) for rows in (windows * part.shape[1] + assets).T]
            both = xp.take(ticked, series[0], axis=0) & xp.take(ticked, series[1], axis=0)
            slots, kept = backend.compress(
                xp.reshape(both, (-1,)), Layout.dense((len(assets), 1, length))
            )
            pair, end = slots // length, slots % length + 1
            ends = (backend.take(prices, xp.take(rows, pair) * length + end) for rows in series)
            left, right = (backend.stencil(flat, kept, [(1, 1), (0, -1)]) for flat in ends)
            counts = part.counts[windows, assets]
            failed = np.flatnonzero((kept.counts[:, 0] < 2) & counts.all(axis=1))
            short[
                block.start + windows[failed, 0], assets[failed, counts[failed].argmin(axis=1)]
            ] = True
            return xp.where(
                backend.table(kept.counts > 1), backend.dot(left, right, kept), math.nan
            )[:, 0]

        matrix = pairwise(cells, np.full(part.shape, length), 72, of_pairs)
        if short.any():
            warn(
                f"Some pairs with {named(ticks, short)} tick together in fewer than two steps, "
                "and are NaN. Use a longer interval.",
                GapWarning,
            )
        return matrix

    return Plan(
        {"interval": shown},
        enough_ticks(ticks),
        compute,
        sampling.grid_bytes(panel, steps, 4),
        steps,
    )
