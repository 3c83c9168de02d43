"""The Fourier estimator of Malliavin and Mancino."""

from __future__ import annotations

import functools

import numpy as np

from covgpu.errors import warn
from covgpu.estimators.base import Cells, Computed, Plan, tuned
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import enough_ticks, named
from covgpu.support import arguments
from covgpu.support.arguments import MAX_N_CUT, Tunable
from covgpu.ticks import Ticks, panel_of, spectra
from covgpu.ticks.clock import on_clock
from covgpu.ticks.panel import Panel
from covgpu.tune import cutoff
from covgpu_backends import Array, Floats, stage


@estimator
def fourier(
    ticks: Ticks,
    *,
    n_cut: Tunable = "auto",
    kernel: str = "dirichlet",
    stamp: str = "left",
    clock: str = "calendar",
) -> Plan:
    """The mean product of the returns' Fourier coefficients (Mancino and Sanfelici 7).

    With ``c_i(s) = Σ r exp(-i s τ)`` on a window mapped to [0, 2π], the estimate is
    ``Σ w_s Re(c_i conj(c_j)) / Σ w_s`` over ``|s| <= n_cut``. ``w`` is 1 (``"dirichlet"``) or
    ``1 - |s| / (n_cut + 1)`` (``"fejer"``). τ is a return's ``"left"`` end, as in the paper, or
    its ``"mid"`` point, which has less Epps bias. It is positive semi-definite, of rank at most
    ``2 * n_cut + 1``. ``clock="variance"`` first bends time so that the market's variance is even.
    A fraction f past a whole ``n_cut`` gives Dirichlet's next frequency the weight f². With a
    cutoff for each asset, a pair's weights are √(w_i w_j), and the matrix can be indefinite.

    Args:
        ticks: one window, or a batch, on any backend.
        n_cut: the highest frequency: a number, one a window, ``(B or 1, d)``, or ``"auto"``.
        kernel: ``"dirichlet"`` or ``"fejer"``.
        stamp: ``"left"`` or ``"mid"``: where a return is placed in its interval.
        clock: ``"calendar"``, or ``"variance"`` to bend time so that the market's variance is even.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.fourier(ticks, n_cut=100, stamp="mid").corr[0].round(2)
        array([1.  , 0.26, 0.4 ])
    """
    panel = on_clock(panel_of(ticks), clock)
    arguments.choice("kernel", kernel, spectra.KERNELS)
    arguments.choice("stamp", stamp, spectra.STAMPS)
    limits = arguments.fractional_count, 0, MAX_N_CUT
    if np.asarray(n_cut, object).ndim == 2:
        cuts = shown = arguments.each_asset("n_cut", n_cut, panel.shape, *limits)
    else:
        rule = functools.partial(cutoff.automatic, panel, kernel, stamp)
        cuts, shown = tuned("n_cut", n_cut, panel, rule, *limits)
        cuts = cuts[:, None]
    usable = enough_ticks(ticks)
    if (aliased := usable & (2 * cuts > panel.counts - 1)).any():
        warn(
            f"n_cut is above the Nyquist frequency (half the returns) of {named(ticks, aliased)}, "
            "which shrinks their correlations. Lower it, or use factor_fourier."
        )

    return Plan(
        {"n_cut": shown, "kernel": kernel, "stamp": stamp, "clock": clock},
        usable,
        functools.partial(_compute, kernel=kernel, stamp=stamp),
        spectra.spectrum_bytes(panel, cuts),
        observations=(2 if kernel == "dirichlet" else 1.5) * np.median(cuts, axis=1) + 1,
        tables=(cuts,),
        panel=panel,
    )


def _compute(panel: Panel, cells: Cells, cuts: Floats, *, kernel: str, stamp: str) -> Computed:
    return Computed(_products(cells, spectra.coefficients(panel, cuts, stamp), cuts, kernel=kernel))


@stage
def _products(cells: Cells, spectrum: Array, cuts: Floats, *, kernel: str) -> Array:
    weights = spectra.kernel_weights(cells.backend, spectrum, cuts, kernel)
    products = cells.gram(spectra.weighted(cells.backend, spectrum, weights))
    return products if cuts.shape[1] == 1 else products / cells.gram(cells.backend.xp.sqrt(weights))
