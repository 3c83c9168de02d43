"""Mancino and Sanfelici (2008), Figures 1 to 3 and Tables 1 to 3."""

from __future__ import annotations

from functools import partial

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from covgpu import sim, tune
from covgpu.estimators import fourier, hayashi_yoshida, realized_covariance
from covgpu.plots.style import COLOURS, label, legend, line, panels
from covgpu.sim.design import simulate
from covgpu.studies.base import Findings, Run, unit_pair
from covgpu.studies.published import MS_TABLES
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
_RIVALS: dict[str, Estimator] = {
    **{
        f"RC {name}": partial(realized_covariance, interval=name)
        for name in ("30s", "1min", "5min")
    },
    **{
        f"RCLL {name}": partial(realized_covariance, interval=name, leads=1, lags=1)
        for name in ("30s", "1min", "5min")
    },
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
    for number, settings in _TABLES.items():
        for name, paper in MS_TABLES[number].items():
            bias, mse = run.errors(_design(name, *settings), [*_cutoffs(_CUTS), *_RIVALS.values()])
            best = int(mse[: _CUTS.size].argmin())
            for estimator, at, printed in zip(
                ["Fourier", *_RIVALS], [best, *range(_CUTS.size, mse.size)], paper, strict=True
            ):
                rows.append(
                    (
                        number,
                        name,
                        estimator,
                        int(_CUTS[best]) if at == best else None,
                        float(bias[at]),
                        float(mse[at]),
                        printed,
                    )
                )
    return pl.DataFrame(
        rows,
        schema=["table", "setting", "estimator", "n_cut", "bias", "mse", "paper_mse"],
        orient="row",
    )


def _against_waits(run: Run) -> Figure:
    figure, axes = panels(3, 2, "Mancino and Sanfelici, Figure 1: error against the trading period")
    waits, cuts = np.array([2, 4, 10, 30, 60, 90, 120]), np.array([720, 360, 180, 90])
    for name, left, right in zip(
        ("Reg-NS", "Reg-S + Unc", "Reg-NS + Unc"), axes[::2], axes[1::2], strict=True
    ):
        errors = np.array(
            [
                run.errors(_design(name, wait, 2 * wait / 3, _BASE_NOISE), _cutoffs(cuts))
                for wait in waits
            ]
        )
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
        for ax, values, quantity in ((left, mse, "MSE"), (right, bias, "Bias")):
            ax.plot(_CUTS, values, **line(0))
            label(
                ax,
                "Cutoff N",
                quantity,
                title=name + ", noise × 10" * (scale > 1),
                log="xy" if quantity == "MSE" else "x",
            )
    return figure


def _against_bound(run: Run) -> tuple[Figure, pl.DataFrame]:
    figure, axes = panels(
        1, 2, "Mancino and Sanfelici, Figure 3: the true MSE and its estimated bound"
    )
    rows = []
    for ax, (name, paper) in zip(
        axes, {"Reg-NS + Unc": (252, 261), "Reg-NS + Cor": (278, 271)}.items(), strict=True
    ):
        design = _design(name, 5, 10 / 3, _BASE_NOISE)
        ticks = simulate(
            design, paths=min(run.paths, PATHS), seed=run.seed, backend=run.backend
        ).ticks
        choice = tune.n_cut(ticks, rule="mancino_sanfelici", pooled=True)
        cuts, bound = (
            choice.grid[choice.grid >= 45],
            choice.mse[choice.grid >= 45] * _VARIANCES.prod(),
        )
        mse = run.errors(design, _cutoffs(cuts))[1]
        ax.plot(cuts, mse, label=f"True MSE, least at {cuts[mse.argmin()]}", **line(0))
        ax.plot(
            cuts, bound, label=f"Estimated bound, least at {choice.value}", **line(1, marker="")
        )
        ax.axvline(choice.value, color=COLOURS[1], linestyle=":")
        label(ax, "Cutoff N", "MSE", title=name, log="xy")
        legend(ax)
        rows.append((name, int(cuts[mse.argmin()]), choice.value, *paper))
    return figure, pl.DataFrame(
        rows, schema=["setting", "best", "estimated", "paper best", "paper estimated"], orient="row"
    )


def reproduce(run: Run) -> Findings:
    table, (bound, cutoffs) = _tables(run), _against_bound(run)
    ours, paper = (
        pl.col(name) / pl.col(name).first().over("table", "setting")
        for name in ("mse", "paper_mse")
    )
    texts = [
        f"{mse:.2g} ({printed:.2g})" if estimator == "Fourier" else f"{a:.3g} ({b:.3g})"
        for estimator, mse, printed, a, b in table.select(
            "estimator", "mse", "paper_mse", a=ours, b=paper
        ).rows()
    ]
    shown = {
        f"Table {number}: Fourier's MSE, the others as multiples; ours (published)": part.pivot(
            "estimator", index="setting", values="text"
        )
        for (number,), part in table.with_columns(text=pl.Series(texts)).group_by(
            "table", maintain_order=True
        )
    }
    figures = {
        f"mancino-sanfelici-figure-{n}": f
        for n, f in enumerate([_against_waits(run), _against_cutoff(run), bound], 1)
    }
    notes = [
        "The paper's levels depend on initial values that it does not give, so compare ratios "
        "and rankings. Fourier is at its best cutoff."
    ]
    return Findings(
        {"mancino-sanfelici-tables": table}, shown | {"Figure 3: cutoffs": cutoffs}, notes, figures
    )
