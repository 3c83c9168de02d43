"""How many frequencies to use: a limit from the tick counts, narrowed by what the data show."""

from __future__ import annotations

import numpy as np

from covgpu.estimators.spectral.measure.pilot import Pilot
from covgpu.estimators.spectral.measure.spectra import Spectra, fejer, frequencies, signal
from covgpu.support import matrices
from covgpu.tune.tiers import WIDE
from covgpu_backends import Array, Backend, Ints

CUBE_ROOTS, ALWAYS = 12, 50
"""Tuned: the limit for n returns is 12 ∛n + 50. Real prices fade with frequency in ways that the
model lacks, and that a day of a few assets can seldom show. On trades and bars of four markets,
from 78 to 20,000 returns a day, that is about where the loss outweighs the gain."""
ROOTS = 4
"""Tuned: a wide universe does show such a loss, so there the limit may rise to 4 √n."""
BALANCE = 1.56
"""Derived: where errors have κ s² times the signal's power, Fejér's variance is least at
N = 1.56 / √κ."""
LEAST = 3
"""Tuned: the narrowest band. With fewer coefficients a correlation is nearly always ±1."""
MOST_CORRELATION = 0.95
"""Tuned: a pilot's correlation beyond this is partly luck, and would ask for too narrow a band."""
SIGNIFICANT = 2
"""Tuned: the standard errors by which a sign of a lag is shrunk before it counts."""
LAG_BANDS = (1, 3)
"""Tuned: a long lag's phase levels off within the band, so it is sought in a third of it too."""


def typical_returns(counts: Ints) -> Ints:
    """``(B, 1)``: n̄ of (1), the geometric mean over all returns of their own asset's count."""
    n = np.maximum(counts - 1, 0)
    mean = np.vecdot(n, np.log(np.maximum(n, 1))) / np.maximum(n.sum(axis=1), 1)
    return np.asarray(np.rint(np.exp(mean))[:, None], np.int64)


def limits(counts: Ints) -> Ints:
    """``(B, d)``: M of (1)."""
    n, typical = np.maximum(counts - 1, 0), typical_returns(counts)
    wide = (n > 0).sum(axis=1, keepdims=True) >= WIDE
    limit = np.maximum(CUBE_ROOTS * np.cbrt(typical) + ALWAYS, ROOTS * np.sqrt(typical) * wide)
    # At n - 1, Fejér's estimate from n equal bars is their realized covariance: all that they hold.
    limit = np.maximum(np.minimum(limit + 1e-9, typical - 1), 1)
    return np.asarray(np.minimum(limit, 2 * n), np.int64)


def error_growth(
    on: Backend, spectra: Spectra, blur: Array, bounce: Array, returns: Array, limit: Array
) -> Array:
    """κ of (11). ``blur`` is the part of b that others do not share, and ``bounce`` is ω² g."""
    xp = on.xp
    # Any noise leaves the frequencies up to √n mostly signal.
    weights = fejer(on, frequencies(on, spectra.power), xp.minimum(xp.sqrt(returns), limit))
    rough = signal(on, xp.vecdot(weights, spectra.power), xp.vecdot(weights, spectra.noise))
    return 2 * blur + bounce * matrices.reciprocal(on, rough)


def balanced(on: Backend, growth: Array, limit: Array) -> Array:
    """B of (11)."""
    return matrices.clip(on, BALANCE / on.xp.sqrt(growth + 1e-30), LEAST, limit)


def shared(on: Backend, cuts: Array) -> Array:
    """``(B, 1)``: their mean, weighted by their squares, so that a poor asset has no say."""
    total, cubes = (on.xp.sum(x, axis=1, keepdims=True) for x in (cuts**2, cuts**3))
    return cubes * matrices.reciprocal(on, total)


def choose(
    on: Backend, spectra: Spectra, pilot: Pilot, growth: Array, limit: Array
) -> tuple[Array, Array]:
    """``(B, d)``: N and N′ of (18)-(20)."""
    xp = on.xp
    # A correlation's error is set by the variance that the pair does not share.
    rho = xp.minimum(pilot.correlation, MOST_CORRELATION)
    cut = shared(on, balanced(on, growth / (1 - rho), limit))

    # A lag of δ radians a frequency biases a correlation by ρ (δN)² / 12.
    lags = xp.stack([_squared_lag(on, spectra, pilot, cut / part) for part in LAG_BANDS])
    curvature = rho * xp.max(lags, axis=0) / 12
    safe = ((1 - rho**2) ** 2 / (6 * curvature**2 + 1e-60)) ** (1 / 5)
    safe, own = xp.maximum(safe, cut / 4), balanced(on, growth, limit)
    cuts = xp.minimum(xp.minimum(safe, cut), own)
    wider = shared(on, balanced(on, growth / (1 + rho), limit))
    return cuts, xp.minimum(xp.minimum(safe, wider), balanced(on, growth / (1 + rho), limit))


def _squared_lag(on: Backend, spectra: Spectra, pilot: Pilot, cut: Array) -> Array:
    """``(B, 1)``: the mean square of δ, the phase a frequency by which one of a pair trails."""
    xp, s = on.xp, frequencies(on, spectra.power)
    weights = fejer(on, s, cut) * pilot.within
    real, imaginary = (spectra.coefficients[..., k] * pilot.market[..., None] for k in (0, 1))
    others = [xp.sum(x, axis=1, keepdims=True) - x for x in (real, imaginary)]
    strength = xp.maximum(xp.vecdot(weights, real * others[0] + imaginary * others[1]), 0.0)
    terms = weights * s * (imaginary * others[0] - real * others[1])
    moment, spread = xp.abs(xp.sum(terms, axis=-1)), xp.vecdot(terms, terms)
    moment = xp.maximum(moment - SIGNIFICANT**2 * spread * matrices.reciprocal(on, moment), 0.0)
    # An asset that hardly moves with the rest has no phase to speak of.
    moment = xp.minimum(moment, strength * xp.vecdot(weights, s + 0 * weights))
    lag = moment * matrices.reciprocal(on, strength * xp.vecdot(weights, s**2 + 0 * weights))
    mean = xp.vecdot(strength, lag**2) * matrices.reciprocal(on, xp.sum(strength, axis=1))
    # Against many others, a pair's lag has twice the mean square; against one, it is the same.
    return mean[:, None] * 2 * (1 - 1 / xp.maximum(pilot.assets, 1.0))
