"""The likelihood estimator's sampling variance, from each pair's Fisher information.

A pair has five parameters: two variances, a covariance and two noise variances. What other assets
add to their precision is left out, which widens the intervals slightly.
"""

from __future__ import annotations

import numpy as np

from covgpu.estimators.likelihood import bands as banded
from covgpu.results.intervals import Fitted, PairVariances, Theory, joined
from covgpu.support import matrices
from covgpu.ticks import panel_of
from covgpu.ticks.clock import on_clock
from covgpu.ticks.panel import Panel
from covgpu_backends import Array

_ENTRY = np.array([0, 1, 2, 0, 2])
"""Which of S_ii, S_ij and S_jj each parameter moves."""


def _variances(fitted: Fitted) -> PairVariances:
    ticks, cov = fitted.ticks, fitted.cov
    backend, xp = panel_of(ticks).backend, panel_of(ticks).backend.xp
    noise = np.asarray(fitted.info["noise_variance"])
    panel, cuts = (
        on_clock(panel_of(ticks), fitted.params["clock"]).only(~np.isnan(noise)),
        np.full(len(ticks), fitted.params["n_cut"]),
    )

    def compute(part: Panel, block: slice) -> PairVariances:
        bands = banded.measure(part, cuts[block])
        moving = bands.scale > 0
        scale = xp.where(moving, bands.scale, 1.0)
        unit = xp.where(xp.isnan(cov[block, ...]), 0.0, cov[block, ...]) / matrices.outer(scale)
        unit = matrices.with_diagonal(backend, unit, xp.where(moving, backend.diagonal(unit), 1.0))
        model = bands.spectra(unit, backend.table(np.nan_to_num(noise[block])) / scale**2)
        spread = backend.inv(_information(bands, model))
        row, column = bands.scale[:, :, None], bands.scale[:, None, :]
        ii_ii, both = spread[..., 0, 0] * row**4, (row * column) ** 2
        ij_ij = xp.where(matrices.on_diagonal(backend, unit), ii_ii, spread[..., 1, 1] * both)
        return PairVariances(
            ij_ij, spread[..., 0, 1] * row**3 * column, ii_ii, spread[..., 0, 2] * both
        )

    size = banded.band_bytes(panel, cuts) + 1000 * panel.shape[1] ** 2
    return joined(backend, panel.blockwise(compute, size, "Confidence intervals"))


def _information(bands: banded.Bands, model: Array) -> Array:
    """``(B, d, d, 5, 5)``. On the diagonal an asset is paired with an independent twin."""
    backend, xp = bands.backend, bands.backend.xp
    total, entry = 1e-12 * backend.eye(5, xp.float64), backend.table(_ENTRY)
    for band in range(model.shape[1]):
        s, own, bounce = (
            model[:, band, ...],
            backend.diagonal(model[:, band, ...]),
            bands.bounce[:, band, :],
        )
        cross = matrices.with_diagonal(backend, s, 0 * own)
        determinant = matrices.outer(own) - cross**2
        a, b, c = own[:, None, :] / determinant, -cross / determinant, own[:, :, None] / determinant
        rows = (
            [a * a, 2 * a * b, b * b],
            [2 * a * b, 2 * (a * c + b * b), 2 * b * c],
            [b * b, 2 * b * c, c * c],
        )
        by_entry = xp.stack([xp.stack(row, axis=-1) for row in rows], axis=-1)
        one = xp.ones_like(s)
        slopes = xp.stack(
            [
                one,
                bands.coherence[:, band, ...],
                one,
                one * bounce[:, :, None],
                one * bounce[:, None, :],
            ],
            axis=-1,
        )
        spread = xp.take(xp.take(by_entry, entry, axis=-1), entry, axis=-2) * matrices.outer(slopes)
        total = total + bands.sizes[:, band, None, None, None, None] / 2 * spread
    return total


THEORY = Theory(_variances)
