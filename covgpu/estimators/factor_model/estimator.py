"""``factor_model``: its arguments, its plan, its stages and its warnings."""

from __future__ import annotations

import functools

import numpy as np

from covgpu.errors import GapWarning, warn
from covgpu.estimators.base import Findings, Plan
from covgpu.estimators.factor_model import fit, jumps, links, terms
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import IDLE, named
from covgpu.estimators.spectral import planning
from covgpu.estimators.spectral.measure import timing
from covgpu.estimators.spectral.measure.reading import TickSummary, read, typical_returns
from covgpu.estimators.spectral.planning import Day
from covgpu.estimators.spectral.settings import TUNED, Settings
from covgpu.results.factored import Factors, of_partner
from covgpu.results.intervals import Fitted, PairVariances, Theory
from covgpu.support import arguments, matrices
from covgpu.support.arguments import Tunable
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.clock import CLOCKS
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Ints

MOST_FACTORS = 200
"""Each asset has a K × K matrix in the fit, and no day has the terms to tell more apart."""


@estimator
def factor_model(
    ticks: Ticks, *, factors: int | str = "auto", max_cut: Tunable = "auto", clock: str = "variance"
) -> Plan:
    """A day in factor form: ``loadings @ loadings.T``, specific variances, and links between twins.

    This is the default for wide markets. Its time and memory grow with the number of assets, and
    not with its square.

    The model is fitted to each asset's Fourier terms on a variance clock, each weighted by what
    noise and asynchrony leave of it. A thin asset's loadings lean on the typical asset's. The
    result is positive definite. ``factors`` holds its parts, and ``measured`` the lowest terms as
    they were, whose products are unbiased. docs/factor-model.md has the equations.

    ``info`` holds the same tables as that of ``spectral``.

    Args:
        ticks: one window, or a batch, on any backend.
        factors: the most common factors; ``"auto"`` is 20. Those that the data do not support fade.
        max_cut: the highest frequency: a count, one a window, one an asset, or ``"auto"``.
        clock: ``"calendar"``, or ``"variance"`` to bend time so that the market's variance is even.

    Returns:
        An ``Estimate`` in factor form.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(200)).ticks[0]
        >>> cg.factor_model(ticks).factors.loadings.shape
        (1, 200, 20)
    """
    return plan(ticks, factors, max_cut, clock, TUNED)


def plan(
    ticks: Ticks, factors: int | str, max_cut: Tunable, clock: str, settings: Settings
) -> Plan:
    panel = panel_of(ticks)
    arguments.choice("clock", clock, CLOCKS)
    if arguments.is_auto(factors):
        factors = settings.factors
    rank = arguments.count("factors", factors, 1, MOST_FACTORS)
    if arguments.is_auto(max_cut):
        highest = terms.limits(panel.counts, settings)
    else:
        highest = planning.given_limits(max_cut, panel)
    limits = np.minimum(highest, np.maximum(panel.counts - 1, 0) // 2)
    day = functools.partial(_day, factors=rank, clock=clock, settings=settings)
    params = {"factors": rank, "max_cut": limits, "clock": clock}
    size, theory = 8 * (6 * rank**2 + 4 * links.SEARCHED), Theory(_variances, skewed=True)
    return planning.plan(ticks, params, day, 30, size, review=_review, theory=theory, factored=True)


def _day(
    panel: Panel, limits: Ints, bins: int, *, factors: int, clock: str, settings: Settings
) -> Day:
    top = limits.max(axis=1, keepdims=True)
    # The measured rows go as high for a thin asset as for any other.
    needed = np.maximum(limits, np.minimum(top, settings.measured_cut))
    resolved = 2 * top / typical_returns(panel.counts)
    reading = read(panel, needed, resolved, clock, bins, settings, settings.fastest)
    reading, calm = reading._replace(limit=1.0 * limits), jumps.calm_share(panel, bins=bins)
    size, run = limits.size * max(top.max(), bins, factors**2), panel.backend.run_on_tables
    day: Day = run(_estimate, size, reading, calm, factors=factors, settings=settings)
    return day


def _estimate(
    backend: Backend, reading: TickSummary, calm: Array, *, factors: int, settings: Settings
) -> Day:
    xp, limit = backend.xp, reading.limit
    times = timing.of_assets(backend, reading.probes, limit, reading.returns)
    seen = terms.observe(backend, reading, times, settings)
    shown = seen.terms.amplitude * matrices.root(backend, calm)[..., None]
    model = fit.fit(backend, seen.terms._replace(amplitude=shown), factors, settings)
    # An asset's own jump is part of what it may share with a twin.
    jumped = (1 - calm) * model.common
    b = model.loadings * matrices.root(backend, calm)[..., None]
    whole = model._replace(loadings=b, common=model.common - jumped, own=model.own + jumped)
    partner, rho = links.find(backend, seen.terms, whole)

    # What is unknown of a loading counts as specific, so that the variances are the measured ones.
    gain, variance = timing.with_idle_moves(backend, seen.variance, reading.transform.across, times)
    scale = gain * matrices.root(backend, seen.variance / (model.common + model.own))
    loadings = b * scale[..., None]
    common = xp.vecdot(loadings, loadings)
    own = matrices.root(backend, gain**2 * seen.variance - common)
    link = rho * (own * of_partner(backend, own, partner))

    rows = terms.measured(backend, seen, model.explained, limit, settings.measured_cut)
    rows = rows * gain[..., None]
    report = [limit, limit, seen.noise_share, seen.amplitude, seen.observations, seen.other_hours]
    return Day(
        Factors(loadings, variance - common, partner, link),
        Factors.unlinked(backend, rows, variance - xp.vecdot(rows, rows)),
        xp.stack(report, axis=-1),
    )


def _review(ticks: Ticks, tables: Findings) -> None:
    planning.warn_if_thin(ticks, tables)
    if (apart := tables["apart"] > IDLE).any():
        warn(
            f"{named(ticks, apart)} keep other hours than the rest, so their correlations with "
            "those are over the whole window, and nearer to zero than over the hours in common. "
            "Give a session that all share, or use the method spectral.",
            GapWarning,
        )


def _variances(fitted: Fitted) -> PairVariances:
    """Wishart's, for a sample of the fewer of a pair's observations."""
    backend, cov = panel_of(fitted.ticks).backend, fitted.cov
    xp, variance = backend.xp, backend.diagonal(cov)
    own = 1 / xp.maximum(backend.table(fitted.info["observations"]), 1.0)
    pair, row = xp.maximum(own[:, :, None], own[:, None, :]), variance[:, :, None]
    ij_ij = (matrices.outer(variance) + cov**2) * pair
    return PairVariances(ij_ij, 2 * row * cov * pair, 2 * row**2 * pair, 2 * cov**2 * pair)
