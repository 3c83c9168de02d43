"""Dependence between returns that do not overlap, which shows sluggish prices."""

import numpy as np
import polars as pl

from covgpu.diagnostics.tables import pair_table, window_mean
from covgpu.estimators.base import Cells
from covgpu.estimators.hayashi_yoshida import run_end, run_start, step_sum
from covgpu.estimators.shortfalls import enough_ticks
from covgpu.support import arguments, matrices
from covgpu.support.arguments import Duration
from covgpu.ticks import Ticks, panel_of, sampling
from covgpu.ticks.panel import Panel
from covgpu_backends import Array

_MOST_LAGS = 1000


def _by_lag(ticks: Ticks, value: str, parts: list[Array]) -> pl.DataFrame:
    """From ``(B, 2 lags + 1, d, d)`` parts, for every ordered pair of distinct assets."""
    backend = panel_of(ticks).backend
    means = window_mean(backend, backend.xp.concat(parts))
    pairs = np.nonzero(~np.eye(len(ticks.symbols), dtype=bool))
    lags = np.arange(len(means)) - len(means) // 2
    return pair_table("lag", lags, ticks.symbols, pairs, **{value: [m[pairs] for m in means]})


def phi(ticks: Ticks, *, lags: int = 10) -> pl.DataFrame:
    """Griffin and Oomen's φ(h), averaged over windows: columns lag, a, b and phi.

    φ(0) is Hayashi–Yoshida's covariance. φ(h) pairs each return of a with b's h-th return after
    (for h < 0, before) those that overlap it, and is zero on average unless prices are sluggish.

    Args:
        ticks: one window, or a batch, on any backend.
        lags: the furthest h, either way.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.diagnostics.phi(ticks).columns[:4]
        ['lag', 'a', 'b', 'phi']
    """
    panel = panel_of(ticks).only(enough_ticks(ticks))
    lags = arguments.count("lags", lags, 0, _MOST_LAGS)

    def compute(part: Panel, _: slice) -> Array:
        xp, cells = part.backend.xp, Cells(part.backend)
        edges = [step_sum(part, run_start(part, h), cells) for h in range(lags, -1, -1)]
        edges += [step_sum(part, run_end(part, h), cells) for h in range(lags + 1)]
        known = matrices.outer(part.backend.asarray(np.where(part.counts > 0, 1, np.nan)))
        stacked = xp.stack(edges, axis=1)
        return (stacked[:, 1:, ...] - stacked[:, :-1, ...]) * known[:, None, ...]

    size = panel.tick_bytes(4) + 64 * (lags + 1) * panel.shape[1] ** 2
    return _by_lag(ticks, "phi", panel.blockwise(compute, size, "One window"))


def implied_bias(ticks: Ticks, *, lags: int = 10) -> pl.DataFrame:
    """The share of a covariance that Hayashi–Yoshida misses, ``1 - φ(0) / Σ φ(h)``: a, b, bias.

    Args:
        ticks: one window, or a batch, on any backend.
        lags: the furthest h of ``phi``, either way.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.diagnostics.implied_bias(ticks).columns[:4]
        ['a', 'b', 'bias']
    """
    share = pl.col("phi").filter(pl.col("lag") == 0).sum() / pl.col("phi").sum()
    return phi(ticks, lags=lags).group_by("a", "b", maintain_order=True).agg(bias=1 - share)


def cross_correlogram(ticks: Ticks, *, interval: Duration = "1min", lags: int = 20) -> pl.DataFrame:
    """Sheppard's correlation of a's return with b's ``lag`` steps later, averaged over windows.

    Args:
        ticks: one window, or a batch, on any backend.
        interval: the step of the calendar grid: seconds, a ``timedelta``, or text like ``"5min"``.
        lags: the furthest, in steps, either way.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.diagnostics.cross_correlogram(ticks).columns[:4]
        ['lag', 'a', 'b', 'corr']
    """
    panel = panel_of(ticks).only(enough_ticks(ticks))
    lags = arguments.count("lags", lags, 0, _MOST_LAGS)
    intervals = np.full(len(ticks), arguments.duration("interval", interval))

    def compute(part: Panel, block: slice) -> Array:
        backend, xp = part.backend, part.backend.xp
        prices = sampling.synchronise(part, sampling.calendar(part, intervals[block]))
        returns = prices.returns()
        shifted = (prices.filter([(h + 1, 1), (h, -1)]) for h in range(lags + 1))
        later = [backend.gram(returns, each) for each in shifted]
        earlier = map(xp.matrix_transpose, later[:0:-1])
        variances = matrices.positive_or_nan(backend, backend.diagonal(later[0]))
        scale = matrices.outer(xp.sqrt(variances))
        return xp.stack([*earlier, *later], axis=1) / scale[:, None, ...]

    size = sampling.grid_bytes(panel, sampling.grid_steps(panel.lengths, intervals), 3)
    size += 48 * (lags + 1) * panel.shape[1] ** 2
    return _by_lag(ticks, "corr", panel.blockwise(compute, size, "One window"))
