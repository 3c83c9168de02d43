"""From a window's ticks to its covariance: read, measure, regularise."""

import numpy as np

from covgpu.estimators.shortfalls import FEW
from covgpu.estimators.spectral.measure.measurement import Measurement, measure
from covgpu.estimators.spectral.measure.reading import TickSummary, read, typical_returns
from covgpu.estimators.spectral.measure.spectra import observations
from covgpu.estimators.spectral.measure.timing import with_idle_moves
from covgpu.estimators.spectral.planning import Day
from covgpu.estimators.spectral.regularise import portfolios, structure
from covgpu.estimators.spectral.settings import Settings
from covgpu.support import matrices
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Ints


def fit(panel: Panel, limits: Ints, bins: int, *, clock: str, settings: Settings) -> Day:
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
