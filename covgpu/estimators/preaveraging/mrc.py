"""Modulated realized covariance: pre-averaged returns on a common grid."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from covgpu.errors import GapWarning, InputError, warn
from covgpu.estimators.base import Cells, Computed, Findings, Plan, column, tuned
from covgpu.estimators.hayashi_yoshida import typical_count
from covgpu.estimators.pairs import pairwise as over_pairs
from covgpu.estimators.preaveraging.variances import THEORY
from covgpu.estimators.refreshed import Refreshed
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import enough_ticks, named
from covgpu.support import arguments
from covgpu.support.arguments import Duration, Tunable
from covgpu.theory.preaveraging import PHI22, PSI2
from covgpu.ticks import Ticks, panel_of, sampling
from covgpu.ticks.panel import Panel
from covgpu.ticks.sampling import LEAST_TICKS, Grid
from covgpu.ticks.tent import mrc_weights, preaveraged, window_length
from covgpu.tune import window_rule
from covgpu_backends import Array, Floats, Ints, Mask, stage

_OBSERVATIONS = PSI2**2 / (2 * PHI22)
"""Derived: the independent returns that each pre-averaging window counts for."""


def tuned_theta(theta: Tunable, panel: Panel, n: Ints | None = None) -> tuple[Floats, Any]:
    return tuned("theta", theta, panel, lambda: window_rule.automatic(panel, n), arguments.positive)


@estimator
def mrc(
    ticks: Ticks,
    *,
    theta: Tunable = 1.0,
    delta: float = 0.0,
    sync: Duration = "refresh",
    pairwise: bool = False,
) -> Plan:
    """Modulated realized covariance (Christensen, Kinnebrock and Podolskij 9, 12, 17).

    The n synchronised returns are averaged over windows of ``k = ⌊θ n^(1/2 + δ)⌋``. With
    ``delta=0`` the noise's bias is subtracted, which gives the best rate but can leave the matrix
    indefinite; with ``delta > 0`` (the paper uses 0.1) it is positive semi-definite. ``sync`` is
    ``"refresh"`` or a duration. ``pairwise`` refreshes each pair alone, and takes variances from
    each asset's own ticks.

    Args:
        ticks: one window, or a batch, on any backend.
        theta: θ: a number, one a window, or ``"auto"``.
        delta: δ, from 0 to under 0.5.
        sync: ``"refresh"``, or the step of a calendar grid.
        pairwise: synchronise each pair alone.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.mrc(ticks, theta="auto").corr[0].round(2)
        array([1.  , 0.27, 0.45])
    """
    panel, delta = panel_of(ticks), arguments.number("delta", delta, 0, 0.5)
    on_refresh, corrected = isinstance(sync, str) and sync == "refresh", delta == 0
    pairwise = arguments.flag("pairwise", pairwise)
    step = None if on_refresh else arguments.duration("sync", sync)
    if pairwise and step:
        raise InputError("pairwise=True needs sync='refresh': all pairs share a calendar grid.")
    params = {"delta": delta, "sync": step or "refresh", "pairwise": pairwise}
    if pairwise:
        thetas, shown = tuned_theta(theta, panel)
        usable = enough_ticks(ticks, LEAST_TICKS)
        returns = typical_count(panel.counts, usable) * 2 / 3  # two Poisson assets' refresh times
        return Plan(
            {"theta": shown, **params},
            usable,
            functools.partial(_by_pairs, delta=delta),
            0,
            _OBSERVATIONS * returns ** (0.5 - delta) / thetas,
            tables=(thetas,),
            review=_review,
        )

    refreshed = None if step else Refreshed.of(ticks)
    intervals = np.full(len(ticks), step or 1.0)
    n = refreshed.grid.steps if refreshed else sampling.grid_steps(panel.lengths, intervals, "sync")
    thetas, shown = tuned_theta(theta, panel, n)
    k = window_length(thetas, n, 0.5 + delta)
    fits = (k >= 2 + corrected) & (k <= n)
    need = (
        f"theta's pre-averaging window, which must span from {2 + corrected} returns to all of them"
    )
    if refreshed:
        usable = refreshed.where(fits, need)
    else:
        usable = enough_ticks(ticks) & fits[:, None]
        if not fits.all():
            warn(
                f"sync={step:g} s gives {n[~fits][0]} returns, which does not suit {need}. The "
                "window is NaN."
            )
    return Plan(
        {"theta": shown, **params},
        usable,
        functools.partial(_compute, corrected=corrected),
        sampling.grid_bytes(panel, n, 4),
        _OBSERVATIONS * n / np.maximum(k, 1),
        tables=(refreshed.grid if refreshed else intervals, k),
        theory=THEORY,
    )


def _compute(
    panel: Panel, cells: Cells | None, sync: Grid | Floats, k: Ints, *, corrected: bool
) -> Computed:
    """``sync`` is a grid, or a calendar's intervals. With no ``cells``, each window is one pair."""
    grid = sync if isinstance(sync, Grid) else sampling.calendar(panel, sync)
    k = np.clip(k, 2 + corrected, np.maximum(grid.steps, 3))  # windows out of range end as NaN
    signal, noise = mrc_weights(grid.steps, k, corrected)
    return Computed(_modulated(panel, cells, grid, k, signal, noise if corrected else None))


@stage
def _modulated(
    panel: Panel, cells: Cells | None, grid: Grid, k: Ints, signal: Floats, noise: Floats | None
) -> Array:
    def product(weight: Floats, vectors: Array) -> Array:
        if cells is not None:
            return column(panel, weight) * cells.gram(vectors)
        pair = panel.backend.xp.vecdot(vectors[:, 0, :], vectors[:, 1, :])
        return column(panel, weight)[:, 0, 0] * pair

    prices = sampling.synchronise(panel, grid)
    matrix = product(signal, preaveraged(prices, k))
    return matrix if noise is None else matrix - product(noise, prices.returns())


def _by_pairs(panel: Panel, cells: Cells, thetas: Floats, *, delta: float) -> Computed:
    corrected = delta == 0

    def of_pairs(windows: Ints, assets: Ints) -> tuple[Array, Mask]:
        view = panel.layout[windows, assets]
        live = view.counts.min(axis=1, keepdims=True) > 0
        pairs = replace(panel, layout=view.resized(view.counts * live))
        grid = sampling.refresh(pairs)
        k = window_length(thetas[windows[:, 0]], grid.steps, 0.5 + delta)
        fits = (k >= 2 + corrected) & (k <= grid.steps)
        return _compute(pairs, None, grid, k, corrected=corrected).cov, fits

    return over_pairs(cells, panel.counts, panel.counts, of_pairs)


def _review(ticks: Ticks, tables: Findings) -> None:
    if tables["short"].any():
        warn(
            f"Some pairs with {named(ticks, tables['short'])} have too few refresh times for "
            "theta's pre-averaging window, and are NaN.",
            GapWarning,
        )
