"""From tiers that were regressed on the factors to a wide correlation matrix.

Each asset is a sum of factors, of at most one busier asset's residual, and of a residual of its
own. Residuals covary within a tier only. Every part's covariance is a Gram matrix, so the whole is
positive definite with no eigenvalues of it taken. Tables are by slot: the tiers, end to end.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from covgpu.estimators.default.measure import observations, rows_of
from covgpu.estimators.default.pairs import FLOOR, LEAST_SIGNAL, ridge
from covgpu.estimators.plan import Cells
from covgpu.support import matrices
from covgpu_backends import Array, Backend

_RESIDUAL_RIDGE = 2
"""Residuals bear more of a ridge than whole returns: their mean correlation is zero anyway."""
_MARGIN = 0.5
"""Standard errors beyond √(2 log d), the largest of d chance ones, that a link must reach."""


@dataclass(frozen=True, eq=False)
class Tier:
    """Assets that share a cutoff. Tables are ``(B, m)`` unless one says otherwise."""

    cut: Array
    roots: Array
    """``(B, 1, 2F)`` square roots of the weights."""
    loadings: Array
    """``(B, m, K)``, as measured."""
    residuals: Array
    """``(B, m, 2F)``, unweighted."""
    power: Array
    variance: Array
    amplitude: Array
    """The share of its covariance with a continuously seen asset that each one keeps."""


def joined(backend: Backend, tiers: list[Tier], name: str) -> Array:
    return backend.xp.concat([getattr(tier, name) for tier in tiers], axis=1)


def correlations(backend: Backend, tiers: list[Tier], slots: Array, cells: Cells) -> Array:
    """``slots`` is ``(B, d)``, each asset's place among the tiers' members."""
    parent, slope = _links(backend, tiers, cells.width)
    # A parent's residual must be its own, so one that has a parent itself is no parent.
    slope = backend.xp.where(rows_of(backend, slope, parent) == 0, slope, 0.0)
    blocks, rest = _within_tiers(backend, tiers, parent, slope)
    loadings, borrowed, kept = _unbiased(backend, tiers, parent, slope, rest)

    def mixed(table: Array, chosen: Array, offset: int = 0) -> Array:
        """Each chosen slot's mix of its two residuals' rows, in a table from slot ``offset``."""
        xp, total = backend.xp, 0.0
        for weights, source in ((kept, chosen), (borrowed, rows_of(backend, parent, chosen))):
            inside = (source >= offset) & (source < offset + table.shape[1])
            part = rows_of(backend, table, xp.where(inside, source - offset, 0))
            part *= xp.where(inside, rows_of(backend, weights, chosen), 0.0)[..., None]
            part += total
            total = part
        return total

    rows, columns = cells.of_rows(slots), cells.of_columns(slots)
    offsets = np.cumsum([0] + [block.shape[1] for block in blocks]).tolist()
    halves = [mixed(block, columns, at) for block, at in zip(blocks, offsets, strict=False)]
    corr = mixed(backend.xp.concat([backend.xp.matrix_transpose(h) for h in halves], axis=1), rows)
    corr += backend.gram(rows_of(backend, loadings, rows), rows_of(backend, loadings, columns))
    return corr


def _busier(backend: Backend, tiers: list[Tier], number: int) -> Array:
    """The residuals of the tiers up to this one, over its frequencies."""
    length = tiers[number].roots.shape[-1]
    return backend.xp.concat([t.residuals[..., :length] for t in tiers[: number + 1]], axis=1)


def _links(backend: Backend, tiers: list[Tier], assets: int) -> tuple[Array, Array]:
    """Each slot's parent, the busier slot whose residual is most like its own, and its slope.

    The slope is zero unless the likeness stands clear of chance.
    """
    xp, parents, slopes, offset = backend.xp, [], [], 0
    threshold = math.sqrt(2 * math.log(assets)) + _MARGIN
    for number, tier in enumerate(tiers):
        size = tier.power.shape[1]
        every = _busier(backend, tiers, number) * tier.roots
        norm = xp.sqrt(xp.vecdot(every, every))
        every = every * matrices.reciprocal(backend, norm)[..., None]
        busier = backend.arange(offset + size) < offset + backend.arange(size)[:, None]
        likeness = xp.where(busier, backend.gram(every[:, offset:, :], every), 0.0)
        parent = backend.cast(xp.argmax(xp.abs(likeness), axis=-1), xp.int64)
        best = xp.vecdot(every[:, offset:, :], rows_of(backend, every, parent))
        # Fisher's z, as the largest of many correlations lies far in the tail.
        spread = xp.sqrt(xp.maximum(observations(tier.cut) - 3, 1e-9))
        clear = (xp.abs(best) > xp.tanh(threshold / spread)) & xp.any(busier, axis=-1)
        slope = (
            best * norm[:, offset:] * matrices.reciprocal(backend, rows_of(backend, norm, parent))
        )
        parents.append(parent)
        slopes.append(xp.where(clear, slope, 0.0))
        offset += size
    return xp.concat(parents, axis=1), xp.concat(slopes, axis=1)


def _within_tiers(
    backend: Backend, tiers: list[Tier], parent: Array, slope: Array
) -> tuple[list[Array], Array]:
    """Each tier's correlations of what parents leave unexplained; and each slot's power of that."""
    xp, blocks, powers, offset = backend.xp, [], [], 0
    for number, tier in enumerate(tiers):
        own = slice(offset, offset + tier.power.shape[1])
        parents = rows_of(backend, _busier(backend, tiers, number), parent[:, own])
        rest = (tier.residuals - slope[:, own, None] * parents) * tier.roots
        powers.append(xp.vecdot(rest, rest))
        members = xp.sum(xp.sign(tier.power), axis=1, keepdims=True)
        share = 1 - _RESIDUAL_RIDGE * ridge(xp, members, tier.cut)
        units = rest * xp.sqrt(share * matrices.reciprocal(backend, powers[-1]))[..., None]
        blocks.append(matrices.with_diagonal(backend, backend.gram(units), xp.ones_like(share)))
        offset = own.stop
    return blocks, xp.concat(powers, axis=1)


def _unbiased(
    backend: Backend, tiers: list[Tier], parent: Array, slope: Array, rest: Array
) -> tuple[Array, Array, Array]:
    """Loadings on the factors, the parent's residual and its own, whose squares sum to one."""
    xp = backend.xp
    variance, power, amplitude, loadings = (
        joined(backend, tiers, name) for name in ("variance", "power", "amplitude", "loadings")
    )
    gain = xp.sqrt(matrices.reciprocal(backend, variance)) / amplitude
    loadings = loadings * gain[..., None]
    common = xp.vecdot(loadings, loadings)

    # A slope on a noisy parent is too low, by the share of that residual which is signal.
    signal = xp.sqrt(xp.maximum(1 - common, 0.0) * variance) * amplitude
    undiluted = xp.minimum(
        rest * matrices.reciprocal(backend, signal), xp.sqrt(rest / LEAST_SIGNAL)
    )
    borrowed = slope * gain * rows_of(backend, undiluted, parent)

    explained = common + borrowed**2
    floor = FLOOR * rest * matrices.reciprocal(backend, power) * amplitude**4
    limit = xp.sqrt(xp.minimum((1 - floor) * matrices.reciprocal(backend, explained), 1.0))
    kept = xp.sqrt(xp.maximum(1 - explained * limit**2, 0.0))
    return loadings * limit[..., None], borrowed * limit, kept
