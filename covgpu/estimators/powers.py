"""Realized covariance taken apart: without its jumps, and by the signs of the returns."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covgpu.estimators.base import Cells, Computed, Plan
from covgpu.estimators.realized import over_grids, realized_covariance
from covgpu.estimators.runner import PLANNERS, estimator, execute, finish
from covgpu.estimators.shortfalls import enough_ticks
from covgpu.results.estimate import Estimate
from covgpu.support import arguments, frames
from covgpu.support.arguments import MAX_LAGS, Duration
from covgpu.ticks import Ticks, panel_of, sampling
from covgpu.ticks.panel import Panel
from covgpu.ticks.sampling import Synchronised
from covgpu_backends import Array, Floats, stage

_EFFICIENCY = 2 / (math.pi**2 / 4 + math.pi - 3)
"""Derived: realized variance's sampling variance over bipower's."""


@estimator
def bipower(ticks: Ticks, *, interval: Duration = "5min", subsample: int = 1) -> Plan:
    """Barndorff-Nielsen and Shephard's bipower covariation, which jumps hardly move.

    With ``BV(x) = π/2 Σ |r[m]| |r[m - 1]|`` on a calendar grid, each entry is ``(BV(x + y) - BV(x -
    y)) / 4``. It need not be positive semi-definite.

    Args:
        ticks: one window, or a batch, on any backend.
        interval: the step of the calendar grid: seconds, a ``timedelta``, or text like ``"5min"``.
        subsample: how many evenly shifted grids to average over.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.bipower(ticks).corr[0].round(2)
        array([1.  , 0.2 , 0.46])
    """
    panel = panel_of(ticks)
    shifts = arguments.count("subsample", subsample, 1, MAX_LAGS)
    intervals = arguments.each_window("interval", interval, panel.shape[0], arguments.duration)
    steps = sampling.grid_steps(panel.lengths, intervals)
    shown = intervals if np.ndim(np.asarray(interval)) else intervals[0].item()
    return Plan(
        {"interval": shown, "subsample": shifts},
        enough_ticks(ticks),
        functools.partial(_bipower, shifts=shifts),
        sampling.grid_bytes(panel, steps, 8),
        observations=_EFFICIENCY * steps / (2 / 3 + 1 / (3 * shifts**2)),
        tables=(intervals,),
    )


def _bipower(panel: Panel, cells: Cells, intervals: Floats, *, shifts: int) -> Computed:
    """No product of matrices gives this, so rows go a few at a time, in a CPU's cache."""
    backend, (rows, columns) = panel.backend, cells.assets(panel.shape[1])

    def statistic(prices: Synchronised) -> Array:
        def work(block: slice) -> Array:
            return _polarised(replace(cells, rows=rows[block]), returns)

        returns = prices.returns()
        size = 32 * returns.shape[0] * columns.size * returns.shape[2]
        blocks = backend.blocks(rows.size, size, "One asset's bipower", backend.batch_bytes)
        return backend.xp.concat(list(backend.map_within(work, blocks, size)), axis=1)

    return over_grids(panel, intervals, shifts, statistic)


@stage
def _polarised(cells: Cells, returns: Array) -> Array:
    xp = cells.backend.xp
    rows, columns = cells.of_rows(returns)[:, :, None, :], cells.of_columns(returns)[:, None, ...]
    plus, minus = xp.abs(rows + columns), xp.abs(rows - columns)
    plus, minus = (xp.vecdot(x[..., 1:], x[..., :-1]) for x in (plus, minus))
    return (plus - minus) * (math.pi / 8)


@dataclass(frozen=True, eq=False, repr=False)
class Semicovariance:
    """Three estimates that sum to realized covariance.

    Attributes:
        positive, negative: the products of returns that both rose, and that both fell.
        mixed: those of the rest.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> parts = cg.semicovariance(ticks)
        >>> whole = parts.positive.cov + parts.negative.cov + parts.mixed.cov
        >>> np.allclose(whole, cg.realized_covariance(ticks).cov)
        True
    """

    positive: Estimate
    negative: Estimate
    mixed: Estimate
    """Its diagonal is zero, so it has no correlations."""

    def to_pandas(self) -> Any:
        """The three tables, stacked under their names."""
        return frames.pandas().concat({name: part.to_pandas() for name, part in vars(self).items()})

    def _repr_html_(self) -> str:
        return f"<p>Rises</p>{self.positive._repr_html_()}<p>Falls</p>{self.negative._repr_html_()}"

    def __repr__(self) -> str:
        return f"<Semicovariance, positive, negative and mixed: {self.positive._title()}>"


def semicovariance(ticks: Ticks, *, interval: Duration = "5min") -> Semicovariance:
    """Realized covariance split by signs (Bollerslev, Li, Patton and Quaedvlieg 2020).

    With ``r⁺ = max(r, 0)`` and ``r⁻ = min(r, 0)``, the parts are ``Σ r⁺r⁺ᵀ``, ``Σ r⁻r⁻ᵀ`` and ``Σ
    (r⁺r⁻ᵀ + r⁻r⁺ᵀ)``.

    Args:
        ticks: one window, or a batch, on any backend.
        interval: the step of the calendar grid: seconds, a ``timedelta``, or text like ``"5min"``.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.semicovariance(ticks).negative.corr[0].round(2)
        array([1.  , 0.42, 0.7 ])
    """
    whole = PLANNERS[realized_covariance.__name__](ticks, interval=interval)

    def part(sign: str) -> Estimate:
        compute = functools.partial(_signed, sign=sign)
        plan = replace(whole, params={"interval": whole.params["interval"]}, compute=compute)
        return finish(ticks, f"{sign}_semicovariance", plan, execute(ticks, plan))

    return Semicovariance(part("positive"), part("negative"), part("mixed"))


def _signed(panel: Panel, cells: Cells, intervals: Floats, *, sign: str) -> Computed:
    return over_grids(panel, intervals, 1, functools.partial(_signed_products, cells, sign=sign))


@stage
def _signed_products(cells: Cells, prices: Synchronised, *, sign: str) -> Array:
    xp, returns = cells.backend.xp, prices.returns()
    up, down = xp.maximum(returns, 0.0), xp.minimum(returns, 0.0)
    if sign == "mixed":
        return cells.plus_transpose(lambda c: c.gram(up, down))
    return cells.gram(up if sign == "positive" else down)
