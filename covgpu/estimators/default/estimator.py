"""``spectral``: its arguments, its plan and its sampling variances."""

from __future__ import annotations

import math

import numpy as np

from covgpu.errors import warn
from covgpu.estimators.default import bandwidth, factors
from covgpu.estimators.default.factors import Fit
from covgpu.estimators.default.measure import PROBES, Spectra, measure, observations
from covgpu.estimators.default.pairs import Pairs, correlations
from covgpu.estimators.factor_fourier import factor_sources
from covgpu.estimators.plan import FEW, Cells, Plan, enough_ticks, estimator, named
from covgpu.results.intervals import Fitted, PairVariances, Theory
from covgpu.support import arguments, matrices
from covgpu.support.arguments import MAX_N_CUT, Tunable
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.clock import CLOCKS, clock_bytes
from covgpu.ticks.panel import Panel
from covgpu.tune.tiers import WIDE
from covgpu_backends import Array, Ints

_REPORTED = ("n_cut", "noise_share", "amplitude", "observations")


@estimator
def spectral(ticks: Ticks, *, max_cut: Tunable = "auto", clock: str = "variance") -> Plan:
    """The default: Fejér's Fourier estimate on a variance clock, with its biases divided out.

    The cutoff is the highest, up to ``max_cut``, that noise, asynchrony and any sluggishness
    allow; ``max_cut`` may be ``(B or 1, d)``. Noise is taken out of the variances. Correlations
    are over the time in common, with the Epps factor of the actual tick times divided out. From 50
    assets on, those with different ``max_cut`` are related through common factors. The result is
    positive definite.

    ``info`` holds, for each asset: ``"n_cut"``, the cutoff used; ``"noise_share"`` of its power;
    ``"amplitude"``, the share of its covariances left by asynchrony and idle time; and
    ``"observations"``.
    """
    panel, usable = panel_of(ticks), enough_ticks(ticks)
    arguments.choice("clock", clock, CLOCKS)
    if arguments.is_auto(max_cut):
        limits = bandwidth.limits(panel.counts)
    else:
        limits = arguments.each_asset(
            "max_cut", max_cut, panel.shape, arguments.count, 0, MAX_N_CUT
        )
    info = {name: np.full(panel.shape, np.nan) for name in _REPORTED}

    def compute(part: Panel, block: slice, cells: Cells) -> Array:
        backend, xp = part.backend, part.backend.xp
        spectra, fit = _fit(part, limits[block] * usable[block], clock, cells)

        # The moves across idle gaps are part of the variance. News in a halt is the asset's own.
        variance = fit.variance + spectra.across
        ordinary = fit.variance + xp.minimum(spectra.across, spectra.usual_across * fit.variance)
        scale = xp.sqrt(ordinary)
        cov = fit.corr * cells.of_rows(scale)[:, :, None] * cells.of_columns(scale)[:, None, :]
        own = backend.asarray(cells.rows)[:, None] == backend.asarray(cells.columns)

        noise_share = 1 - fit.variance * matrices.reciprocal(backend, fit.power)
        seen = xp.minimum(observations(fit.cuts) * xp.mean(spectra.live, axis=-1), spectra.returns)
        apart = _seldom_together(spectra, observations(fit.cuts))
        tables = backend.to_host(xp.stack([fit.cuts, noise_share, fit.amplitude, seen, apart]))
        for name, table in zip(_REPORTED, tables, strict=False):
            info[name][block] = np.where(usable[block], table, np.nan)
        thin = np.zeros(panel.shape, bool)
        thin[block] = usable[block] & ((tables[-2] < FEW) | (tables[-1] > 0))
        if thin.any():
            warn(
                f"{named(ticks, thin)} share fewer than {FEW} independent returns with some other "
                "asset, so those entries say almost nothing. Use a longer window, or leave them out."
            )
        return xp.where(own, cells.of_rows(variance)[:, :, None], cov)

    frequencies = panel.backend.padded_axis(int(limits.max()) + 1)
    cells = panel.shape[1] * (frequencies + PROBES)
    size = clock_bytes(panel) + (panel.backend.nufft_bytes + 96) * cells
    return Plan(
        {"max_cut": limits, "clock": clock},
        usable,
        compute,
        size + min(panel.tick_bytes(10), panel.backend.batch_bytes),
        lambda: np.nan_to_num(
            np.ma.median(np.ma.masked_invalid(info["observations"]), axis=1).filled(0)
        ),
        info=info,
        theory=THEORY,
        whole_day=False,
    )


