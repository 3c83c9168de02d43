"""``betas``: every asset against a few, at the cost of that rectangle where a method allows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from covgpu.errors import GapWarning, warn
from covgpu.estimators.base import Cells, Plan
from covgpu.estimators.own import Method, name_of, planner
from covgpu.estimators.runner import execute, review
from covgpu.intraday.jumps import without_jumps
from covgpu.results.factored import Factored, Factors
from covgpu.results.labelled import Labelled, per_window
from covgpu.running.dispatch import for_ticks, resolve
from covgpu.support import frames, matrices
from covgpu.ticks import Ticks, check_symbols, is_batch, panel_of, positions
from covgpu_backends import Array, Backend, Ints

if TYPE_CHECKING:
    import polars as pl

_ROUNDINGS = 1000
"""A convention: regressors are collinear if an eigenvalue is within so many roundings of zero."""


@dataclass(frozen=True, eq=False, repr=False)
class Betas(Labelled):
    """``(d, k)`` tables, or ``(B, d, k)`` for a batch, with a column for each of ``against``.

    Attributes:
        beta: each asset's coefficients in its regression on all of ``against``.
        cov: its covariances with them.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.betas(ticks, against=["A1"]).beta.shape
        (3, 1)
    """

    against: tuple[str, ...]
    _cov: Array
    _beta: Array

    @property
    def cov(self) -> Array:
        """Those columns of the method's covariance matrix."""
        return self._shown(self._cov)

    @property
    def beta(self) -> Array:
        """Each asset's coefficients in one regression on all of ``against``."""
        return self._shown(self._beta)

    def to_pandas(self) -> Any:
        """The betas, with a row for each asset; a batch is stacked by window."""
        return self._wide(self._beta, self.against)

    def to_polars(self) -> pl.DataFrame:
        """A long table: label, symbol, against, cov, beta."""
        return self._long(self.against, ("symbol", "against"), cov=self._cov, beta=self._beta)

    def _repr_html_(self) -> str:
        first = self._backend.to_host(self._beta[0, : frames.SHOWN, :]).tolist()
        rows = ([symbol, *row] for symbol, row in zip(self.symbols, first, strict=False))
        title = f"Betas in window {self.labels[0]}: {self._title()}"
        return frames.as_html(title, ["", *self.against], rows)

    def __repr__(self) -> str:
        return f"<Betas against {', '.join(self.against)}: {self._title()}>"


def betas(
    ticks: Ticks,
    *,
    against: str | Sequence[str],
    method: Method = "auto",
    jumps: str = "keep",
    **options: Any,
) -> Betas:
    """Regress every asset on a few: ``β = Σ[:, m] Σ[m, m]⁻¹``, where m is ``against``.

    Args:
        ticks: one window, or a batch, on any backend.
        against: their symbols.
        method: any of ``estimate``'s. Most need not form the whole matrix.
        jumps: ``"keep"``, or ``"remove"`` to cut out what ``find_jumps`` finds first.
        **options: the method's own arguments.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.betas(ticks, against=["A1"]).beta.ravel().round(2)
        array([1.  , 0.24, 0.29])
    """
    backend = panel_of(ticks).backend
    names = [against] if isinstance(against, str) else list(against)
    columns = positions(ticks.symbols, check_symbols(names, len(names)))
    method, options = resolve(method, options)
    method, ticks = for_ticks(method, ticks), without_jumps(ticks, jumps)
    name, plan = name_of(method), planner(method)(ticks, **options)
    with backend.active():
        cov = _columns(ticks, plan, columns)
        among = backend.xp.take(cov, backend.asarray(columns), axis=1)
        beta = backend.matmul(cov, _inverse(backend, among))
    params = {key: per_window(value, is_batch(ticks)) for key, value in plan.params.items()}
    params |= {"jumps": jumps} if jumps != "keep" else {}
    labelled = backend, is_batch(ticks), ticks.symbols, ticks.labels, name, params
    return Betas(*labelled, tuple(names), cov, beta)


def _columns(ticks: Ticks, plan: Plan, columns: Ints) -> Array:
    backend, xp = panel_of(ticks).backend, panel_of(ticks).backend.xp
    cells = Cells(backend, columns=columns if plan.separable else None)
    found = execute(ticks, plan, cells)
    review(ticks, plan, found)
    if isinstance(found.cov, Factors):
        return Factored(backend, found.cov).columns(columns)
    if not plan.separable:
        return xp.take(matrices.symmetric(backend, found.cov), backend.asarray(columns), axis=2)
    if plan.symmetric:
        return found.cov
    return (found.cov + xp.matrix_transpose(execute(ticks, plan, cells.transposed).cov)) / 2


def _inverse(backend: Backend, among: Array) -> Array:
    """NaN in windows where the regressors are missing or collinear."""
    xp = backend.xp
    least = matrices.min_eigenvalue(backend, matrices.correlation(backend, among))
    moving = xp.all(backend.diagonal(among) > 0, axis=-1)
    sound = (least > _ROUNDINGS * xp.finfo(among.dtype).eps) & moving
    if failed := int(xp.count_nonzero(~sound)):
        warn(
            f"The assets in against are missing or collinear in {failed:,} window(s), whose betas "
            "are NaN.",
            GapWarning,
        )
    sound, identity = sound[:, None, None], backend.eye(among.shape[-1], among.dtype)
    return xp.where(sound, backend.inv(xp.where(sound, among, identity)), math.nan)
