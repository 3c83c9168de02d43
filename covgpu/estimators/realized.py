"""Realized covariance on a calendar grid, with leads, lags and subsampling."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from covgpu.estimators.base import Cells, Computed, Plan, tuned
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import enough_ticks
from covgpu.support import arguments
from covgpu.support.arguments import MAX_LAGS, Tunable
from covgpu.ticks import Ticks, panel_of, sampling
from covgpu.ticks.panel import Panel
from covgpu.ticks.sampling import Synchronised
from covgpu.tune import calendar_rules
from covgpu_backends import Array, Floats, stage


def parzen(x: Floats) -> Floats:
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3)


KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "flat": np.ones_like,
    "bartlett": lambda x: 1 - x,
    "parzen": parzen,
}


def lagged_products(cells: Cells, prices: Synchronised, first: int, weights: Floats) -> Array:
    """``Σ_m Σ_l weights[l - first] r_i[m] r_j[m + l]``, with ``(L,)`` or ``(L, B, 1)`` weights."""
    edge = np.zeros_like(weights[:1])
    on_prices = -np.diff(np.concatenate([edge, weights, edge]), axis=0)
    others = prices.filter([(first + at, w) for at, w in enumerate(on_prices) if np.any(w)])
    return _products(cells, prices, others)


@stage
def _products(cells: Cells, prices: Synchronised, others: Array | None = None) -> Array:
    return cells.gram(prices.returns(), others)


def over_grids(
    panel: Panel, intervals: Floats, shifts: int, statistic: Callable[[Synchronised], Array]
) -> Computed:
    """The mean of a statistic of the prices on so many evenly shifted calendar grids."""
    grids = (sampling.calendar(panel, intervals, shift / shifts) for shift in range(shifts))
    each = (statistic(sampling.synchronise(panel, grid)) for grid in grids)
    total = functools.reduce(operator.add, each)
    return Computed(total if shifts == 1 else total / shifts)


def tuned_interval(interval: Tunable, panel: Panel, *reach: int) -> tuple[Floats, Any]:
    rule = functools.partial(calendar_rules.automatic, panel, *reach)
    return tuned("interval", interval, panel, rule, arguments.duration)


@estimator
def realized_covariance(
    ticks: Ticks,
    *,
    interval: Tunable = "5min",
    leads: int = 0,
    lags: int = 0,
    kernel: str = "flat",
    subsample: int = 1,
) -> Plan:
    """Sums of products of previous-tick returns on a calendar grid (Griffin and Oomen 2, 7, 10).

    ``ordered[i, j] = Σ_m Σ_l w(l) r_i[m] r_j[m + l]`` for ``-lags <= l <= leads``, so ``leads``
    means that i moves first. ``kernel`` (``"flat"``, ``"bartlett"`` or ``"parzen"``) gives ``w(l) =
    k(|l| / (H + 1))``, with H the count on that side. With no leads or lags it is positive
    semi-definite.

    Args:
        ticks: one window, or a batch, on any backend.
        interval: the grid's step: a duration, one a window, or ``"auto"``.
        leads: how many later returns of the column's asset each return is paired with.
        lags: likewise earlier ones.
        kernel: the weights of leads and lags.
        subsample: how many evenly shifted grids to average over.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.realized_covariance(ticks, interval="5min").corr[0].round(2)
        array([1.  , 0.19, 0.51])
    """
    panel = panel_of(ticks)
    leads = arguments.count("leads", leads, 0, MAX_LAGS)
    lags = arguments.count("lags", lags, 0, MAX_LAGS)
    shape = KERNELS[arguments.choice("kernel", kernel, KERNELS)]
    shifts = arguments.count("subsample", subsample, 1, MAX_LAGS)
    intervals, shown = tuned_interval(interval, panel, leads, lags)
    steps = sampling.grid_steps(panel.lengths, intervals)
    offsets = np.arange(-lags, leads + 1)
    weights = shape(np.abs(offsets) / (np.where(offsets < 0, lags, leads) + 1))

    return Plan(
        {"interval": shown, "leads": leads, "lags": lags, "kernel": kernel, "subsample": shifts},
        enough_ticks(ticks),
        functools.partial(_compute, shifts=shifts, lags=lags, weights=weights),
        sampling.grid_bytes(panel, steps, 4),
        observations=steps / (weights @ weights) / (2 / 3 + 1 / (3 * shifts**2)),
        tables=(intervals,),
        symmetric=not (leads or lags),
    )


def _compute(
    panel: Panel, cells: Cells, intervals: Floats, *, shifts: int, lags: int, weights: Floats
) -> Computed:
    lagged = functools.partial(lagged_products, first=-lags, weights=weights)
    statistic = functools.partial(lagged if weights.size > 1 else _products, cells)
    return over_grids(panel, intervals, shifts, statistic)
