"""What all figures share."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from covgpu.support.atomic import check_target, replacing

SUFFIXES = (".png", ".svg", ".pdf")
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
"""Okabe and Ito's, which stay distinct under colour blindness."""
_MARKERS = "os^Dv<"


def literal(text: object) -> str:
    """Text that Matplotlib shows as written: no mathematics, and a leading underscore kept."""
    shown = "".join(c if c.isprintable() else "?" for c in str(text)).replace("$", r"\$")
    return " " + shown if shown.startswith("_") else shown


def line(number: int, **more: Any) -> dict[str, Any]:
    """A colour with its own marker, so that lines differ in grey too."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markersize": 3.5,
        "linewidth": 1.4,
    } | more


def panels(rows: int, columns: int, title: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(max(5.0 * columns, 7), 3.5 * rows + 0.7), layout="constrained")
    figure.suptitle(title)
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(ax: Axes, x: str, y: str, *, title: str = "", log: str = "", key: int = 0) -> None:
    """Name the axes, make those in ``log`` logarithmic, and add a legend of ``key`` columns."""
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, fontsize="medium")
    for name in log:
        ax.set(**{f"{name}scale": "log"})
        axis, (low, high) = getattr(ax, f"{name}axis"), getattr(ax, f"get_{name}lim")()
        steps: Sequence[float] = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
        if high > 4 * low:
            steps = (1,) if high > 300 * low else (1, 2, 5)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    if key:
        legend(ax, ncols=key)


def legend(ax: Axes, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", frameon=False, **options)


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a .png, .svg or .pdf file, atomically.

    Args:
        figure: from any function here.
        path: its suffix chooses the format.

    Examples:
        >>> est = cg.Estimate.from_matrices([[4.0, 1.0], [1.0, 1.0]], ["A", "B"])
        >>> cg.plots.save(cg.plots.heatmap(est), "heatmap.svg")
    """
    target = check_target(path, SUFFIXES)
    with replacing(target) as stream, warnings.catch_warnings():
        warnings.filterwarnings("once", "Glyph .* missing")
        figure.savefig(stream, format=target.suffix.lower()[1:], dpi=130)
