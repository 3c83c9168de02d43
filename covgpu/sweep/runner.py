"""``run_sweep``: deciding what is left to do, and doing it here or on a cluster."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from covgpu.errors import GapWarning, InputError, warn
from covgpu.results.labelled import call_text
from covgpu.running import cluster, dispatch
from covgpu.sim.design import Design, check_seed, path_bytes, path_range
from covgpu.support.progress import progress_bar
from covgpu.sweep.describe import describe
from covgpu.sweep.scoring import TARGETS, Estimator, score
from covgpu.sweep.store import Manifest, Store
from covgpu.sweep.summary import SweepResult, sums_of
from covgpu_backends import Floats, get_backend

Task = tuple[str, int, Design, range]
_CHUNK_BYTES, _GPU_CHUNK_BYTES = 1 << 29, 1 << 35
"""Simulation traffic in a chunk, which is the unit that is stored, and that a worker takes."""


def run_sweep(
    scenarios: Mapping[str, Design],
    estimators: Mapping[str, Estimator | str],
    *,
    paths: int | range = 1000,
    seed: int = 0,
    backend: str = "numpy",
    grid: Mapping[str, Mapping[str, Sequence[Any]]] | None = None,
    client: Any = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> SweepResult:
    """Score every estimator on the same simulated paths of every scenario.

    Args:
        scenarios: names mapped to ``sim.Design``s.
        estimators: names mapped to a method's name, or to a function from a batch of ticks to an
            ``Estimate`` or a ``(B, d, d)`` array.
        paths: for each scenario.
        seed: the same seed gives the same draws.
        backend: ``"numpy"``, ``"jax"``, ``"cupy"`` or ``"auto"``.
        grid: an estimator's name mapped to lists of its arguments, all combinations of which are
            run.
        client: a Dask client, which shares out the chunks.
        store: a folder that keeps finished chunks, from which a rerun resumes.
        progress: show a bar; by default, on a terminal.

    Returns:
        A ``SweepResult``.

    Examples:
        >>> design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson(60))
        >>> result = cg.run_sweep({"slow": design}, {"default": cg.spectral}, paths=50)
        >>> result.summary()["estimator"][0]
        'default'
    """
    if not _is_named(scenarios) or not all(
        isinstance(design, Design) for design in scenarios.values()
    ):
        raise InputError("scenarios must map one or more names to cg.sim.Design objects.")
    functions, numbers = _expanded(estimators, grid or {}), path_range(paths)
    if client is None:
        local = get_backend(backend)
        backend, is_gpu = local.name, local.is_gpu
    else:
        backend, is_gpu = cluster.backend_on(client, getattr(backend, "name", backend))
    most = _GPU_CHUNK_BYTES if is_gpu else _CHUNK_BYTES
    sizes = {
        name: int(np.clip(most // path_bytes(design), 1, 1 << (14 if is_gpu else 9)))
        for name, design in scenarios.items()
    }
    spans = [numbers.start, numbers.stop, numbers.step]
    manifest = Manifest(
        check_seed(seed), backend, spans, describe(scenarios), describe(functions), sizes
    )
    with contextlib.ExitStack() as stack:
        kept = None if store is None else stack.enter_context(Store.writing(store, manifest))
        manifest = kept.manifest if kept else manifest
        work = functools.partial(
            _run, {name: functions[name] for name in manifest.estimators}, manifest.seed, backend
        )

        def results_of(tasks: list[Task]) -> Generator[tuple[Task, Floats]]:
            if client is None:
                yield from ((task, work(task)) for task in tasks)
            else:
                yield from cluster.spread(client, work, tasks, backend)

        sums: dict[str, dict[int, Floats]] = {name: {} for name in scenarios}
        if kept:
            for name, design in scenarios.items():
                _verify(kept, name, design, results_of)
                sums[name] = _stored_sums(kept, name)
        tasks = [
            (name, at, design, run)
            for name, design in scenarios.items()
            for at, run in enumerate(manifest.chunks(name))
            if at not in sums[name]
        ]
        advance = stack.enter_context(
            progress_bar("Paths", len(scenarios) * len(numbers), progress)
        )
        advance(len(scenarios) * len(numbers) - sum(len(task[3]) for task in tasks))
        for (name, at, _, run), scores in stack.enter_context(
            contextlib.closing(results_of(tasks))
        ):
            if kept:
                kept.write(name, at, run, scores)
            sums[name][at] = sums_of(scores)
            advance(len(run))
    order = [list(manifest.estimators).index(name) for name in functions]
    return SweepResult(list(scenarios), list(functions), _totals(sums, len(functions))[:, order])


def read_sweep(store: str | os.PathLike[str]) -> SweepResult:
    """The result in a store, without the code that made it. An unfinished one is warned of.

    Args:
        store: the folder that ``run_sweep`` was given.

    Returns:
        A ``SweepResult``.

    Examples:
        >>> design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson(60))
        >>> _ = cg.run_sweep({"slow": design}, {"mrc": "mrc"}, paths=9, store="study")
        >>> cg.read_sweep("study").complete
        True
    """
    kept = Store.open(store)
    sums, names = (
        {name: _stored_sums(kept, name) for name in kept.manifest.scenarios},
        list(kept.manifest.estimators),
    )
    if not (
        complete := all(len(done) == len(kept.manifest.chunks(name)) for name, done in sums.items())
    ):
        warn(
            f"The sweep in {kept.folder} is unfinished; the summary's paths column says how far "
            "it got.",
            GapWarning,
        )
    return SweepResult(list(sums), names, _totals(sums, len(names)), complete)


def _run(estimators: Mapping[str, Estimator], seed: int, backend: str, task: Task) -> Floats:
    return score(task[2], estimators, seed, backend, task[3])


def _stored_sums(store: Store, scenario: str) -> dict[int, Floats]:
    runs = store.manifest.chunks(scenario)
    return {at: sums_of(store.read(scenario, at, runs[at])) for at in store.finished(scenario)}


def _totals(sums: dict[str, dict[int, Floats]], estimators: int) -> Floats:
    """Added in the chunks' own order, so that the order of finishing cannot change a digit."""
    nothing = np.zeros((estimators, len(TARGETS), 6))
    return np.stack([sum((done[at] for at in sorted(done)), nothing) for done in sums.values()])


