"""From noisy pairs to a correlation matrix that a portfolio can lean on: (23)-(26).

What the common factors explain is kept. The rest is shrunk, unless it stands clear of chance or
holds a hedge together.
"""

from __future__ import annotations

from covgpu.estimators.spectral.measure.pairs import Pairs
from covgpu.estimators.spectral.measure.pilot import Pilot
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
    clear = pairs.variance * matrices.reciprocal(on, pairs.power) * pairs.amplitude**2
    worth = on.xp.maximum(seen * clear, 1.0)
    residual = pairs.corr - _common(on, pairs.corr, pilot, worth)
    corr = pairs.corr - residual * _doubt(on, residual, pairs.kept, pilot, seen, clear)
    return _definite(on, corr, pilot.unexplained, worth)


def _common(on: Backend, corr: Array, pilot: Pilot, worth: Array) -> Array:
    """C of (23): the covariance of each asset's regression on factors of well measured assets."""
    xp, leaning = on.xp, pilot.factors * worth[..., None]
    before, after = (xp.sum(x**2, axis=1, keepdims=True) for x in (pilot.factors, leaning))
    factors = leaning * matrices.root(on, before * matrices.reciprocal(on, after))
    exposures = on.matmul(corr, factors) - pilot.unexplained[..., None] * factors
    among = on.matmul(xp.matrix_transpose(factors), exposures)
    damped = on.matmul(among, among) + DAMPING**2 * on.eye(among.shape[-1], xp.float64)
    return on.gram(on.matmul(exposures, on.matmul(among, on.inv(damped))), exposures)


def _doubt(
    on: Backend, residual: Array, kept: Array, pilot: Pilot, seen: Array, clear: Array
) -> Array:
    """``(B, d, d)``: the share of each residual that is dropped, (24) and (25)."""
    xp, psi, seen = on.xp, pilot.unexplained, on.xp.maximum(seen, 1.0)
    own = xp.maximum(on.diagonal(residual), psi)
    crowding = SHRINKAGE * xp.sqrt(xp.maximum(pilot.assets - 2, 0.0)) / xp.sqrt(seen)
    doubt = 1 - matrices.outer(1 / xp.sqrt(1 + crowding))

    # The largest of d chance correlations is about √(2 log d) standard errors.
    spread = matrices.outer(1 / xp.sqrt(xp.maximum(1 - clear * (1 - own), psi)))
    most = xp.sqrt(xp.maximum(seen[:, :, None], seen[:, None, :]))
    chance = xp.sqrt(2 * xp.log(xp.maximum(pilot.assets, 1.0)))[..., None]
    weak = matrices.clip(on, chance + 1 - xp.abs(residual) * kept * spread * most, 0.0, 1.0)
    doubt = doubt * weak * matrices.outer(xp.sqrt(psi / own))
    return matrices.with_diagonal(on, doubt, 0 * psi)


def _definite(on: Backend, corr: Array, psi: Array, worth: Array) -> Array:
    """(26): the nearest matrix above the floor, by a distance that spares the well measured."""
    xp = on.xp
    # Noise and asynchrony make ψ too large, which the closest corrected correlation shows.
    closest = xp.max(matrices.with_diagonal(on, corr**2, 0 * psi), axis=-1)
    psi = matrices.clip(on, 1 - closest, LEAST_OWN * psi, psi)
    units = matrices.outer(xp.sqrt(psi / xp.sqrt(worth)))
    floor = FLOOR * psi[..., None] * on.eye(psi.shape[-1], xp.float64)
    cov = on.positive_part((corr - floor) / units) * units + floor
    return cov * matrices.outer(1 / xp.sqrt(on.diagonal(cov)))
