"""The default's sampling variances: those of means of products of normal coefficients."""

from __future__ import annotations

import numpy as np

from covgpu.estimators.default.measure import observations
from covgpu.estimators.default.pairs import LEAST_KEPT, leading_factor
from covgpu.results.intervals import Fitted, PairVariances, Theory
from covgpu.support import matrices
from covgpu.ticks import panel_of

REPORTED = ("n_cut", "factor_cut", "noise_share", "amplitude", "observations")
"""The ``(B, d)`` tables of ``info``."""

_BALANCED_WORTH = 0.6
"""At the cutoff that balances them, errors leave this share of the observations' worth."""


def _variances(fitted: Fitted) -> PairVariances:
    backend, cov = panel_of(fitted.ticks).backend, fitted.cov
    xp = backend.xp
    cuts, factor_cuts, noise_share, amplitude, seen = (
        backend.table(fitted.info[name]) for name in REPORTED
    )
    power = backend.diagonal(cov) / (1 - noise_share)
    # One observation's share in a mean: over the window, and over an asset's own hours.
    each, own = 1 / observations(cuts), 1 / xp.maximum(seen, 1.0)
    row, column = each[:, :, None], each[:, None, :]
    rougher, finer, idle = xp.maximum(row, column), xp.minimum(row, column), (own - each) / 2
    kept = matrices.outer(xp.maximum(amplitude, LEAST_KEPT))

    ii_ii = 2 * (power**2 * own)[:, :, None] + 0 * cov
    ij_ij = (matrices.outer(power) / kept**2 + cov**2) * rougher
    ij_ij = ij_ij + cov**2 * (idle[:, :, None] + idle[:, None, :])
    ij_ij = xp.where(matrices.on_diagonal(backend, cov), ii_ii, ij_ij)
    ii_ij = 2 * (power * (each + idle))[:, :, None] * cov
    ii_jj = 2 * (cov * kept) ** 2 * finer
    if not np.any(fitted.info["factor_cut"] > fitted.info["n_cut"]):
        return PairVariances(ij_ij, ii_ij, ii_ii, ii_jj)

    # The leading factor's variance came from a wider band, and so adds less error.
    gain = xp.maximum(each - 1 / (_BALANCED_WORTH * observations(factor_cuts)), 0.0)
    corr = matrices.correlation(backend, cov)
    loadings = leading_factor(backend, xp.where(xp.isnan(corr), 0.0, corr))[1]
    b = loadings * xp.sqrt(backend.diagonal(cov) * xp.sqrt(2 * gain))
    i, j = b[:, :, None], b[:, None, :]
    return PairVariances(ij_ij - (i * j) ** 2, ii_ij - i**3 * j, ii_ii - i**4, ii_jj - (i * j) ** 2)


THEORY = Theory(_variances, freedom=1 / 3)
"""Student's t on a third of the observations allows for the skew of a few dozen of them."""
