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
from covgpu.sweep.describe import describe, is_users
from covgpu.sweep.scoring import SCORES, TARGETS, Estimator, Scoring
from covgpu.sweep.store import Manifest, Scored, Store
from covgpu.sweep.summary import Ledger, SweepResult, sums_of
from covgpu_backends import Floats, Mask, get_backend

_CHUNK_BYTES, _CHUNK_PATHS = (1 << 29, 1 << 35), (1 << 9, 1 << 14)
"""Tuned: the most simulation traffic and paths in a chunk, on a CPU and on a GPU. A chunk is the
unit that is stored, and that a worker takes."""
_ROUNDING = 1e-7
"""Tuned: the share of a score by which a path may differ when it is run in another batch."""
_IN_FORMAT_1 = np.s_[..., :3, :2]
"""All but the variances and the coverage."""


class Task(NamedTuple):
    scenario: str
    chunk: int
    design: Design
    paths: range
    missing: Mask
    """``(estimators, paths)``."""


Scorer = Callable[[list[Task]], Iterable[tuple[Task, Floats]]]


def run_sweep(
    scenarios: Mapping[str, Design],
    estimators: Mapping[str, Estimator | str],
    *,
    paths: int | range = 1000,
    seed: int = 0,
    backend: str = "numpy",
    grid: grids.Varied | None = None,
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
    numbers = path_range(paths)
    wanted = Manifest(
        seed=check_seed(seed),
        backend=backend,
        paths=[numbers.start, numbers.stop, numbers.step],
        scenarios=describe(scenarios),
        estimators=describe(functions),
        chunk_paths={name: min(max(size, 1), _CHUNK_PATHS[is_gpu]) for name, size in sizes.items()},
        truth=arguments.choice("truth", truth, ("total", "continuous")),
        coverage=coverage,
        targets=tuple(arguments.choice("targets", target, TARGETS) for target in chosen),
    )
    work = functools.partial(_run, Scoring(wanted.seed, backend, truth, coverage), functions)

    def run(tasks: list[Task]) -> Generator[tuple[Task, Floats]]:
        here = ((task, work(task)) for task in tasks)
        yield from here if client is None else cluster.spread(client, work, tasks, backend)

    kept, names = Store.matching(store, wanted), list(functions)
    wanted = replace(wanted, chunk_paths=wanted.chunk_paths | kept.manifest.chunk_paths)
    changed = [(x, name) for x in scenarios for name in _changed(kept, names, x, scenarios[x], run)]
    for scenario, name in changed:
        warn(f"{name!r} has changed: its rows in {scenario!r} are set aside, and run again.")
        with kept.writing(wanted) as kept:
            kept.set_aside(scenario, name)
    sums, tasks = _survey(kept, wanted, scenarios)
    with contextlib.ExitStack() as stack:
        kept = stack.enter_context(kept.writing(wanted)) if tasks and store is not None else kept
        advance = stack.enter_context(progress_bar("Paths", len(sums) * len(numbers), progress))
        advance(len(sums) * len(numbers) - sum(len(task.paths) for task in tasks))
        for task, scores in stack.enter_context(contextlib.closing(run(tasks))):
            chunk = kept.read(task.scenario, task.chunk, task.paths, names)
            chunk.scores[task.missing] = scores[task.missing]
            chunk.known[task.missing] = [score != "covered" or bool(coverage) for score in SCORES]
            if store is not None:
                kept.write(task.scenario, task.chunk, task.paths, names, chunk)
            sums[task.scenario][task.chunk] = sums_of(chunk)
            advance(len(task.paths))
    return SweepResult(wanted, sums)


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
    kept = Store.open(store)
    sums, tasks = _survey(kept, kept.manifest, dict.fromkeys(kept.manifest.scenarios))
    if tasks:
        message = "is unfinished; its paths column counts those that are scored, coverage aside."
        warn(f"The sweep in {kept.folder} {message}", GapWarning)
    return SweepResult(kept.manifest, sums, not tasks)


def _survey(kept: Store, wanted: Manifest, designs: Mapping[str, Any]) -> tuple[Ledger, list[Task]]:
    """Each chunk's sums so far, and the work that is left."""
    sums, tasks = Ledger(), []
    for name, design in designs.items():
        for at, run in enumerate(wanted.chunks(name)):
            chunk = kept.read(name, at, run, list(wanted.estimators))
            sums.setdefault(name, []).append(sums_of(chunk))
            if (missing := wanted.lacks(chunk)).any():
                tasks.append(Task(name, at, design, run, missing))
    return sums, tasks


def _run(scoring: Scoring, estimators: Mapping[str, Estimator], task: Task) -> Floats:
    """Estimators that lack the same paths share their simulation."""
    scores, each = Scored.empty(*task.missing.shape).scores, list(estimators.items())
    firsts = np.where(task.missing.any(axis=1), task.missing.argmax(axis=1), -1)
    for first in set(firsts.tolist()) - {-1}:
        rows = np.flatnonzero(firsts == first)
        chosen = dict(each[at] for at in rows)
        scores[rows, first:] = scoring(task.design, chosen, task.paths[first:])
    return scores


def _changed(
    store: Store, names: list[str], scenario: str, design: Design, run: Scorer
) -> list[str]:
    """Those of ours that have changed since format 1. Any other change is refused.

    A description cannot see into code, so one stored path of each estimator is run again.
    """
    checked, changed = np.zeros(len(names), bool), {}
    chunks = store.manifest.chunks(scenario) if scenario in store.manifest.scenarios else []
    for at, paths in enumerate(chunks):
        chunk = store.read(scenario, at, paths, names)
        scores, is_format_1 = chunk.scores[_IN_FORMAT_1], ~chunk.known[:, :, -1, 0]
        leeway = _ROUNDING * np.nan_to_num(np.abs(scores)).max(axis=1)
        while (unchecked := chunk.known[:, :, 0, 0] & ~checked[:, None]).any():
            evidence = unchecked * (1 + np.isfinite(scores).sum(axis=(2, 3)))
            path = int(evidence.sum(axis=0).argmax())
            task = Task(scenario, at, design, paths[path : path + 1], unchecked[:, [path]])
            ((_, again),) = run([task])
            same = np.isclose(again[_IN_FORMAT_1][:, 0], scores[:, path], 0, leeway, equal_nan=True)
            for row in np.flatnonzero(unchecked[:, path] & ~same.all(axis=(1, 2))):
                changed[names[row]] = is_format_1[row, path]
            checked |= unchecked[:, path]
    # A user's model is vouched for by any estimator that still agrees.
    is_in_doubt = is_users(design) and len(changed) == checked.sum()
    for name, is_old in changed.items():
        if is_in_doubt or not is_old or is_users(store.manifest.estimators[name]):
            raise store.refusal(
                f"estimator {name!r} or scenario {scenario!r}: a path now gives another result, as "
                "it will if your code or an automatic choice of covgpu's has changed"
            )
    if is_in_doubt and store.has(scenario, 0):
        warn(f"The stored scenario {scenario!r} cannot be checked without one of its estimators.")
    return list(changed)


def _expanded(scenarios: Any, estimators: Any, grid: grids.Varied) -> tuple[Any, Any]:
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
