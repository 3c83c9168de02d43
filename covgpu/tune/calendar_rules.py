"""Choosing realized covariance's interval, leads and lags; ranking it against Hayashi–Yoshida."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from covgpu import theory
from covgpu.errors import InputError
from covgpu.support import arguments
from covgpu.support.arguments import Duration
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.panel import Panel
from covgpu.tune import thinning
from covgpu.tune.choice import Choice, best, choose, pool
from covgpu.tune.pilot import Pilot
from covgpu.tune.sparse import SparseMoments
from covgpu_backends import Floats

if TYPE_CHECKING:
    import polars as pl

_ROUND = np.array([1, 1.2, 1.5, 2, 2.4, 3, 3.6, 4.5, 6, 7.5, 9])
_INTERVALS = np.array([float(f"{step}e{power}") for power in range(-9, 8) for step in _ROUND])
_LEAST_STEPS = 6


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
    return choose(
        ticks,
        "interval",
        rule,
        *_curve(panel, Pilot.of_prices(panel, pooled), target, rule, leads, lags),
        pooled,
    )


def automatic(panel: Panel, leads: int = 0, lags: int = 0) -> Floats:
    return best(*_curve(panel, Pilot.of_prices(panel), "cov", "auto", leads, lags))


def _curve(
    panel: Panel, pilot: Pilot, target: str, rule: str, leads: int, lags: int
) -> tuple[Floats, Floats]:
    steps = np.maximum(panel.lengths, 1e-6)[:, None] / _INTERVALS
    least = _LEAST_STEPS * (1 + leads + lags)
    allowed = (steps >= least) & (steps <= np.maximum(2 * pilot.slowest[:, None], 2 * least))
    used = allowed.any(axis=0)
    grid, steps, allowed = _INTERVALS[used], np.maximum(steps[:, used], 1), allowed[:, used]
    if target == "beta" or rule == "bandi_russell":
        mse = _noise_only(SparseMoments.of(panel), steps, target)
    else:
        mse = _poisson(pilot, steps, leads, lags)
    if rule == "auto":
        allowed &= pilot.tolerable(
            pilot.calendar_kept(steps, leads, lags) * allowed[..., None, None]
        )
    return grid, np.where(allowed, mse, np.inf)


def _poisson(pilot: Pilot, steps: Floats, leads: int, lags: int) -> Floats:
    rates, noise = pilot.both(pilot.rates), pilot.both(pilot.noise)
    each = theory.realized_covariance(
        steps[..., None, None],
        rates=rates,
        rho=pilot.corr[:, None],
        noise=noise,
        leads=leads,
        lags=lags,
    )
    return pilot.over_pairs(each.mse)


def _noise_only(sparse: SparseMoments, steps: Floats, target: str) -> Floats:
    m, noise, corr = steps[..., None, None], sparse.noise, sparse.corr
    if target == "beta":
        return sparse.over_pairs(
            theory.noisy_beta_mse(m, noise=noise, cov=corr, quarticities=sparse.quarticities)
        )
    return sparse.over_pairs(
        theory.noisy_covariance_mse(m, noise=noise, cov=corr, quarticity=sparse.quarticities[0])
    )


def lead_lag(
    ticks: Ticks, *, interval: Duration = "auto", most: int = 10, pooled: bool = False
) -> Choice:
    """How many leads, and as many lags, minimise Griffin and Oomen's MSE of realized covariance.

    With ``interval="auto"`` each count is judged at its own automatic interval.
    """
    panel, grid = panel_of(ticks), range(arguments.count("most", most, 0, 1000) + 1)
    pilot = Pilot.of_prices(panel, pooled)
    if arguments.is_auto(interval):
        curves = [
            _curve(panel, pilot, "cov", "auto", h, h)[1].min(axis=1, keepdims=True) for h in grid
        ]
    else:
        steps = np.maximum(panel.lengths / arguments.duration("interval", interval), 1)[:, None]
        curves = [_poisson(pilot, steps, h, h) for h in grid]
    return choose(
        ticks, "leads", "griffin_oomen", np.array(grid), np.concatenate(curves, axis=1), pooled
    )


def ranking(ticks: Ticks, *, leads: int = 2, pooled: bool = False) -> pl.DataFrame:
    """Realized covariance, with and without leads and lags, and Hayashi–Yoshida, best first.

    Each is at its best setting, and is judged by Griffin and Oomen's MSE of the covariance. The
    columns are label (unless ``pooled``), rank, estimator, interval, every and rmse.
    """
    import polars as pl

    panel, leads = panel_of(ticks), arguments.count("leads", leads, 1)
    pilot = Pilot.of_prices(panel, pooled)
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
        columns = {
            "label": ticks.labels[: len(curves)],
            "estimator": name,
            setting: best(grid, curves),
        }
        tables.append(
            pl.DataFrame(columns | {"rmse": np.sqrt(curves.min(axis=1))}).with_row_index()
        )
    table = pl.concat(tables, how="diagonal").with_columns(
        rank=pl.col("rmse").rank("ordinal").over("index")
    )
    table = table.sort("index", "rank").select(
        "label", "rank", "estimator", "interval", "every", "rmse"
    )
    return table.drop("label") if pooled else table
