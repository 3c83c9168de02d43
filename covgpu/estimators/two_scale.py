"""Zhang's two-scale realized covariance."""

from __future__ import annotations

import functools

import numpy as np

from covgpu.estimators.base import Cells, Computed, Plan, column, tuned
from covgpu.estimators.refreshed import Refreshed
from covgpu.estimators.runner import estimator
from covgpu.support import arguments
from covgpu.support.arguments import Tunable
from covgpu.ticks import Ticks, panel_of, sampling
from covgpu.ticks.panel import Panel
from covgpu.ticks.sampling import Grid
from covgpu_backends import Array, Ints, stage


@estimator
def two_scale(ticks: Ticks, *, slow: Tunable = "auto", fast: int = 1) -> Plan:
    """Realized covariance at a slow scale, less the noise that a fast scale measures (Zhang 2011).

    On n refresh-time returns, with ``[K]`` the mean over offsets of the K-step realized
    covariance and ``n_K = (n - K + 1) / K``, it is ``([K] - (n_K / n_J) [J]) n / ((K - J) n_K)``
    for K = ``slow`` and J = ``fast``. ``"auto"`` is the mean over assets of
    ``(12 ξ⁴)^(1/3) n^(2/3)``. It need not be positive semi-definite.

    Args:
        ticks: one window, or a batch, on any backend.
        slow: K: a count, one a window, or ``"auto"``.
        fast: J, which is below K.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.two_scale(ticks).corr[0].round(2)
        array([1.  , 0.37, 0.46])
    """
    panel, fast = panel_of(ticks), arguments.count("fast", fast, 1)
    refreshed = Refreshed.of(ticks)
    grid, n = refreshed.grid, refreshed.grid.steps

    def rule() -> Ints:
        each = np.cbrt(12 * (refreshed.noise_ratios() * n[:, None]) ** 2)
        mean = np.ceil(refreshed.mean_over_assets(each))
        return np.clip(mean, fast + 1, 2**31 - 1).astype(np.int64)

    slows, shown = tuned("slow", slow, panel, rule, arguments.count, fast + 1)

    return Plan(
        {"slow": shown, "fast": fast},
        refreshed.where(slows <= n, "the slow scale"),
        functools.partial(_compute, fast=fast),
        sampling.grid_bytes(panel, n, 3),
        observations=1.5 * n / slows,
        tables=(grid, slows),
    )


@stage
def _compute(panel: Panel, cells: Cells, grid: Grid, slow: Ints, *, fast: int) -> Computed:
    prices, n = sampling.synchronise(panel, grid), panel.layout.xp.maximum(grid.steps, slow)

    def at_scale(k: Ints) -> Array:
        moves = prices.filter([(0, 1), (-k[:, None], -1)], start=k[:, None])
        return column(panel, n / ((slow - fast) * (n - k + 1))) * cells.gram(moves)

    return Computed(at_scale(slow) - at_scale(0 * slow + fast))
