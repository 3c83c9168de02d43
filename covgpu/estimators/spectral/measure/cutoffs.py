"""How many frequencies to use: a limit from the tick counts, narrowed by what the data show."""

import numpy as np

from covgpu.estimators.spectral.measure.pilot import PilotEstimate
from covgpu.estimators.spectral.measure.reading import TickSummary, typical_returns
from covgpu.estimators.spectral.measure.spectra import Spectra, fejer, frequencies, signal
from covgpu.estimators.spectral.measure.timing import Timing
from covgpu.estimators.spectral.settings import LEAST_CUT, Settings
from covgpu.support import matrices
from covgpu_backends import Array, Backend, Floats, Ints, Mask

BALANCE = 1.56
"""Derived: where errors have κ s² times the signal's power, Fejér's variance is least at
N = 1.56 / √κ."""


def highest(typical: Ints, many: Mask | bool, settings: Settings) -> Floats:
    """The frequency past which real prices fade, for n̄ returns of few assets or of ``many``."""
    limit = settings.cube_roots * np.cbrt(typical) + settings.least_limit
    return np.asarray(np.maximum(limit, settings.square_roots * np.sqrt(typical) * many) + 1e-9)


def limits(counts: Ints, settings: Settings) -> Ints:
    """``(B, d)``: M of (1)."""
    n, typical = np.maximum(counts - 1, 0), typical_returns(counts)
    limit = highest(typical, (n > 0).sum(axis=1, keepdims=True) >= settings.many_assets, settings)
    # At n - 1, Fejér's estimate from n equal bars is their realized covariance: all that they hold.
    limit = np.maximum(np.minimum(limit, typical - 1), 1)
    return np.asarray(np.minimum(limit, 2 * n), np.int64)


def error_growth(
    backend: Backend, spectra: Spectra, reading: TickSummary, timing: Timing, settings: Settings
) -> Array:
    """κ of (11)."""
    # Any noise leaves the frequencies up to √n mostly signal.
    xp, s = backend.xp, frequencies(backend, spectra.power)
    weights = fejer(backend, s, xp.minimum(xp.sqrt(reading.returns), reading.limit))
    power, noisy = xp.vecdot(weights, spectra.power), xp.vecdot(weights, spectra.noise)
    rough = signal(backend, power, noisy, settings)
    from_noise = spectra.noise_variance * timing.noise_slope * matrices.reciprocal(backend, rough)
    return 2 * spectra.asynchrony * timing.attenuation + from_noise


def balanced(backend: Backend, growth: Array, limit: Array) -> Array:
    """B of (11)."""
    best = BALANCE / backend.xp.sqrt(growth + 1e-30)
    return matrices.clip(backend, best, LEAST_CUT, limit)


def shared(backend: Backend, cuts: Array) -> Array:
    """``(B, 1)``: their mean, weighted by their squares, so that a poor asset has no say."""
    total, cubes = (backend.xp.sum(x, axis=1, keepdims=True) for x in (cuts**2, cuts**3))
    return cubes * matrices.reciprocal(backend, total)


def choose(
    backend: Backend,
    spectra: Spectra,
    pilot: PilotEstimate,
    growth: Array,
    limit: Array,
    settings: Settings,
) -> tuple[Array, Array]:
    """``(B, d)``: N and N′ of (18)-(20)."""
    xp = backend.xp
    # A correlation's error is set by the variance that the pair does not share.
    rho = xp.minimum(pilot.correlation, 1 - settings.least_unshared)
    cut = shared(backend, balanced(backend, growth / (1 - rho), limit))

    # A lag of δ radians a frequency biases a correlation by ρ (δN)² / 12.
    bands = cut, cut / settings.lag_band
    lags = xp.stack([_squared_lag(backend, spectra, pilot, band, settings) for band in bands])
    curvature = rho * xp.max(lags, axis=0) / 12
    safe = ((1 - rho**2) ** 2 / (6 * curvature**2 + 1e-60)) ** (1 / 5)
    safe = xp.maximum(safe, LEAST_CUT)
    cuts = xp.minimum(xp.minimum(safe, cut), balanced(backend, growth, limit))
    wider = balanced(backend, growth / (1 + rho), limit)
    return cuts, xp.minimum(xp.minimum(safe, shared(backend, wider)), wider)


def _squared_lag(
    backend: Backend, spectra: Spectra, pilot: PilotEstimate, cut: Array, settings: Settings
) -> Array:
    """``(B, 1)``: the mean square of δ, the phase a frequency by which one of a pair trails."""
    xp, s = backend.xp, frequencies(backend, spectra.power)
    weights = fejer(backend, s, cut) * spectra.within
    real, imaginary = (spectra.coefficients[..., k] * pilot.market[..., None] for k in (0, 1))
    others = [xp.sum(x, axis=1, keepdims=True) - x for x in (real, imaginary)]
    strength = xp.maximum(xp.vecdot(weights, real * others[0] + imaginary * others[1]), 0.0)
    terms = weights * s * (imaginary * others[0] - real * others[1])
    moment, spread = xp.abs(xp.sum(terms, axis=-1)), xp.vecdot(terms, terms)
    shrinkage = settings.lag_errors**2 * spread * matrices.reciprocal(backend, moment)
    moment = xp.maximum(moment - shrinkage, 0.0)
    # An asset that hardly moves with the rest has no phase to speak of.
    moment = xp.minimum(moment, strength * xp.vecdot(weights, s + 0 * weights))
    lag = moment * matrices.reciprocal(backend, strength * xp.vecdot(weights, s**2 + 0 * weights))
    mean = xp.vecdot(strength, lag**2) * matrices.reciprocal(backend, xp.sum(strength, axis=1))
    # Against many others, a pair's lag has twice the mean square; against one, it is the same.
    return mean[:, None] * 2 * (1 - 1 / xp.maximum(pilot.assets, 1.0))
