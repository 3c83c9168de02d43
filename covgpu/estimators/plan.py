"""What every estimator shares: a plan, and running it in blocks to make an ``Estimate``.

An estimator checks its arguments and returns a ``Plan``. The plan can then be run for the whole
matrix, for a few columns (``betas``) or in pieces on a cluster.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Concatenate, ParamSpec, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covgpu.errors import listing, warn
from covgpu.results.estimate import Estimate
from covgpu.results.intervals import Theory
from covgpu.results.labelled import per_window
from covgpu.support import arguments, matrices
from covgpu.ticks import Ticks, is_batch, panel_of
from covgpu.ticks.gaps import Gaps, scattered
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, Ints, Mask

Arguments = ParamSpec("Arguments")

FEW, FEW_TICKS = 4, 10
"""With fewer independent returns a correlation has no interval (Fisher's z needs n - 3 > 0); with
fewer ticks, its sign is a guess."""
_PROBES, _IDLE = 64, 0.1
"""Idle time is measured at so many points. A tenth of it takes 5% off an asset's correlations."""


@dataclass(frozen=True, eq=False)
class Cells:
    """A rectangle of the matrix, as its rows and columns."""

    backend: Backend
    width: int
    rows: Ints
    columns: Ints

    @staticmethod
    def whole(panel: Panel) -> Cells:
        every = np.arange(panel.shape[1])
        return Cells(panel.backend, every.size, every, every)

    @property
    def is_square(self) -> bool:
        return self.rows is self.columns

    @property
    def transposed(self) -> Cells:
        return Cells(self.backend, self.width, self.columns, self.rows)

    def _take(self, vectors: Array, assets: Ints) -> Array:
        if assets.size == self.width and (np.diff(assets) == 1).all():
            return vectors
        return self.backend.xp.take(vectors, self.backend.asarray(assets), axis=1)

    def of_rows(self, vectors: Array) -> Array:
        return self._take(vectors, self.rows)

    def of_columns(self, vectors: Array) -> Array:
        return self._take(vectors, self.columns)

    def gram(self, left: Array, right: Array | None = None) -> Array:
        """Inner products of the rows' ``(B, d, G)`` vectors with the columns'."""
        return self.backend.gram(
            self.of_rows(left), self.of_columns(left if right is None else right)
        )

    def plus_transpose(self, compute: Callable[[Cells], Array]) -> Array:
        """These cells of ``A + Aᵀ``, where ``compute`` gives any cells of A."""
        direct = compute(self)
        mirrored = direct if self.is_square else compute(self.transposed)
        return direct + self.backend.xp.matrix_transpose(mirrored)


@dataclass(frozen=True, eq=False)
class Plan:
    params: dict[str, Any]
    usable: Mask
    """``(B, d)``: the series that count. The others are empty to ``compute``, and NaN after it."""
    compute: Callable[[Panel, slice, Cells], Array]
    """Cells of the statistic, for a run of windows and its place in the batch."""
    size: float
    """Bytes of temporary arrays that one window needs, besides the matrix."""
    observations: ArrayLike | Callable[[], ArrayLike]
    """For each window; a function, if ``compute`` must first fill in ``info``."""
    symmetric: bool = True
    separable: bool = True
    """Whether a few columns cost less than the whole matrix."""
    info: dict[str, Any] = field(default_factory=dict)
    theory: Theory | None = None
    """The sampling variances, from which ``confint`` makes intervals."""
    whole_day: bool = True
    """Whether the method needs every asset to trade throughout the window."""
    panel: Panel | None = None
    """What ``compute`` is to see, if not the ticks' own panel."""


PLANNERS: dict[str, Callable[..., Plan]] = {}


def estimator(
    planner: Callable[Concatenate[Ticks, Arguments], Plan],
) -> Callable[Concatenate[Ticks, Arguments], Estimate]:
    """Register a function that returns a plan, and give users one that runs it."""

    @functools.wraps(planner)
    def checked(ticks: Ticks, *args: Arguments.args, **options: Arguments.kwargs) -> Plan:
        plan = planner(ticks, *args, **options)
        _check_hours(ticks, planner.__name__, plan)
        return plan

    PLANNERS[planner.__name__] = checked

    @functools.wraps(planner)
    def run(ticks: Ticks, *args: Arguments.args, **options: Arguments.kwargs) -> Estimate:
        plan = checked(ticks, *args, **options)
        panel = panel_of(ticks)
        return finish(ticks, planner.__name__, plan, execute(panel, plan, Cells.whole(panel)))

    vars(run)["__signature__"] = inspect.signature(planner).replace(return_annotation="Estimate")
    return cast("Callable[Concatenate[Ticks, Arguments], Estimate]", run)


def _check_hours(ticks: Ticks, method: str, plan: Plan) -> None:
    """Warn of assets that trade for part of a window, and of windows with almost no data."""
    if callable(plan.observations):  # such a method has its own, later, check
        return
    panel = (plan.panel or panel_of(ticks)).only(plan.usable)
    backend, xp = panel.backend, panel.backend.xp

    def shares(part: Panel, _: slice) -> Floats:
        idle = Gaps.around(part, backend.asarray(np.outer(part.lengths, scattered(_PROBES)))).idle
        closed = xp.all(idle, axis=1, keepdims=True)
        both = backend.cast(xp.concat([closed, idle & ~closed], axis=1), xp.float64)
        return backend.to_host(xp.mean(both, axis=-1))

    size = 64 * _PROBES * panel.shape[1]
    table = np.concatenate(panel.blockwise(shares, size, "One window"))
    open_share, alone = 1 - table[:, 0], table[:, 1:]
    if plan.whole_day and (partial := plan.usable & (alone > _IDLE * open_share[:, None])).any():
        warn(
            f"{named(ticks, partial)} did not trade for part of the window while others did. "
            f"{method} then shrinks those correlations or, on refresh time, cuts every asset's "
            "day short. The default method allows for it."
        )
    scarce = (np.asarray(plan.observations) * open_share < FEW) | (
        panel.counts.max(axis=1) < FEW_TICKS
    )
    if (scarce := scarce & plan.usable.any(axis=1)).any():
        warn(
            f"In window {listing(np.array(ticks.labels)[scarce])}, {method} has too few "
            "independent returns for the estimate to say much. Use a longer window, or sample "
            "more finely."
        )


def execute(panel: Panel, plan: Plan, cells: Cells) -> Array:
    """Cells of the statistic."""
    backend, xp = panel.backend, panel.backend.xp
    panel, usable = plan.panel or panel, plan.usable
    matrix = backend.itemsize(panel.values) * cells.rows.size * cells.columns.size
    backend.require_result(2 * matrix * panel.shape[0], f"A result of {panel.shape[0]:,} matrices")

    def work(part: Panel, block: slice) -> Array:
        return backend.cast(plan.compute(part, block, cells), panel.dtype)

    parts = panel.only(usable).blockwise(work, plan.size + 3 * matrix, "One window")
    statistic = parts[0] if len(parts) == 1 else xp.concat(parts)
    if usable.all():
        return statistic
    rows, columns = (backend.asarray(usable[:, assets]) for assets in (cells.rows, cells.columns))
    return xp.where(rows[:, :, None] & columns[:, None, :], statistic, math.nan)


def finish(ticks: Ticks, method: str, plan: Plan, statistic: Array) -> Estimate:
    backend, batched = panel_of(ticks).backend, is_batch(ticks)
    observations = plan.observations() if callable(plan.observations) else plan.observations
    return Estimate(
        backend,
        batched,
        ticks.symbols,
        ticks.labels,
        method,
        {name: per_window(value, batched) for name, value in plan.params.items()},
        _cov=matrices.symmetric(backend, statistic),
        _observations=np.full(len(ticks), observations, np.float64),
        _ordered=None if plan.symmetric else statistic,
        _info={name: per_window(value, batched) for name, value in plan.info.items()},
        ticks=ticks,
        _theory=plan.theory,
    )


def tuned(
    name: str,
    value: Any,
    panel: Panel,
    rule: Callable[[], ArrayLike],
    check: Callable[..., float],
    *bounds: float,
) -> tuple[NDArray[Any], Any]:
    """A tuning argument as one value a window, and as ``params`` should show it."""
    if arguments.is_auto(value):
        chosen = np.asarray(rule())
        return chosen, chosen
    values = arguments.each_window(name, value, panel.shape[0], check, *bounds)
    return values, values if np.ndim(value) else values[0].item()


def column(panel: Panel, values: ArrayLike) -> Array:
    """One number a window, on the device, shaped to scale a batch of matrices."""
    return panel.backend.asarray(np.reshape(values, (-1, 1, 1)), panel.dtype)


def named(ticks: Ticks, which: Mask) -> str:
    """The assets marked in a ``(B, d)`` table, with how many windows each is marked in."""
    windows = which.sum(axis=0)
    names = []
    for asset in np.flatnonzero(windows):
        first, more = ticks.labels[int(which[:, asset].argmax())], windows[asset] - 1
        where = (
            f" (window {first}{f' and {more:,} more' if more else ''})" if len(ticks) > 1 else ""
        )
        names.append(ticks.symbols[asset] + where)
    return listing(names)


def enough_ticks(ticks: Ticks, least: ArrayLike = 2, need: str = "") -> Mask:
    """The series with at least ``least`` ticks, after one warning that names the rest."""
    usable: Mask = panel_of(ticks).counts >= np.asarray(least)
    if not usable.all():
        warn(
            f"Too few ticks for {named(ticks, ~usable)}: this method needs "
            f"{need or f'at least {least!s}'}. Those rows and columns are NaN."
        )
    return usable


def slowest(counts: Ints, usable: Mask) -> Ints:
    """``(B,)``: the least count among each window's usable series, or zero."""
    return np.asarray(np.where(usable, counts, counts.max()).min(axis=1) * usable.any(axis=1))


def typical(table: NDArray[Any], usable: Mask) -> Floats:
    """``(B,)``: the median over each window's usable series, or zero."""
    ranked, count = np.sort(np.where(usable, table, np.inf), axis=1), usable.sum(axis=1)
    middle = np.take_along_axis(ranked, np.stack([(count - 1) // 2, count // 2], axis=1), axis=1)
    return np.where(count > 0, middle.mean(axis=1), 0.0)
