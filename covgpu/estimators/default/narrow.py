"""Up to a few dozen assets: one band for those of like liquidity, and exact pairwise factors."""

from __future__ import annotations

import numpy as np

from covgpu.estimators.default import bandwidth
from covgpu.estimators.default.measure import Fit, Spectra, rows_of
from covgpu.estimators.default.pairs import Pairs, correlations, refined
from covgpu.estimators.plan import Cells
from covgpu.tune.tiers import WIDE
from covgpu_backends import Ints


def fit(spectra: Spectra, counts: Ints, limits: Ints, cells: Cells) -> Fit:
    backend, xp = spectra.backend, spectra.backend.xp
    if cells.width < WIDE:
        corr, *tables = _whole(spectra, limits)
        return Fit(cells.of_rows(xp.matrix_transpose(cells.of_columns(corr))), *tables)

    # Most of a wide universe is missing, so the live assets are gathered, and then put back.
    order = np.argsort(counts == 0, axis=1, kind="stable")
    live, place = order[:, : WIDE - 1], np.minimum(np.argsort(order, axis=1), WIDE - 2)
    corr, *tables = _whole(spectra.pick(live, None), np.take_along_axis(limits, live, axis=1))
    slots = backend.table(place)
    corr = xp.matrix_transpose(rows_of(backend, corr, cells.of_columns(slots)))
    return Fit(
        rows_of(backend, corr, cells.of_rows(slots)), *(rows_of(backend, t, slots) for t in tables)
    )


def _whole(spectra: Spectra, limits: Ints) -> Fit:
    backend, xp, top = spectra.backend, spectra.backend.xp, limits.max(axis=1, keepdims=True)
    own, busiest = backend.table(1.0 * limits), limits == top
    alike = (
        spectra
        if busiest.all()
        else spectra.pick(np.where(busiest, np.arange(limits.shape[1]), -1), None)
    )
    cut, wide = bandwidth.choose(alike, xp.max(own, axis=1, keepdims=True))
    growth = bandwidth.error_growth(spectra, bandwidth.rough_variance(spectra, own))
    slower = bandwidth.balanced(backend, growth, xp.minimum(own, cut))
    cuts, wider = (xp.where(backend.table(busiest), x, slower) for x in (cut, wide))

    pairs, weights = Pairs.of(spectra, cuts), spectra.weights(cuts)
    corr = correlations(backend, pairs, cuts)
    better, variance = refined(backend, corr, pairs.variance, Pairs.of(spectra, wider))
    # Where the band is no wider there is nothing to refine, and the repair is left as it is.
    corr = xp.where((wide > cut)[..., None], better, corr)
    variance = xp.where(wide > cut, variance, pairs.variance)
    power = xp.vecdot(weights, spectra.power()) + variance - pairs.variance
    return Fit(corr, cuts, wider, variance, power, spectra.kept(weights))
