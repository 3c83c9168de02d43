"""What every estimator shares: a plan, and running it in blocks to make an ``Estimate``.

An estimator checks its arguments and returns a ``Plan``. The plan can then be run for the whole
matrix, for a few columns (``betas``) or in pieces on a cluster.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Concatenate, ParamSpec, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covgpu.errors import InputError
from covgpu.estimators.shortfalls import SPARE, check_hours
from covgpu.results.estimate import Estimate
from covgpu.results.intervals import Theory
from covgpu.results.labelled import per_window
from covgpu.support import arguments, matrices
from covgpu.ticks import Ticks, is_batch, panel_of
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, Ints, Layout, Mask

Arguments = ParamSpec("Arguments")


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
        return self.backend.xp.take(vectors, self.backend.table(assets), axis=1)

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
    panel: Panel | None = None
    """What ``compute`` is to see, if not the ticks' own panel."""
    longer: int = 1
    """How many times the usual run of windows it wants, for having many small steps."""
    automatic: list[str] = field(default_factory=list)
    """The ``params`` that a rule chose."""


PLANNERS: dict[str, Callable[..., Plan]] = {}


def estimator(
    planner: Callable[Concatenate[Ticks, Arguments], Plan],
) -> Callable[Concatenate[Ticks, Arguments], Estimate]:
    """Register a function that returns a plan, and give users one that runs it."""
    defaults = {name: p.default for name, p in inspect.signature(planner).parameters.items()}

    @functools.wraps(planner)
    def checked(ticks: Ticks, *args: Arguments.args, **options: Arguments.kwargs) -> Plan:
        for name, value in options.items():
            arguments.refuse_traced(name, value)
        with panel_of(ticks).backend.staged():
            roomy, padded = _with_room(ticks, options)
            plan = planner(roomy, *args, **padded)
            check_hours(
                roomy,
                planner.__name__,
                plan.panel or panel_of(roomy),
                plan.usable,
                plan.observations,
            )
        asked = defaults | options
        plan = replace(plan, automatic=[name for name in asked if arguments.is_auto(asked[name])])
        if roomy is ticks:
            return plan
        params, info = (
            {
                name: v[:, : len(ticks.symbols)] if np.ndim(v) == 2 else v
                for name, v in table.items()
            }
            for table in (plan.params, plan.info)
        )
        return replace(plan, params=params, info=info, panel=plan.panel or panel_of(roomy))

    PLANNERS[planner.__name__] = checked

    @functools.wraps(planner)
    def run(ticks: Ticks, *args: Arguments.args, **options: Arguments.kwargs) -> Estimate:
        plan = checked(ticks, *args, **options)
        panel = panel_of(ticks)
        return finish(ticks, planner.__name__, plan, execute(panel, plan, Cells.whole(panel)))

    vars(run)["__signature__"] = inspect.signature(planner).replace(return_annotation="Estimate")
    return cast("Callable[Concatenate[Ticks, Arguments], Estimate]", run)


def _with_room(ticks: Ticks, options: dict[str, Any]) -> tuple[Ticks, dict[str, Any]]:
    """Add empty assets up to a width that the backend has likely compiled for already."""
    panel, width = panel_of(ticks), len(ticks.symbols)
    if not (spare := panel.backend.padded_width(width) - width):
        return ticks, options
    tables = {
        name: np.asarray(value)
        for name, value in options.items()
        if np.asarray(value, object).ndim == 2
    }
    if any(table.shape[1] != width for table in tables.values()):
        return ticks, options  # for the planner to refuse
    edge = ((0, 0), (0, spare))
    ends = (panel.layout.starts + panel.counts)[:, -1:].repeat(spare, axis=1)
    layout = Layout(np.hstack([panel.layout.starts, ends]), np.pad(panel.counts, edge))
    roomy = replace(
        ticks, _panel=replace(panel, layout=layout), symbols=(*ticks.symbols, *[SPARE] * spare)
    )
    return roomy, options | {name: np.pad(table, edge, "edge") for name, table in tables.items()}


