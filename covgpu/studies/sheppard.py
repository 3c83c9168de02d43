"""Sheppard (2006), Figures 7 to 9: realized correlation and variance under censoring."""

from functools import partial

import numpy as np
import polars as pl

from covgpu import sim
from covgpu.estimators import realized_covariance
from covgpu.plots.style import label, line, panels
from covgpu.studies.base import Reproduction, Run, unit_pair

PATHS = 1000
_INTERVALS = (1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 900, 1800)
_LENGTH, _RHO = 23400, 0.5
_FIGURES = {
    7: ("correlation", "Half of all prices stale"),
    8: ("correlation", "A new price with chance 1/√m, of m samples"),
    9: ("variance", "A new price with chance 1/√m, of m samples"),
}


def reproduce(run: Run) -> Reproduction:
    rows, model = [], sim.Brownian(unit_pair(_RHO))
    for interval in _INTERVALS:
        for figures, stale in (((7,), 0.5), ((8, 9), 1 - np.sqrt(interval / _LENGTH))):
            design = sim.Design(model, sim.Censored(stale), length=_LENGTH, step=interval)
            cov = run.estimates(design, partial(realized_covariance, interval=interval))
            corr = cov[:, 0, 1] / np.sqrt(cov[:, 0, 0] * cov[:, 1, 1])
            for figure in figures:
                quantiles = np.quantile(cov[:, 0, 0] if figure == 9 else corr, [0.05, 0.5, 0.95])
                limit = 1.0 if figure == 9 else _RHO * (1 - stale) / (1 + stale)
                rows.append((figure, interval, *quantiles.tolist(), float(limit)))
    columns = ["figure", "interval", "5%", "median", "95%", "theory"]
    table = pl.DataFrame(rows, schema=columns, orient="row").sort("figure", "interval")

    drawn, shown = {}, {}
    for number, (quantity, title) in _FIGURES.items():
        part = table.filter(figure=number).drop("figure")
        shown[f"Figure {number}: {quantity}. {title}"] = part
        picture, (ax,) = panels(1, 1, f"Sheppard, Figure {number}, redrawn")
        drawn[f"sheppard-figure-{number}"], x = picture, part["interval"]
        ax.fill_between(x, part["5%"], part["95%"], alpha=0.2, linewidth=0, label="5% to 95%")
        ax.plot(x, part["median"], label="Median", **line(0))
        ax.plot(x, part["theory"], label="Large-sample limit", **line(1, marker="", linestyle="--"))
        y = f"Realized {quantity}"
        label(ax, "Sampling interval (seconds)", y, title=title, log="x", key=1)
    notes = [
        "The true correlation is 0.5 and each variance is 1. The paper's π = 1/√m is the chance "
        "of a new price."
    ]
    return Reproduction({"sheppard-figures": table}, shown, notes, drawn)
