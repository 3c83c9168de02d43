"""Choosing realized covariance's interval, leads and lags; ranking it against Hayashi–Yoshida."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from covgpu import theory
from covgpu.errors import InputError
from covgpu.support import arguments
from covgpu.support.arguments import Duration
from covgpu.theory.griffin_oomen import grid_moments
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.panel import Panel
from covgpu.tune import thinning
from covgpu.tune.choice import Choice, best, choose, pool
from covgpu.tune.pilot import Pilot
from covgpu.tune.sparse import SparseMoments
from covgpu_backends import Array, Floats

if TYPE_CHECKING:
    import polars as pl

_ROUND = np.array([1, 1.2, 1.5, 2, 2.4, 3, 3.6, 4.5, 6, 7.5, 9])
_INTERVALS = np.array([float(f"{step}e{power}") for power in range(-9, 8) for step in _ROUND])
_LEAST_STEPS = 6
"""Tuned: the fewest returns that a chosen interval leaves, for each lead and lag too."""


def interval(
    ticks: Ticks,
    *,
    target: str = "cov",
    rule: str = "auto",
    leads: int = 0,
    lags: int = 0,
    pooled: bool = False,
) -> Choice:
    """Seconds between grid points for ``realized_covariance``, for each window or ``pooled``.

    ``"griffin_oomen"`` weighs asynchrony and noise, for the covariance, with any leads and lags.
    ``"bandi_russell"`` weighs noise alone, for ``target="cov"`` or ``"beta"``. ``"auto"`` takes the
    first for a covariance and the second for a beta, among the intervals at which correlations are
    about as unbiased as at five minutes.

    Args:
        ticks: one window, or a batch, on any backend.
        target: ``"cov"`` or ``"beta"``.
        rule: one of those above.
        leads: how many later returns of the column's asset each return is paired with.
        lags: likewise earlier ones.
        pooled: make one choice for all windows, and not one for each.

    Examples:
        >>> ticks = cg.read_ticks("trades.csv")
        >>> round(cg.tune.interval(ticks, pooled=True).value, 2)
        200.0
    """
    arguments.choice("target", target, ("cov", "beta"))
    arguments.choice("rule", rule, ("auto", "griffin_oomen", "bandi_russell"))
    leads, lags = arguments.count("leads", leads), arguments.count("lags", lags)
    if target == "beta" and rule == "griffin_oomen":
        raise InputError("Griffin and Oomen have no rule for a beta; use rule='bandi_russell'.")
    if (leads or lags) and (target == "beta" or rule == "bandi_russell"):
        raise InputError(
            "Bandi and Russell's rule has no leads or lags; use target='cov' and "
            "rule='griffin_oomen'."
        )
    panel = panel_of(ticks)
    curve = _curve(panel, Pilot.of(panel, pooled, prices=True), target, rule, leads, lags)
    return choose(ticks, "interval", rule, *curve, pooled)


def automatic(panel: Panel, leads: int = 0, lags: int = 0) -> Floats:
    return best(*_curve(panel, Pilot.of(panel, prices=True), "cov", "auto", leads, lags))


def _curve(
    panel: Panel, pilot: Pilot, target: str, rule: str, leads: int, lags: int
) -> tuple[Floats, Floats]:
    steps = np.maximum(panel.lengths, 1e-6)[:, None] / _INTERVALS
    least = _LEAST_STEPS * (1 + leads + lags)
    most = np.maximum(2 * pilot.slowest[:, None], 2 * least)
    used = ((steps >= least) & (steps <= most)).any(axis=0)
    grid, steps = _INTERVALS[used], steps[:, used]
    noise_only = target == "beta" or rule == "bandi_russell"
    static = {"leads": leads, "lags": lags, "guarded": rule == "auto", "noise_only": noise_only}
    mse = pilot.curve(_allowed_mse, steps, most, **static)
    if noise_only:
        mse = mse + _noise_only(SparseMoments.of(panel), np.maximum(steps, 1), target)
    return grid, mse


def _allowed_mse(
    pilot: Pilot, m: Array, most: Array, *, leads: int, lags: int, guarded: bool, noise_only: bool
) -> Array:
    """Over ``(B, K)`` numbers of steps m; infinite where the rule forbids them."""
    xp = pilot.backend.xp
    within = (m >= _LEAST_STEPS * (1 + leads + lags)) & (m <= most)
    m = xp.maximum(m, 1.0)
    if guarded:
        within = pilot.tolerable(pilot.calendar_kept(m, leads, lags), within)
    return xp.where(within, 0 * m if noise_only else _poisson(pilot, m, leads, lags), np.inf)


def _poisson(pilot: Pilot, steps: Array, leads: int, lags: int) -> Array:
    rates, noise, corr = pilot.both(pilot.rates), pilot.both(pilot.noise), pilot.corr[:, None, ...]
    xp, m = pilot.backend.xp, steps[..., None, None]
    return pilot.over_pairs(grid_moments(xp, m, corr, rates, (1, 1), noise, leads, lags).mse)


def _noise_only(sparse: SparseMoments, steps: Floats, target: str) -> Floats:
    m, noise, corr = steps[..., None, None], sparse.noise, sparse.corr
    quarticities = sparse.quarticities
    if target == "beta":
        mse = theory.noisy_beta_mse(m, noise=noise, cov=corr, quarticities=quarticities)
    else:
        mse = theory.noisy_covariance_mse(m, noise=noise, cov=corr, quarticity=quarticities[0])
    return sparse.over_pairs(mse)


def lead_lag(
    ticks: Ticks, *, interval: Duration = "auto", most: int = 10, pooled: bool = False
) -> Choice:
    """How many leads, and as many lags, minimise Griffin and Oomen's MSE of realized covariance.

    With ``interval="auto"`` each count is judged at its own automatic interval.

    Args:
        ticks: one window, or a batch, on any backend.
        interval: the grid's step, or ``"auto"``.
        most: the largest count that is tried.
        pooled: make one choice for all windows, and not one for each.

    Examples:
        >>> ticks = cg.read_ticks("trades.csv")
        >>> round(cg.tune.lead_lag(ticks, pooled=True).value, 2)
        2
    """
    panel, grid = panel_of(ticks), range(arguments.count("most", most, 0, 1000) + 1)
    pilot = Pilot.of(panel, pooled, prices=True)
    if arguments.is_auto(interval):
        by_interval = (_curve(panel, pilot, "cov", "auto", h, h)[1] for h in grid)
        curves = [mse.min(axis=1, keepdims=True) for mse in by_interval]
    else:
        steps = np.maximum(panel.lengths / arguments.duration("interval", interval), 1)[:, None]
        curves = [pilot.curve(_poisson, steps, leads=h, lags=h) for h in grid]
    return choose(ticks, "leads", "griffin_oomen", np.array(grid), np.hstack(curves), pooled)


def ranking(ticks: Ticks, *, leads: int = 2, pooled: bool = False) -> pl.DataFrame:
    """Realized covariance, with and without leads and lags, and Hayashi–Yoshida, best first.

    Each is at its best setting, and is judged by Griffin and Oomen's MSE of the covariance. The
    columns are label (unless ``pooled``), rank, estimator, interval, every and rmse.

    Args:
        ticks: one window, or a batch, on any backend.
        leads: the leads, and as many lags, of the entrant that has them.
        pooled: make one choice for all windows, and not one for each.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.tune.ranking(ticks, pooled=True).columns
        ['rank', 'estimator', 'interval', 'every', 'rmse']
    """
    import polars as pl

    panel, leads = panel_of(ticks), arguments.count("leads", leads, 1)
    pilot = Pilot.of(panel, pooled, prices=True)
    strides, thinned = thinning.curve(pilot, guarded=False)
    rivals = {
        "realized_covariance": ("interval", *_curve(panel, pilot, "cov", "griffin_oomen", 0, 0)),
        "lead_lag": ("interval", *_curve(panel, pilot, "cov", "griffin_oomen", leads, leads)),
        "hayashi_yoshida": ("every", strides[:1], thinned[:, :1]),
        "thinned_hayashi_yoshida": ("every", strides, thinned),
    }
    tables = []
    for name, (setting, grid, mse) in rivals.items():
        curves = pool(mse)[None] if pooled else mse
        keys = {"label": ticks.labels[: len(curves)], "estimator": name}
        found = {setting: best(grid, curves), "rmse": np.sqrt(curves.min(axis=1))}
        tables.append(pl.DataFrame({**keys, **found}).with_row_index())
    rank = pl.col("rmse").rank("ordinal").over("index")
    table = pl.concat(tables, how="diagonal").with_columns(rank=rank).sort("index", "rank")
    table = table.select("label", "rank", "estimator", "interval", "every", "rmse")
    return table.drop("label") if pooled else table