def execute(panel: Panel, plan: Plan, cells: Cells) -> Array:
    """Cells of the statistic."""
    panel, shape = plan.panel or panel, (cells.rows.size, cells.columns.size)
    if padded := panel.shape[1] != cells.width:
        every = np.arange(panel.shape[1])
        rows, columns = (
            every if np.array_equal(side, every[: cells.width]) else side
            for side in (cells.rows, cells.columns)
        )
        cells = Cells(cells.backend, every.size, rows, columns)
    with panel.backend.staged():
        statistic = panel.backend.ready(_execute(panel, plan, cells))
    return panel.backend.run(_corner, statistic, shape=shape) if padded else statistic


def _corner(on: Backend, statistic: Array, *, shape: tuple[int, int]) -> Array:
    return statistic[:, : shape[0], : shape[1]]


def _execute(panel: Panel, plan: Plan, cells: Cells) -> Array:
    backend, xp, usable = panel.backend, panel.backend.xp, plan.usable
    matrix = backend.itemsize(panel.values) * cells.rows.size * cells.columns.size
    backend.require_result(2 * matrix * panel.shape[0], f"A result of {panel.shape[0]:,} matrices")

    def work(part: Panel, block: slice) -> Array:
        statistic = backend.cast(plan.compute(part, block, cells), panel.dtype)
        if usable[block].all() and not backend.compiles:
            return statistic
        rows, columns = (backend.table(usable[block][:, at]) for at in (cells.rows, cells.columns))
        return xp.where(rows[:, :, None] & columns[:, None, :], statistic, math.nan)

    parts = panel.only(usable).in_blocks(work, plan.size + 3 * matrix, "One window", plan.longer)
    return backend.joined(parts, panel.shape[0])


def finish(ticks: Ticks, method: str, plan: Plan, statistic: Array) -> Estimate:
    backend, batched = panel_of(ticks).backend, is_batch(ticks)
    with backend.active():
        cov = matrices.by_blocks(backend, matrices.symmetric, statistic, reuse=plan.symmetric)
    observations = plan.observations() if callable(plan.observations) else plan.observations
    hours = ticks._hours.get(ticks.labels[0])
    return Estimate(
        backend,
        batched,
        ticks.symbols,
        ticks.labels,
        method,
        {name: per_window(value, batched) for name, value in plan.params.items()},
        _cov=cov,
        _observations=np.full(len(ticks), observations, np.float64),
        _ordered=None if plan.symmetric else statistic,
        _info={name: per_window(value, batched) for name, value in plan.info.items()},
        ticks=ticks,
        _theory=plan.theory,
        _source=ticks,
        _made={"auto": plan.automatic, "repair": None, **(hours.reading if hours else {})},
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
        require_known(name, panel)
        chosen = np.asarray(rule())
        return chosen, chosen
    values = arguments.each_window(name, value, panel.shape[0], check, *bounds)
    return values, values if np.ndim(value) else values[0].item()


def require_known(name: str, panel: Panel) -> None:
    if panel.backend.is_traced(panel.values):
        raise InputError(
            f"{name}='auto' is chosen from the prices, which JAX is tracing. Give {name} a value: "
            "for instance, from .params of the same estimate made outside the transformation."
        )


def column(panel: Panel, values: ArrayLike) -> Array:
    """One number a window, on the device, shaped to scale a batch of matrices."""
    return panel.backend.asarray(np.reshape(values, (-1, 1, 1)), panel.dtype)


def slowest(counts: Ints, usable: Mask) -> Ints:
    """``(B,)``: the least count among each window's usable series, or zero."""
    return np.asarray(np.where(usable, counts, counts.max()).min(axis=1) * usable.any(axis=1))


def typical(table: NDArray[Any], usable: Mask) -> Floats:
    """``(B,)``: the median over each window's usable series, or zero."""
    ranked, count = np.sort(np.where(usable, table, np.inf), axis=1), usable.sum(axis=1)
    middle = np.take_along_axis(ranked, np.stack([(count - 1) // 2, count // 2], axis=1), axis=1)
    return np.where(count > 0, middle.mean(axis=1), 0.0)
