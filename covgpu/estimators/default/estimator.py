"""``spectral``: its arguments, its plan and its sampling variances."""

from __future__ import annotations

import math

import numpy as np

from covgpu.errors import warn
from covgpu.estimators.default import bandwidth, factors, narrow
from covgpu.estimators.default.measure import PROBES, Fit, Spectra, measure, observations
from covgpu.estimators.default.variances import REPORTED, THEORY
from covgpu.estimators.factor_fourier import factor_sources
from covgpu.estimators.plan import Cells, Plan, estimator, typical
from covgpu.estimators.shortfalls import FEW, FEW_TICKS, enough_ticks, named
from covgpu.support import arguments, matrices
from covgpu.support.arguments import MAX_N_CUT, Tunable
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.clock import CLOCKS, clock_bytes
from covgpu.ticks.panel import Panel
from covgpu.tune.tiers import WIDE
from covgpu_backends import Array, Ints


@estimator
def spectral(ticks: Ticks, *, max_cut: Tunable = "auto", clock: str = "variance") -> Plan:
    """The default: Fejér's Fourier estimate on a variance clock, with its biases divided out.

    The cutoff is the highest, up to ``max_cut``, that noise, asynchrony and any sluggishness
    allow; ``max_cut`` may be ``(B or 1, d)``. Noise is taken out of the variances. Correlations
    are over the time in common, with the Epps factor of the actual tick times divided out. From 50
    assets on, those with different ``max_cut`` are related through common factors. The result is
    positive definite.

    ``info`` holds, for each asset: ``"n_cut"``, the cutoff used, and ``"factor_cut"``, that for
    the leading factor's variance; the ``"noise_share"`` of its power; ``"amplitude"``, the share
    of its covariances that asynchrony and idle time left; and its ``"observations"``.
    """
    panel, usable = panel_of(ticks), enough_ticks(ticks)
    arguments.choice("clock", clock, CLOCKS)
    if arguments.is_auto(max_cut):
        limits = bandwidth.limits(panel.counts)
    else:
        limits = arguments.each_asset(
            "max_cut", max_cut, panel.shape, arguments.count, 0, MAX_N_CUT
        )
    info = {name: np.full(panel.shape, np.nan) for name in REPORTED}

    def compute(part: Panel, block: slice, cells: Cells) -> Array:
        backend, xp = part.backend, part.backend.xp
        spectra, fit = _fit(part, limits[block] * usable[block], clock, cells)

        # The moves across idle gaps are part of the variance. News in a halt is the asset's own.
        variance = fit.variance + spectra.across
        ordinary = fit.variance + xp.minimum(spectra.across, spectra.usual_across * fit.variance)
        scale = xp.sqrt(ordinary)
        cov = fit.corr * cells.of_rows(scale)[:, :, None]
        cov *= cells.of_columns(scale)[:, None, :]
        assets = backend.arange(cells.width)[None, :]
        own = cells.of_rows(assets)[0, :, None] == cells.of_columns(assets)

        noise_share = 1 - fit.variance * matrices.reciprocal(backend, fit.power)
        seen = xp.minimum(observations(fit.cuts) * xp.mean(spectra.live, axis=-1), spectra.returns)
        apart = _seldom_together(spectra, observations(fit.cuts))
        tables = backend.to_host(
            xp.stack([fit.cuts, fit.factor_cuts, noise_share, fit.amplitude, seen, apart])
        )
        for name, table in zip(REPORTED, tables, strict=False):
            info[name][block] = np.where(usable[block], table, np.nan)
        thin = np.zeros(panel.shape, bool)
        thin[block] = usable[block] & (
            (tables[-2] < FEW) | (tables[-1] > 0) | (part.counts < FEW_TICKS)
        )
        if thin.any():
            warn(
                f"There are too few independent returns for {named(ticks, thin)}, alone "
                "or in common with another asset, so those entries say almost nothing. Use a "
                "longer window, or leave them out."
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
        lambda: typical(info["observations"], usable),
        info=info,
        theory=THEORY,
    )


def _fit(panel: Panel, limits: Ints, clock: str, cells: Cells) -> tuple[Spectra, Fit]:
    """Each window by the method for its own number of live assets."""
    backend, top = panel.backend, limits.max(axis=1, keepdims=True)
    wide = (panel.counts > 0).sum(axis=1, keepdims=True) >= WIDE
    sources = factor_sources(panel.counts, limits, top)
    spectra = measure(panel, np.where(sources | ~wide, top, limits) * (panel.counts > 0), clock)
    if not wide.any():
        return spectra, narrow.fit(spectra, panel.counts, limits, cells)
    fit = factors.fit(spectra, panel.counts, limits, sources, cells)
    if not wide.all():
        other, which = narrow.fit(spectra, panel.counts, limits, cells), backend.table(wide)
        pairs = zip(fit, other, strict=True)
        fit = Fit(
            *(backend.xp.where(which[..., None] if a.ndim > 2 else which, a, b) for a, b in pairs)
        )
    return spectra, fit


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
