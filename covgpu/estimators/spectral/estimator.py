"""``spectral``: its arguments, its plan and its warnings."""

from __future__ import annotations

import functools

from covgpu.estimators.base import Findings, Plan
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import enough_ticks
from covgpu.estimators.spectral import planning, stages
from covgpu.estimators.spectral.measure import cutoffs
from covgpu.estimators.spectral.settings import TUNED, Settings
from covgpu.estimators.spectral.variances import THEORY
from covgpu.support import arguments
from covgpu.support.arguments import Tunable
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.clock import CLOCKS


@estimator
def spectral(ticks: Ticks, *, max_cut: Tunable = "auto", clock: str = "variance") -> Plan:
    """Fejér's Fourier estimate on a variance clock, with its biases divided out.

    This is the default for narrow markets.

    The cutoff is the highest, up to ``max_cut``, that noise, asynchrony and any sluggishness allow;
    ``max_cut`` may be ``(B or 1, d)``. Noise is taken out of the variances. Correlations are over
    the time in common, with the Epps factor of the actual tick times divided out. What neither
    common factors nor hedges explain is shrunk. The result is positive definite. ``measured``
    keeps the matrix as it was before shrinking. docs/spectral.md has the equations.

    ``info`` holds, for each asset: ``"n_cut"``, the cutoff used, and ``"factor_cut"``, that for the
    leading factor's variance; the ``"noise_share"`` of its power; ``"amplitude"``, the share of its
    covariances that asynchrony and idle time left; and its ``"observations"``.

    Args:
        ticks: one window, or a batch, on any backend.
        max_cut: a limit on the cutoff: a count, one a window, one an asset, or ``"auto"``.
        clock: ``"calendar"``, or ``"variance"`` to bend time so that the market's variance is even.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.spectral(ticks).corr[0].round(2)
        array([1.  , 0.34, 0.45])
    """
    return plan(ticks, max_cut, clock, TUNED)


def plan(ticks: Ticks, max_cut: Tunable, clock: str, settings: Settings) -> Plan:
    panel, usable = panel_of(ticks), enough_ticks(ticks)
    arguments.choice("clock", clock, CLOCKS)
    if arguments.is_auto(max_cut):
        limits = cutoffs.limits(panel.counts, settings)
    else:
        limits = planning.given_limits(max_cut, panel)
    fit = functools.partial(stages.fit, clock=clock, settings=settings)
    return Plan(
        {"max_cut": limits, "clock": clock},
        usable,
        functools.partial(planning.compute, fit),
        planning.window_bytes(panel, limits, 20, 96 * panel.shape[1]),
        observations=None,
        tables=(limits * usable,),
        review=_review,
        separable=False,
        theory=THEORY,
        longer=8,
    )


def _review(ticks: Ticks, tables: Findings) -> None:
    planning.warn_if_thin(ticks, tables, tables["apart"] > 0)
