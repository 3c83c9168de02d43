"""Two kinds of portfolio that need a band of their own: the market, (27), and hedges, (28)-(29).

Each step rescales the portfolios' variances by a congruence, which keeps the matrix definite.
"""

from __future__ import annotations

from covgpu.estimators.spectral.measure.pilot import Pilot
from covgpu.estimators.spectral.measure.spectra import (
    LEAST_SIGNAL,
    Spectra,
    fejer,
    frequencies,
    observations,
    power,
)
from covgpu.support import matrices
from covgpu_backends import Array, Backend

BANDS = (4, 16, 64)
"""Tuned: a hedge is measured again at the pilot's cutoff over each of these."""
CONFIDENCE = 2
"""Tuned: the normal quantile of the upper bound that caps its variance."""
POOLING = 0.3
"""Tuned: portfolios whose eigenvalues' logarithms are this close are judged together."""
HEDGED = 0.2
"""Tuned: a portfolio is a hedge if its eigenvalue is under this. The rest are left alone."""
NULL = 1e-8
"""Derived: an eigenvalue far below this is rounding, and its direction means nothing."""


def with_market(
    on: Backend, cov: Array, spectra: Spectra, pilot: Pilot, common: Array, cuts: Array
) -> Array:
    """The leading factor stands further above the noise, so a wider band gives its variance."""
    xp, q = on.xp, pilot.market
    weights = fejer(on, frequencies(on, spectra.power), cuts)
    taper = q[..., None] * matrices.root(on, weights)
    total = xp.sum(xp.sum(taper[..., None] * spectra.coefficients, axis=1) ** 2, axis=(1, 2))
    noise = xp.vecdot(q**2, xp.vecdot(weights, spectra.noise))

    shown = taper * (1 - pilot.exposed[..., None] * (1 - spectra.amplitude))
    between = matrices.with_diagonal(on, cov * common, 0 * q)
    expected = xp.vecdot(q**2, on.diagonal(cov))
    expected = expected + xp.sum(shown * on.matmul(between, shown), axis=(1, 2))
    excess = xp.maximum((total - noise) * matrices.reciprocal(on, expected), LEAST_SIGNAL) - 1

    loadings = xp.vecdot(cov, q[:, None, :])
    gain = pilot.lead[:, 0] * excess * matrices.reciprocal(on, xp.vecdot(q, loadings))
    return cov + matrices.outer(loadings) * gain[:, None, None]


def with_hedges(on: Backend, cov: Array, coefficients: Array, pilot: Pilot) -> Array:
    """Noise that is nothing to an asset can be all of a hedge, but not at low frequencies."""
    xp, s, values = on.xp, frequencies(on, coefficients), pilot.values + NULL
    directions = pilot.loadings / xp.sqrt(values)[:, None, :]
    weights = xp.matrix_transpose(directions * matrices.inverse_root(on, pilot.power)[..., None])
    moves = on.matmul(weights, xp.reshape(coefficients, (*cov.shape[:2], -1)))
    spectrum = power(xp.reshape(moves, (*values.shape, -1, 2)))
    exposures = on.matmul(weights, cov)
    among = on.gram(exposures, weights)

    # Close eigenvalues have no directions of their own, so only sums over them may count.
    logs = xp.log(values)
    near = xp.exp(-(((logs[:, :, None] - logs[:, None, :]) / POOLING) ** 2) / 2)
    cuts = xp.concat([pilot.cut / band for band in BANDS], axis=1)
    low = on.matmul(near, on.gram(spectrum, fejer(on, s, cuts)) / values[..., None])
    assumed = on.matmul(near, (on.diagonal(among) / values)[..., None])

    # Wilson and Hilferty's chi-square quantile, with room for directions chosen in the sample.
    freedom = on.matmul(near, (pilot.values / values)[..., None]) * observations(cuts)[:, None, :]
    spread = 2 / (9 * xp.maximum(freedom, 1.0))
    quantile = xp.maximum(1 - spread - CONFIDENCE * xp.sqrt(spread), 0.0) ** 3
    excess = xp.max(quantile * assumed / (low + NULL), axis=-1) * pilot.spare
    cutback = (1 - 1 / xp.sqrt(xp.maximum(excess, 1.0))) * xp.maximum(1 - values / HEDGED, 0.0)

    sides = directions * matrices.root(on, pilot.power)[..., None] * cutback[:, None, :]
    half = on.matmul(sides, exposures - on.gram(among, sides) / 2)
    return cov - half - xp.matrix_transpose(half)
