"""The path of the covariance through each window, in a form that holds no wide matrix a moment.

At time t it is ``L S(t) Lᵀ + D(t) R D(t)``. The loadings L and the remainder R split the day's
estimate. S is the smoothed products of the factors' returns, scaled to a mean of the identity;
the diagonal D² is the smoothed squares of the residuals, scaled to a mean of one. In a narrow
universe every asset is a factor, R is zero, and S takes its variances from D².
"""

import math
from typing import NamedTuple

import numpy as np

from covgpu.intraday import smoothing
from covgpu.intraday.bursts import bursts
from covgpu.intraday.filtered import POINTS, Cosines, filtered_returns, independent
from covgpu.support import matrices
from covgpu.ticks.clock import BINS
from covgpu.tune.tiers import WIDE
from covgpu_backends import Array, Backend

_FACTORS = 20
"""Tuned: the most that a wide universe's correlations move through."""
_FADE = 0.5
"""Tuned: a factor counts in full once its eigenvalue is this share above the first left out."""
_PRIOR = 1
"""Tuned: each moment also gets so many returns that follow the market's profile and the day's
matrix. They stand in for an asset that has hardly any of its own nearby."""
_KEPT = 1 / 4
"""Tuned: however calm a moment is beside an asset's bursts, its own part keeps this share."""
_TINY = 1e-9


class SpotModel(NamedTuple):
    loadings: Array
    """``(B, d, k)``: L."""
    factors: Array
    """``(B, K, k, k)``: S."""
    own: Array
    """``(B, K, d)``: D²."""
    widths: Array
    """``(B, 3)`` shares of the window: for the market's variance, assets' own, and correlations."""
    idle: Array
    """``(B, d)``: the share of the market's hours in which an asset did not trade."""


class Smoothing(NamedTuple):
    rows: Array
    """``(B,)``: their places in the whole batch."""
    band: Array
    """``(B, d)``: cutoffs, in half cycles."""
    widths: Array
    """As in ``SpotModel``, with NaN for automatic."""


def factor_count(assets: int) -> int:
    return assets if assets < WIDE else _FACTORS


def window_bytes(assets: int, moments: int) -> int:
    """The temporary arrays of one window."""
    square = factor_count(assets) ** 2
    rows = 12 * assets + 2 * square + 4 * moments + BINS
    return 8 * (POINTS * rows + 4 * moments * (square + assets) + 3 * assets**2)


