"""Twins: pairs whose residuals are each other's closest, and closer than chance allows. (F9)."""

from covgpu.estimators.factor_model.fit import Posterior, precisions
from covgpu.estimators.factor_model.terms import Terms
from covgpu.estimators.spectral.settings import PRIOR_TERMS, TINY
from covgpu.results.factored import of_partner
from covgpu.support import matrices
from covgpu_backends import Array, Backend

SEARCHED = 256
"""Assets whose closest are sought together. It bounds the memory, and changes no result."""
_TIE = 1e-9
"""Cosines this close differ only by rounding, which must not choose between them."""


def find(backend: Backend, terms: Terms, state: Posterior) -> tuple[Array, Array]:
    """``(B, d)``: each asset's twin, or else itself; and ρ, the correlation of their own moves."""
    xp, w = backend.xp, precisions(backend, terms, state)
    y = (terms.values - state.explained) * matrices.root(backend, w)[:, None, ...]
    y = xp.permute_dims(y, (0, 2, 1, 3))
    g = terms.amplitude * matrices.root(backend, state.own[..., None] * w)
    partner = closest(backend, xp.reshape(g[:, :, None, :] * y, (*g.shape[:2], -1)))

    t, theirs = g * of_partner(backend, g, partner), of_partner(backend, y, partner)
    sizes = xp.vecdot(t, xp.sum(y**2, axis=2)) * xp.vecdot(t, xp.sum(theirs**2, axis=2))
    r = xp.vecdot(t, xp.sum(y * theirs, axis=2)) * matrices.inverse_root(backend, sizes)
    weight = xp.vecdot(terms.count, t)
    kept = xp.vecdot(terms.count, t**2) * matrices.reciprocal(backend, weight)
    seen = weight * matrices.reciprocal(backend, kept)

    errors = matrices.root(backend, -seen * xp.log(1 - r**2 + TINY))
    chance = 2 * xp.sqrt(xp.log(xp.maximum(xp.sum(terms.moving, axis=1, keepdims=True), 1.0)))
    rho = matrices.clip(backend, r * matrices.reciprocal(backend, kept), -1.0, 1.0)
    credit = seen / (seen + PRIOR_TERMS)
    rho = rho * credit * matrices.clip(backend, errors - chance, 0.0, 1.0)

    itself = backend.arange(g.shape[1])
    twins = (of_partner(backend, partner, partner) == itself) & (partner != itself)
    rho = xp.where(twins, (rho + of_partner(backend, rho, partner)) / 2, 0.0)
    return xp.where(rho != 0, partner, itself), rho


def closest(backend: Backend, vectors: Array) -> Array:
    """``(B, d)``: the other asset with the largest cosine in size; or itself, if there is a tie."""
    xp, width = backend.xp, vectors.shape[1]
    unit = vectors * matrices.inverse_root(backend, xp.vecdot(vectors, vectors))[..., None]
    every, found = backend.arange(width), []
    for first in range(0, width, SEARCHED):
        run = slice(first, min(first + SEARCHED, width))
        sizes = xp.abs(backend.gram(unit[:, run, :], unit))
        sizes = xp.where(every[run][:, None] == every, -1.0, sizes)
        best = sizes >= xp.max(sizes, axis=-1, keepdims=True) - _TIE
        alone = xp.count_nonzero(best, axis=-1) == 1
        found.append(xp.where(alone, xp.argmax(sizes, axis=-1), every[run]))
    return xp.concat(found, axis=1)
