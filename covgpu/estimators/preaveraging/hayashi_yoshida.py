"""Hayashi–Yoshida on pre-averaged returns."""

from __future__ import annotations

import functools

import numpy as np

from covgpu.errors import warn
from covgpu.estimators.base import Cells, Computed, Plan
from covgpu.estimators.hayashi_yoshida import overlap_steps, step_sum, typical_count
from covgpu.estimators.preaveraging.mrc import tuned_theta
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import enough_ticks, named
from covgpu.support import arguments
from covgpu.support.arguments import Tunable
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.panel import Panel
from covgpu.ticks.tent import tent_terms, window_length
from covgpu_backends import Floats, Ints, stage
from covgpu_backends.portable import Steps


@estimator
def preaveraged_hy(ticks: Ticks, *, theta: Tunable = 1.0, window: Tunable = "asset") -> Plan:
    """Hayashi–Yoshida on pre-averaged returns (Christensen, Kinnebrock and Podolskij 27).

    It needs no common grid. An asset with n returns averages over ``⌊θ √(2n)⌋`` ticks
    (``"asset"``), over ``⌊θ √Σn⌋`` (``"universe"``, the paper's rule), or over a given number. The
    windows' edges bias it down by about ``1.2 k / n``, and it need not be positive semi-definite.

    Args:
        ticks: one window, or a batch, on any backend.
        theta: θ: a number, one a window, or ``"auto"``.
        window: ``"asset"``, ``"universe"``, or a count of ticks.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.preaveraged_hy(ticks).corr[0].round(2)
        array([1.  , 0.1 , 0.58])
    """
    panel = panel_of(ticks)
    thetas, shown = tuned_theta(theta, panel)
    n = np.maximum(panel.counts - 1, 0)
    if not isinstance(window, str):
        k = arguments.each_asset("window", window, panel.shape, arguments.count, 2)
        window = (int(k[0, 0]), k[:, 0], k)[np.asarray(window, object).ndim]
    elif arguments.choice("window", window, ("asset", "universe")) == "asset":
        k = window_length(thetas[:, None], 2 * n)
    else:
        k = _universe_window(thetas, n)
    need = "a pre-averaging window of 2 or more ticks, and at least as many returns"
    usable = enough_ticks(ticks, np.where(k < 2, np.iinfo(np.int64).max, k + 1), need)
    k = np.where(usable, k, 2)
    if (biased := usable & (edge_factor(n, k) < 0.9)).any():
        warn(
            f"The pre-averaging window is so long for {named(ticks, biased)} that its edges bias "
            "the variance down by over 10%. Lower theta, or use another method."
        )

    params, observations = {"theta": shown, "window": window}, typical_count(n // k, usable) * 0.6
    return Plan(params, usable, _compute, panel.tick_bytes(5), observations, tables=(k,))


def _compute(panel: Panel, cells: Cells, k: Ints) -> Computed:
    return Computed(cells.plus_transpose(functools.partial(step_sum, panel, _steps(panel, k))))


@stage
def _steps(panel: Panel, k: Ints) -> Steps:
    backend, layout, terms = panel.backend, panel.layout, tent_terms(k, -k, k / (k**2 // 4))
    running = backend.scan(panel.values, layout, centre=True)
    running = backend.scan(backend.stencil(running, layout, terms, start=k), layout)
    return overlap_steps(panel, running, k)


def _universe_window(thetas: Floats, n: Ints) -> Ints:
    """One window for all, from the assets that are long enough for the window that results."""
    ordered = np.sort(n, axis=1)
    candidates = window_length(thetas[:, None], np.cumsum(ordered[:, ::-1], axis=1)[:, ::-1])
    first = (ordered >= candidates).argmax(axis=1)[:, None]
    k = np.take_along_axis(candidates, first, axis=1)
    return np.where(n >= np.take_along_axis(ordered, first, axis=1), k, np.maximum(k, n + 1))


def edge_factor(n: Ints, k: Ints) -> Floats:
    """About the share of a constant variance that pre-averaged HY recovers from n returns."""
    return np.asarray(1 - (37 / 30 * k - 1) / np.maximum(n, 1))
