"""Running a ``Plan``: padding, blocks of windows, absent assets, warnings, and the ``Estimate``."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Concatenate, ParamSpec, cast

import numpy as np

from covgpu.estimators.base import Cells, Computed, Findings, Plan, typical
from covgpu.estimators.shortfalls import SPARE, check_hours
from covgpu.results.estimate import Estimate, make_estimate
from covgpu.results.factored import Factors
from covgpu.support import arguments, matrices
from covgpu.ticks import Ticks, is_batch, panel_of
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Layout, Mask, map_arrays, stage

Arguments = ParamSpec("Arguments")

PLANNERS: dict[str, Callable[..., Plan]] = {}


def estimator(
    planner: Callable[Concatenate[Ticks, Arguments], Plan],
) -> Callable[Concatenate[Ticks, Arguments], Estimate]:
    """Register a function that returns a plan, and give users one that runs it."""
    name, signature = planner.__name__, inspect.signature(planner)
    defaults = {key: parameter.default for key, parameter in signature.parameters.items()}

    @functools.wraps(planner)
    def prepare(ticks: Ticks, *args: Arguments.args, **options: Arguments.kwargs) -> Plan:
        for key, value in options.items():
            arguments.refuse_traced(key, value)
        with panel_of(ticks).backend.active():
            padded, padded_options = _padded(ticks, options)
            plan = planner(padded, *args, **padded_options)
            panel = plan.panel or panel_of(padded)
            if plan.observations is not None:
                check_hours(padded, name, panel, plan.usable, plan.observations)
        automatic = [key for key, value in (defaults | options).items() if arguments.is_auto(value)]
        return replace(plan, params=_cut(plan.params, ticks), panel=panel, automatic=automatic)

    @functools.wraps(planner)
    def run(ticks: Ticks, *args: Arguments.args, **options: Arguments.kwargs) -> Estimate:
        plan = prepare(ticks, *args, **options)
        return finish(ticks, name, plan, execute(ticks, plan))

    PLANNERS[name] = prepare
    vars(run)["__signature__"] = signature.replace(return_annotation="Estimate")
    return cast("Callable[Concatenate[Ticks, Arguments], Estimate]", run)


def _padded(ticks: Ticks, options: dict[str, Any]) -> tuple[Ticks, dict[str, Any]]:
    """Add empty assets up to a width that the backend has likely compiled for already."""
    panel, width = panel_of(ticks), len(ticks.symbols)
    if not (spare := panel.backend.padded_width(width) - width):
        return ticks, options
    tables = {name: np.asarray(x) for name, x in options.items() if np.asarray(x, object).ndim == 2}
    if any(table.shape[1] != width for table in tables.values()):
        return ticks, options  # for the planner to refuse
    edge = ((0, 0), (0, spare))
    ends = (panel.layout.starts + panel.counts)[:, -1:].repeat(spare, axis=1)
    layout = Layout(np.hstack([panel.layout.starts, ends]), np.pad(panel.counts, edge))
    symbols = (*ticks.symbols, *[SPARE] * spare)
    padded = replace(ticks, _panel=replace(panel, layout=layout), symbols=symbols)
    return padded, options | {name: np.pad(table, edge, "edge") for name, table in tables.items()}


def _cut(tables: dict[str, Any], ticks: Ticks) -> dict[str, Any]:
    """Without the columns of the assets that ``_padded`` added."""
    width = len(ticks.symbols)
    return {name: t[:, :width] if np.ndim(t) == 2 else t for name, t in tables.items()}


def execute(ticks: Ticks, plan: Plan, cells: Cells | None = None) -> Computed:
    """Some cells of the matrix, or all, for every window. The tables come back on the host."""
    panel, usable = plan.panel or panel_of(ticks), plan.usable
    backend, (batch, width) = panel.backend, panel.shape
    cells = cells or Cells(backend)
    shape = tuple(side.size for side in cells.assets(len(ticks.symbols)))
    matrix = 0 if plan.factored else backend.itemsize(panel.values) * math.prod(shape)
    backend.require_result(2 * matrix * batch, f"A result of {batch:,} matrices")

    def work(part: Panel, block: slice) -> Computed:
        found = plan.compute(part, cells, *(table[block] for table in plan.tables))
        # A compiler takes one program for both cases; the others are spared a pass.
        present = usable[block] if backend.compiles or not usable[block].all() else None
        cov, measured = _masked(cells, found.cov, found.measured, present, dtype=panel.dtype)
        return found._replace(cov=cov, measured=measured)

    with backend.active():
        size = plan.size + 3 * matrix
        blocks = panel.only(usable).in_blocks(work, size, "One window", plan.longer)
        hosted = (_with_host_tables(backend, found) for found in blocks)
        cov, info, measured, checks = joined(backend, hosted, batch)
    if width != len(ticks.symbols):
        cov, measured = _cropped(backend, cov, measured, shape=shape)
    info = {name: _masked_table(table, usable) for name, table in (info or {}).items()}
    return Computed(cov, _cut(info, ticks), measured, _cut(checks or {}, ticks))


@stage
def _masked(
    cells: Cells, cov: Any, measured: Any, present: Mask | None, *, dtype: Any
) -> tuple[Any, Any]:
    """Both matrices in the prices' precision, and NaN for the assets that are not present."""
    backend, xp = cells.backend, cells.backend.xp
    known = None if present is None else backend.table(present)

    def masked(matrix: Any) -> Any:
        if matrix is None:
            return None
        if isinstance(matrix, Factors):
            loadings, specific, partner, link = matrix
            if known is not None:
                linked = known & xp.take_along_axis(known, partner, axis=1)
                loadings = xp.where(known[..., None], loadings, 0.0)
                specific, link = xp.where(known, specific, math.nan), xp.where(linked, link, 0.0)
                partner = xp.where(linked, partner, backend.arange(partner.shape[1]))
            loadings, specific, link = (backend.cast(x, dtype) for x in (loadings, specific, link))
            return Factors(loadings, specific, partner, link)
        if known is not None:
            both = cells.of_rows(known)[:, :, None] & cells.of_columns(known)[:, None, :]
            matrix = xp.where(both, matrix, math.nan)
        return backend.cast(matrix, dtype)

    return masked(cov), masked(measured)


