"""Bandi and Russell (2005): the MSE of realized covariance and beta, against simulation."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from covgpu import sim, theory
from covgpu.estimators import realized_covariance
from covgpu.plots.style import COLOURS, label, legend, line, panels
from covgpu.studies.base import Findings, Run, unit_pair
from covgpu_backends import Floats

PATHS = 2000
_LENGTH, _RHO = 23400, 0.6
_NOISE = 2e-4 * np.array(unit_pair(0.5))
_INTERVALS = np.array([1800, 900, 600, 300, 180, 120, 90, 60, 45, 30, 20, 10, 5])
_FORMULAS: dict[str, Callable[..., Floats]] = {
    "cov": theory.noisy_covariance_mse,
    "beta": theory.noisy_beta_mse,
}


def reproduce(run: Run) -> Findings:
    design = sim.Design(
        sim.Brownian(unit_pair(_RHO)), sim.Regular(5), sim.IIDNoise(_NOISE), _LENGTH, step=5
    )
    noise, steps, smooth = (
        theory.NoiseMoments.gaussian(_NOISE),
        _LENGTH // _INTERVALS,
        np.arange(13, _LENGTH // 5 + 1),
    )
    figure, axes = panels(1, 2, "Bandi and Russell: MSE against the number of returns")
    tables, notes = [], []
    for ax, (target, formula) in zip(
        axes,
        _FORMULAS.items(),
        strict=True,
    ):
        simulated = run.errors(
            design, [partial(realized_covariance, interval=i) for i in _INTERVALS], target
        )[1]
        curve = formula(smooth, noise=noise, cov=_RHO)
        best = int(smooth[curve.argmin()])
        ax.plot(smooth, curve, label="Theory", **line(0, marker=""))
        ax.plot(steps, simulated, label="Simulated", **line(1, linestyle="", markersize=5))
        ax.axvline(best, color=COLOURS[0], linestyle=":", label=f"Optimum: {best}")
        label(
            ax,
            "Returns a day, M",
            "MSE",
            title="Covariance" if target == "cov" else "Beta",
            log="xy",
        )
        legend(ax)
        tables.append(
            pl.DataFrame(
                {
                    "target": target,
                    "steps": steps,
                    "theory": formula(steps, noise=noise, cov=_RHO),
                    "simulated": simulated,
                }
            )
        )
        notes.append(
            f"Best M for the {target}: {best} in theory, and {steps[simulated.argmin()]} among "
            "those simulated."
        )
    notes.append(
        "Equation 16's approximation for the cov: "
        f"{theory.optimal_steps(noise=noise, quarticity=1 + _RHO**2):.0f}."
    )
    table = pl.concat(tables)
    return Findings({"bandi-russell": table}, {"MSE": table}, notes, {"bandi-russell": figure})
