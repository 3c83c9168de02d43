"""Two kinds of portfolio that need a band of their own: the market, (27), and hedges, (28)-(29).

Each step rescales the portfolios' variances by a congruence, which keeps the matrix definite.
"""

from covgpu.estimators.spectral.measure.measurement import Measurement
from covgpu.estimators.spectral.measure.spectra import fejer, frequencies, observations, power
from covgpu.estimators.spectral.settings import POOLING, Settings
from covgpu.support import matrices
from covgpu_backends import Array, Backend

NULL = 1e-8
"""Derived: an eigenvalue far below this is rounding, and its direction means nothing."""


def with_market(backend: Backend, cov: Array, found: Measurement, settings: Settings) -> Array:
    """The leading factor stands further above the noise, so a wider band gives its variance."""
    xp, spectra, pilot, q = backend.xp, found.spectra, found.pilot, found.pilot.market
    weights = fejer(backend, frequencies(backend, spectra.power), found.factor_cuts)
    taper = q[..., None] * matrices.root(backend, weights)
    total = xp.sum(xp.sum(taper[..., None] * spectra.coefficients, axis=1) ** 2, axis=(1, 2))
    noise = xp.vecdot(q**2, xp.vecdot(weights, spectra.noise))

    shown = taper * (1 - spectra.asynchrony[..., None] * (1 - spectra.amplitude))
    between = backend.with_diagonal(cov * found.overlap.common, 0 * q)
    expected = xp.vecdot(q**2, backend.diagonal(cov))
    expected = expected + xp.sum(shown * backend.matmul(between, shown), axis=(1, 2))
    ratio = (total - noise) * matrices.reciprocal(backend, expected)
    excess = xp.maximum(ratio, settings.least_signal) - 1

    loadings = xp.vecdot(cov, q[:, None, :])
    gain = pilot.lead[:, 0] * excess * matrices.reciprocal(backend, xp.vecdot(q, loadings))
    return cov + matrices.outer(loadings) * gain[:, None, None]


def with_hedges(backend: Backend, cov: Array, found: Measurement, settings: Settings) -> Array:
    """Noise that is nothing to an asset can be all of a hedge, but not at low frequencies."""
    xp, pilot = backend.xp, found.pilot
    s, values = frequencies(backend, found.raw), pilot.values + NULL
    directions = pilot.loadings / xp.sqrt(values)[:, None, :]
    scale = matrices.inverse_root(backend, pilot.power)
    weights = xp.matrix_transpose(directions * scale[..., None])
    moves = backend.matmul(weights, xp.reshape(found.raw, (*cov.shape[:2], -1)))
    spectrum = power(xp.reshape(moves, (*values.shape, -1, 2)))
    exposures = backend.matmul(weights, cov)
    among = backend.gram(exposures, weights)

    # Close eigenvalues have no directions of their own, so only sums over them may count.
    logs = xp.log(values)
    near = xp.exp(-(((logs[:, :, None] - logs[:, None, :]) / POOLING) ** 2) / 2)
    cuts = xp.concat([pilot.cut / settings.hedge_band**k for k in (1, 2, 3)], axis=1)
    low = backend.matmul(near, backend.gram(spectrum, fejer(backend, s, cuts)) / values[..., None])
    assumed = backend.matmul(near, (backend.diagonal(among) / values)[..., None])

    # Wilson and Hilferty's chi-square quantile, with room for directions chosen in the sample.
    pooled = backend.matmul(near, (pilot.values / values)[..., None])
    freedom = pooled * observations(cuts)[:, None, :]
    spread = 2 / (9 * xp.maximum(freedom, 1.0))
    quantile = xp.maximum(1 - spread - settings.hedge_errors * xp.sqrt(spread), 0.0) ** 3
    excess = xp.max(quantile * assumed / (low + NULL), axis=-1) * pilot.spare
    hedged = xp.maximum(1 - values / settings.hedge_size, 0.0)
    cutback = (1 - 1 / xp.sqrt(xp.maximum(excess, 1.0))) * hedged

    sides = directions * matrices.root(backend, pilot.power)[..., None] * cutback[:, None, :]
    half = backend.matmul(sides, exposures - backend.gram(among, sides) / 2)
    return cov - half - xp.matrix_transpose(half)