def _masked_table(table: Any, usable: Mask) -> Any:
    by_asset = table.ndim == 2 and table.dtype.kind == "f"
    return np.where(usable, table, np.nan) if by_asset else table


@stage
def _cropped(backend: Backend, *both: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    rows, columns = shape
    return tuple(
        map_arrays(lambda part: part[:, :rows, ...], matrix)
        if matrix is None or isinstance(matrix, Factors)
        else matrix[:, :rows, :columns]
        for matrix in both
    )


def _with_host_tables(backend: Backend, found: Computed) -> Computed:
    """A table that JAX is tracing has no values yet: it is NaN in ``info``, and goes unchecked."""

    def hosted(table: Array) -> Any:
        if backend.is_traced(table):
            return np.full(table.shape, np.nan)
        return table if isinstance(table, np.ndarray) else backend.to_host(table)

    checks = {name: t for name, t in (found.checks or {}).items() if not backend.is_traced(t)}
    return found._replace(info=map_arrays(hosted, found.info), checks=map_arrays(hosted, checks))


def joined(backend: Backend, parts: Iterable[Computed], count: int) -> Computed:
    """Runs of ``count`` windows in all, end to end. Their tables are on the host."""
    tables: list[tuple[Findings | None, Findings | None]] = []

    def both(part: Computed) -> tuple[Any, Any]:
        tables.append((part.info, part.checks))
        return part.cov, part.measured

    pairs: Iterable[tuple[Any, Any]] = map(both, parts)
    first = next(iter(pairs))
    pairs = itertools.chain([first], pairs)
    if any(isinstance(matrix, Factors) for matrix in first):
        pairs = zip(*(_equally_wide(backend, e) for e in zip(*pairs, strict=True)), strict=True)
    del first
    cov, measured = backend.joined(pairs, count)
    info, checks = map_arrays(lambda *each: np.concatenate(each), *tables)
    return Computed(cov, info, measured, checks)


def _equally_wide(backend: Backend, runs: tuple[Any, ...]) -> Iterable[Any]:
    """Runs with fewer factors than others get loadings of zero."""
    if not isinstance(runs[0], Factors):
        return runs
    most = max(run.loadings.shape[2] for run in runs)

    def widened(loadings: Array) -> Array:
        zeros = backend.zeros((*loadings.shape[:2], most - loadings.shape[2]), loadings.dtype)
        return backend.xp.concat([loadings, zeros], axis=2)

    return [
        run if run.loadings.shape[2] == most else run._replace(loadings=widened(run.loadings))
        for run in runs
    ]


def review(ticks: Ticks, plan: Plan, found: Computed) -> None:
    """Give the method's warnings about what it computed."""
    if plan.review and found.checks:
        plan.review(ticks, (found.info or {}) | found.checks)


def finish(ticks: Ticks, method: str, plan: Plan, found: Computed) -> Estimate:
    review(ticks, plan, found)
    backend, info, observations = panel_of(ticks).backend, found.info or {}, plan.observations
    if observations is None:
        observations = typical(info["observations"], plan.usable[:, : len(ticks.symbols)])

    def symmetric(matrix: Any, *, reuse: bool) -> Any:
        if matrix is None or isinstance(matrix, Factors):
            return matrix
        with backend.active():
            return matrices.by_blocks(backend, matrices.symmetric, matrix, reuse=reuse)

    return make_estimate(
        backend,
        symmetric(found.cov, reuse=plan.symmetric),
        symbols=ticks.symbols,
        labels=ticks.labels,
        batched=is_batch(ticks),
        method=method,
        params=plan.params,
        info=info,
        observations=observations,
        measured=symmetric(found.measured, reuse=True),
        ordered=None if plan.symmetric else found.cov,
        ticks=ticks,
        theory=plan.theory,
        automatic=plan.automatic,
    )
