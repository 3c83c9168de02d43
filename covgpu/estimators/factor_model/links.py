"""Twins: pairs whose residuals are each other's closest, and closer than chance allows. (F9)."""

from covgpu.estimators.factor_model.fit import Posterior, precisions, summed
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

    def theirs(table: Array) -> Array:
        return of_partner(backend, table, partner)

    # Fitted factors take a little of each asset's own move, which would leave a few assets'
    # residuals anticorrelated. The doubt about the factors gives that back.
    t, shown, b = g * theirs(g), terms.amplitude * matrices.root(backend, w), state.loadings

    def product(other_y: Array, other_shown: Array, other_b: Array) -> Array:
        doubt = summed(backend, terms.count * t * shown * other_shown, state.doubt)
        given_back = xp.vecdot(b, xp.vecdot(doubt, other_b[..., None, :]))
        return xp.vecdot(t, xp.sum(y * other_y, axis=2)) + given_back

    size, together = product(y, shown, b), product(theirs(y), theirs(shown), theirs(b))
    r = together * matrices.inverse_root(backend, size * theirs(size))
    r = matrices.clip(backend, r, -1.0, 1.0)
    weight = xp.vecdot(terms.count, t)
    kept = xp.vecdot(terms.count, t**2) * matrices.reciprocal(backend, weight)
    seen = weight * matrices.reciprocal(backend, kept)

    errors = matrices.root(backend, -seen * xp.log(1 - r**2 + TINY))
    chance = 2 * xp.sqrt(xp.log(xp.maximum(xp.sum(terms.moving, axis=1, keepdims=True), 1.0)))
    rho = matrices.clip(backend, r * matrices.reciprocal(backend, kept), -1.0, 1.0)
    credit = seen / (seen + PRIOR_TERMS)
    rho = rho * credit * matrices.clip(backend, errors - chance, 0.0, 1.0)

    itself = backend.arange(g.shape[1])
    twins = (theirs(partner) == itself) & (partner != itself)
    rho = xp.where(twins, (rho + theirs(rho)) / 2, 0.0)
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
