"""The row of stages, from a window's ticks to its covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from covgpu.estimators.shortfalls import FEW
from covgpu.estimators.spectral.measure import coefficients, cutoffs, pairs, pilot, sampling
from covgpu.estimators.spectral.measure.spectra import (
    Spectra,
    frequencies,
    noise_growth,
    observations,
    power,
)
from covgpu.estimators.spectral.regularise import portfolios, structure
from covgpu.support import matrices
from covgpu.ticks import moments
from covgpu.ticks.clock import BINS, Clock, at_edges
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Ints

LADDER = (32, 128, BINS)
"""Tuned: the numbers of bins to choose from. More than there are returns would show no more."""


class Fit(NamedTuple):
    cov: Array
    report: Array
    """``(B, d, 6)``: the tables of ``info``, and whether an asset hardly meets another."""


def bins(counts: Ints) -> Ints:
    """``(B,)``: P of (1)."""
    rung = np.searchsorted(LADDER[:-1], cutoffs.typical_returns(counts)[:, 0])
    return np.asarray(LADDER)[rung]


def fit(panel: Panel, limits: Ints, clock_kind: str, bins: int) -> Fit:
    edges = at_edges(panel, bins)
    # A cutoff near the number of ticks resolves each one, and bending time could only merge some.
    resolved = limits.max(axis=1, keepdims=True) / cutoffs.typical_returns(panel.counts)
    clock = (
        Clock.of(panel, edges, np.clip(2 * resolved - 1, 0, 1))
        if clock_kind == "variance"
        else Clock.calendar(panel, bins)
    )
    read = (
        coefficients.transform(panel, clock, limits),
        coefficients.ends(panel),
        sampling.survey(panel, edges, clock, limits),
    )
    del edges, clock
    panel.backend.end_stage()  # the rest does not depend on the number of ticks
    found: Fit = panel.backend.run(
        _estimate,
        *read,
        np.maximum(panel.counts - 1.0, 0),
        1.0 * limits,
        hedged=bool(np.any((panel.counts > 1).sum(axis=1) - 1 < observations(limits.max(axis=1)))),
    )
    return found


def _estimate(
    on: Backend,
    transform: coefficients.Transform,
    ends: coefficients.Ends,
    times: sampling.Sampling,
    returns: Array,
    limit: Array,
    *,
    hedged: bool,
) -> Fit:
    xp, c = on.xp, transform.coefficients
    s, limit = frequencies(on, c), xp.where(transform.squares > 0, limit, 0.0)
    noise, gamma = moments.shrunk_noise(on, transform.squares, transform.lagged, returns)
    rising = noise_growth(on, s, times.bounce, returns)
    amplitude = 1 / (1 + times.blur[..., None] * s**2)
    others = xp.sum(limit, axis=1, keepdims=True) - limit
    exposed = xp.vecdot(times.unshared, limit[:, None, :]) * matrices.reciprocal(on, others)

    def growth(spectra: Spectra, noise: Array) -> Array:
        blur, bounce = exposed * times.blur, noise * times.bounce
        return cutoffs.error_growth(on, spectra, blur, bounce, returns, limit)

    spectra = Spectra(c, power(c), amplitude, noise[..., None] * (2 + rising))
    cautious = cutoffs.balanced(on, 2 * growth(spectra, noise), limit)
    shape = pilot.fit(on, spectra, cutoffs.shared(on, cautious), limit, exposed, cautious, returns)

    noise = noise * shape.credible
    shifts, at_zero = coefficients.quiet_ends(on, ends, gamma * shape.credible)
    c = c + xp.sum(shifts, axis=-1)[..., None, None] * on.eye(2, xp.float64)[0, :]
    spectra = Spectra(c, power(c), amplitude, noise[..., None] * (at_zero[..., None] + rising))
    cuts, wider = cutoffs.choose(on, spectra, shape, growth(spectra, noise), limit)

    measured = pairs.measure(on, spectra, times, exposed, cuts)
    seen = xp.minimum(observations(cuts) * times.cover, returns)
    corr = structure.correlations(on, measured, shape, seen)

    cov = corr * matrices.outer(matrices.root(on, measured.variance))
    cov = portfolios.with_market(on, cov, spectra, shape, times.common, wider)
    if hedged:
        cov = portfolios.with_hedges(on, cov, transform.coefficients, shape)

    # (30): the moves across idle gaps are part of the variance. News in a halt is the asset's own.
    variance, across = on.diagonal(cov), transform.across
    gain = 1 + xp.minimum(across * matrices.reciprocal(on, variance), times.usual_across)
    cov = matrices.with_diagonal(on, cov * matrices.outer(xp.sqrt(gain)), variance + across)

    noise_share = 1 - measured.variance * matrices.reciprocal(on, measured.power)
    report = [cuts, wider, noise_share, measured.amplitude, seen, _apart(on, times, seen)]
    return Fit(cov, xp.stack(report, axis=-1))


def _apart(on: Backend, times: sampling.Sampling, seen: Array) -> Array:
    """``(B, d)``: one for an asset with enough returns, whose hours hardly meet another's such."""
    xp = on.xp
    enough = (seen[:, :, None] >= FEW) & (seen[:, None, :] >= FEW)
    seldom = (times.common < 0.5) & (times.common**2 * matrices.outer(seen) < FEW**2)
    return on.cast(xp.any(enough & seldom, axis=-1), xp.float64)
