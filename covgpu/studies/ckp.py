"""Christensen, Kinnebrock and Podolskij (2010), Table 1."""

import itertools
from functools import partial

import numpy as np
import polars as pl

from covgpu import sim
from covgpu.estimators import mrc, preaveraged_hy, realized_covariance
from covgpu.studies.base import Reproduction, Run, printed
from covgpu.sweep.scoring import Estimator

PATHS = 1000
SCENARIOS = {
    f"{noise:g}, {wait}": sim.Design(
        sim.FactorSV(), sim.Poisson(wait), sim.ScaledNoise(noise) if noise else None
    )
    for noise in (0, 0.001, 0.01)
    for wait in ((3, 6), (5, 10), (10, 20), (30, 60), (60, 120))
}
ESTIMATORS: dict[str, Estimator] = {
    "rc_5min": partial(realized_covariance, interval=300),
    "rc_1min": partial(realized_covariance, interval=60),
    "mrc": mrc,
    "mrc_psd": partial(mrc, delta=0.1),
    "preaveraged_hy": partial(preaveraged_hy, window="universe"),
}
_TITLES = {"cov": "Covariance", "corr": "Correlation", "beta": "Beta"}
_KEYS = ["scenario", "estimator", "target"]


def published() -> pl.DataFrame:
    rows = [
        (row["scenario"], name, row["target"], row[f"{name} bias"] / 1e3, row[f"{name} rmse"] / 1e3)
        for row in printed("ckp")
        for name in ESTIMATORS
    ]
    return pl.DataFrame(rows, schema=[*_KEYS, "paper_bias", "paper_rmse"], orient="row")


def reproduce(run: Run) -> Reproduction:
    table = run.sweep(SCENARIOS, ESTIMATORS).join(published(), on=_KEYS, maintain_order="left")
    cells = {}
    for name in ("bias", "rmse"):
        # The paper's figure has Monte Carlo error too, and is rounded.
        allowed = 3 * pl.col(f"{name}_se") * np.sqrt(1 + run.paths / PATHS) + 0.0005
        differs = (pl.col(name) - pl.col(f"paper_{name}")).abs() > allowed
        table = table.with_columns(differs.alias(f"{name}_differs"))
        rows = table.select(name, f"paper_{name}", f"{name}_differs").rows()
        texts = [f"{ours:.3f} ({paper:.3f}){'*' if far else ' '}" for ours, paper, far in rows]
        cells["bias" if name == "bias" else "RMSE"] = table.with_columns(text=pl.Series(texts))
    shown = {}
    for (target, title), (name, long) in itertools.product(_TITLES.items(), cells.items()):
        wide = long.filter(target=target).pivot("estimator", index="scenario", values="text")
        shown[f"{title}, {name}: ours (published)"] = wide.rename({"scenario": "γ², waits"})
    marked = int(table["bias_differs"].sum()) + int(table["rmse_differs"].sum())
    notes = [
        f"* differs by more than three standard errors of the difference: {marked} of "
        f"{2 * table.height} cells. Failed estimates: "
        f"{table.filter(target='corr')['failed'].sum()}.",
        "The paper heads its first column 15m; the figures are those of 5-minute returns.",
    ]
    return Reproduction({"ckp-table-1": table}, shown, notes)
