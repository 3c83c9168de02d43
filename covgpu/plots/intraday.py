"""One window from its open to its close: spot volatility and correlation, and jumps."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

from covgpu.errors import InputError
from covgpu.intraday.jumps import Jumps
from covgpu.intraday.spot import Spot, overview
from covgpu.plots.curves import lines
from covgpu.plots.style import COLOURS, label, line, literal, panels
from covgpu.results.labelled import long_table
from covgpu.support import arguments
from covgpu.ticks.hours import Hours
from covgpu_backends import Floats


def _clock(hours: Hours | None, seconds: Floats) -> Any:
    return seconds / 3600 if hours is None else hours.local_times(seconds)


def _label(ax: Axes, hours: Hours | None, y: str) -> None:
    if hours:
        ax.xaxis.set_major_formatter(DateFormatter("%H:%M"))  # type: ignore[no-untyped-call]
    label(ax, "Time" if hours else "Hours from the window's start", y, key=3)


def spot(path: Spot, window: int = 0) -> Figure:
    """Volatilities and correlations through the window of that position.

    Args:
        path: what ``cg.spot`` gives.
        window: a position in the batch.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.plots.save(cg.plots.spot(cg.spot(ticks)), "spot.png")
    """
    if not isinstance(path, Spot):
        raise InputError(f"This plot takes what cg.spot gives, not {type(path).__name__}.")
    at = arguments.count("window", window, 0, len(path.labels) - 1)
    hours, (volatility, corr) = path._hours.get(path.labels[at]), overview(path)
    times = _clock(hours, path._times[at])
    rows, columns = np.triu_indices(corr.shape[-1], 1)
    title = f"Spot covariance in window {literal(path.labels[at])}"
    figure, axes = panels(1 + bool(rows.size), 1, title)
    pairs = [f"{path.symbols[a]} and {path.symbols[b]}" for a, b in zip(rows, columns, strict=True)]
    shown = (
        (path.symbols, 100 * volatility[at], "assets", "Volatility (% a window)"),
        (pairs, corr[at][:, rows, columns], "pairs", "Correlation"),
    )
    for ax, (names, values, noun, y) in zip(axes, shown, strict=False):
        table = long_table({"time": times, "name": names}, {"y": values})
        lines(ax, table, "time", pl.col("y"), pl.col("name"), noun, thin=False)
        _label(ax, hours, y)
    axes[0].set_ylim(bottom=0)
    return figure


def jumps(found: Jumps, window: int | None = None) -> Figure:
    """The prices that jumped most, in the window of that position, or that of the largest jump.

    Args:
        found: what ``cg.find_jumps`` gives.
        window: a position in the batch.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.plots.save(cg.plots.jumps(cg.find_jumps(ticks)), "jumps.png")
    """
    if not isinstance(found, Jumps):
        raise InputError(f"This plot takes what cg.find_jumps gives, not {type(found).__name__}.")
    ticks, table = found.ticks, found.to_polars().sort(pl.col("size").abs(), descending=True)
    if window is None:
        window = ticks.labels.index(table["label"][0]) if table.height else 0
    day = ticks[arguments.count("window", window, 0, len(ticks) - 1)]
    table, hours = table.filter(pl.col("label") == day.labels[0]), ticks._hours.get(day.labels[0])
    figure, (ax,) = panels(1, 1, f"{table.height:,} jump(s) in window {literal(day.labels[0])}")
    symbols = list(dict.fromkeys([*table["symbol"], *day.symbols]))[: len(COLOURS)]
    for number, symbol in enumerate(symbols):
        times, prices = day.series(symbol)
        moves, style = 100 * (prices - prices[:1]), line(number, marker="", linewidth=0.7)
        ax.step(_clock(hours, times), moves, where="post", label=literal(symbol), **style)
        own = table.filter(pl.col("symbol") == symbol)
        after = np.searchsorted(times, own["time"].to_numpy())
        for tick, size in zip(after, own["size"], strict=True):
            mark = line(number, marker="^" if size > 0 else "v", markersize=8, zorder=3)
            ax.plot(_clock(hours, times[[tick]]), moves[[tick]], markeredgecolor="black", **mark)
    _label(ax, hours, "Log price since the open (%)")
    return figure