def _verify(
    store: Store,
    scenario: str,
    design: Design,
    results_of: Callable[[list[Task]], Iterable[tuple[Task, Floats]]],
) -> None:
    """A description cannot see into the user's code, so one stored path is computed again."""
    if not (finished := store.finished(scenario)):
        return
    run = store.manifest.chunks(scenario)[finished[0]]
    scores = store.read(scenario, finished[0], run)
    path = int(np.isfinite(scores).sum(axis=(0, 2, 3)).argmax())
    ((_, fresh),) = results_of([(scenario, 0, design, run[path : path + 1])])
    again = fresh[:, 0]
    typical = np.nan_to_num(np.abs(scores)).max(axis=1)
    same = np.isclose(again, scores[:, path], rtol=0, atol=1e-7 * typical, equal_nan=True).all(
        axis=(1, 2)
    )
    if not same.all():
        name = list(store.manifest.estimators)[int(same.argmin())]
        raise store.refusal(
            f"estimator {name!r} or scenario {scenario!r}: path {run[path]} now gives another "
            "result, as it will if your code or an automatic choice of covgpu's has changed"
        )


def _is_named(things: Any) -> bool:
    return (
        isinstance(things, Mapping)
        and bool(things)
        and all(isinstance(name, str) for name in things)
    )


def _expanded(
    estimators: Mapping[str, Estimator | str], grid: Mapping[str, Mapping[str, Sequence[Any]]]
) -> dict[str, Estimator]:
    if not _is_named(estimators) or not all(
        callable(each) or isinstance(each, str) for each in estimators.values()
    ):
        raise InputError(
            "estimators must map one or more names to functions, or to names of methods."
        )
    for name in grid.keys() - estimators.keys():
        raise InputError(f"grid names {name!r}, which is not among the estimators.")
    functions: list[tuple[str, Estimator]] = []
    for name, given in estimators.items():
        function = (
            functools.partial(dispatch.estimate, method=dispatch.method_name(given))
            if isinstance(given, str)
            else given
        )
        axes = grid.get(name, {})
        if not all(
            isinstance(values, list | tuple | range | np.ndarray) and len(values)
            for values in axes.values()
        ):
            raise InputError(f"Each entry of grid[{name!r}] must be a list of one or more values.")
        for values in itertools.product(
            *(v.tolist() if isinstance(v, np.ndarray) else v for v in axes.values())
        ):
            settings = dict(zip(axes, values, strict=True))
            functions.append(
                (call_text(name, settings), functools.partial(function, **settings))
                if settings
                else (name, function)
            )
    if len(dict(functions)) < len(functions):
        raise InputError("Two estimators or grid points have the same name; remove the repeat.")
    return dict(functions)
