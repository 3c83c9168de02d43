"""Fourier covariance for uneven liquidity: common factors, and residuals within tiers."""

from __future__ import annotations

import functools

import numpy as np

from covgpu.estimators.base import Cells, Computed, Plan, require_known, typical
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import enough_ticks
from covgpu.support import arguments, matrices
from covgpu.support.arguments import MAX_N_CUT, Tunable
from covgpu.ticks import Ticks, panel_of, spectra
from covgpu.ticks.clock import on_clock
from covgpu.ticks.panel import Panel
from covgpu.tune import tiers
from covgpu.tune.sample import busiest_first
from covgpu_backends import Array, Backend, Ints, Mask, stage

_SOURCES = 500
"""Tuned: the most assets that the factors are taken from."""
_TICKS_A_CYCLE = 10
"""Tuned: how busy a source must be, at the highest frequency in use."""
_DATA_A_FACTOR = 12
"""Tuned: coefficients that an asset needs for each factor that it is regressed on."""
_FADE = 0.1
"""Tuned: a factor counts in full once its eigenvalue is this share above chance."""


@estimator
def factor_fourier(
    ticks: Ticks, *, n_cut: Tunable = "auto", factors: int = 20, clock: str = "calendar"
) -> Plan:
    """A positive semi-definite Fourier estimate in which each asset has its own cutoff.

    Up to ``factors`` principal components are taken from the busiest assets' midpoint-stamped
    coefficients. Each asset is regressed on them over its own frequencies, and residual
    covariances are added among assets with the same ``n_cut``, which may be ``(B or 1, d)``.
    Between different cutoffs the residual covariance is taken as zero. With one cutoff for all,
    it equals ``fourier(stamp="mid")``, as does its ``clock``. Automatic cutoffs are whole
    numbers, so a small change in prices can step them; given ones make it continuous.

    Args:
        ticks: one window, or a batch, on any backend.
        n_cut: the highest frequency: one for all, one an asset, or ``"auto"``.
        factors: the most principal components.
        clock: ``"calendar"``, or ``"variance"`` to bend time so that the market's variance is even.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.factor_fourier(ticks).corr[0].round(2)
        array([1.  , 0.3 , 0.39])
    """
    panel = on_clock(panel_of(ticks), clock)
    factors = arguments.count("factors", factors, 1, _SOURCES)
    if arguments.is_auto(n_cut):
        require_known("n_cut", panel)
        cuts = tiers.automatic(panel)
    else:
        cuts = arguments.each_asset("n_cut", n_cut, panel.shape, arguments.count, 0, MAX_N_CUT)
    usable = enough_ticks(ticks)

    size = spectra.spectrum_bytes(panel, cuts, 6) + 32 * panel.shape[1] * factors**2
    params = {"n_cut": cuts, "factors": factors, "clock": clock}
    observations = 2 * typical(cuts, usable) + 1
    compute = functools.partial(_compute, factors=factors)
    return Plan(params, usable, compute, size, observations, tables=(cuts * usable,), panel=panel)


