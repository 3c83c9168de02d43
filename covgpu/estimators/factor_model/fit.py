"""Variational Bayes for zᵢ(s) = hᵢ(s) bᵢ·f(s) + eᵢ(s), with bᵢ ~ N(m, S): (F1), (F6) to (F8).

The two terms of a frequency have the same weight, so tables are by frequency, and a second moment
is the sum of the two terms'.
"""

from typing import Any, NamedTuple

from covgpu.estimators.factor_model.terms import Terms, lowest
from covgpu.estimators.spectral.settings import PRIOR_TERMS, TINY, Settings
from covgpu.support import matrices
from covgpu_backends import Array, Backend


class Posterior(NamedTuple):
    loadings: Array
    """``(B, d, K)``: b."""
    moments: Array
    """``(B, d, K, K)``: B, the mean of b bᵀ."""
    common: Array
    """``(B, d)``: φ."""
    own: Array
    """``(B, d)``: ψ."""
    explained: Array
    """``(B, 2, d, F)``: h b·f."""
    doubt: Array
    """``(B, F, K, K)``: P of (F6), what stays unknown of a term's factors."""


def fit(backend: Backend, terms: Terms, factors: int, settings: Settings) -> Posterior:
    state = _start(backend, terms, factors, settings)
    return backend.loop(settings.rounds, lambda now: _round(backend, terms, now), state)


def precisions(backend: Backend, terms: Terms, state: Posterior) -> Array:
    """``(B, d, F)``: w, the inverse of the variance of e; zero where there is no term."""
    scattered = state.common[..., None] * (1 - terms.amplitude**2)
    return backend.xp.minimum(terms.count, 1.0) / (state.own[..., None] + scattered + terms.noise)


def _start(backend: Backend, terms: Terms, factors: int, settings: Settings) -> Posterior:
    """The lowest frequencies are the clearest, and few, so their components cost little."""
    xp, cut = backend.xp, max(settings.measured_cut, factors // 2)
    clear = terms.values * (terms.amplitude / (1 + terms.noise))[:, None, ...]
    rows = lowest(backend, clear, cut) / (2 * cut + 1) ** 0.5
    directions = backend.eigh(backend.gram(xp.matrix_transpose(rows)))[1]
    b = backend.matmul(rows, xp.flip(directions, axis=-1)[..., :factors])
    half = 0.5 + 0 * terms.moving
    moments = matrices.outer(b) + backend.eye(factors, xp.float64) / factors
    doubt = backend.zeros((b.shape[0], clear.shape[-1], factors, factors), xp.float64)
    return Posterior(b, moments, half, half, clear, doubt)


def _round(backend: Backend, terms: Terms, state: Posterior) -> Posterior:
    xp, z, h = backend.xp, terms.values, terms.amplitude
    identity = backend.eye(state.loadings.shape[-1], xp.float64)
    assets = xp.maximum(xp.sum(terms.moving, axis=1, keepdims=True), 1.0)
    shares = (terms.moving / assets)[:, None, :]
    w = precisions(backend, terms, state)
    whz, whh = (w * h)[:, None, ...] * z, w * h**2

    # (F6): each term's factors, by a regression over the assets.
    count = xp.max(terms.count, axis=1)[..., None, None]
    information = identity + summed(backend, xp.matrix_transpose(whh), state.moments)
    doubt = backend.inverse_and_logdet(information)[0]
    evidence = backend.matmul(xp.matrix_transpose(whz), state.loadings[:, None, ...])
    f = xp.vecdot(doubt[:, None, ...], evidence[..., None, :])

    # Give the factors unit variance, and the loadings the scale that this takes from them.
    total = xp.sum(count, axis=1)
    all_ff = xp.sum(count * doubt, axis=1) + xp.sum(backend.gram(xp.matrix_transpose(f)), axis=1)
    root = backend.cholesky(xp.where(total > 0, all_ff / xp.maximum(total, 1.0), identity))
    back = backend.inv(root)[:, None, ...]
    f, doubt = backend.gram(f, back), backend.gram(backend.matmul(back, doubt), back)
    ff = count * doubt + xp.sum(matrices.outer(f), axis=1)
    mean = backend.matmul(backend.matmul(shares, state.loadings), root)
    square = backend.matmul(summed(backend, shares, state.moments)[:, 0, ...], root)
    spread = backend.matmul(xp.matrix_transpose(root), square) - matrices.outer(mean[:, 0, :])
    prior = backend.inv(spread + TINY * identity)

    # (F7): each asset's loadings, by a regression over its terms.
    unsure = backend.inverse_and_logdet(prior[:, None, ...] + summed(backend, whh, ff))[0]
    evidence = backend.matmul(mean, prior) + xp.sum(backend.matmul(whz, f), axis=1)
    b = xp.vecdot(unsure, evidence[..., None, :])
    bb = unsure + matrices.outer(b)
    common = xp.sum(backend.diagonal(bb), axis=-1)

    # (F8): what is left, less the scatter and the noise, is the asset's own.
    explained = h[:, None, ...] * backend.gram(b[:, None, ...], f)
    fitted_power = h**2 * backend.gram(_flat(xp, bb), _flat(xp, ff))
    left = xp.sum(z * (z - 2 * explained), axis=1) + fitted_power
    left = left - terms.count * (common[..., None] * (1 - h**2) + terms.noise)
    weight = xp.vecdot(terms.count, w**2)
    own = xp.vecdot(w**2, left) * matrices.reciprocal(backend, weight)
    own = xp.maximum(own, TINY)
    seen = weight**2 * matrices.reciprocal(backend, xp.vecdot(terms.count, (w**2) ** 2))
    typical = xp.maximum(xp.vecdot(shares, own[:, None, :]), TINY)
    own = (seen * own + PRIOR_TERMS * typical) / (seen + PRIOR_TERMS)
    return Posterior(b, bb, common, own, explained, doubt)


def summed(backend: Backend, weights: Array, squares: Array) -> Array:
    """``(B, m, K, K)`` sums of ``(B, n, K, K)`` matrices, with ``(B, m, n)`` weights."""
    flat = backend.matmul(weights, _flat(backend.xp, squares))
    return backend.xp.reshape(flat, (*weights.shape[:2], *squares.shape[2:]))


def _flat(xp: Any, squares: Array) -> Array:
    return xp.reshape(squares, (*squares.shape[:2], -1))
