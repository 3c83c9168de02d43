"""``spectral``: its arguments and plan; then read, measure and regularise; then its warnings."""

from __future__ import annotations

import functools

import numpy as np

from covgpu.estimators.base import Findings, Plan
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import FEW
from covgpu.estimators.spectral import planning
from covgpu.estimators.spectral.measure import cutoffs
from covgpu.estimators.spectral.measure.measurement import Measurement, measure
from covgpu.estimators.spectral.measure.reading import TickSummary, read, typical_returns
from covgpu.estimators.spectral.measure.spectra import observations
from covgpu.estimators.spectral.measure.timing import with_idle_moves
from covgpu.estimators.spectral.planning import Day
from covgpu.estimators.spectral.regularise import portfolios, structure
from covgpu.estimators.spectral.settings import TUNED, Settings
from covgpu.estimators.spectral.variances import THEORY
from covgpu.support import arguments, matrices
from covgpu.support.arguments import Tunable
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.clock import CLOCKS
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Ints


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
    panel = panel_of(ticks)
    arguments.choice("clock", clock, CLOCKS)
    if arguments.is_auto(max_cut):
        limits = cutoffs.limits(panel.counts, settings)
    else:
        limits = planning.given_limits(max_cut, panel)
    fit = functools.partial(_day, clock=clock, settings=settings)
    params = {"max_cut": limits, "clock": clock}
    return planning.plan(ticks, params, fit, 20, 96 * panel.shape[1], review=_review, theory=THEORY)


def _day(panel: Panel, limits: Ints, bins: int, *, clock: str, settings: Settings) -> Day:
    top = limits.max(axis=1, keepdims=True)
    reading = read(panel, limits, top / typical_returns(panel.counts), clock, bins, settings)
    size = limits.size * max(top.max(), bins, panel.shape[1])
    hedged = bool(np.any((panel.counts > 1).sum(axis=1) - 1 < observations(top[:, 0])))
    run = panel.backend.run_on_tables
    day: Day = run(_estimate, size, reading, hedged=hedged, settings=settings)
    return day


def _estimate(backend: Backend, reading: TickSummary, *, hedged: bool, settings: Settings) -> Day:
    """``hedged`` is false where no window can have more observations than assets."""
    found = measure(backend, reading, settings)
    pairs = found.pairs

    def whole_window(cov: Array) -> Array:
        across, variance = reading.transform.across, backend.diagonal(cov)
        gain, variance = with_idle_moves(backend, variance, across, found.timing)
        return backend.with_diagonal(cov * matrices.outer(gain), variance)

    sizes = matrices.outer(matrices.root(backend, pairs.variance))
    cov = structure.correlations(backend, found, settings) * sizes
    cov = portfolios.with_market(backend, cov, found, settings)
    if hedged:
        cov = portfolios.with_hedges(backend, cov, found, settings)

    noise_share = 1 - pairs.variance * matrices.reciprocal(backend, pairs.power)
    report = [found.cuts, found.factor_cuts, noise_share, pairs.amplitude, found.observations]
    stacked = backend.xp.stack([*report, _apart(backend, found)], axis=-1)
    return Day(whole_window(cov), whole_window(pairs.corr * sizes), stacked)


def _apart(backend: Backend, found: Measurement) -> Array:
    """``(B, d)``: one for an asset with enough returns, whose hours hardly meet another's such."""
    xp, seen, common = backend.xp, found.observations, found.overlap.common
    enough = (seen[:, :, None] >= FEW) & (seen[:, None, :] >= FEW)
    seldom = (common < 0.5) & (common**2 * matrices.outer(seen) < FEW**2)
    return backend.cast(xp.any(enough & seldom, axis=-1), xp.float64)


def _review(ticks: Ticks, tables: Findings) -> None:
    planning.warn_if_thin(ticks, tables, tables["apart"] > 0)
