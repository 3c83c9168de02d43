"""The multivariate realized kernel of Barndorff-Nielsen, Hansen, Lunde and Shephard."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from covgpu.estimators.base import Cells, Computed, Plan, tuned
from covgpu.estimators.realized import lagged_products, parzen
from covgpu.estimators.refreshed import Refreshed
from covgpu.estimators.runner import estimator
from covgpu.support import arguments
from covgpu.support.arguments import MAX_LAGS, Tunable
from covgpu.ticks import Ticks, panel_of, sampling
from covgpu.ticks.panel import Panel
from covgpu.ticks.sampling import Grid, Synchronised
from covgpu_backends import Array, Ints, stage

_PARZEN_SQUARE = 151 / 280
"""Derived: the integral of the squared kernel over [-1, 1]."""


@estimator
def realized_kernel(ticks: Ticks, *, bandwidth: Tunable = "auto", jitter: int = 2) -> Plan:
    """Parzen-weighted autocovariances of refresh-time returns; positive semi-definite.

    Lag h has weight ``k(h / (bandwidth + 1))``. The first and last ``jitter`` prices are each
    replaced by their mean. ``"auto"`` is the mean over assets of ``3.51 ξ^(4/5) n^(3/5)``, where
    ξ² is the ratio of noise variance to integrated variance.

    Args:
        ticks: one window, or a batch, on any backend.
        bandwidth: the last lag: a count, one a window, or ``"auto"``.
        jitter: the prices that are averaged at each end.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.realized_kernel(ticks).corr[0].round(2)
        array([1.  , 0.28, 0.44])
    """
    panel, jitter = panel_of(ticks), arguments.count("jitter", jitter, 1, MAX_LAGS)
    refreshed = Refreshed.of(ticks)
    grid, n = refreshed.grid, refreshed.grid.steps

    def rule() -> Ints:
        each = 3.51 * refreshed.noise_ratios() ** 0.4 * n[:, None] ** 0.6
        return np.minimum(np.ceil(refreshed.mean_over_assets(each)), MAX_LAGS).astype(np.int64)

    widths, shown = tuned("bandwidth", bandwidth, panel, rule, arguments.count, 0, MAX_LAGS)
    fits = widths < n - 2 * (jitter - 1)

    return Plan(
        {"bandwidth": shown, "jitter": jitter},
        refreshed.where(fits, "the bandwidth and jitter"),
        functools.partial(_compute, jitter=jitter),
        sampling.grid_bytes(panel, n, 4),
        observations=n / np.maximum(_PARZEN_SQUARE * (widths + 1), 1),
        tables=(grid, widths * fits),
    )


def _compute(panel: Panel, cells: Cells, grid: Grid, widths: Ints, *, jitter: int) -> Computed:
    prices = sampling.synchronise(panel, grid)
    if jitter > 1:
        prices = replace(prices, prices=_jittered(prices, jitter))
    offsets = np.arange(-widths.max(), widths.max() + 1)
    weights = parzen(np.abs(offsets)[:, None, None] / (widths[:, None] + 1))
    return Computed(lagged_products(cells, prices, int(offsets[0]), weights))


@stage
def _jittered(prices: Synchronised, jitter: int) -> Array:
    backend, xp, values = prices.backend, prices.backend.xp, prices.prices
    position = backend.arange(values.shape[-1])
    last = backend.table(prices.steps[:, None, None])
    for end in (position < jitter, (position > last - jitter) & (position <= last)):
        mean = xp.vecdot(values, backend.cast(end, values.dtype)) / jitter
        values = xp.where(end, mean[..., None], values)
    return values
