"""How many frequencies to use: a limit from the tick counts, narrowed by what the data show."""

from __future__ import annotations

import numpy as np

from covgpu.estimators.default.measure import Spectra, observations
from covgpu.estimators.default.pairs import LEAST_SIGNAL, Pairs
from covgpu.support import matrices
from covgpu.tune import tiers
from covgpu_backends import Array, Backend, Ints

_CUBE_ROOTS, _ALWAYS = 12, 50
"""The limit for n returns is 12 ∛n + 50. Real prices fade with frequency in ways that the model
lacks, and that a day of a few assets can seldom show. On trades and bars of four markets, from 78
to 20,000 returns a day, that is about where the loss outweighs the gain."""
_ROOTS = 4
"""A wide universe does show such a loss, so there the limit may rise to 4 √n."""
_ALIKE = 8
"""Assets with up to so many times fewer ticks than the upper quartile share one limit."""
_BALANCE = 1.56
"""Where errors have κ s² times the signal's power, Fejér's variance is least at N = 1.56 / √κ."""
_LEAST = 3
"""The narrowest band: with fewer coefficients a correlation is nearly always ±1."""
_MOST_CORRELATION = 0.95
"""A pilot's correlation beyond this is partly luck, and would ask for too few frequencies."""
_SIGNIFICANT = 2
"""Standard errors by which a sign of sluggishness is shrunk before it counts."""

_DIFFERENCE = 4 / 3
"""The variance of the gap between Fejér's estimates at N / 3 and at N, over that of the second."""


