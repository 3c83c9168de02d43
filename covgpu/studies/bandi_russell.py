"""Bandi and Russell (2005): the MSE of realized covariance and beta, against simulation."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from covgpu import sim, theory
from covgpu.estimators import realized_covariance
from covgpu.forecasting import backtest, forecast
from covgpu.plots.style import COLOURS, label, line, panels
from covgpu.results.estimate import Estimate
from covgpu.studies.base import Reproduction, Run, unit_pair
from covgpu_backends import Floats

PATHS = 2000
_LENGTH, _RHO = 23400, 0.6
_HISTORY, _MEMORY, _SHOCKS = 500, 0.45, 0.25
"""Days before the first forecast; the log variance's d, as they found it, and its shocks' size."""
_NOISE = 2e-4 * np.array(unit_pair(0.5))
_INTERVALS = np.array([1800, 900, 600, 300, 180, 120, 90, 60, 45, 30, 20, 10, 5])
_FORMULAS: dict[str, Callable[..., Floats]] = {
    "cov": theory.noisy_covariance_mse,
    "beta": theory.noisy_beta_mse,
}


def reproduce(run: Run) -> Reproduction:
    model = sim.Brownian(unit_pair(_RHO))
    design = sim.Design(model, sim.Regular(5), sim.IIDNoise(_NOISE), _LENGTH, step=5)
    noise = theory.NoiseMoments.gaussian(_NOISE)
    steps, smooth = _LENGTH // _INTERVALS, np.arange(13, _LENGTH // 5 + 1)
    estimators = [partial(realized_covariance, interval=i) for i in _INTERVALS]
    figure, axes = panels(1, 2, "Bandi and Russell: MSE against the number of returns")
    tables, notes = [], []
    for ax, (target, formula) in zip(axes, _FORMULAS.items(), strict=True):
        simulated = run.errors(design, estimators, target)[1]
        curve = formula(smooth, noise=noise, cov=_RHO)
        best = int(smooth[curve.argmin()])
        ax.plot(smooth, curve, label="Theory", **line(0, marker=""))
        ax.plot(steps, simulated, label="Simulated", **line(1, linestyle="", markersize=5))
        ax.axvline(best, color=COLOURS[0], linestyle=":", label=f"Optimum: {best}")
        title = "Covariance" if target == "cov" else "Beta"
        label(ax, "Returns a day, M", "MSE", title=title, log="xy", key=1)
        exact = formula(steps, noise=noise, cov=_RHO)
        columns = {"target": target, "steps": steps, "theory": exact, "simulated": simulated}
        tables.append(pl.DataFrame(columns))
        notes.append(
            f"Best M for the {target}: {best} in theory, and {steps[simulated.argmin()]} among "
            "those simulated."
        )
    optimum = theory.optimal_steps(noise=noise, quarticity=1 + _RHO**2)
    notes.append(f"Equation 16's approximation for the cov: {optimum:.0f}.")
    table = pl.concat(tables)
    forecasts, picture = _forecasts(run, design)
    return Reproduction(
        {"bandi-russell": table, "bandi-russell-forecasts": forecasts},
        {"MSE": table, "ARFIMA(2, d, 2) forecasts, scored on the truth": forecasts},
        notes,
        {"bandi-russell": figure, "bandi-russell-forecasts": picture},
    )


def _forecasts(run: Run, design: sim.Design) -> tuple[pl.DataFrame, Figure]:
    """Their section 5.2. Each simulated day, with its noise, is scaled by that day's volatility."""
    days = _HISTORY + run.paths
    steps = np.arange(1, 2 * days)
    memory = np.cumprod(np.append(1, (steps - 1 + _MEMORY) / steps))
    shocks = np.random.default_rng(run.seed).normal(0, _SHOCKS, 2 * days)
    levels = np.exp(np.convolve(shocks, memory)[days : 2 * days])[:, None, None]
    truth = Estimate.from_matrices(levels * np.array(unit_pair(_RHO)))
    figure, (ax,) = panels(1, 1, "Bandi and Russell: forecasts of the covariance")
    ax.plot(truth.cov[_HISTORY:][:250, 0, 1], ".", color="0.6", label="Truth")
    rows = []
    for number, (name, interval) in enumerate({"optimal": "auto", "15 minutes": "15min"}.items()):
        estimator = partial(realized_covariance, interval=interval)
        measured = replace(run, paths=days).estimates(design, estimator)
        history = Estimate.from_matrices(levels * measured)
        test = backtest(history, "arfima", _HISTORY, proxy=truth)
        path = test.forecasts["arfima"].cov[:, 0, 1]
        ax.plot(path[:250], label=name, **line(number, marker=""))
        scores = test.summary().select("qlike", "frobenius").row(0, named=True)
        rows.append({"sampling": name, "d": forecast(history, "arfima").info["d"], **scores})
    label(ax, "Day", "Covariance", key=1)
    return pl.DataFrame(rows), figure
