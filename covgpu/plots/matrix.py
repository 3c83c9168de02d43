"""The correlation heat map."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from covgpu.plots.style import literal
from covgpu.results import Estimate, host_corr, matrix_of
from covgpu.support import arguments
from covgpu.ticks import moments
from covgpu_backends import Floats, Ints

_MOST_NUMBERS, _MOST_NAMES = 12, 60
_LEAST_OWN = 0.05
"""A convention: the least share of its variance that the market leaves to an asset."""
_CELLS = 1 << 23
"""Correlations that are written out at a time."""


def clustered(corr: Floats) -> Ints:
    """An order that puts like assets together, and those that are NaN last."""
    known = np.flatnonzero(~np.isnan(corr.diagonal()))
    if known.size > 2:
        among = np.nan_to_num(corr[np.ix_(known, known)])
        if known.size > _MOST_NUMBERS:  # the market would otherwise just sort them by beta
            beta = (among.sum(axis=1) - 1) / np.sqrt(max(among.sum() - known.size, 1))
            own = np.sqrt(np.maximum(1 - beta**2, _LEAST_OWN))
            among = (among - np.outer(beta, beta)) / np.outer(own, own)
        distances = squareform(np.maximum(1 - among, 0), checks=False)
        tree = hierarchy.linkage(distances, "average", optimal_ordering=known.size <= 200)
        known = known[hierarchy.leaves_list(tree)]
    return np.concatenate([known, np.flatnonzero(np.isnan(corr.diagonal()))])


def heatmap(estimate: Estimate, *, cluster: bool = True) -> Figure:
    """Correlations, averaged over a batch's windows, with like assets together. NaN is grey.

    Args:
        estimate: one window, or a batch.
        cluster: put like assets together, and not in their own order.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.plots.save(cg.plots.heatmap(cg.estimate(ticks)), "heatmap.png")
    """
    windows, width = matrix_of(estimate).shape
    total, count = np.zeros((2, width, width))
    for first in range(0, windows, step := max(_CELLS // width**2, 1)):
        every = host_corr(estimate[first : first + step])
        total, count = total + np.nansum(every, axis=0), count + (~np.isnan(every)).sum(axis=0)
    corr = moments.ratio(total, count, np.nan)
    order = clustered(corr) if arguments.flag("cluster", cluster) else np.arange(width)
    corr, side = corr[np.ix_(order, order)], float(np.clip(4 + 0.12 * width, 5, 9))
    figure = Figure(figsize=(side + 1.2, side), layout="constrained")
    ax = figure.subplots()
    image = ax.imshow(corr, cmap=colormaps["RdBu_r"].with_extremes(bad="0.6"), vmin=-1, vmax=1)
    figure.colorbar(image, label="Correlation", shrink=0.8)
    when = f"mean of {windows:,} windows" if windows > 1 else f"window {estimate.labels[0]}"
    ax.set_title(literal(f"{estimate.method}: {width:,} assets, {when}"))
    shown = np.arange(0, width, -(-width // _MOST_NAMES))
    names = [literal(estimate.symbols[asset][:20]) for asset in order[shown]]
    size, rotation = 10 if width <= 24 else 7, 0 if width * max(map(len, names)) < 40 else 90
    ax.set_xticks(shown, names, rotation=rotation, fontsize=size)
    ax.set_yticks(shown, names, fontsize=size)
    if shown.size < width:
        ax.set_xlabel(f"One asset in {shown[1]} is named")
    for (row, column), value in np.ndenumerate(corr) if width <= _MOST_NUMBERS else ():
        colour, font = "white" if abs(value) > 0.6 else "black", min(11, 100 / width)
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, fontsize=font)
    return figure
