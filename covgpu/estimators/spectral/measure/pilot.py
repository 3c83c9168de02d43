"""A first, plain estimate at one cautious cutoff, (12)-(16), whose shape the rest relies on."""

from typing import NamedTuple

from covgpu.estimators.spectral.measure.spectra import (
    Spectra,
    fejer,
    frequencies,
    observations,
    signal,
)
from covgpu.estimators.spectral.settings import TINY, Settings
from covgpu.support import matrices
from covgpu_backends import Array, Backend


class PilotEstimate(NamedTuple):
    """``(B, d)`` tables, unless one says otherwise."""

    cut: Array
    """``(B, 1)``: N₀."""
    assets: Array
    """``(B, 1)``: d."""
    spare: Array
    """``(B, 1)``: f, the share of the observations that a regression on all assets leaves."""
    power: Array
    values: Array
    """``(B, m)``: λ, the eigenvalues of the correlations, largest first."""
    loadings: Array
    """``(B, d, m)``: their eigenvectors, times √λ."""
    unexplained: Array
    """ψ: the share of an asset's power that the others leave unexplained."""
    credible: Array
    """The share of its measured noise that fits within that."""
    correlation: Array
    """``(B, 1)``: ρ̄, the mean size of a correlation."""
    market: Array
    """q: the weights of the leading component."""
    lead: Array
    """``(B, 1)``: from zero to one, how clear that is of the second."""
    factors: Array
    """``(B, d, K)``: the leading eigenvectors, each faded to zero as it sinks into chance."""


def fit(
    backend: Backend, spectra: Spectra, cut: Array, votes: Array, returns: Array, settings: Settings
) -> PilotEstimate:
    """``votes`` is each asset's weight in ρ̄."""
    xp, s = backend.xp, frequencies(backend, spectra.power)
    weights = fejer(backend, s, cut) * spectra.within
    weights = weights / xp.sum(weights, axis=-1, keepdims=True)
    vectors, total = spectra.unit_vectors(backend, weights)
    assets = xp.maximum(xp.sum(backend.cast(returns > 0, xp.float64), axis=1, keepdims=True), 1.0)
    seen = matrices.clip(backend, xp.max(returns, axis=1, keepdims=True), 1.0, observations(cut))
    corr = backend.gram(vectors)
    values, loadings = _components(backend, vectors, corr)
    sizes = backend.with_diagonal(xp.abs(corr), 0 * total)

    # A regression on all the others fits better than it should, by a known share; with more
    # assets than observations it says nothing. The closest of d partners is lucky too.
    spare = xp.maximum(1 - (assets - 1) / seen, 0.0)
    on_all = (1 - xp.vecdot(loadings**2, 1 / (values + TINY)[:, None, :])) / TINY * spare
    on_one = assets ** (-2 / seen) / (1 + TINY - xp.max(sizes, axis=-1) ** 2)
    unexplained = xp.where(total > 0, 1 / xp.maximum(xp.maximum(on_all, on_one), 1.0), 1.0)

    noise = xp.vecdot(weights, spectra.noise)
    credible = xp.minimum(unexplained * total * matrices.reciprocal(backend, noise), 1.0)
    clear = signal(backend, total, credible * noise, settings) * matrices.reciprocal(backend, total)
    lost = spectra.asynchrony * (1 - xp.vecdot(weights, spectra.amplitude))
    kept = matrices.root(backend, clear) * (1 - lost)
    measured = xp.vecdot(votes, xp.vecdot(sizes, votes[:, None, :]))
    possible = xp.vecdot(votes, kept) ** 2 - xp.vecdot(votes**2, kept**2)
    rho = xp.where(assets > 1, (measured * matrices.reciprocal(backend, possible))[:, None], 0.0)

    # Marchenko and Pastur's edge, for what the first factor leaves.
    ranked = xp.concat([values, 0 * cut], axis=1)
    most = min(settings.factors, values.shape[-1])
    edge = (1 + TINY - values[:, :1] / assets) * (1 + xp.sqrt(assets / seen)) ** 2
    gate = _fade(backend, values[:, :most], xp.maximum(edge, ranked[:, most : most + 1]), settings)
    scale = gate * matrices.inverse_root(backend, values[:, :most])
    factors = loadings[..., :most] * scale[:, None, :]
    market = loadings[..., 0] * matrices.inverse_root(backend, total)
    lead = _fade(backend, values[:, :1], ranked[:, 1:2] + TINY, settings)
    components = total, values, loadings, unexplained
    return PilotEstimate(cut, assets, spare, *components, credible, rho, market, lead, factors)


def _fade(backend: Backend, values: Array, level: Array, settings: Settings) -> Array:
    return matrices.clip(backend, (values / level - 1) / settings.fade, 0.0, 1.0)


def _components(backend: Backend, vectors: Array, corr: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors times their roots; from the smaller Gram."""
    xp = backend.xp
    if vectors.shape[1] <= vectors.shape[2]:
        values, directions = backend.eigh(corr)
        loadings = directions * matrices.root(backend, values)[:, None, :]
    else:
        values, directions = backend.eigh(backend.gram(xp.matrix_transpose(vectors)))
        loadings = backend.matmul(vectors, directions)
    return xp.maximum(xp.flip(values, axis=-1), 0.0), xp.flip(loadings, axis=-1)
