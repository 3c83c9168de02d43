"""The model's data: each asset's Fourier terms, and how much of them is signal. (F2) to (F5)."""

import math
from typing import NamedTuple

import numpy as np

from covgpu.estimators.spectral.measure import coefficients, cutoffs, spectra
from covgpu.estimators.spectral.measure.reading import TickSummary, typical_returns
from covgpu.estimators.spectral.measure.timing import Timing
from covgpu.estimators.spectral.settings import CROWD, TINY, Settings
from covgpu.support import matrices
from covgpu.ticks import moments
from covgpu_backends import Array, Backend, Ints

_CLEAR = 0.5
"""The h² under which a term shows less of the common move than it scatters."""


class Terms(NamedTuple):
    """``(B, d, F)`` tables by frequency, unless one says otherwise."""

    values: Array
    """``(B, 2, d, F)``: z, as real and imaginary parts, in units of the asset's volatility."""
    count: Array
    """k: the terms at a frequency. It is zero past the asset's limit, and if it does not move."""
    amplitude: Array
    """h."""
    noise: Array
    """x."""
    moving: Array
    """``(B, d)``: one for an asset whose price moves, else zero."""


class DayTerms(NamedTuple):
    """``(B, d)`` tables, unless one says otherwise."""

    terms: Terms
    coefficients: Array
    """``(B, 2, d, F)``: c."""
    variance: Array
    """v."""
    noise_share: Array
    amplitude: Array
    observations: Array
    other_hours: Array
    """The share of the clock that the asset leaves uncovered, together with many others."""


