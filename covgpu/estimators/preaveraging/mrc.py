"""Modulated realized covariance: pre-averaged returns on a common grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from covgpu.errors import GapWarning, InputError, warn
from covgpu.estimators.base import Cells, Plan, column, tuned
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
from covgpu_backends import Array, Floats, Ints

_OBSERVATIONS = PSI2**2 / (2 * PHI22)
"""Independent returns that each pre-averaging window is worth."""


def _modulated(
    panel: Panel, grid: Grid, k: Ints, corrected: bool, product: Callable[[Array], Array]
) -> Array:
    k = np.clip(k, 2 + corrected, np.maximum(grid.steps, 3))  # windows out of range end as NaN
    prices = sampling.synchronise(panel, grid)
    signal, noise = mrc_weights(grid.steps, k, corrected)
    matrix = column(panel, signal) * product(preaveraged(prices, k))
    return matrix - column(panel, noise) * product(prices.returns()) if corrected else matrix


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

    Returns:
        An ``Estimate``.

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
        raise InputError(
            "pairwise=True needs sync='refresh': a calendar grid is the same for all pairs."
        )
    params = {"delta": delta, "sync": step or "refresh", "pairwise": pairwise}
    if pairwise:
        thetas, shown = tuned(
            "theta", theta, panel, lambda: window_rule.automatic(panel), arguments.positive
        )
        return _pairwise_plan(ticks, thetas, delta, {"theta": shown, **params})

    refreshed = None if step else Refreshed.of(ticks)
    intervals = np.full(len(ticks), step or 1.0)
    n = refreshed.grid.steps if refreshed else sampling.grid_steps(panel.lengths, intervals, "sync")
    thetas, shown = tuned(
        "theta", theta, panel, lambda: window_rule.automatic(panel, n), arguments.positive
    )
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
    shared = refreshed.grid if refreshed else None

    def compute(part: Panel, block: slice, cells: Cells) -> Array:
        grid = shared[block] if shared else sampling.calendar(part, intervals[block])
        return _modulated(part, grid, k[block], corrected, cells.gram)

    observations = _OBSERVATIONS * n / np.maximum(k, 1)
    return Plan(
        {"theta": shown, **params},
        usable,
        compute,
        sampling.grid_bytes(panel, n, 4),
        observations,
        theory=THEORY,
    )


def _pairwise_plan(ticks: Ticks, thetas: Floats, delta: float, params: dict[str, Any]) -> Plan:
    usable, counts, corrected = enough_ticks(ticks, LEAST_TICKS), panel_of(ticks).counts, delta == 0

    def compute(part: Panel, block: slice, cells: Cells) -> Array:
        backend, xp = part.backend, part.backend.xp
        short = np.zeros((len(ticks), part.shape[1]), bool)

        def product(vectors: Array) -> Array:
            return xp.vecdot(vectors[:, :1, :], vectors[:, 1:, :])[:, :, None]

        def of_pairs(windows: Ints, assets: Ints) -> Array:
            view = part.layout[windows, assets]
            live = view.counts.min(axis=1) > 0
            pairs = replace(part, layout=view.resized(view.counts * live[:, None]))
            grid = sampling.refresh(pairs)
            k = window_length(thetas[block][windows[:, 0]], grid.steps, 0.5 + delta)
            fits = (k >= 2 + corrected) & (k <= grid.steps)
            failed = np.flatnonzero(live & ~fits)
            short[
                block.start + windows[failed, 0], assets[failed, view.counts[failed].argmin(axis=1)]
            ] = True
            values = _modulated(pairs, grid, k, corrected, product)[:, 0, 0]
            return xp.where(backend.table(fits), values, math.nan)

        matrix = over_pairs(cells, part.counts, 72, of_pairs)
        if short.any():
            warn(
                f"Some pairs with {named(ticks, short)} have too few refresh times for theta's "
                "pre-averaging window, and are NaN.",
                GapWarning,
            )
        return matrix

    n = typical_count(counts, usable) * 2 / 3
    return Plan(params, usable, compute, 0, _OBSERVATIONS * n ** (0.5 - delta) / thetas)
