"""Griffin and Oomen (2006), Figures 1 to 5: the closed forms, with simulated points on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covgpu import diagnostics, sim, theory
from covgpu.estimators import hayashi_yoshida, realized_covariance
from covgpu.plots.style import label, legend, line, panels
from covgpu.studies.base import Reproduction, Run, unit_pair
from covgpu.ticks import Ticks
from covgpu_backends import Array, Floats

PATHS = 500
_RHO, _LENGTH = 0.75, 20_000
_STEPS = np.array([20, 50, 100, 200, 500, 1000, 2000, 5000])
_SMOOTH = np.geomspace(20, 5000, 100)
_EQUAL = 1000, 1000
Rates = tuple[int, int]
Formula = Callable[[Floats], Floats]


def _design(rates: Rates | None, gamma: float = 0) -> sim.Design:
    """Unit variances. With no rates, both prices are seen at every grid point."""
    seen = sim.Poisson(_LENGTH / np.array(rates), continuous=True) if rates else sim.Regular(2)
    noise = sim.IIDNoise(gamma / np.array(rates or 1000)) if gamma else None
    return sim.Design(sim.Brownian(unit_pair(_RHO)), seen, noise, _LENGTH, step=0.5 if rates else 2)


def _ordered(ticks: Ticks, **options: Any) -> Array:
    return realized_covariance(ticks, **options).ordered


@dataclass(frozen=True)
class _Panel:
    """One panel of a figure. Each curve's points also go into the study's table."""

    study: "_Study"
    name: str
    ax: Axes

    def curve(self, name: str, xs: Array, simulated: Floats, formula: Formula, fine: Array) -> None:
        number = len(self.ax.lines) // 2
        self.ax.plot(fine, formula(fine), label=name, **line(number, marker=""))
        self.ax.plot(xs, simulated, **line(number, linestyle="", markersize=4.5))
        points = zip(xs, formula(xs), simulated, strict=True)
        self.study.rows += [(self.name, name, float(x), float(t), float(s)) for x, t, s in points]

    def calendar(
        self, name: str, rates: Rates | None, gamma: float = 0, mean: bool = False, **reach: Any
    ) -> None:
        estimators = [partial(_ordered, interval=_LENGTH / m, **reach) for m in _STEPS]
        bias, mse = self.study.run.errors(_design(rates, gamma), estimators)
        noise = gamma / np.array(rates or _EQUAL)

        def formula(steps: Floats) -> Floats:
            moments = theory.realized_covariance(
                steps, rates=rates or (1e12, 1e12), rho=_RHO, noise=(noise[0], noise[1]), **reach
            )
            return 1 + moments.bias / _RHO if mean else moments.mse

        self.curve(name, _STEPS, 1 + bias / _RHO if mean else mse, formula, _SMOOTH)
        y, log = ("Mean over the true covariance", "x") if mean else ("MSE", "xy")
        label(self.ax, "Returns a day, M", y, title=self.ax.get_title(), log=log, key=1)


class _Study:
    def __init__(self, run: Run) -> None:
        self.run, self.rows = run, list[tuple[str, str, float, float, float]]()
        self.figures: dict[str, Figure] = {}

    def figure(self, number: int, rows: int, columns: int, title: str) -> list[_Panel]:
        title = f"Griffin and Oomen, Figure {number}: {title} (lines: theory; points: simulated)"
        self.figures[f"griffin-oomen-figure-{number}"], axes = panels(rows, columns, title)
        letters = zip("ABCD" if len(axes) > 1 else [""], axes, strict=False)
        return [_Panel(self, f"{number}{letter}", ax) for letter, ax in letters]

    def thinned(self, gamma: float, ks: Array) -> tuple[Floats, Formula]:
        estimators = [partial(hayashi_yoshida, every=k) for k in ks]
        mse, noise = self.run.errors(_design(_EQUAL, gamma), estimators)[1], gamma / 1000
        moments = partial(theory.hayashi_yoshida, rates=_EQUAL, rho=_RHO, noise=(noise, noise))
        return mse, lambda k: moments(k).mse


def _best_every(gamma: float) -> int:
    return int(theory.optimal_every(rates=_EQUAL, rho=_RHO, noise=(gamma / 1000, gamma / 1000)))


def _asynchrony(study: _Study) -> None:
    lags, (left, right) = np.arange(-15, 16), study.figure(1, 1, 2, "asynchrony")
    for rates in ((1000, 1000), (1000, 5000)):
        tables = [
            diagnostics.cross_correlogram(ticks, interval=_LENGTH / 5000, lags=15).filter(a="A1")
            for ticks in study.run.batches(_design(rates))
        ]
        simulated = np.mean([table["corr"].to_numpy() for table in tables], axis=0)
        formula = partial(theory.cross_covariance, steps=5000, rates=rates, cov=5000 * _RHO)
        left.curve(f"λ = {rates}", lags, simulated, formula, lags)
    label(left.ax, "Lag h, with M = 5000", "Cross-correlation", key=1)
    first, second = study.figure(2, 1, 2, "MSE of realized covariance")
    for rates in ((1000, 1000), (1000, 5000), (5000, 5000)):
        right.calendar(f"λ = {rates}", rates, mean=True)
        first.calendar(f"λ = {rates}", rates)
    second.calendar("Neither", None)
    second.calendar("Asynchrony only", (1000, 1000))
    second.calendar("Noise only", None, gamma=1)


def _leads_and_lags(study: _Study) -> None:
    left, right = study.figure(3, 1, 2, "leads and lags")
    left.ax.set_title("λ = (1000, 5000)")
    right.ax.set_title("λ = (1000, 1000), γ = 1")
    for leads, lags in ((0, 0), (1, 0), (0, 1), (1, 1)):
        name = f"leads {leads}, lags {lags}"
        left.calendar(name, (1000, 5000), mean=True, leads=leads, lags=lags)
    for reach in range(3):
        right.calendar(f"leads and lags {reach}", _EQUAL, 1, leads=reach, lags=reach)


def _rivals(study: _Study) -> None:
    ks, (panel,) = np.arange(1, 11), study.figure(4, 1, 1, "thinning")
    for gamma in (1, 2.5, 5):
        name = f"γ = {gamma}: best k = {_best_every(gamma)}"
        panel.curve(name, ks, *study.thinned(gamma, ks), np.linspace(1, 10, 91))
    label(panel.ax, "Thinning k", "MSE of Hayashi–Yoshida", log="y", key=1)
    reversal = study.figure(5, 2, 2, "the ranking reverses with noise")
    for panel, gamma in zip(reversal, (0, 1, 5, 10), strict=True):
        panel.ax.set_title(f"γ = {gamma}")
        panel.calendar("RC", _EQUAL, gamma)
        panel.calendar("RC, 2 leads and lags", _EQUAL, gamma, leads=2, lags=2)
        for k in sorted({1, _best_every(gamma)}):
            mse, formula = study.thinned(gamma, np.array([k]))
            level = partial(np.full_like, fill_value=formula(np.array(k)), dtype=float)
            panel.curve(f"HY, k = {k}", _STEPS[-1:], mse, level, _SMOOTH)
        legend(panel.ax)


def reproduce(run: Run) -> Reproduction:
    study = _Study(run)
    for draw in (_asynchrony, _leads_and_lags, _rivals):
        draw(study)
    columns = ["panel", "curve", "x", "theory", "simulated"]
    table = pl.DataFrame(study.rows, schema=columns, orient="row")
    ratio = pl.col("simulated") / pl.col("theory")
    visible = table.filter((pl.col("panel") != "1A") | (pl.col("theory") > 0.01))
    agreement = visible.group_by("panel", "curve", maintain_order=True).agg(
        least=ratio.min(), median=ratio.median(), most=ratio.max()
    )
    notes = [
        "Unit variances and correlation 0.75. Simulated MSEs have a relative standard error of "
        f"about {np.sqrt(2 / run.paths):.0%}.",
        "Two of the paper's variances are approximations: with leads and lags it takes successive "
        "terms as uncorrelated, and for thinned HY it takes thinned ticks as Poisson.",
    ]
    shown = {"Simulation over theory": agreement.sort("panel", maintain_order=True)}
    return Reproduction({"griffin-oomen-figures": table}, shown, notes, study.figures)
