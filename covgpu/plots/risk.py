"""Risk over the days: forecasts against outcomes, and what a holder met."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covgpu.errors import InputError
from covgpu.forecasting import Backtest
from covgpu.forecasting.scores import variance_of
from covgpu.plots.curves import by_window
from covgpu.plots.style import line, literal, panels
from covgpu.results import Estimate, host_variances, matrix_of
from covgpu_backends import Floats

_MONTH = 21
_ABSENT = 0.2
"""A convention: the share of a portfolio that may be missing on a day that is drawn."""


def backtest(test: Backtest) -> Figure:
    """Forecast volatility against the outcome, and each model's running loss less the first's.

    With prices, it also shows each minimum-variance portfolio's forecast and actual risk.

    Args:
        test: what ``cg.backtest`` gives.

    Examples:
        >>> history = cg.estimate(cg.read_ticks("trades.csv"), overnight=True)
        >>> cg.plots.save(cg.plots.backtest(cg.backtest(history)), "backtest.png")
    """
    if not isinstance(test, Backtest):
        raise InputError(f"This plot takes what cg.backtest gives, not {type(test).__name__}.")
    table = test.losses()
    count = 2 + ("held_return" in table)
    figure, (top, bottom, *held) = panels(count, 1, "Forecasts against outcomes")
    first = table.head(len(test.labels))
    outcomes = first["outcome_variance"].sqrt()
    top.plot(first["label"], outcomes, ".", color="0.6", markersize=2.5, label="Outcome")
    for number, ((name,), rows) in enumerate(table.group_by("model", maintain_order=True)):
        style = line(number, marker="", linewidth=1, label=literal(name))
        top.plot(rows["label"], rows["forecast_variance"].sqrt(), **style)
        bottom.plot(rows["label"], np.nancumsum(rows["qlike"] - first["qlike"]), **style)
    by_window(top, table, "Volatility, over all assets", "y", key=3)
    by_window(bottom, table, f"Total QLIKE above {literal(test.models[0])}'s")
    for ax in held:
        held_risk(ax, table)
    return figure


def held_risk(ax: Axes, table: pl.DataFrame) -> None:
    """From a backtest's ``losses``. Both lines are over a trailing month, so they should agree."""
    window = min(_MONTH, max(table["label"].n_unique() // 4, 1))
    for number, ((name,), rows) in enumerate(table.group_by("model", maintain_order=True)):
        forecast, actual = rows["held_variance"], rows["held_return"] ** 2
        for word, variance, dashes in ("forecast", forecast, "--"), ("actual", actual, "-"):
            filled = variance.fill_nan(None).fill_null(strategy="forward")
            risk = 100 * filled.rolling_mean(window).sqrt()
            style = line(number, marker="", linewidth=1.1, linestyle=dashes)
            ax.plot(rows["label"], risk, label=f"{literal(name)}, {word}", **style)
    by_window(ax, table, f"Portfolio's risk over {window} days (%)", key=3)
    ax.set_ylim(bottom=0)


def record(losses: pl.DataFrame, periods: float) -> Figure:
    """``held_risk`` alone, by the day."""
    figure, (ax,) = panels(1, 1, "")
    daily = pl.col("held_return") / periods**0.5, pl.col("held_variance") / periods
    held_risk(ax, losses.with_columns(daily))
    return figure


def volatility(history: Estimate, held: Floats) -> Figure:
    """Each day's, of a portfolio with these weights and of the middle assets."""
    days, legs = pl.DataFrame({"label": history.labels}), np.flatnonzero(held)
    own = np.ma.masked_invalid(host_variances(history)).clip(0)
    variances = variance_of(matrix_of(history).select(legs), np.tile(held[legs], (len(own), 1)))
    bands = [
        np.quantile(day.compressed(), [0.1, 0.5, 0.9]) if day.count() else [np.nan] * 3
        for day in own
    ]
    absent = np.ma.getmaskarray(own) @ np.abs(held) > _ABSENT * np.abs(held).sum()
    whole = np.where(absent, np.nan, variances)
    low, middle, high, whole = 100 * np.sqrt(np.c_[bands, whole].T.clip(0) / history.periods)
    figure, (ax,) = panels(1, 1, "")
    dots = "o" * (len(own) < _MONTH)
    ax.fill_between(days["label"], low, high, color="0.88", label="Eight assets in ten")
    ax.plot(days["label"], middle, color="0.45", linewidth=0.8, label="Median asset")
    ax.plot(days["label"], whole, label="Today's weights", **line(0, marker=dots, linewidth=1.1))
    by_window(ax, days, "Daily volatility (%)", "y", key=3)
    return figure
