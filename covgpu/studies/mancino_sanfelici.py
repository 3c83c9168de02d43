"""Mancino and Sanfelici (2008), Figures 1 to 3 and Tables 1 to 3."""

from functools import partial

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from covgpu import sim, tune
from covgpu.estimators import fourier, hayashi_yoshida, realized_covariance
from covgpu.plots.style import COLOURS, label, legend, line, panels
from covgpu.sim.design import simulate
from covgpu.studies.base import Reproduction, Run, printed, unit_pair
from covgpu.sweep.scoring import Estimator

PATHS = 500
_LENGTH = 21600
_INITIAL = (0.8, 0.3, 0.45, 0.85)
"""The paper does not give its own. These have a covariance near its 0.63."""
_VARIANCES = np.square(_INITIAL).reshape(2, 2).sum(axis=1)
_BASE_NOISE = 0.45 / _LENGTH
"""Over the variance: noise then adds 90% to the variance of a one-second return."""
_TABLES = {1: (2, 1, _BASE_NOISE), 2: (5, 2, 10 * _BASE_NOISE), 3: (5, 2, 7 * 7.5 / _LENGTH)}
"""The fast asset's wait, the slow one's displacement, and the noise."""
_CUTS = np.array([45, 64, 90, 128, 180, 256, 360, 512, 720, 1024])
_GRIDS = "30s", "1min", "5min"
_RIVALS: dict[str, Estimator] = {
    **{f"RC {i}": partial(realized_covariance, interval=i) for i in _GRIDS},
    **{f"RCLL {i}": partial(realized_covariance, interval=i, leads=1, lags=1) for i in _GRIDS},
    "HY": hayashi_yoshida,
}


def _design(name: str, wait: float, displacement: float, level: float) -> sim.Design:
    """From one of the paper's row names, such as ``"Reg-NS + Cor"``."""
    trading, _, kind = name.partition(" + ")
    waits, offsets = (wait, 2 * wait), (0, displacement * (trading == "Reg-NS"))
    cov = level * np.sqrt(np.outer(_VARIANCES, _VARIANCES)) * unit_pair(0.5 * (kind == "Cor"))
    noise = sim.DependentNoise(cov, 0.1) if kind == "Dep" else sim.IIDNoise(cov) if kind else None
    seen = sim.Poisson(waits) if trading == "Poisson" else sim.Regular(waits, offsets)
    return sim.Design(sim.GarchDiffusion(initial=_INITIAL), seen, noise, _LENGTH)


def _cutoffs(cuts: np.ndarray) -> list[Estimator]:
    return [partial(fourier, n_cut=cut) for cut in cuts]


def _tables(run: Run) -> pl.DataFrame:
    rows = []
    for paper in printed("mancino_sanfelici"):
        number, name = paper["table"], paper["setting"]
        design = _design(name, *_TABLES[number])
        bias, mse = run.errors(design, [*_cutoffs(_CUTS), *_RIVALS.values()])
        best = int(mse[: _CUTS.size].argmin())
        places = {"Fourier": best} | {rival: at for at, rival in enumerate(_RIVALS, _CUTS.size)}
        for estimator, at in places.items():
            cut = int(_CUTS[best]) if at == best else None
            rows.append((number, name, estimator, cut, bias[at], mse[at], paper[estimator]))
    columns = ["table", "setting", "estimator", "n_cut", "bias", "mse", "paper_mse"]
    return pl.DataFrame(rows, schema=columns, orient="row")


def _against_waits(run: Run) -> Figure:
    figure, axes = panels(3, 2, "Mancino and Sanfelici, Figure 1: error against the trading period")
    waits, cuts = np.array([2, 4, 10, 30, 60, 90, 120]), np.array([720, 360, 180, 90])
    names = "Reg-NS", "Reg-S + Unc", "Reg-NS + Unc"
    for name, left, right in zip(names, axes[::2], axes[1::2], strict=True):
        designs = [_design(name, wait, 2 * wait / 3, _BASE_NOISE) for wait in waits]
        errors = np.array([run.errors(design, _cutoffs(cuts)) for design in designs])
        for number, cut in enumerate(cuts):
            left.plot(waits, errors[:, 1, number], label=f"N = {cut}", **line(number))
            right.plot(waits, errors[:, 0, number], **line(number))
        label(left, "Fast asset's period (seconds)", "MSE", title=name, log="xy")
        label(right, "Fast asset's period (seconds)", "Bias", title=name, log="x")
    legend(axes[0])
    return figure


