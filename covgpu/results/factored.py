"""Matrices in factor form: ``cov = L Lᵀ + S``, where S is diagonal but for 2 × 2 blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from covgpu.results.labelled import frozen
from covgpu.results.matrix import Dense, Matrix, some_windows
from covgpu.support import matrices
from covgpu_backends import Array, Backend, Ints, Mask

if TYPE_CHECKING:
    import polars as pl

_WOODBURY = 1e-8
"""Woodbury's identity loses the digits of S's least share of a variance; √eps keeps half."""


class Factors(NamedTuple):
    """``loadings @ loadings.T + diag(specific)``, plus ``link[i]`` at ``(i, partner[i])``.

    Links are pairs: ``partner[partner[i]] == i`` and ``link[i] == link[partner[i]]``. An asset with
    no link is its own partner, with a link of zero. An absent asset has NaN in ``specific``.
    """

    loadings: Array
    """``(B, d, K)``. The other three are ``(B, d)``."""
    specific: Array
    partner: Array
    link: Array

    @staticmethod
    def unlinked(backend: Backend, loadings: Array, specific: Array) -> Factors:
        own = backend.xp.broadcast_to(backend.arange(specific.shape[1]), specific.shape)
        return Factors(loadings, specific, own, backend.xp.zeros_like(specific))


def of_partner(backend: Backend, table: Array, partner: Array) -> Array:
    """Each asset's partner's entries of a ``(B, d, ...)`` table."""
    xp, (batch, width) = backend.xp, partner.shape
    rows = xp.reshape(partner + width * backend.arange(batch)[:, None], (-1,))
    flat = xp.reshape(table, (batch * width, *table.shape[2:]))
    return xp.reshape(xp.take(flat, rows, axis=0), table.shape)


@dataclass(frozen=True, eq=False)
class Factored(Matrix):
    """Only ``dense`` makes a ``(d, d)`` array, unless S is not positive definite."""

    is_dense = False
    factors: Factors

    @property
    def shape(self) -> tuple[int, int]:
        return self.factors.specific.shape[0], self.factors.specific.shape[1]

    @property
    def dtype(self) -> Any:
        """The loadings may have fewer digits, as a history's folder keeps them."""
        return self.factors.specific.dtype

    @property
    def is_traced(self) -> bool:
        return any(map(self.backend.is_traced, self.factors))

    def diagonal(self) -> Array:
        loadings, specific, *_ = self.factors
        return self.backend.xp.vecdot(loadings, loadings) + specific

    def _among(self, kept: Array) -> Factors:
        """With zeros for the assets that are not ``kept``, and for their links."""
        xp, (loadings, specific, partner, link) = self.backend.xp, self.factors
        both = kept & self._of_partners(kept)
        loadings = self.backend.cast(xp.where(kept[..., None], loadings, 0.0), self.dtype)
        return Factors(loadings, xp.where(kept, specific, 0.0), partner, xp.where(both, link, 0.0))

    def among(self, kept: Array, variance: float) -> Factored:
        factors = self._among(kept)
        specific = self.backend.xp.where(kept, factors.specific, variance)
        return Factored(self.backend, factors._replace(specific=specific))

    def _of_partners(self, table: Array) -> Array:
        """A ``(B, d, ...)`` table, with each asset's partner's entries in place of its own."""
        return of_partner(self.backend, table, self.factors.partner)

    def columns(self, places: Ints) -> Array:
        backend, xp = self.backend, self.backend.xp
        present, at = ~xp.isnan(self.factors.specific), backend.asarray(places)
        loadings, specific, partner, link = self._among(present)
        cov = backend.gram(loadings, xp.take(loadings, at, axis=1))
        cov += xp.where(partner[..., None] == at, link[..., None], 0.0)
        cov += xp.where(backend.arange(self.shape[1])[:, None] == at, specific[..., None], 0.0)
        both = present[..., None] & xp.take(present, at, axis=1)[:, None, :]
        return xp.where(both, cov, math.nan)

    def product(self, vectors: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        present = ~xp.isnan(self.factors.specific)
        loadings, specific, _, link = self._among(present)
        vectors = xp.where(present[..., None], vectors, 0.0)
        common = backend.matmul(loadings, backend.matmul(xp.matrix_transpose(loadings), vectors))
        return common + specific[..., None] * vectors + link[..., None] * self._of_partners(vectors)

    def _standardised(self) -> tuple[Array, Factors]:
        """Inverse volatilities, and the correlations' factors, in float64.

        An asset with no variance has a scale of zero, and stands aside as uncorrelated.
        """
        backend, xp = self.backend, self.backend.xp
        scales = matrices.inverse_root(backend, backend.cast(self.diagonal(), xp.float64))
        loadings, specific, partner, link = self._among(scales > 0)
        specific = xp.where(scales > 0, specific * scales**2, 1.0)
        link = link * scales * self._of_partners(scales)
        return scales, Factors(loadings * scales[..., None], specific, partner, link)

    def is_safe(self) -> bool:
        """Whether every block of S is safely positive definite, as the whole then is."""
        xp, corr = self.backend.xp, self._standardised()[1]
        other = self._of_partners(corr.specific)
        gap = xp.sqrt((corr.specific - other) ** 2 + 4 * corr.link**2)
        return bool(xp.all((corr.specific + other - gap) / 2 > max(_WOODBURY, self._rounding)))

    def inverse(self) -> tuple[Factored, Array, Array]:
        """S⁻¹; U, such that the inverse is ``S⁻¹ − U Uᵀ`` (Woodbury); and the log determinant."""
        backend, xp = self.backend, self.backend.xp
        loadings, specific, partner, link = self.factors
        other = self._of_partners(specific)
        blocks = specific * other - link**2
        of_blocks = Factors(0 * loadings[..., :1], other / blocks, partner, -link / blocks)
        inverse = Factored(backend, of_blocks)
        weighted = inverse.product(loadings)
        core = backend.matmul(xp.matrix_transpose(loadings), weighted)
        root = backend.cholesky(backend.eye(core.shape[-1], core.dtype) + core)
        of_core = 2 * xp.sum(xp.log(backend.diagonal(root)), axis=1)
        logdet = xp.sum(xp.log(blocks), axis=1) / 2 + of_core
        return inverse, backend.gram(weighted, backend.inv(root)), logdet

    def solve(self, vectors: Array) -> Array:
        backend, xp, (scales, corr) = self.backend, self.backend.xp, self._standardised()
        if not self.is_traced and not self.is_safe():
            return Dense(backend, self.dense()).solve(vectors)
        inverse, lost, _ = Factored(backend, corr).inverse()
        vectors = xp.where(scales[..., None] > 0, vectors, 0.0) * scales[..., None]
        common = backend.matmul(lost, backend.matmul(xp.matrix_transpose(lost), vectors))
        return scales[..., None] * (inverse.product(vectors) - common)

    def invertible(self, *, definite: bool) -> Mask:
        if self.is_safe():
            return np.ones(self.shape[0], bool)
        return Dense(self.backend, self.dense()).invertible(definite=definite)

    def select(self, places: Ints) -> Factored:
        """A link is dropped with either of its assets."""
        backend, xp = self.backend, self.backend.xp
        moved = np.full(self.shape[1], -1)
        moved[places] = np.arange(len(places))
        index = backend.asarray(places)
        loadings, specific, partner, link = (xp.take(x, index, axis=1) for x in self.factors)
        partner = backend.take(backend.asarray(moved), partner)
        link = xp.where(partner < 0, 0.0, link)
        partner = xp.where(partner < 0, backend.arange(len(places)), partner)
        return Factored(backend, Factors(loadings, specific, partner, link))

    def windows(self, which: slice | Ints) -> Factored:
        tables = (some_windows(self.backend, table, which) for table in self.factors)
        return Factored(self.backend, Factors(*tables))

    def scaled(self, factor: float) -> Factored:
        loadings, specific, partner, link = self.factors
        factors = Factors(loadings * math.sqrt(factor), specific * factor, partner, link * factor)
        return Factored(self.backend, factors)

    def with_nights(self, new: Array, old: Array | None, *, reuse: bool = False) -> Factored:
        """The night is the last column of the loadings."""
        loadings = self.factors.loadings if old is None else self.factors.loadings[..., :-1]
        night = self.backend.cast(new[..., None], loadings.dtype)
        loadings = self.backend.xp.concat([loadings, night], axis=2)
        return Factored(self.backend, self.factors._replace(loadings=loadings))

    def mean(self) -> Array:
        backend, xp, (count, width) = self.backend, self.backend.xp, self.shape
        backend.require(40 * width**2, f"The mean of {width:,} assets")
        present, every = ~xp.isnan(self.factors.specific), backend.arange(width)
        total = backend.zeros((width, width), xp.float64)
        for block in backend.blocks(count, 24 * self.factors.loadings[0, ...].size, "One window"):
            loadings, _, partner, link = self.windows(block)._among(present[block, :])
            rows = xp.reshape(xp.permute_dims(loadings, (1, 0, 2)), (width, -1))
            total = total + backend.gram(backend.cast(rows, xp.float64))
            for at in np.flatnonzero(backend.to_host(xp.any(link != 0, axis=1))).tolist():
                total = total + xp.where(partner[at, :, None] == every, link[at, :, None], 0.0)
        own = xp.sum(xp.where(present, self.diagonal(), 0.0), axis=0, dtype=xp.float64)
        days = backend.gram(backend.cast(xp.matrix_transpose(present), xp.float64))
        return backend.with_diagonal(total, own) / matrices.positive_or_nan(backend, days)

    def to(self, backend: Backend) -> Factored:
        if backend is self.backend:
            return self
        tables = (backend.asarray(self.backend.to_host(table)) for table in self.factors)
        return Factored(backend, Factors(*tables))

    def dense(self) -> Array:
        self._require_room()
        backend, (count, width) = self.backend, self.shape
        step = max(backend.batch_bytes // (32 * width**2), 1)
        runs = (self.windows(slice(at, min(at + step, count))) for at in range(0, count, step))
        return backend.joined((backend.run(_dense, run.factors) for run in runs), count)


def _dense(backend: Backend, factors: Factors) -> Array:
    every = np.arange(factors.specific.shape[1])
    return matrices.symmetric(backend, Factored(backend, factors).columns(every))


@dataclass(frozen=True, eq=False, repr=False)
class FactorForm:
    """An estimate's parts: ``cov = loadings @ loadings.T + diag(specific)``, plus the links."""

    _matrix: Factored
    _symbols: Sequence[str]
    _labels: Sequence[Any]

    @property
    def loadings(self) -> Array:
        """``(B, d, K)``. With nights, the last column is the night's returns."""
        return self._frozen(self._matrix.factors.loadings)

    @property
    def specific(self) -> Array:
        """``(B, d)`` variances; NaN for an absent asset."""
        return self._frozen(self._matrix.factors.specific)

    @property
    def links(self) -> pl.DataFrame:
        """Each pair of twins once: label, a, b, and the cov that they have beyond the factors'."""
        import polars as pl

        partner, link = map(self._matrix.backend.to_host, self._matrix.factors[2:])
        window, a = np.nonzero((partner > np.arange(partner.shape[1])) & (link != 0))
        labels, symbols = pl.Series(self._labels), pl.Series(self._symbols)
        pairs = {"a": symbols.gather(a), "b": symbols.gather(partner[window, a])}
        return pl.DataFrame({"label": labels.gather(window), **pairs, "cov": link[window, a]})

    def _frozen(self, table: Array) -> Array:
        return frozen(self._matrix.backend, table[...])

    def __repr__(self) -> str:
        count, width, rank = self._matrix.factors.loadings.shape
        return f"<Factors: {rank} for {width:,} assets, in {count:,} window(s)>"


def as_matrix(backend: Backend, cov: Array | Factors | Matrix) -> Matrix:
    if isinstance(cov, Matrix):
        return cov
    return Factored(backend, cov) if isinstance(cov, Factors) else Dense(backend, cov)
