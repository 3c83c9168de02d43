"""Risk over the days: forecasts against outcomes, and what a holder met."""

from __future__ import annotations

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covgpu.errors import InputError
from covgpu.forecasting import Backtest
from covgpu.plots.curves import by_window
from covgpu.plots.style import legend, line, literal, panels

_MONTH = 21


def backtest(test: Backtest) -> Figure:
    """Forecast volatility against the outcome, and each model's running loss less the first's.

    With prices, it also shows each minimum-variance portfolio's forecast and actual risk.
    """
    if not isinstance(test, Backtest):
        raise InputError(f"This plot takes what cg.backtest gives, not {type(test).__name__}.")
    table = test.losses()
    figure, (top, bottom, *held) = panels(
        2 + ("held_return" in table), 1, "Forecasts against outcomes"
    )
    first = table.head(len(test.labels))
    outcomes = first["outcome_variance"].sqrt()
    top.plot(first["label"], outcomes, ".", color="0.6", markersize=2.5, label="Outcome")
    for number, ((name,), rows) in enumerate(table.group_by("model", maintain_order=True)):
        style = line(number, marker="", linewidth=1, label=literal(name))
        top.plot(rows["label"], rows["forecast_variance"].sqrt(), **style)
        bottom.plot(rows["label"], np.nancumsum(rows["qlike"] - first["qlike"]), **style)
    by_window(top, table, "Volatility, over all assets", "y")
    by_window(bottom, table, f"Total QLIKE above {literal(test.models[0])}'s")
    legend(top, ncols=3)
    for ax in held:
        held_risk(ax, table)
    return figure


def held_risk(ax: Axes, table: pl.DataFrame) -> None:
    """From a backtest's ``losses``. Both lines are over a trailing month, so they should agree."""
    window = min(_MONTH, max(table["label"].n_unique() // 4, 1))
    for number, ((name,), rows) in enumerate(table.group_by("model", maintain_order=True)):
        shown = (
            ("forecast", rows["held_variance"], "--"),
            ("actual", rows["held_return"] ** 2, "-"),
        )
        for word, variance, dashes in shown:
            risk = (
                100
                * variance.fill_nan(None).fill_null(strategy="forward").rolling_mean(window).sqrt()
            )
            style = line(number, marker="", linewidth=1.1, linestyle=dashes)
            ax.plot(rows["label"], risk, label=f"{literal(name)}, {word}", **style)
    by_window(ax, table, f"Portfolio's risk over {window} days (%)")
    ax.set_ylim(bottom=0)
    legend(ax, ncols=3)