def limits(counts: Ints) -> Ints:
    """``(B, d)``: the busiest assets share a limit, and each slower tier has a lower one."""
    returns = np.maximum(counts - 1, 0)
    ranked = -np.sort(-returns, axis=1)
    present = (returns > 0).sum(axis=1, keepdims=True)

    def at(rank: Ints) -> Ints:
        return np.take_along_axis(ranked, np.minimum(rank, ranked.shape[1] - 1), axis=1)

    alike = np.where(_ALIKE * returns >= at(present // 4), returns, ranked[:, :1])
    uneven = (present >= tiers.WIDE) & (at(present // 10) >= tiers.UNEVEN * at(9 * present // 10))
    least = np.where(
        uneven, at(np.minimum(present // 4, tiers.TOP) - 1), alike.min(axis=1, keepdims=True)
    )
    n = np.minimum(tiers.typical_counts(returns, least)[1], least)
    limit = np.maximum(
        _CUBE_ROOTS * np.cbrt(n) + _ALWAYS, _ROOTS * np.sqrt(n) * (present >= tiers.WIDE)
    )
    # By twice the returns, synchronous prices have given all that they hold.
    return np.asarray(np.maximum(np.minimum(limit, 2 * n), 1), np.int64) * (returns > 0)


def error_growth(spectra: Spectra, variance: Array) -> Array:
    """``(B, d)``: κ, by which asynchrony and noise add κ s² of the signal's power."""
    inverse = matrices.reciprocal(spectra.backend, variance)
    return 2 * spectra.blur + spectra.noise * spectra.bounce * inverse


def rough_variance(spectra: Spectra, limit: Array) -> Array:
    """From the frequencies up to √n, which any noise leaves mostly signal."""
    xp = spectra.backend.xp
    weights = spectra.weights(xp.minimum(xp.sqrt(spectra.returns), limit))
    total = xp.vecdot(weights, spectra.power())
    return xp.maximum(total - xp.vecdot(weights, spectra.noise_power()), LEAST_SIGNAL * total)


def balanced(backend: Backend, growth: Array, limit: Array) -> Array:
    xp = backend.xp
    return xp.minimum(xp.maximum(_BALANCE / xp.sqrt(growth + 1e-30), _LEAST), limit)


def choose(spectra: Spectra, limit: Array) -> tuple[Array, Array]:
    """Two ``(B, 1)`` real cutoffs up to ``limit``: for correlations, and for the common factor.

    The second is higher, as that factor's variance stands further above the noise.
    """
    backend, xp = spectra.backend, spectra.backend.xp
    variance = rough_variance(spectra, limit)
    moving = backend.cast(variance > 0, xp.float64)
    assets = xp.sum(moving, axis=1, keepdims=True)
    distinct = matrices.with_diagonal(backend, matrices.outer(moving), 0 * moving)
    share = distinct / xp.maximum(assets * (assets - 1), 1.0)[..., None]

    def over_pairs(table: Array) -> Array:
        return xp.sum(share * table, axis=(1, 2))[:, None]

    def corrected(cut: Array) -> Array:
        pairs = Pairs.of(spectra, cut + 0 * moving)
        return pairs.raw / pairs.kept

    # A correlation's error is set by the variance that the pair does not share.
    growth = xp.sum(error_growth(spectra, variance) * moving, axis=1, keepdims=True)
    growth = growth / xp.maximum(assets, 1.0)
    pilot = corrected(balanced(backend, 2 * growth, limit))
    sign = xp.sign(pilot)
    rho = xp.minimum(over_pairs(xp.abs(pilot)), _MOST_CORRELATION)
    cut = balanced(backend, growth / (1 - rho), limit)

    # Sluggish prices fade with frequency. Fejér's bias is then about linear in the cutoff.
    variance_at_one = (1 - rho**2) ** 2
    of_mean = (
        2 * ((1 - rho) * (1 + (assets - 1) * rho)) ** 2 / xp.maximum(assets * (assets - 1), 1.0)
    )
    drop = over_pairs(sign * (corrected(cut / 3) - corrected(cut)))
    fading = 1.5 * _shrunk(backend, drop, _DIFFERENCE * of_mean / observations(cut))
    slope = fading / (cut + 1)
    linear = (variance_at_one / (3 * slope**2 + 1e-30)) ** (1 / 3)

    # They also lag, which the phase shows more sharply. That bias is ρ (δN)² / 12.
    # A long lag's phase levels off within the band, so it is sought in a narrower one too.
    lags = (_squared_lag(spectra, band, pilot * distinct) for band in (cut, cut / 3))
    curvature = rho * xp.maximum(*lags) / 12
    quadratic = (variance_at_one / (6 * curvature**2 + 1e-60)) ** (1 / 5)
    safe = xp.maximum(xp.minimum(linear, quadratic), cut / 4)
    return xp.minimum(cut, safe), xp.minimum(balanced(backend, growth / (1 + rho), limit), safe)


def _shrunk(backend: Backend, value: Array, variance: Array) -> Array:
    """The positive part of a value, shrunk to zero where it is not significant."""
    excess = value - _SIGNIFICANT**2 * variance * matrices.reciprocal(backend, value)
    return backend.xp.maximum(excess, 0.0)


def _squared_lag(spectra: Spectra, cut: Array, among: Array) -> Array:
    """``(B, 1)``: the mean square of δ, the phase a frequency by which one of a pair trails."""
    backend, xp, s = spectra.backend, spectra.backend.xp, spectra.frequencies
    weights = spectra.weights(cut)
    scale = xp.sqrt(matrices.reciprocal(backend, xp.vecdot(weights, spectra.power())))[..., None]
    real, imaginary = (spectra.coefficients[..., part] * scale for part in (0, 1))
    their_real, their_imaginary = backend.matmul(among, real), backend.matmul(among, imaginary)
    in_phase = xp.vecdot(weights, real * their_real + imaginary * their_imaginary)
    quadrature = weights * s * (imaginary * their_real - real * their_imaginary)
    moment = _shrunk(
        backend, xp.abs(xp.sum(quadrature, axis=-1)), xp.vecdot(quadrature, quadrature)
    )
    strength = xp.maximum(in_phase, 0.0)
    lag = moment * matrices.reciprocal(backend, strength * xp.vecdot(weights, s**2))
    # Against many others, a pair's lag has twice the mean square; against one, it is the same.
    assets = xp.sum(xp.sign(strength), axis=1, keepdims=True)
    mean = xp.vecdot(strength, lag**2) * matrices.reciprocal(backend, xp.sum(strength, axis=1))
    return mean[:, None] * 2 * xp.maximum(assets - 1, 0.0) / xp.maximum(assets, 1.0)
