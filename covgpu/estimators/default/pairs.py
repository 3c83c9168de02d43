"""Correlations pair by pair, with noise, asynchrony and idle time divided out."""

from __future__ import annotations

from dataclasses import dataclass

from covgpu.estimators.default.measure import PROBES, Spectra, observations
from covgpu.support import matrices
from covgpu_backends import Array, Backend

LEAST_SIGNAL = 0.25
"""The share of an asset's measured power that is always taken as signal."""
LEAST_KEPT = 0.1
"""No correlation is scaled up by more than the inverse of this."""
FLOOR = 0.5
"""The share of the uncorrected matrix that the result stays above, if all trade throughout."""

_CHANCE = 3
"""Eigenvalues within this times √(d / observations) are noise; Marchenko and Pastur's edge is 2."""
_RIDGE = 0.25
"""The identity's share once the assets outnumber the observations, so that an inverse exists."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """``(B, d, d)`` tables, unless one says otherwise."""

    raw: Array
    """Correlations of the weighted coefficients: positive semi-definite, and biased."""
    kept: Array
    """The share of each true correlation that is in ``raw``."""
    common: Array
    """That share, from the time in common alone."""
    variance: Array
    """``(B, d)``, less the noise."""

    @staticmethod
    def of(spectra: Spectra, cuts: Array) -> Pairs:
        backend, xp = spectra.backend, spectra.backend.xp
        roots = xp.sqrt(spectra.weights(cuts))
        gram, power = backend.gram(spectra.vectors(roots)), spectra.power()
        total = backend.diagonal(gram)
        scale = xp.sqrt(matrices.reciprocal(backend, total))

        # A pair sees the product of its two tapers, and so must the variances that it is over.
        signal = backend.gram(roots * (power - spectra.noise_power()), roots)
        signal = xp.maximum(signal, LEAST_SIGNAL * backend.gram(roots * power, roots))
        clear = xp.sqrt(signal / backend.gram(roots)) * scale[..., None]
        common = time_in_common(backend, spectra.live)
        kept = backend.gram(roots * spectra.amplitude()) * clear * xp.matrix_transpose(clear)
        raw = matrices.with_diagonal(backend, gram * matrices.outer(scale), xp.ones_like(total))
        return Pairs(raw, xp.maximum(kept * common, LEAST_KEPT), common, backend.diagonal(signal))


def time_in_common(backend: Backend, live: Array) -> Array:
    overlap = backend.gram(live) / PROBES
    own = backend.diagonal(overlap)
    return overlap * matrices.outer(backend.xp.sqrt(matrices.reciprocal(backend, own)))


def ridge(xp: Array, assets: Array, cuts: Array) -> Array:
    return _RIDGE * xp.minimum(assets / observations(cuts), 1.0) ** 2


def correlations(backend: Backend, pairs: Pairs, cuts: Array) -> Array:
    """Corrected correlations, which are positive definite.

    Scaling up each sampling error with its correlation would sink the least eigenvalues, on which
    a portfolio leans. So only the structure that stands clear of that error is scaled.
    """
    xp, raw = backend.xp, pairs.raw
    moving = backend.cast(pairs.variance > 0, xp.float64)
    assets, top = (
        xp.sum(moving, axis=1, keepdims=True),
        xp.max(cuts * moving, axis=1, keepdims=True),
    )
    among = matrices.with_diagonal(backend, raw, 0 * moving)

    # Each asset's largest correlation stands for its common variance, as in factor analysis.
    communality = xp.max(xp.abs(among), axis=-1)
    values, vectors = backend.eigh(matrices.with_diagonal(backend, raw, communality))
    unique = 1 - xp.sum(communality, axis=1, keepdims=True) / xp.maximum(assets, 1.0)
    chance = _CHANCE * unique * xp.sqrt(xp.maximum(assets - 2, 0.0) / observations(top))
    trusted = values**5 * matrices.reciprocal(backend, values**4 + chance**4)
    target = raw + (1 / pairs.kept - 1) * matrices.rebuilt(backend, trusted, vectors)
    target = matrices.with_diagonal(backend, target, xp.ones_like(moving))

    # Idle time hides much of a correlation, so it allows a lower floor.
    common = xp.where(matrices.outer(moving) > 0, pairs.common, 1.0)
    floor = FLOOR * xp.maximum(xp.min(common, axis=(1, 2), keepdims=True) ** 4, LEAST_KEPT**2) * raw
    values, vectors = backend.eigh(target - floor)
    valid = matrices.correlation(
        backend, floor + matrices.rebuilt(backend, xp.maximum(values, 0.0), vectors)
    )
    valid = valid * (1 - ridge(xp, assets, top))[..., None]
    return matrices.with_diagonal(backend, valid, xp.ones_like(moving))


def leading_factor(backend: Backend, corr: Array) -> tuple[Array, Array]:
    """``(B, d)``: the weights of the first principal component, at unit variance; its loadings."""
    values, vectors = backend.eigh(corr)
    root, direction = backend.xp.sqrt(values[:, -1:]), vectors[..., -1]
    return direction / root, direction * root


def refined(backend: Backend, corr: Array, variance: Array, wider: Pairs) -> tuple[Array, Array]:
    """Correlations and variances, with the leading factor's variance taken from a wider band.

    Given that factor the matrix is unchanged, so it stays positive definite.
    """
    xp = backend.xp
    weights, loadings = leading_factor(backend, corr)
    weights = weights * xp.sqrt(wider.variance * matrices.reciprocal(backend, variance))
    others = matrices.with_diagonal(backend, wider.raw / wider.kept, xp.ones_like(variance))
    ratio = xp.sum(others * matrices.outer(weights), axis=(1, 2), keepdims=True)
    cov = corr + (xp.maximum(ratio, LEAST_SIGNAL) - 1) * matrices.outer(loadings)
    return matrices.correlation(backend, cov), variance * backend.diagonal(cov)