def _fit(panel: Panel, limits: Ints, clock: str, cells: Cells) -> tuple[Spectra, Fit]:
    backend, xp, top = panel.backend, panel.backend.xp, limits.max(axis=1, keepdims=True)
    if panel.shape[1] >= WIDE:
        sources = factor_sources(panel.counts, limits, top)
        spectra = measure(panel, np.where(sources, top, limits), clock)
        return spectra, factors.fit(spectra, panel.counts, limits, sources, cells)

    spectra, own = measure(panel, top * (limits > 0), clock), backend.asarray(1.0 * limits)
    busiest = np.where(limits == top, np.arange(panel.shape[1]), -1)
    alike = (
        spectra if (busiest >= 0).all() else spectra.pick(busiest, spectra.coefficients.shape[2])
    )
    cut = bandwidth.choose(alike, backend.asarray(1.0 * top))
    growth = bandwidth.error_growth(spectra, bandwidth.rough_variance(spectra, own))
    slower = bandwidth.balanced(backend, growth, xp.minimum(own, cut))
    cuts = xp.where(backend.asarray(busiest >= 0), cut, slower)

    pairs, weights = Pairs.of(spectra, cuts), spectra.weights(cuts)
    corr = cells.of_rows(xp.matrix_transpose(cells.of_columns(correlations(backend, pairs, cuts))))
    amplitude = xp.vecdot(weights, spectra.amplitude()) * xp.sqrt(xp.mean(spectra.live, axis=-1))
    return spectra, Fit(corr, cuts, pairs.variance, xp.vecdot(weights, spectra.power()), amplitude)


def _seldom_together(spectra: Spectra, seen: Array) -> Array:
    """``(B, d)``: one for an asset whose hours hardly meet those of the one that trades least.

    Only that asset is tried, and those with enough data by themselves, so the cost is linear.
    """
    backend, xp = spectra.backend, spectra.backend.xp
    cover = xp.mean(spectra.live, axis=-1)
    enough = cover * seen >= FEW
    least = xp.argmin(xp.where(enough, cover, math.inf), axis=1)[:, None]
    chosen = backend.cast(backend.arange(cover.shape[1]) == least, xp.float64)
    together = xp.vecdot(spectra.live, backend.matmul(chosen[:, None, :], spectra.live)) / PROBES
    apart = (
        enough
        & (together * seen < FEW)
        & (together < cover * xp.vecdot(chosen, cover)[:, None] / 2)
    )
    blamed = chosen * backend.cast(xp.any(apart, axis=1, keepdims=True), xp.float64)
    return backend.cast(apart, xp.float64) + blamed


def _variances(fitted: Fitted) -> PairVariances:
    """Those of a mean of normal coefficients' products, scaled as the products were."""
    backend, cov = panel_of(fitted.ticks).backend, fitted.cov
    xp = backend.xp
    cuts, noise_share, amplitude, seen = (backend.asarray(fitted.info[name]) for name in _REPORTED)
    power = backend.diagonal(cov) / xp.maximum(1 - noise_share, 1e-9)
    kept, each = matrices.outer(amplitude), observations(cuts)
    both = xp.minimum(each[:, :, None], each[:, None, :])
    ii_ii = 2 * (power**2 / xp.maximum(seen, 1.0))[:, :, None] + 0 * cov
    ij_ij = matrices.outer(power) / xp.maximum(kept, 1e-9) ** 2 / both + cov**2 / both
    # With the sum of variances in it, a covariance is as uncertain as the rougher of them.
    loose = 1 / xp.maximum(seen, 1.0) - 1 / each
    ij_ij = ij_ij + cov**2 * (loose[:, :, None] + loose[:, None, :]) / 2
    ij_ij = xp.where(matrices.on_diagonal(backend, cov), ii_ii, ij_ij)
    ii_ij = (
        2 * power[:, :, None] * cov / each[:, :, None] + power[:, :, None] * cov * loose[:, :, None]
    )
    ii_jj = 2 * (cov * kept) ** 2 / xp.maximum(each[:, :, None], each[:, None, :])
    return PairVariances(ij_ij, ii_ij, ii_ii, ii_jj)


THEORY = Theory(_variances, freedom=1 / 3)
"""Student's t on a third of the observations allows for the skew of a few dozen of them."""
