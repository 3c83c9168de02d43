"""The Whittle likelihood estimator: efficient, and positive semi-definite."""

import functools

import numpy as np

from covgpu.errors import listing, warn
from covgpu.estimators.base import Cells, Computed, Findings, Plan, tuned
from covgpu.estimators.likelihood import bands as banded
from covgpu.estimators.likelihood import cutoff
from covgpu.estimators.likelihood.fit import maximise
from covgpu.estimators.likelihood.variances import THEORY
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import enough_ticks
from covgpu.support import arguments, matrices
from covgpu.support.arguments import MAX_N_CUT, Tunable
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.clock import on_clock
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Ints, Mask

_LEAST_TICKS = 10
"""A guard: fewer cannot tell a variance from noise."""
_SINGULAR = 0.01
"""Tuned: a least eigenvalue of the correlations below which their inverse is mostly error."""


@estimator
def whittle(ticks: Ticks, *, n_cut: Tunable = "auto", clock: str = "calendar") -> Plan:
    """The positive semi-definite matrix that makes the Fourier coefficients most likely.

    Up to ``n_cut`` the coefficients are taken as independent normals, with the Epps effect that the
    tick times imply and i.i.d. noise whose variances are fitted too. ``"auto"`` stops where that
    model stops fitting. ``info`` holds ``"converged"``, ``"iterations"`` and ``"noise_variance"``.

    Args:
        ticks: one window, or a batch, on any backend.
        n_cut: the highest frequency: a count, one a window, or ``"auto"``.
        clock: ``"calendar"``, or ``"variance"`` to bend time so that the market's variance is even.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.whittle(ticks).corr[0].round(2)
        array([1.  , 0.36, 0.44])
    """
    panel, usable = on_clock(panel_of(ticks), clock), enough_ticks(ticks, _LEAST_TICKS)
    rule = functools.partial(cutoff.automatic, panel.only(usable))
    cuts, shown = tuned("n_cut", n_cut, panel, rule, arguments.count, 1, MAX_N_CUT)
    if (crowded := usable.sum(axis=1) > 2 * cuts + 1).any():
        warn(
            f"There are more assets than the {2 * cuts[crowded][0] + 1} real coefficients of "
            "each, so the estimate is singular or nearly so. Use .shrink() before inverting it."
        )
    return Plan(
        {"n_cut": shown, "clock": clock},
        usable,
        _compute,
        banded.band_bytes(panel, cuts),
        cuts + 1,
        tables=(cuts,),
        review=functools.partial(_review, crowded=crowded),
        separable=False,
        theory=THEORY,
        panel=panel,
    )


def _compute(panel: Panel, _: Cells, cuts: Ints) -> Computed:
    bands = banded.measure(panel, cuts)
    cov, info, least = panel.backend.run_on_tables(_estimate, bands.power.size, bands)
    return Computed(cov, info, checks={"least": least})


def _estimate(backend: Backend, bands: banded.Bands) -> tuple[Array, Findings, Array]:
    fit = maximise(backend, bands)
    noise = fit.noise * bands.scale**2
    info = {"converged": fit.converged, "iterations": fit.iterations, "noise_variance": noise}
    least = matrices.min_eigenvalue(backend, matrices.correlation(backend, fit.cov))
    return fit.cov * matrices.outer(bands.scale), info, least


def _review(ticks: Ticks, tables: Findings, *, crowded: Mask) -> None:
    labels, least = np.array(ticks.labels), tables["least"]
    if not tables["converged"].all():
        warn(
            f"whittle did not converge in window {listing(labels[~tables['converged']])}; the "
            "estimate is its last, best step."
        )
    # The fit can take all of some portfolio's variance for noise.
    if (singular := (least < _SINGULAR) & ~crowded).any():
        warn(
            f"whittle's matrix is nearly singular in window {listing(labels[singular])}: "
            f"the least eigenvalue of its correlations is {max(least[singular].min(), 0):.1g}. Use "
            ".shrink() before inverting it, or the default method."
        )