def _against_cutoff(run: Run) -> Figure:
    figure, axes = panels(3, 2, "Mancino and Sanfelici, Figure 2: error against the cutoff")
    settings = ("Reg-NS + Unc", 1), ("Poisson + Cor", 1), ("Poisson + Cor", 10)
    for (name, scale), left, right in zip(settings, axes[::2], axes[1::2], strict=True):
        bias, mse = run.errors(_design(name, 5, 10 / 3, scale * _BASE_NOISE), _cutoffs(_CUTS))
        for ax, values, quantity, log in ((left, mse, "MSE", "xy"), (right, bias, "Bias", "x")):
            ax.plot(_CUTS, values, **line(0))
            label(ax, "Cutoff N", quantity, title=name + ", noise × 10" * (scale > 1), log=log)
    return figure


def _against_bound(run: Run) -> tuple[Figure, pl.DataFrame]:
    title = "Mancino and Sanfelici, Figure 3: the true MSE and its estimated bound"
    figure, axes = panels(1, 2, title)
    rows, published = [], {"Reg-NS + Unc": (252, 261), "Reg-NS + Cor": (278, 271)}
    for ax, (name, paper) in zip(axes, published.items(), strict=True):
        design, paths = _design(name, 5, 10 / 3, _BASE_NOISE), min(run.paths, PATHS)
        ticks = simulate(design, paths=paths, seed=run.seed, backend=run.backend).ticks
        choice = tune.n_cut(ticks, rule="mancino_sanfelici", pooled=True)
        shown = choice.grid >= _CUTS[0]
        cuts, bound = choice.grid[shown], choice.mse[shown] * _VARIANCES.prod()
        mse = run.errors(design, _cutoffs(cuts))[1]
        ax.plot(cuts, mse, label=f"True MSE, least at {cuts[mse.argmin()]}", **line(0))
        caption = f"Estimated bound, least at {choice.value}"
        ax.plot(cuts, bound, label=caption, **line(1, marker=""))
        ax.axvline(choice.value, color=COLOURS[1], linestyle=":")
        label(ax, "Cutoff N", "MSE", title=name, log="xy", key=1)
        rows.append((name, int(cuts[mse.argmin()]), choice.value, *paper))
    columns = ["setting", "best", "estimated", "paper best", "paper estimated"]
    return figure, pl.DataFrame(rows, schema=columns, orient="row")


def reproduce(run: Run) -> Reproduction:
    table, (bound, cutoffs) = _tables(run), _against_bound(run)
    errors = pl.col("mse"), pl.col("paper_mse")
    ours, paper = (mse / mse.first().over("table", "setting") for mse in errors)
    rows = table.select("estimator", *errors, a=ours, b=paper).rows()
    texts = [
        f"{mse:.2g} ({theirs:.2g})" if estimator == "Fourier" else f"{a:.3g} ({b:.3g})"
        for estimator, mse, theirs, a, b in rows
    ]
    shown, cells = {}, table.with_columns(text=pl.Series(texts))
    for (number,), part in cells.group_by("table", maintain_order=True):
        title = f"Table {number}: Fourier's MSE, the others as multiples; ours (published)"
        shown[title] = part.pivot("estimator", index="setting", values="text")
    shown["Figure 3: cutoffs"] = cutoffs
    drawn = _against_waits(run), _against_cutoff(run), bound
    figures = {f"mancino-sanfelici-figure-{n}": figure for n, figure in enumerate(drawn, 1)}
    notes = [
        "The paper's levels depend on initial values that it does not give, so compare ratios "
        "and rankings. Fourier is at its best cutoff."
    ]
    return Reproduction({"mancino-sanfelici-tables": table}, shown, notes, figures)
