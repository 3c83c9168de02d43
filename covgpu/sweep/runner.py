"""``run_sweep``: deciding what is left to do, and doing it here or on a cluster."""

import contextlib
import functools
import os
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from covgpu.errors import GapWarning, InputError, warn
from covgpu.running import cluster
from covgpu.sim.design import Design, check_seed, path_bytes, path_range
from covgpu.support import arguments
from covgpu.support.progress import progress_bar
from covgpu.sweep import grids
from covgpu.sweep.describe import describe
from covgpu.sweep.scoring import TARGETS, Estimator, Scoring
from covgpu.sweep.store import Manifest, Scored, Store
from covgpu.sweep.summary import SweepResult, sums_of
from covgpu_backends import Floats, Mask, get_backend

_CHUNK_BYTES, _CHUNK_PATHS = (1 << 29, 1 << 35), (1 << 9, 1 << 14)
"""The most simulation traffic and paths in a chunk, on a CPU and on a GPU. A chunk is the unit
that is stored, and that a worker takes."""


class Task(NamedTuple):
    scenario: str
    chunk: int
    design: Design
    paths: range
    missing: Mask
    """``(estimators, paths)``."""


def run_sweep(
    scenarios: Mapping[str, Design],
    estimators: Mapping[str, Estimator | str],
    *,
    paths: int | range = 1000,
    seed: int = 0,
    backend: str = "numpy",
    grid: grids.Grid | None = None,
    targets: Sequence[str] = TARGETS[:3],
    truth: str = "total",
    coverage: float | None = None,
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
            run. A scenario's name takes axes too, like ``{"noise.ratio": [0.001, 0.01]}``.
        targets: of ``"cov"``, which leaves out the variances, ``"corr"``, ``"beta"`` and
            ``"variance"``.
        truth: ``"total"`` is the model's own; ``"continuous"`` leaves its jumps out.
        coverage: a level like 0.95, to add the share of intervals that hold the truth.
        client: a Dask client, which shares out the chunks.
        store: a folder that keeps finished chunks, from which a rerun resumes. It may ask
            for more paths, scenarios or estimators, and only those are worked out.
        progress: show a bar; by default, on a terminal.

    Examples:
        >>> design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson(60))
        >>> result = cg.run_sweep({"slow": design}, {"default": cg.spectral}, paths=50)
        >>> result.summary()["estimator"][0]
        'default'
    """
    scenarios, functions = _expanded(scenarios, estimators, grid or {})
    chosen = [targets] if isinstance(targets, str) else list(dict.fromkeys(targets)) or [""]
    if coverage is not None:
        coverage = arguments.number("coverage", arguments.positive("coverage", coverage), 0, 1)
    if client is None:
        backend, is_gpu = (local := get_backend(backend)).name, local.is_gpu
    else:
        backend, is_gpu = cluster.backend_on(client, getattr(backend, "name", backend))
    sizes = {name: _CHUNK_BYTES[is_gpu] // path_bytes(each) for name, each in scenarios.items()}
    wanted = Manifest(
        check_seed(seed),
        backend,
        [(numbers := path_range(paths)).start, numbers.stop, numbers.step],
        describe(scenarios),
        describe(functions),
        {name: min(max(size, 1), _CHUNK_PATHS[is_gpu]) for name, size in sizes.items()},
        arguments.choice("truth", truth, ("total", "continuous")),
        coverage,
        tuple(arguments.choice("targets", target, TARGETS) for target in chosen),
    )
    work = functools.partial(_run, Scoring(wanted.seed, backend, truth, coverage), functions)

    def results_of(tasks: list[Task]) -> Generator[tuple[Task, Floats]]:
        if client is None:
            yield from ((task, work(task)) for task in tasks)
        else:
            yield from cluster.spread(client, work, tasks, backend)

    kept = None if store is None else Store.matching(store, wanted)
    if kept:
        wanted = replace(wanted, chunk_paths=wanted.chunk_paths | kept.manifest.chunk_paths)
        for name, design in scenarios.items():
            _verify(kept, wanted, name, design, results_of)

    def stored(name: str, at: int, run: range) -> Scored:
        return kept.read(name, at, run, wanted) if kept else Scored.empty(len(functions), len(run))

    sums: dict[str, dict[int, Floats]] = {name: {} for name in scenarios}
    tasks = []
    for name, design in scenarios.items():
        for at, run in enumerate(wanted.chunks(name)):
            if (chunk := stored(name, at, run)).done.all():
                sums[name][at] = sums_of(*chunk)
            else:
                tasks.append(Task(name, at, design, run, ~chunk.done))
    with contextlib.ExitStack() as stack:
        kept = stack.enter_context(kept.writing(wanted)) if kept and tasks else kept
        advance = stack.enter_context(progress_bar("Paths", len(sums) * len(numbers), progress))
        advance(len(sums) * len(numbers) - sum(len(task.paths) for task in tasks))
        finished = stack.enter_context(contextlib.closing(results_of(tasks)))
        for (name, at, _, run, missing), scores in finished:
            chunk = Scored(scores, missing)
            if kept:
                kept.add(name, at, run, chunk, wanted)
            sums[name][at] = sums_of(*(chunk if missing.all() else stored(name, at, run)))
            advance(len(run))
    # Added in the chunks' own order, so that the order of finishing cannot change a digit.
    totals = np.array([sum(done[at] for at in sorted(done)) for done in sums.values()])
    return SweepResult(list(sums), list(functions), totals, True, wanted.targets, coverage)


def read_sweep(store: str | os.PathLike[str]) -> SweepResult:
    """The result in a store, without the code that made it. An unfinished one is warned of.

    Args:
        store: the folder that ``run_sweep`` was given.

    Examples:
        >>> design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson(60))
        >>> _ = cg.run_sweep({"slow": design}, {"mrc": "mrc"}, paths=9, store="study")
        >>> cg.read_sweep("study").complete
        True
    """
    made, totals, complete = (kept := Store.open(store)).manifest, [], True
    plain = replace(made, targets=TARGETS[:1], coverage=None)  # so that no finished work is hidden
    for name in made.scenarios:
        total = np.zeros(())
        for at, run in enumerate(made.chunks(name)):
            sums, whole = sums_of(*kept.read(name, at, run, plain)), kept.read(name, at, run, made)
            sums[-1] = sums_of(*whole)[-1]  # the variances, which format 1 lacks
            total, complete = total + sums, complete and bool(whole.done.all())
        totals.append(total)
    if not complete:
        message = "is unfinished; its paths column counts those that are scored, coverage aside."
        warn(f"The sweep in {kept.folder} {message}", GapWarning)
    names = list(made.scenarios), list(made.estimators)
    return SweepResult(*names, np.array(totals), complete, made.targets, made.coverage)


def _run(scoring: Scoring, estimators: Mapping[str, Estimator], task: Task) -> Floats:
    """Estimators that lack the same paths share their simulation."""
    scores, each = Scored.empty(*task.missing.shape).scores, list(estimators.items())
    firsts = np.where(task.missing.any(axis=1), task.missing.argmax(axis=1), -1)
    for first in set(firsts.tolist()) - {-1}:
        rows = np.flatnonzero(firsts == first)
        chosen = dict(each[at] for at in rows)
        scores[rows, first:] = scoring(task.design, chosen, task.paths[first:])
    return scores


def _verify(
    store: Store,
    wanted: Manifest,
    scenario: str,
    design: Design,
    results_of: Callable[[list[Task]], Iterable[tuple[Task, Floats]]],
) -> None:
    """A description cannot see into the user's code, so one stored path of each is run again."""
    plain = replace(wanted, paths=store.manifest.paths, targets=TARGETS[:1], coverage=None)
    unchecked = np.array([name in store.manifest.estimators for name in wanted.estimators])
    for at, run in enumerate(plain.chunks(scenario)):
        while unchecked.any():
            scores, done = store.read(scenario, at, run, plain)
            if not (done := done & unchecked[:, None]).any():
                break
            scores = scores[:, :, :3, :2]  # those that every format has
            path = int((done * (1 + np.isfinite(scores).sum(axis=(2, 3)))).sum(axis=0).argmax())
            task = Task(scenario, at, design, run[path : path + 1], done[:, [path]])
            ((_, again),) = results_of([task])
            leeway = 1e-7 * np.nan_to_num(np.abs(scores)).max(axis=1)
            same = np.isclose(again[:, 0, :3, :2], scores[:, path], 0, leeway, equal_nan=True)
            for row in np.flatnonzero(done[:, path] & ~same.all(axis=(1, 2))):
                raise store.refusal(
                    f"estimator {list(wanted.estimators)[row]!r} or scenario {scenario!r}: path "
                    f"{run[path]} now gives another result, as it will if your code or an "
                    "automatic choice of covgpu's has changed"
                )
            unchecked &= ~done[:, path]


def _expanded(scenarios: Any, estimators: Any, grid: grids.Grid) -> tuple[Any, Any]:
    def is_named(things: Any, *kinds: Any) -> bool:
        named = things.items() if isinstance(things, Mapping) else ()
        return bool(named) and all(isinstance(k, str) and isinstance(x, kinds) for k, x in named)

    if not is_named(scenarios, Design):
        raise InputError("scenarios must map one or more names to cg.sim.Design objects.")
    if not is_named(estimators, Callable, str):
        raise InputError("estimators must map one or more names to functions, or methods' names.")
    for name in grid.keys() - estimators.keys() - scenarios.keys():
        raise InputError(f"grid names {name!r}, which is not among the estimators or scenarios.")
    axes = {name: each for name, each in grid.items() if name not in estimators}
    designs = grids.expanded(scenarios, axes, grids.with_settings)
    return designs, grids.expanded(estimators, grid, grids.with_arguments)
