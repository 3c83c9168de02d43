"""The likelihood estimator's sampling variance, from each pair's Fisher information.

A pair has five parameters: two variances, a covariance and two noise variances. What other assets
add to their precision is left out, which widens the intervals slightly.
"""

import numpy as np

from covgpu.estimators.likelihood import bands as banded
from covgpu.results.intervals import Fitted, PairVariances, Theory, joined
from covgpu.support import matrices
from covgpu.ticks import panel_of
from covgpu.ticks.clock import on_clock
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend

_ENTRY = np.array([0, 1, 2, 0, 2])
"""Which of S_ii, S_ij and S_jj each parameter moves."""


def _variances(fitted: Fitted) -> PairVariances:
    ticks, cov = fitted.ticks, fitted.cov
    backend = panel_of(ticks).backend
    noise = np.asarray(fitted.info["noise_variance"])
    panel = on_clock(panel_of(ticks), fitted.params["clock"]).only(~np.isnan(noise))
    cuts = np.full(len(ticks), fitted.params["n_cut"])

    def compute(part: Panel, block: slice) -> PairVariances:
        bands, own = banded.measure(part, cuts[block]), np.nan_to_num(noise[block])
        found: PairVariances = backend.run(_inverse_information, bands, cov[block, ...], own)
        return found

    size = banded.band_bytes(panel, cuts) + 1000 * panel.shape[1] ** 2
    return joined(backend, panel.blockwise(compute, size, "Confidence intervals"))


def _inverse_information(
    backend: Backend, bands: banded.Bands, cov: Array, noise: Array
) -> PairVariances:
    xp, moving = backend.xp, bands.scale > 0
    scale = xp.where(moving, bands.scale, 1.0)
    unit = xp.where(xp.isnan(cov), 0.0, cov) / matrices.outer(scale)
    unit = backend.with_diagonal(unit, xp.where(moving, backend.diagonal(unit), 1.0))
    model = bands.spectra(backend, unit, noise / scale**2)
    spread = backend.inv(_information(backend, bands, model))
    row, column = bands.scale[:, :, None], bands.scale[:, None, :]
    ii_ii, both = spread[..., 0, 0] * row**4, (row * column) ** 2
    ij_ij = xp.where(matrices.on_diagonal(backend, unit), ii_ii, spread[..., 1, 1] * both)
    ii_ij = spread[..., 0, 1] * row**3 * column
    return PairVariances(ij_ij, ii_ij, ii_ii, spread[..., 0, 2] * both)


def _information(backend: Backend, bands: banded.Bands, model: Array) -> Array:
    """``(B, d, d, 5, 5)``. On the diagonal an asset is paired with an independent twin."""
    xp = backend.xp
    total, entry = 1e-12 * backend.eye(5, xp.float64), backend.table(_ENTRY)
    for band in range(model.shape[1]):
        s, gain = model[:, band, ...], bands.noise_gain[:, band, :]
        own = backend.diagonal(s)
        cross = backend.with_diagonal(s, 0 * own)
        determinant = matrices.outer(own) - cross**2
        a, b, c = own[:, None, :] / determinant, -cross / determinant, own[:, :, None] / determinant
        rows = (
            [a * a, 2 * a * b, b * b],
            [2 * a * b, 2 * (a * c + b * b), 2 * b * c],
            [b * b, 2 * b * c, c * c],
        )
        by_entry = xp.stack([xp.stack(row, axis=-1) for row in rows], axis=-1)
        one = xp.ones_like(s)
        by_noise = one * gain[:, :, None], one * gain[:, None, :]
        slopes = xp.stack([one, bands.coherence[:, band, ...], one, *by_noise], axis=-1)
        spread = xp.take(xp.take(by_entry, entry, axis=-1), entry, axis=-2) * matrices.outer(slopes)
        total = total + bands.sizes[:, band, None, None, None, None] / 2 * spread
    return total


THEORY = Theory(_variances)
