"""A wide universe: tiers of like liquidity, each regressed on factors from the busiest assets."""

from __future__ import annotations

import math

import numpy as np

from covgpu.estimators.default import bandwidth
from covgpu.estimators.default.measure import Fit, Spectra, observations, rows_of
from covgpu.estimators.default.pairs import LEAST_KEPT, LEAST_SIGNAL
from covgpu.estimators.default.residuals import Tier, correlations, joined
from covgpu.estimators.factor_fourier import DATA_A_FACTOR, SOURCES
from covgpu.estimators.plan import Cells
from covgpu.support import matrices
from covgpu.tune.sample import SAMPLE
from covgpu_backends import Array, Backend, Ints, Mask

_FULL_DAY = 0.9
"""The share of the longest hours that a source must trade for."""
_FACTORS = 20
"""The most that are taken: a market, its sectors, and room to spare."""


def fit(spectra: Spectra, counts: Ints, limits: Ints, sources: Mask, cells: Cells) -> Fit:
    backend, xp = spectra.backend, spectra.backend.xp
    members, place = _tiers(backend, counts, limits)
    tops = [np.take_along_axis(limits, m[:, :1], axis=1) * (m[:, :1] >= 0) for m in members]
    lengths = [backend.padded_axis(int(top.max()) + 1) for top in tops]

    first = members[0]
    sizes = (first >= 0).sum(axis=1, keepdims=True)
    ranks = np.where(
        sizes > SAMPLE, np.arange(SAMPLE) * (sizes - 1) // (SAMPLE - 1), np.arange(SAMPLE)
    )
    sample = np.take_along_axis(
        np.pad(first, ((0, 0), (0, SAMPLE)), constant_values=-1), ranks, axis=1
    )
    cut = bandwidth.choose(spectra.pick(sample, lengths[0]), backend.table(1.0 * tops[0]))[0]

    order = np.argsort(~sources, axis=1, kind="stable")[:, :SOURCES]
    chosen = np.where(np.take_along_axis(sources, order, axis=1), order, -1)
    factors = _factors(spectra.pick(chosen, lengths[0]), cut)
    tiers = [
        _regress(
            spectra.pick(assets, length),
            factors,
            xp.minimum(cut, backend.table(1.0 * top)),
            own=k > 0,
        )
        for k, (assets, length, top) in enumerate(zip(members, lengths, tops, strict=True))
    ]

    def by_asset(name: str) -> Array:
        return rows_of(backend, joined(backend, tiers, name), slots)

    slots = backend.table(place)
    corr = correlations(backend, tiers, slots, cells)
    return Fit(corr, *map(by_asset, ("cut", "cut", "variance", "power", "amplitude")))


def _tiers(backend: Backend, counts: Ints, limits: Ints) -> tuple[list[Ints], Ints]:
    """Each tier's ``(B, m)`` assets, busiest first and padded with -1; and each asset's slot."""
    order = np.lexsort((-counts, -limits), axis=1)
    ranked = np.take_along_axis(limits, order, axis=1)
    tier = np.cumsum(np.diff(ranked, axis=1, prepend=ranked[:, :1]) != 0, axis=1)
    members, place, offset = [], np.empty_like(order), 0
    for number in range(tier.max() + 1):
        windows, ranks = np.nonzero(tier == number)
        within = ranks - (tier < number).sum(axis=1)[windows]
        table = np.full((len(counts), backend.padded_axis(int(within.max()) + 1)), -1)
        table[windows, within] = order[windows, ranks]
        place[windows, order[windows, ranks]] = offset + within
        members.append(table)
        offset += table.shape[1]
    return members, place


def _factors(sources: Spectra, cut: Array) -> Array:
    """``(B, K, 2F)`` coefficients of uncorrelated unit factors; zero for those within the noise."""
    backend, xp = sources.backend, sources.backend.xp
    cov = backend.gram(sources.vectors(xp.sqrt(sources.weights(cut))))
    scale = xp.sqrt(matrices.reciprocal(backend, backend.diagonal(cov)))
    # A source that is idle for a while would leave the factors out of those hours.
    hours = xp.mean(sources.live, axis=-1)
    scale = xp.where(hours >= _FULL_DAY * xp.max(hours, axis=1, keepdims=True), scale, 0.0)
    values, vectors = backend.eigh(cov * matrices.outer(scale))
    most = min(_FACTORS, cov.shape[-1])
    values, vectors = xp.flip(values, axis=-1)[:, :most], xp.flip(vectors, axis=-1)[..., :most]

    # Marchenko and Pastur's edge for what the first factor leaves; that one always counts.
    size = xp.maximum(xp.sum(xp.sign(scale), axis=1, keepdims=True), 1.0)
    edge = xp.maximum(1 - values[:, :1] / size, 0.01) * (1 + xp.sqrt(size / observations(cut))) ** 2
    # Below one, a component can be a single asset's own noise.
    strong = (values > xp.maximum(edge, 1.0)) | (backend.arange(most) == 0)
    unit = xp.where(strong, xp.sqrt(matrices.reciprocal(backend, values)), 0.0)
    portfolios = xp.matrix_transpose(vectors * scale[..., None]) * unit[..., None]
    return backend.matmul(portfolios, xp.reshape(sources.coefficients, (*scale.shape, -1)))


def _regress(spectra: Spectra, factors: Array, limit: Array, own: bool) -> Tier:
    """A tier on the factors, over its own frequencies: up to ``limit``, or if ``own`` fewer."""
    backend, xp, cut = spectra.backend, spectra.backend.xp, limit
    if own:
        variance = bandwidth.rough_variance(spectra, limit)
        growth = xp.vecdot(bandwidth.error_growth(spectra, variance), xp.sign(variance))
        growth = growth / xp.maximum(xp.sum(xp.sign(variance), axis=1), 1.0)
        cut = bandwidth.balanced(backend, growth[:, None], limit)
    weights = spectra.weights(cut)
    doubled = xp.reshape(xp.stack([weights, weights], axis=-1), (weights.shape[0], 1, -1))
    own_coefficients = xp.reshape(spectra.coefficients, (*spectra.returns.shape, -1))

    rank = backend.cast(backend.arange(factors.shape[1]), xp.float64)
    affordable = rank < xp.maximum(xp.floor(observations(cut) / DATA_A_FACTOR), 1.0)
    factors = xp.where(affordable[..., None], factors[..., : doubled.shape[-1]], 0.0)
    normal = backend.gram(factors * doubled, factors)
    normal = normal + backend.eye(normal.shape[-1], xp.float64) * 1e-9
    loadings = backend.matmul(
        backend.gram(own_coefficients, factors * doubled), backend.inv(normal)
    )

    power = xp.vecdot(weights, spectra.power())
    variance = xp.maximum(power - xp.vecdot(weights, spectra.noise_power()), LEAST_SIGNAL * power)
    amplitude = spectra.kept(weights)
    residuals = own_coefficients - backend.matmul(loadings, factors)
    amplitude = xp.maximum(amplitude, math.sqrt(LEAST_KEPT))
    return Tier(cut + 0 * power, xp.sqrt(doubled), loadings, residuals, power, variance, amplitude)
