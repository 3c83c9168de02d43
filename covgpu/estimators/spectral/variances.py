"""The default's sampling variances: those of means of products of normal coefficients."""

import numpy as np

from covgpu.estimators.base import Findings
from covgpu.estimators.spectral.measure.spectra import observations
from covgpu.estimators.spectral.planning import REPORTED
from covgpu.estimators.spectral.settings import LEAST_KEPT
from covgpu.results.intervals import Fitted, PairVariances, Theory
from covgpu.support import matrices
from covgpu.ticks import panel_of
from covgpu_backends import Array, Backend

IN_BAND = 0.6
"""Derived: an error that grows as s² has this share of its mean under the squared weights."""


def _variances(fitted: Fitted) -> PairVariances:
    panel, info = panel_of(fitted.ticks), {name: fitted.info[name] for name in REPORTED}
    returns = np.maximum(panel.counts - 1.0, 1.0)
    found: PairVariances = panel.backend.run(_of_means, fitted.cov, returns, info)
    return found


def _of_means(backend: Backend, cov: Array, returns: Array, info: Findings) -> PairVariances:
    xp, variance = backend.xp, backend.diagonal(cov)
    cuts, seen, noise_share = info["n_cut"], info["observations"], info["noise_share"]
    amplitude = xp.maximum(info["amplitude"], LEAST_KEPT)
    # Over the signal: the noise, and all that a covariance meets, with asynchrony and idle time.
    noise = noise_share / (1 - noise_share)
    error = (1 + noise) / amplitude**2 - 1

    # One observation's share in a mean: over the window, and over an asset's own hours.
    each, own = 1 / xp.minimum(observations(cuts), returns), 1 / xp.maximum(seen, 1.0)
    row, column = each[:, :, None], each[:, None, :]
    rougher, finer, idle = xp.maximum(row, column), xp.minimum(row, column), (own - each) / 2
    # What idle time costs is the same at all frequencies.
    effective = IN_BAND * error + (1 - IN_BAND) * 2 * idle / each

    ii_ii = 2 * (variance**2 * (1 + 2 * IN_BAND * noise + noise**2) * own)[:, :, None] + 0 * cov
    inflation = 1 + effective[:, :, None] + effective[:, None, :] + matrices.outer(error)
    ij_ij = (matrices.outer(variance) * inflation + cov**2) * rougher
    ij_ij = ij_ij + cov**2 * (idle[:, :, None] + idle[:, None, :])
    ij_ij = xp.where(matrices.on_diagonal(backend, cov), ii_ii, ij_ij)
    ii_ij = 2 * (variance * (1 + IN_BAND * noise) * (each + idle))[:, :, None] * cov
    ii_jj = 2 * cov**2 * matrices.outer((1 + IN_BAND * noise) / (1 + effective)) * finer

    # The leading factor's variance came from a wider band, and so adds less error.
    corr = matrices.correlation(backend, cov)
    values, vectors = backend.eigh(xp.where(xp.isnan(corr), 0.0, corr))
    leading, top = vectors[..., -1], xp.maximum(values[:, -1:], 1.0)

    def spread(cut: Array) -> Array:
        errors = (error + noise) / 2 * (cut / xp.maximum(cuts, 1.0)) ** 2
        e = xp.vecdot(leading**2, xp.where(xp.isnan(errors), 0.0, errors))[:, None] / top
        return (1 + 2 * IN_BAND * e + e**2) / xp.minimum(observations(cut), returns)

    gain = xp.maximum(spread(cuts) - spread(info["factor_cut"]), 0.0)
    b = leading * xp.sqrt(top * variance * xp.sqrt(2 * gain))
    i, j = b[:, :, None], b[:, None, :]
    return PairVariances(ij_ij - (i * j) ** 2, ii_ij - i**3 * j, ii_ii - i**4, ii_jj - (i * j) ** 2)


THEORY = Theory(_variances, freedom=2 / 3, skewed=True)
"""Student's t on two thirds of the observations allows for the roughness of these variances."""