def _compute(panel: Panel, cells: Cells, own: Ints, *, factors: int) -> Computed:
    top = own.max(axis=1, keepdims=True)
    sources = _sources(panel, own, top)
    spectrum = spectra.coefficients(panel, np.where(sources, top, own), "mid")
    order = np.argsort(~sources, axis=1, kind="stable")[:, :_SOURCES]
    live = np.take_along_axis(sources, order, axis=1)
    common, clear = _factors(panel.backend, spectrum, order, live, top, most=factors)
    afforded = np.maximum((2 * own + 1) // _DATA_A_FACTOR, 1)
    return Computed(_covariance(cells, spectrum, common, clear, own, afforded))


@stage
def _covariance(
    cells: Cells, spectrum: Array, common: Array, clear: Array, own: Ints, afforded: Ints
) -> Array:
    backend, xp = cells.backend, cells.backend.xp
    weights = spectra.kernel_weights(backend, spectrum, own, "dirichlet")
    allowed = backend.arange(clear.shape[1]) < backend.table(afforded[..., None])
    used = xp.where(allowed, clear[:, None, :], 0.0)
    weighted = spectra.weighted(backend, spectrum, weights**2)
    loadings = _loadings(backend, weighted, common, own, used)
    fitted = xp.reshape(backend.matmul(loadings, common), spectrum.shape)
    whole, explained = (spectra.weighted(backend, x, weights) for x in (spectrum, fitted))
    residuals, tier = cells.gram(whole) - cells.gram(explained), backend.table(own)
    alike = cells.of_rows(tier)[:, :, None] == cells.of_columns(tier)[:, None, :]
    return cells.gram(loadings) + xp.where(alike, residuals, 0.0)


def _sources(panel: Panel, own: Ints, top: Ints) -> Mask:
    able = (panel.counts > 0) & ((own == top) | (panel.counts >= _TICKS_A_CYCLE * top))
    if able.sum(axis=1).max() <= _SOURCES:
        return np.asarray(able)
    rank = np.argsort(busiest_first(panel.only(able), _SOURCES), axis=1)
    return np.asarray(able & (rank < _SOURCES))


@stage
def _factors(
    backend: Backend, spectrum: Array, order: Ints, live: Mask, top: Ints, *, most: int
) -> tuple[Array, Array]:
    """``(B, K, 2F)`` coefficients of uncorrelated unit factors, and how real each is, 0 to 1.

    The sources are the assets of ``order`` that are ``live``.
    """
    xp, (batch, width) = backend.xp, spectrum.shape[:2]
    rows = backend.table((order + width * np.arange(batch)[:, None]).ravel())
    chosen = xp.take(xp.reshape(spectrum, (batch * width, -1)), rows, axis=0)
    chosen = xp.reshape(chosen, (*order.shape, -1, 2))
    weights = spectra.kernel_weights(backend, chosen, top, "dirichlet")
    cov = backend.gram(spectra.weighted(backend, chosen, weights))
    variances = backend.diagonal(cov)
    scale = xp.where(backend.table(live), matrices.inverse_root(backend, variances), 0.0)
    values, vectors = backend.eigh(cov * matrices.outer(scale))
    values = xp.flip(values, axis=-1)[:, : min(most, order.shape[1])]
    vectors = xp.flip(vectors, axis=-1)
    portfolios = xp.matrix_transpose(vectors[:, :, : values.shape[1]] * scale[:, :, None])
    portfolios = portfolios / xp.sqrt(xp.maximum(values, 1e-6))[:, :, None]
    # The first factor always counts. The rest are tested against the variance that it leaves.
    count = xp.maximum(xp.sum(backend.asarray(live, values.dtype), axis=1, keepdims=True), 1.0)
    left = xp.maximum(1 - values[:, :1] / count, 0.01)
    terms = backend.asarray(2 * top + 1, values.dtype)
    chance = left * (1 + xp.sqrt(count / terms)) ** 2  # Marchenko and Pastur's edge
    clear = matrices.clip(backend, (values / chance - 1) / _FADE, 0.0, 1.0)
    clear = xp.where((backend.arange(values.shape[1]) == 0) & (values > 0), 1.0, clear)
    return backend.matmul(portfolios, xp.reshape(chosen, (*order.shape, -1))), clear


def _loadings(backend: Backend, weighted: Array, common: Array, own: Ints, active: Array) -> Array:
    """``(B, d, K)``: each asset's regression on its ``active`` factors, up to its cutoff."""
    xp, (batch, count, _) = backend.xp, common.shape
    parts = xp.permute_dims(xp.reshape(common, (batch, count, -1, 2)), (0, 2, 1, 3))
    products = backend.gram(parts)
    running = 2 * xp.cumulative_sum(products, axis=1) - products[:, :1, ...]
    rows = backend.table((own + products.shape[1] * np.arange(batch)[:, None]).ravel())
    normal = xp.take(xp.reshape(running, (-1, count, count)), rows, axis=0)
    terms = backend.asarray(2.0 * own[..., None, None] + 1, normal.dtype)
    normal = xp.reshape(normal, (*own.shape, count, count)) / terms
    inactive = backend.eye(count, normal.dtype) * (1 - active**2 + 1e-30)[..., None]
    inverse = backend.inv(normal * matrices.outer(active) + inactive)
    return backend.matmul(inverse, (backend.gram(weighted, common) * active)[..., None])[..., 0]