def limits(counts: Ints, settings: Settings) -> Ints:
    """``(B, 1)``: N of (F2)."""
    typical = typical_returns(counts)
    return np.asarray(np.minimum(cutoffs.highest(typical, True, settings), typical // 2), np.int64)


def observe(backend: Backend, reading: TickSummary, timing: Timing, settings: Settings) -> DayTerms:
    xp, transform, returns, limit = backend.xp, reading.transform, reading.returns, reading.limit
    s = spectra.frequencies(backend, transform.coefficients)
    moving, paired = matrices.indicator(backend, transform.squares), 1 + xp.minimum(s, 1.0)
    count = xp.where(s <= limit[..., None], moving[..., None] * paired, 0.0)

    level = _pooled_noise(backend, transform, returns * moving)
    gamma = moments.noise_ratio(backend, transform.squares, level * returns, returns)
    shifts, at_zero = coefficients.end_shifts(backend, reading.end_prices, gamma)
    c = coefficients.shifted(backend, transform.coefficients, shifts)
    gain = at_zero[..., None] + _noise_growth(backend, s, timing, returns)
    power, noise = spectra.power(c), level[..., None] * gain

    covered, other_hours = _cover(backend, timing, reading.probes.shares, moving)
    lost = 1 - 1 / (1 + timing.attenuation[..., None] * s**2)
    amplitude = covered[..., None] * (1 - _asynchrony(backend, timing, moving)[..., None] * lost)

    # (F5)
    # The weights must not depend on the terms: a low variance would favour the terms behind it.
    weights = count / (1 + (gamma * matrices.reciprocal(backend, returns))[..., None] * gain) ** 2
    weights = weights * matrices.reciprocal(backend, xp.sum(weights, axis=-1))[..., None]
    total = xp.vecdot(weights, power)
    variance = spectra.signal(backend, total, xp.vecdot(weights, noise), settings)

    parts = xp.permute_dims(c, (0, 3, 1, 2))
    scale = xp.sqrt(count) * matrices.inverse_root(backend, variance)[..., None]
    noise = noise * matrices.reciprocal(backend, variance)[..., None]
    return DayTerms(
        Terms(parts * scale[:, None, ...], count, amplitude, noise, moving),
        parts,
        variance,
        1 - variance * matrices.reciprocal(backend, total),
        xp.vecdot(weights, amplitude),
        xp.vecdot(count, (amplitude**2 / (1 + noise)) ** 2),
        other_hours,
    )


def lowest(backend: Backend, parts: Array, cut: int) -> Array:
    """``(B, d, 2 cut + 1)``: the terms up to ``cut`` of a ``(B, 2, d, F)`` table, then zeros."""
    xp, end = backend.xp, min(cut + 1, parts.shape[-1])
    spare = backend.zeros((parts.shape[0], parts.shape[2], cut + 1 - end), xp.float64)
    real, imaginary = (xp.concat([parts[:, k, :, :end], spare], axis=-1) for k in (0, 1))
    return xp.concat([real, imaginary[..., 1:]], axis=-1)


def measured(backend: Backend, seen: DayTerms, explained: Array, limit: Array, cut: int) -> Array:
    """``(B, d, 2R + 1)``: the loadings of (F10), but for G. ``explained`` is h b·f."""
    xp, end = backend.xp, min(cut + 1, explained.shape[-1])
    s, h = backend.cast(backend.arange(end), xp.float64), seen.terms.amplitude[:, None, :, :end]
    top = xp.minimum(xp.max(limit, axis=1), 1.0 * cut)[:, None, None, None]
    gain = h / xp.maximum(h**2, _CLEAR)
    own = gain * xp.sqrt(1 + xp.minimum(s, 1.0)) * seen.coefficients[..., :end]
    fitted = matrices.root(backend, seen.variance)[:, None, :, None] * explained[..., :end]
    rows = own + (matrices.reciprocal(backend, h) - gain) * fitted
    return lowest(backend, xp.where(s <= top, rows / xp.sqrt(2 * top + 1), 0.0), cut)


def _pooled_noise(backend: Backend, transform: coefficients.Transform, n: Array) -> Array:
    """``(B, d)``: ω² of (F3). ``n`` is zero for an asset that does not move."""
    xp = backend.xp

    def mean(values: Array) -> Array:
        return (xp.vecdot(n, values) * matrices.reciprocal(backend, xp.sum(n, axis=1)))[:, None]

    own = -transform.lagged * matrices.reciprocal(backend, transform.squares)
    market, typical = mean(own), xp.exp(mean(xp.log(xp.maximum(n, 1.0))))
    shrinkage = matrices.reciprocal(backend, typical * market)
    centre = xp.maximum(xp.maximum(market, 0.0) - shrinkage, 0.0)
    per_return = matrices.reciprocal(backend, n)
    chance = mean(per_return) - matrices.reciprocal(backend, xp.sum(n, axis=1, keepdims=True))
    evidence = n * xp.maximum(mean((own - market) ** 2) - chance, 0.0)
    luck = xp.sqrt(2 * xp.log1p(xp.sum(xp.minimum(n, 1.0), axis=1, keepdims=True)))
    apart = matrices.clip(backend, xp.sqrt(n) * (own - centre) - luck, 0.0, 1.0)
    pooled = centre + (own - centre) * xp.maximum(evidence / (1 + evidence), apart)
    return xp.maximum(pooled, 0.0) * transform.squares * per_return


def _noise_growth(backend: Backend, s: Array, timing: Timing, returns: Array) -> Array:
    """a(s) - a(0) of (F3): Σ 2 - 2 cos(2π s δ), for steps δ from a gamma distribution."""
    xp, n = backend.xp, returns[..., None]
    mean = timing.cover[..., None] * matrices.reciprocal(backend, n)
    square = timing.noise_slope[..., None] / (4 * math.pi**2) * matrices.reciprocal(backend, n)
    spread = xp.maximum(square * matrices.reciprocal(backend, mean**2) - 1, TINY)  # 1 / k
    t = 2 * math.pi * s * mean * spread
    return 2 * n * (1 - xp.exp(-xp.log1p(t**2) / (2 * spread)) * xp.cos(xp.atan(t) / spread))


def _asynchrony(backend: Backend, timing: Timing, moving: Array) -> Array:
    """``(B, d)``: u of (F4)."""
    xp, own = backend.xp, timing.displacement
    size = xp.vecdot(own, own)
    unit = own * (moving * matrices.inverse_root(backend, size))[..., None]
    others = xp.sum(unit, axis=1, keepdims=True) - unit
    shared = xp.vecdot(own, others) ** 2 * matrices.reciprocal(backend, xp.vecdot(others, others))
    return matrices.clip(backend, (size - shared) / timing.spread, 0.0, 1.0)


def _cover(backend: Backend, timing: Timing, edges: Array, moving: Array) -> tuple[Array, Array]:
    """``(B, d)``: the root in (F4); and the share of the clock that is uncovered but not lost."""
    xp, shares = backend.xp, backend.xp.diff(edges, axis=1)
    uncovered = backend.cast(timing.roots == 0, xp.float64) * moving[..., None]
    away, assets = xp.sum(uncovered, axis=1), xp.sum(moving, axis=1, keepdims=True)
    few = away - 1 < CROWD * assets
    lost = xp.vecdot(uncovered, xp.where(few, shares, 0.0)[:, None, :])
    apart = xp.vecdot(uncovered, xp.where(few | (away == assets), 0.0, shares)[:, None, :])
    kept = timing.cover * matrices.reciprocal(backend, timing.cover + lost)
    return matrices.root(backend, kept), apart
