"""From noisy pairs to a correlation matrix that a portfolio can lean on: (23)-(26).

What the common factors explain is kept. The rest is shrunk, unless it stands clear of chance or
holds a hedge together.
"""

from __future__ import annotations

from covgpu.estimators.spectral.pairs import Pairs
from covgpu.estimators.spectral.pilot import Pilot
from covgpu.support import matrices
from covgpu_backends import Array, Backend

DAMPING = 0.1
"""Tuned: a factor whose variance is under this fades away, and is not divided by."""
SHRINKAGE = 3
"""Tuned: a residual correlation is divided by 1 + 3 √(assets / observations)."""
FLOOR = 0.5
"""Tuned: no portfolio has less than this share of the variance that ψ alone would give it."""
LEAST_OWN = 0.3
"""Tuned: the share of the pilot's ψ that the floor keeps, however close a corrected pair is."""


def correlations(on: Backend, pairs: Pairs, pilot: Pilot, seen: Array) -> Array:
    """``seen`` is each asset's ``(B, d)`` independent returns."""
    common = _common(on, pairs.corr, pilot)
    residual = pairs.corr - common
    corr = pairs.corr - residual * _doubt(on, residual, pairs, pilot, seen)
    return _definite(on, corr, pilot.unexplained)


def _common(on: Backend, corr: Array, pilot: Pilot) -> Array:
    """C of (23): the covariance of each asset's regression on the factors."""
    xp, factors = on.xp, pilot.factors
    exposures = on.matmul(corr, factors) - pilot.unexplained[..., None] * factors
    among = on.matmul(xp.matrix_transpose(factors), exposures)
    damped = on.matmul(among, among) + DAMPING**2 * on.eye(among.shape[-1], xp.float64)
    return on.gram(on.matmul(exposures, on.matmul(among, on.inv(damped))), exposures)


def _doubt(on: Backend, residual: Array, pairs: Pairs, pilot: Pilot, seen: Array) -> Array:
    """``(B, d, d)``: the share of each residual that is dropped, (24) and (25)."""
    xp, psi, seen = on.xp, pilot.unexplained, on.xp.maximum(seen, 1.0)
    own = xp.maximum(on.diagonal(residual), psi)
    crowding = SHRINKAGE * xp.sqrt(xp.maximum(pilot.assets - 2, 0.0)) / xp.sqrt(seen)
    doubt = 1 - matrices.outer(1 / xp.sqrt(1 + crowding))

    # The largest of d chance correlations is about √(2 log d) standard errors.
    clear = pairs.variance * matrices.reciprocal(on, pairs.power) * pairs.amplitude**2
    spread = matrices.outer(1 / xp.sqrt(xp.maximum(1 - clear * (1 - own), psi)))
    most = xp.sqrt(xp.maximum(seen[:, :, None], seen[:, None, :]))
    chance = xp.sqrt(2 * xp.log(xp.maximum(pilot.assets, 1.0)))[..., None]
    weak = matrices.clip(on, chance + 1 - xp.abs(residual) * pairs.kept * spread * most, 0.0, 1.0)
    doubt = doubt * weak * matrices.outer(xp.sqrt(psi / own))
    return matrices.with_diagonal(on, doubt, 0 * psi)


def _definite(on: Backend, corr: Array, psi: Array) -> Array:
    """(26): the nearest matrix above the floor, when each asset is measured in units of its √ψ."""
    xp = on.xp
    # Noise and asynchrony make ψ too large, which the closest corrected correlation shows.
    closest = xp.max(matrices.with_diagonal(on, corr**2, 0 * psi), axis=-1)
    psi = matrices.clip(on, 1 - closest, LEAST_OWN * psi, psi)
    units, floor = matrices.outer(xp.sqrt(psi)), FLOOR * on.eye(psi.shape[-1], xp.float64)
    cov = (on.positive_part(corr / units - floor) + floor) * units
    return cov * matrices.outer(1 / xp.sqrt(on.diagonal(cov)))
