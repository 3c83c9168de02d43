"""A wide universe: common factors, residuals within tiers, and the few links that cross them.

Each asset is a sum of factors, of at most one busier asset's residual, and of a residual of its
own. Every part's covariance is a Gram matrix, so the whole is positive semi-definite with no
eigenvalues of it taken, and a few columns cost little.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from covgpu.estimators.default import bandwidth
from covgpu.estimators.default.measure import Spectra, observations, rows_of
from covgpu.estimators.default.pairs import FLOOR, LEAST_KEPT, LEAST_SIGNAL, ridge
from covgpu.estimators.factor_fourier import DATA_A_FACTOR, SOURCES
from covgpu.estimators.plan import Cells
from covgpu.support import matrices
from covgpu.tune.sample import SAMPLE
from covgpu_backends import Array, Backend, Ints, Mask

_FACTORS = 20
"""The most that are taken: a market, its sectors, and room to spare."""
_MARGIN = 0.5
"""Standard errors beyond √(2 log d), the largest of d chance ones, that a link must reach."""


@dataclass(frozen=True, eq=False)
class Tier:
    """Assets that share a cutoff. Tables are ``(B, m)`` unless one says otherwise."""

    cut: Array
    roots: Array
    """``(B, 1, 2F)`` square roots of the weights."""
    loadings: Array
    """``(B, m, K)``, as measured."""
    residuals: Array
    """``(B, m, 2F)``, unweighted."""
    power: Array
    variance: Array
    amplitude: Array
    """The share of its covariance with a continuously seen asset that each one keeps."""


@dataclass(frozen=True, eq=False)
class Fit:
    """``(B, d)`` tables, and the cells of the correlation matrix."""

    corr: Array
    cuts: Array
    variance: Array
    power: Array
    amplitude: Array


def fit(spectra: Spectra, counts: Ints, limits: Ints, sources: Mask, cells: Cells) -> Fit:
    backend, xp = spectra.backend, spectra.backend.xp
    members, place = _tiers(backend, counts, limits)
    tops = [np.take_along_axis(limits, np.maximum(m[:, :1], 0), axis=1) for m in members]
    lengths = [backend.padded_axis(int(top.max()) + 1) for top in tops]

    first = members[0]
    sizes = (first >= 0).sum(axis=1, keepdims=True)
    ranks = np.where(
        sizes > SAMPLE, np.arange(SAMPLE) * (sizes - 1) // (SAMPLE - 1), np.arange(SAMPLE)
    )
    sample = np.take_along_axis(
        np.pad(first, ((0, 0), (0, SAMPLE)), constant_values=-1), ranks, axis=1
    )
    cut = bandwidth.choose(spectra.pick(sample, lengths[0]), backend.asarray(1.0 * tops[0]))

    order = np.argsort(~sources, axis=1, kind="stable")[:, :SOURCES]
    chosen = np.where(np.take_along_axis(sources, order, axis=1), order, -1)
    factors = _factors(spectra.pick(chosen, lengths[0]), cut)
    tiers = [
        _regress(
            spectra.pick(assets, length),
            factors,
            xp.minimum(cut, backend.asarray(1.0 * top)),
            own=k > 0,
        )
        for k, (assets, length, top) in enumerate(zip(members, lengths, tops, strict=True))
    ]

    def by_asset(name: str) -> Array:
        return rows_of(backend, xp.concat([getattr(tier, name) for tier in tiers], axis=1), slots)

    slots = backend.asarray(place)
    corr = _assemble(backend, tiers, slots, cells)
    return Fit(corr, *map(by_asset, ("cut", "variance", "power", "amplitude")))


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
    values, vectors = backend.eigh(cov * matrices.outer(scale))
    most = min(_FACTORS, cov.shape[-1])
    values, vectors = xp.flip(values, axis=-1)[:, :most], xp.flip(vectors, axis=-1)[..., :most]

    # Marchenko and Pastur's edge for what the first factor leaves; that one always counts.
    size = xp.maximum(xp.sum(xp.sign(scale), axis=1, keepdims=True), 1.0)
    edge = xp.maximum(1 - values[:, :1] / size, 0.01) * (1 + xp.sqrt(size / observations(cut))) ** 2
    strong = (values > edge) | (backend.arange(most) == 0)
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
    amplitude = xp.vecdot(weights, spectra.amplitude()) * xp.sqrt(xp.mean(spectra.live, axis=-1))
    residuals = own_coefficients - backend.matmul(loadings, factors)
    amplitude = xp.maximum(amplitude, math.sqrt(LEAST_KEPT))
    return Tier(cut + 0 * power, xp.sqrt(doubled), loadings, residuals, power, variance, amplitude)


def _links(backend: Backend, tiers: list[Tier], assets: int) -> tuple[Array, Array]:
    """Each slot's parent, the busier slot whose residual is most like its own, and its slope.

    The slope is zero unless the likeness stands clear of chance.
    """
    xp, parents, slopes, offset = backend.xp, [], [], 0
    threshold = math.sqrt(2 * math.log(assets)) + _MARGIN
    for number, tier in enumerate(tiers):
        length, size = tier.roots.shape[-1], tier.power.shape[1]
        every = (
            xp.concat([_fitted(backend, t.residuals, length) for t in tiers[: number + 1]], axis=1)
            * tier.roots
        )
        norm = xp.sqrt(xp.vecdot(every, every))
        every = every * matrices.reciprocal(backend, norm)[..., None]
        busier = backend.arange(offset + size) < offset + backend.arange(size)[:, None]
        likeness = xp.where(busier, backend.gram(every[:, offset:, :], every), 0.0)
        parent = backend.cast(xp.argmax(xp.abs(likeness), axis=-1), xp.int64)
        best = xp.vecdot(every[:, offset:, :], rows_of(backend, every, parent))
        # Fisher's z, as the largest of many correlations lies far in the tail.
        spread = xp.sqrt(xp.maximum(observations(tier.cut) - 3, 1e-9))
        clear = (xp.abs(best) > xp.tanh(threshold / spread)) & xp.any(busier, axis=-1)
        slope = (
            best * norm[:, offset:] * matrices.reciprocal(backend, rows_of(backend, norm, parent))
        )
        parents.append(parent)
        slopes.append(xp.where(clear, slope, 0.0))
        offset += size
    return xp.concat(parents, axis=1), xp.concat(slopes, axis=1)


def _fitted(backend: Backend, vectors: Array, length: int) -> Array:
    """Vectors cut, or padded with zeros, to a length."""
    if vectors.shape[-1] >= length:
        return vectors[..., :length]
    spare = backend.zeros((*vectors.shape[:-1], length - vectors.shape[-1]), vectors.dtype)
    return backend.xp.concat([vectors, spare], axis=-1)


def _assemble(backend: Backend, tiers: list[Tier], slots: Array, cells: Cells) -> Array:
    xp = backend.xp

    def joined(name: str) -> Array:
        return xp.concat([getattr(tier, name) for tier in tiers], axis=1)

    parent, slope = _links(backend, tiers, cells.width)
    # A parent's residual must be its own, so one that has a parent itself is no parent.
    slope = xp.where(rows_of(backend, slope, parent) == 0, slope, 0.0)

    # Each tier's unit residuals, less what their parents explain.
    units, rests, ridges, offset = [], [], [], 0
    for number, tier in enumerate(tiers):
        length, own = tier.roots.shape[-1], slice(offset, offset + tier.power.shape[1])
        every = xp.concat(
            [_fitted(backend, t.residuals, length) for t in tiers[: number + 1]], axis=1
        )
        rest = (
            tier.residuals - slope[:, own, None] * rows_of(backend, every, parent[:, own])
        ) * tier.roots
        rests.append(xp.vecdot(rest, rest))
        ridges.append(ridge(xp, xp.sum(xp.sign(tier.power), axis=1, keepdims=True), tier.cut))
        units.append(
            rest * xp.sqrt((1 - ridges[-1]) * matrices.reciprocal(backend, rests[-1]))[..., None]
        )
        offset = own.stop
    rest, private = xp.concat(rests, axis=1), xp.concat(ridges, axis=1)

    # Standard loadings, with the biases divided out; the own residual fills the unit variance.
    variance, power, amplitude, loadings = map(
        joined, ("variance", "power", "amplitude", "loadings")
    )
    gain = xp.sqrt(matrices.reciprocal(backend, variance)) / amplitude
    loadings = loadings * gain[..., None]
    unshared = xp.maximum(1 - xp.vecdot(loadings, loadings), 0.0)
    # A slope on a noisy parent is too low, by the share of its residual that is signal.
    signal = xp.sqrt(unshared) * matrices.reciprocal(backend, gain)
    undiluted = xp.minimum(rest * matrices.reciprocal(backend, signal), 2 * xp.sqrt(rest))
    borrowed = slope * gain * rows_of(backend, undiluted, parent)
    explained = xp.vecdot(loadings, loadings) + borrowed**2
    floor = FLOOR * rest * matrices.reciprocal(backend, power) * xp.minimum(amplitude, 1.0) ** 4
    limit = xp.sqrt(xp.minimum((1 - floor) * matrices.reciprocal(backend, explained), 1.0))
    loadings, borrowed = loadings * limit[..., None], borrowed * limit
    kept = xp.sqrt(xp.maximum(1 - explained * limit**2, 0.0))

    rows, columns = cells.of_rows(slots), cells.of_columns(slots)

    def terms(chosen: Array) -> list[tuple[Array, Array]]:
        """Those slots as sums of two unit residuals: the weight and the slot of each."""
        at_parent = rows_of(backend, parent, chosen)
        return [
            (rows_of(backend, kept, chosen), chosen),
            (rows_of(backend, borrowed, chosen), at_parent),
        ]

    halves, offset, of_columns = [], 0, terms(columns)
    for unit in units:
        size, mixed = unit.shape[1], 0.0
        for weight, slot in of_columns:
            inside = (slot >= offset) & (slot < offset + size)
            vectors = rows_of(backend, unit, xp.where(inside, slot - offset, 0))
            mixed = mixed + xp.where(inside, weight, 0.0)[..., None] * vectors
        halves.append(backend.gram(unit, mixed))
        offset += size
    half, every = xp.concat(halves, axis=1), backend.arange(offset)[:, None]
    for weight, slot in of_columns:  # the ridge is on each unit residual's own variance
        added = (weight * rows_of(backend, private, slot))[:, None, :]
        half = xp.where(every == slot[:, None, :], half + added, half)

    corr = backend.gram(rows_of(backend, loadings, rows), rows_of(backend, loadings, columns))
    for weight, slot in terms(rows):
        corr += weight[..., None] * rows_of(backend, half, slot)
    return xp.where(rows[:, :, None] == columns[:, None, :], 1.0, corr)
