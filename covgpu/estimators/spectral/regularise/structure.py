"""From noisy pairs to a correlation matrix that a portfolio can lean on: (23)-(26).

What the common factors explain is kept. The rest is shrunk, unless it stands clear of chance or
holds a hedge together.
"""

from covgpu.estimators.spectral.measure.measurement import Measurement
from covgpu.estimators.spectral.measure.pilot import PilotEstimate
from covgpu.estimators.spectral.settings import Settings
from covgpu.support import matrices
from covgpu_backends import Array, Backend


def correlations(backend: Backend, found: Measurement, settings: Settings) -> Array:
    pairs, pilot = found.pairs, found.pilot
    clear = pairs.variance * matrices.reciprocal(backend, pairs.power) * pairs.amplitude**2
    precision = backend.xp.maximum(found.observations * clear, 1.0)  # μ
    residual = pairs.corr - _common(backend, pairs.corr, pilot, precision, settings)
    corr = pairs.corr - residual * _dropped(backend, residual, found, clear, settings)
    return _definite(backend, corr, pilot.unexplained, precision, settings)


def _common(
    backend: Backend, corr: Array, pilot: PilotEstimate, precision: Array, settings: Settings
) -> Array:
    """C of (23): the covariance of each asset's regression on factors of well measured assets."""
    xp, weighted = backend.xp, pilot.factors * precision[..., None]
    before, after = (xp.sum(x**2, axis=1, keepdims=True) for x in (pilot.factors, weighted))
    factors = weighted * matrices.root(backend, before * matrices.reciprocal(backend, after))
    exposures = backend.matmul(corr, factors) - pilot.unexplained[..., None] * factors
    among = backend.matmul(xp.matrix_transpose(factors), exposures)
    ridge = settings.damping**2 * backend.eye(among.shape[-1], xp.float64)
    inverse = backend.matmul(among, backend.inv(backend.matmul(among, among) + ridge))
    return backend.gram(backend.matmul(exposures, inverse), exposures)


def _dropped(
    backend: Backend, residual: Array, found: Measurement, clear: Array, settings: Settings
) -> Array:
    """``(B, d, d)``: the share of each residual that is dropped, (24) and (25)."""
    xp, pilot, kept = backend.xp, found.pilot, found.pairs.kept
    psi, seen = pilot.unexplained, xp.maximum(found.observations, 1.0)
    own = xp.maximum(backend.diagonal(residual), psi)
    crowding = settings.shrinkage * xp.sqrt(xp.maximum(pilot.assets - 2, 0.0)) / xp.sqrt(seen)
    dropped = 1 - matrices.outer(1 / xp.sqrt(1 + crowding))

    # The largest of d chance correlations is about √(2 log d) standard errors.
    spread = matrices.outer(1 / xp.sqrt(xp.maximum(1 - clear * (1 - own), psi)))
    most = xp.sqrt(xp.maximum(seen[:, :, None], seen[:, None, :]))
    chance = xp.sqrt(2 * xp.log(xp.maximum(pilot.assets, 1.0)))[..., None]
    weak = matrices.clip(backend, chance + 1 - xp.abs(residual) * kept * spread * most, 0.0, 1.0)
    dropped = dropped * weak * matrices.outer(xp.sqrt(psi / own))
    return backend.with_diagonal(dropped, 0 * psi)


def _definite(
    backend: Backend, corr: Array, psi: Array, precision: Array, settings: Settings
) -> Array:
    """(26): the nearest matrix above the floor, by a distance that spares the well measured."""
    xp = backend.xp
    # Noise and asynchrony make ψ too large, which the closest corrected correlation shows.
    closest = xp.max(backend.with_diagonal(corr**2, 0 * psi), axis=-1)
    psi = matrices.clip(backend, 1 - closest, settings.least_own * psi, psi)
    units = matrices.outer(xp.sqrt(psi / xp.sqrt(precision)))
    floor = settings.floor * psi[..., None] * backend.eye(psi.shape[-1], xp.float64)
    cov = backend.positive_part((corr - floor) / units) * units + floor
    return cov * matrices.outer(1 / xp.sqrt(backend.diagonal(cov)))
