"""Plots of the diagnostics' tables, and of tuning curves."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from covgpu.errors import InputError
from covgpu.plots.style import COLOURS, label, line, literal, panels
from covgpu.tune import Choice
from covgpu.tune.choice import pool

AXES = {
    "interval": "Sampling interval (seconds)",
    "every": "Thinning k (ticks)",
    "n_cut": "Cutoff $N_{cut}$ (cycles a window)",
    "theta": "Pre-averaging θ",
    "leads": "Leads and lags (steps)",
}


def _require(table: Any, maker: str, *columns: str) -> None:
    if not isinstance(table, pl.DataFrame) or not set(columns) <= set(table.columns):
        raise InputError(f"This plot takes the table from cg.diagnostics.{maker}.")


def lines(
    ax: Axes,
    table: pl.DataFrame,
    x: str,
    y: pl.Expr,
    name: pl.Expr,
    noun: str,
    dashed: pl.Expr | None = None,
    thin: bool = True,
) -> None:
    """A line for each name; if there are too many, their median and its 10% to 90% band."""
    table = table.select(x, y=y, name=name, dashed=y if dashed is None else dashed).fill_nan(None)
    if (count := table["name"].n_unique()) > len(COLOURS):
        low, high = pl.col("y").quantile(0.1), pl.col("y").quantile(0.9)
        table = table.group_by(x).agg(pl.col("y", "dashed").median(), low=low, high=high).sort(x)
        band = table[x], table["low"], table["high"]
        ax.fill_between(*band, color=COLOURS[0], alpha=0.2, linewidth=0, label="10% to 90%")
        table = table.with_columns(name=pl.lit(f"Median of {count:,} {noun}"))
    for number, ((title,), rows) in enumerate(table.group_by("name", maintain_order=True)):
        long = rows.height >= 60
        style = line(number, markersize=0 if long else 3.5, linewidth=0.6 if thin and long else 1.4)
        ax.plot(rows[x], rows["y"], label=literal(title), **style)
        if dashed is not None:
            style = line(number, marker="", linestyle="--", linewidth=1.2)
            ax.plot(rows[x], rows["dashed"], **style)


def signature(table: pl.DataFrame) -> Figure:
    """Correlation, pseudo-correlation with the Poisson curve, covariance and volatility.

    Args:
        table: what ``cg.diagnostics.signature`` gives.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> table = cg.diagnostics.signature(ticks)
        >>> cg.plots.save(cg.plots.signature(table), "signature.png")
    """
    _require(table, "signature", "a", "b", "pseudo_corr")
    x, own = table.columns[0], pl.col("a") == pl.col("b")
    pairs, name = table.filter(~own), pl.format("{} and {}", "a", "b")
    rows = 2 if pairs.height else 1
    figure, axes = panels(rows, rows, "Signature plots: how the estimates move with the sampling")
    if pairs.height:
        lines(axes[0], pairs, x, pl.col("corr"), name, "pairs")
        label(axes[0], AXES[x], "Correlation", title="The Epps effect", log="x")
        lines(axes[1], pairs, x, pl.col("pseudo_corr"), name, "pairs", pl.col("poisson_corr"))
        title = "Pseudo-correlation (dashed: Poisson ticks alone)"
        label(axes[1], AXES[x], "Covariance over 5-minute volatilities", title=title, log="x")
        lines(axes[2], pairs, x, 1e4 * pl.col("cov"), name, "pairs")
        label(axes[2], AXES[x], "Covariance (%² a window)", title="Covariance", log="x")
        handles, names = axes[0].get_legend_handles_labels()
        style = {"ncols": 6, "frameon": False, "fontsize": "small"}
        figure.legend(handles, names, loc="outside lower center", **style)
    variances = table.filter(own & (pl.col("cov") > 0) & pl.col("cov").is_finite())
    lines(axes[-1], variances, x, 1e4 * pl.col("cov"), pl.col("a"), "assets")
    title, log = "Variance, which noise inflates", "xy" if variances.height else ""
    label(axes[-1], AXES[x], "Variance (%² a window)", title=title, log=log, key=1)
    return figure


def _by_lag(table: pl.DataFrame, y: pl.Expr, title: str, x_label: str, y_label: str) -> Figure:
    figure, (ax,) = panels(1, 1, title)
    first = table.filter(pl.col("a") < pl.col("b"))
    ax.axhline(0, color="0.5", linewidth=0.8)
    lines(ax, first, "lag", y, pl.format("{}, then {}", "a", "b"), "pairs")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    label(ax, x_label, y_label, key=1)
    return figure


def phi(table: pl.DataFrame) -> Figure:
    """Each pair's φ(h). Weight away from zero is covariance that Hayashi–Yoshida misses.

    Args:
        table: what ``cg.diagnostics.phi`` gives.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> table = cg.diagnostics.phi(ticks)
        >>> cg.plots.save(cg.plots.phi(table), "phi.png")
    """
    _require(table, "phi", "lag", "phi")
    title = "Covariance beyond the overlap, which Hayashi–Yoshida misses"
    x_label = "h (ticks of the second asset)"
    return _by_lag(table, 1e4 * pl.col("phi"), title, x_label, "φ(h) (%² a window)")


def cross_correlogram(table: pl.DataFrame) -> Figure:
    """Each pair's correlation against the lag. A lopsided curve shows which asset leads.

    Args:
        table: what ``cg.diagnostics.cross_correlogram`` gives.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> table = cg.diagnostics.cross_correlogram(ticks)
        >>> cg.plots.save(cg.plots.cross_correlogram(table), "cross_correlogram.png")
    """
    _require(table, "cross_correlogram", "lag", "corr")
    x_label = "Lag of the second asset (grid steps)"
    return _by_lag(table, pl.col("corr"), "Cross-correlogram", x_label, "Correlation")


def by_asset(table: pl.DataFrame) -> Figure:
    """Noise and staleness against liquidity, averaged over windows.

    Args:
        table: what ``cg.diagnostics.by_asset`` gives.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> table = cg.diagnostics.by_asset(ticks)
        >>> cg.plots.save(cg.plots.by_asset(table), "by_asset.png")
    """
    _require(table, "by_asset", "symbol", "noise_ratio")
    traded = table.filter(pl.col("ticks") > 0).drop("label").fill_nan(None)
    means = traded.group_by("symbol", maintain_order=True).mean()
    size = 25 if means.height < 50 else 6
    beside: dict[str, Any] = {"xytext": (4, 4), "textcoords": "offset points", "fontsize": "small"}
    names = {
        "noise_ratio": "Noise ratio γ",
        "autocorr_1": "First autocorrelation of tick returns",
        "stale_share": "Share of steps with no tick",
        "refresh_share": "Share of ticks kept by refresh time",
    }
    figure, axes = panels(2, 2, "Noise and staleness against liquidity")
    for ax, (column, name) in zip(axes, names.items(), strict=True):
        ax.scatter(means["ticks"], means[column], color=COLOURS[0], s=size)
        label(ax, "Ticks a window", name, log="x")
        ax.margins(0.15)
        if means.height <= 15:
            for symbol, x, y in means.select("symbol", "ticks", column).drop_nulls().iter_rows():
                ax.annotate(literal(symbol), (x, y), **beside)
    return figure


def daily(table: pl.DataFrame) -> Figure:
    """Betas and correlations by window; any ARMA(1,1) smoothing is dashed.

    Args:
        table: what ``cg.diagnostics.daily`` gives.

    Examples:
        >>> history = cg.estimate(cg.read_ticks("trades.csv"), overnight=True)
        >>> table = cg.diagnostics.daily(history, market="A1")
        >>> cg.plots.save(cg.plots.daily(table), "daily.png")
    """
    _require(table, "daily", "label", "beta")
    title = "Against the market" + " (dashed: ARMA(1,1))" * ("beta_smooth" in table)
    figure, axes = panels(2, 1, title)
    for ax, column, name in zip(axes, ("beta", "corr"), ("Beta", "Correlation"), strict=True):
        smooth = pl.col(f"{column}_smooth") if f"{column}_smooth" in table else None
        lines(ax, table, "label", pl.col(column), pl.col("symbol"), "assets", smooth)
        by_window(ax, table, name, key=3 if ax is axes[0] else 0)
    return figure


def by_window(ax: Axes, table: pl.DataFrame, name: str, log: str = "", key: int = 0) -> None:
    dated = table["label"].dtype == pl.Date
    label(ax, "Day" if dated else "Window", name, log=log, key=key)
    if dated:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3))  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def tuning(*choices: Choice) -> Figure:
    """Each choice's estimated error curve, averaged over windows, with the value chosen.

    Args:
        *choices: what the functions of ``cg.tune`` give.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.plots.save(cg.plots.tuning(cg.tune.n_cut(ticks)), "tuning.png")
    """
    if not choices or not all(isinstance(choice, Choice) for choice in choices):
        raise InputError("This plot takes one or more results of cg.tune.")
    title, columns = "Estimated error, over the values that each rule allows", min(len(choices), 2)
    figure, axes = panels(-(-len(choices) // columns), columns, title)
    for ax, choice in zip(axes, choices, strict=False):
        curve = np.sqrt(np.maximum(pool(np.atleast_2d(choice.mse)), 0))
        ax.plot(choice.grid, np.where(np.isfinite(curve), curve, np.nan), **line(0))
        middle = float(np.median(choice.value))
        caption = f"{'Median choice' if np.ndim(choice.value) else 'Chosen'}: {middle:.4g}"
        ax.axvline(middle, color=COLOURS[1], linestyle="--", label=caption)
        title = f"{choice.parameter}, by rule {choice.rule!r}"
        log = "x" if choice.grid.min() > 0 else ""
        label(ax, AXES[choice.parameter], "RMSE, for unit variances", title=title, log=log, key=1)
    for ax in axes[len(choices) :]:
        ax.remove()
    return figure