def fit(
    backend: Backend, read: Cosines, days: Array, windows: Smoothing, *, moments: int
) -> SpotModel:
    """A stage, for some ``windows`` of those whose estimates are ``days``."""
    xp, (rows, band, given) = backend.xp, windows
    cov = backend.cast(xp.take(days, rows, axis=0), xp.float64)
    returns, seen = filtered_returns(backend, read, band), independent(band)
    trading = backend.cast(~read.idle[..., :-1], xp.float64)
    hours = xp.max(trading, axis=1)
    idle = 1 - xp.sum(trading, axis=-1) / xp.maximum(xp.sum(hours, axis=-1, keepdims=True), 1.0)

    scale = xp.sqrt(xp.where(backend.diagonal(cov) > 0, backend.diagonal(cov), 0.0))
    corr = matrices.correlation(backend, cov)
    corr = backend.with_diagonal(xp.where(xp.isnan(corr), 0.0, corr), 1 + 0 * scale)
    portfolios, loadings, credit = _factors(backend, corr)
    among = backend.gram(backend.matmul(portfolios, corr), portfolios)

    spells = xp.repeat(bursts(backend, returns, trading, seen), POINTS // BINS, axis=-1)
    returns = returns / xp.sqrt(spells)
    returns = returns * matrices.inverse_root(backend, xp.mean(returns**2, axis=-1))[..., None]
    moves, narrow = backend.matmul(portfolios, returns), among.shape == corr.shape
    explained = backend.matmul(xp.matrix_transpose(portfolios), moves * credit[..., None])
    residuals = returns if narrow else returns - explained

    profile, market_width = _profile(backend, returns, trading, seen, given[:, 0])
    # The busiest assets choose the widths: only their noise is white at all the cosines used.
    votes = (seen / xp.max(seen, axis=1, keepdims=True))[..., None] ** 2
    flattening = matrices.inverse_root(backend, profile)
    influence = _on_correlations(backend, returns * flattening, votes)
    own_width = smoothing.width(backend, given[:, 1], votes * (residuals * flattening) ** 2, seen)
    corr_width = smoothing.width(backend, given[:, 2], votes * influence, seen)
    level = xp.matrix_transpose(_step_means(backend, profile, moments))

    def smooth(series: Array, width: Array) -> Array:
        """Smooths the ratio to the market's profile, so that a wide kernel keeps the U shape."""
        kernel = smoothing.weights(backend, width, moments) * matrices.indicator(backend, profile)
        total = backend.gram(kernel, profile)
        return backend.gram(kernel, series) * (level * matrices.reciprocal(backend, total))

    def prior(width: Array) -> Array:
        return _PRIOR / (seen * xp.minimum(2 * math.sqrt(math.pi) * width, 1.0)[:, None])

    own = smooth(residuals**2, own_width)
    own += level * (prior(own_width) * (xp.mean(own, axis=1) + _TINY))[:, None, :]
    # The factors carry no asset's burst, so its own part takes theirs too.
    spell = _step_means(backend, spells, moments)
    carried = 0.0 if narrow else xp.sum(loadings**2, axis=-1, keepdims=True)
    own *= xp.matrix_transpose(xp.maximum(spell - carried, spell * (1 - carried) * _KEPT) + _TINY)
    own /= xp.mean(own, axis=1, keepdims=True)

    pairs = xp.reshape(moves[:, :, None, :] * moves[:, None, :, :], (band.shape[0], -1, POINTS))
    local = xp.reshape(smooth(pairs, corr_width), (-1, moments, *among.shape[1:]))
    strength = xp.sqrt(xp.vecdot(portfolios**2, prior(corr_width)[:, None, :]))
    local += level[..., None] * (matrices.outer(strength) * among)[:, None, ...]
    if narrow:
        rescaled = own * matrices.reciprocal(backend, backend.diagonal(local))
        local *= matrices.outer(xp.sqrt(rescaled))
    else:
        # A factor that is fading away keeps to the market's profile.
        steady = level[..., None] * among[:, None, ...]
        local = steady + (local - steady) * matrices.outer(credit)[:, None, ...]
    whiten = _inverse_root(backend, xp.mean(local, axis=1))[:, None, ...]
    factors = matrices.symmetric(backend, backend.matmul(backend.matmul(whiten, local), whiten))
    used = xp.stack([market_width, own_width, corr_width], axis=1)
    return SpotModel(loadings * scale[..., None], factors, own, used, idle)


def _on_correlations(backend: Backend, returns: Array, votes: Array) -> Array:
    """Each return's influence on its asset's correlation with the rest, net of volatility."""
    xp = backend.xp
    others = xp.sum(votes * returns, axis=1, keepdims=True) - votes * returns
    others = others / xp.sqrt(xp.mean(others**2, axis=-1, keepdims=True) + _TINY)
    products, squares = returns * others, (returns**2 + others**2) / 2
    total = xp.sum(squares, axis=-1, keepdims=True) + _TINY
    return products - xp.sum(products, axis=-1, keepdims=True) / total * squares


def _profile(
    backend: Backend, returns: Array, trading: Array, seen: Array, given: Array
) -> tuple[Array, Array]:
    """``(B, 1, POINTS)``: the market's variance, zero while none trades; and the width used."""
    xp, batch = backend.xp, returns.shape[0]
    votes = seen * matrices.indicator(backend, xp.max(xp.abs(returns), axis=-1))
    squares = backend.matmul((votes * xp.mean(trading, axis=-1))[:, None, :], returns**2)
    squares = xp.mean(xp.reshape(squares, (batch, 1, BINS, -1)), axis=-1)
    voters = backend.matmul(votes[:, None, :], trading)
    # A window in which nothing moved is open throughout.
    voters = xp.where(xp.any(voters > 0, axis=-1, keepdims=True), voters, 1.0)

    def fine(bins: Array) -> Array:
        return xp.repeat(bins, POINTS // BINS, axis=-1)

    excess = xp.where(voters > 0, squares * matrices.reciprocal(backend, voters) - 1, 0.0)
    width = smoothing.width(backend, given, fine(excess), seen)
    kernel = smoothing.weights(backend, width, BINS, BINS)
    total, count = backend.gram(squares, kernel), backend.gram(voters, kernel)
    rate = total * matrices.reciprocal(backend, count)
    return fine(xp.where(voters > 0, rate + _TINY, 0.0)), width


def _step_means(backend: Backend, rates: Array, moments: int) -> Array:
    """``(B, m, K)``: rates at ``POINTS`` over each of K steps, scaled to a mean of one."""
    xp = backend.xp
    running = xp.cumulative_sum(rates, axis=-1, include_initial=True)
    edges = np.linspace(0, POINTS, moments + 1)
    below = np.minimum(edges.astype(np.int64), POINTS - 1)
    low, rate = (xp.take(x, backend.table(below), axis=-1) for x in (running, rates))
    steps = xp.maximum(xp.diff(low + rate * backend.table(edges - below), axis=-1), 0.0)
    return steps / xp.mean(steps, axis=-1, keepdims=True)


def _factors(backend: Backend, corr: Array) -> tuple[Array, Array, Array]:
    """``(B, k, d)`` orthonormal weights, ``(B, d, k)`` loadings, and how far each factor counts.

    They are the assets themselves, or the leading principal components.
    """
    xp, (values, vectors) = backend.xp, backend.eigh(corr)
    if factor_count(corr.shape[1]) == corr.shape[1]:
        every = backend.eye(corr.shape[1], xp.float64) + 0 * corr
        root = matrices.rebuilt(backend, matrices.root(backend, values), vectors)
        return every, root, 1 + 0 * values
    kept, left = values[:, -_FACTORS:], values[:, -_FACTORS - 1 : -_FACTORS] + _TINY
    credit = matrices.clip(backend, (kept / left - 1) / _FADE, 0.0, 1.0)
    leading = vectors[..., -_FACTORS:]
    loadings = leading * matrices.root(backend, kept * credit)[:, None, :]
    return xp.matrix_transpose(leading), loadings, credit


def _inverse_root(backend: Backend, square: Array) -> Array:
    xp, (values, vectors) = backend.xp, backend.eigh(square)
    values = xp.where(values > 1e-13 * values[..., -1:], values, 0.0)
    return matrices.rebuilt(backend, xp.sqrt(matrices.reciprocal(backend, values)), vectors)
