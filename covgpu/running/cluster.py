"""Sharing work out over a Dask client."""

from __future__ import annotations

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from covgpu import errors
from covgpu.errors import InputError, missing_extra
from covgpu.estimators.plan import PLANNERS, Cells, execute, finish
from covgpu.results.estimate import Estimate
from covgpu.support import arguments
from covgpu.ticks import Ticks, panel_of
from covgpu_backends import Floats, Ints, settings
from covgpu_backends.registry import enable_x64

Task = TypeVar("Task")
Result = TypeVar("Result")
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "POLARS_MAX_THREADS",
)


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise missing_extra("Work on a cluster", "dask.distributed", "dask") from error
    return distributed


@contextlib.contextmanager
def connect(*, scheduler: str | None = None, workers: int | None = None) -> Iterator[Any]:
    """A client for a running scheduler or for new one-thread workers on loopback; else ``None``."""
    if scheduler and workers:
        raise InputError("Give either a scheduler or a number of workers, not both.")
    if scheduler:
        try:
            client = _distributed().Client(scheduler, timeout=15)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler!r} ({error}); check the address."
            ) from error
        with client:
            yield client
    elif workers is not None:
        options = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "env": dict.fromkeys(_THREAD_VARIABLES, "1"),
        }
        count, distributed = arguments.count("workers", workers, 1, 4096), _distributed()
        with (
            distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                **options,
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client
    else:
        yield None


def _on_worker(
    work: Callable[[Task], Result], backend: str, caller: int, memory: int | None, task: Task
) -> Result:
    if os.getpid() != caller:  # a worker on the caller's own threads keeps the caller's settings
        import threadpoolctl

        settings.threads, settings.working_memory = 1, memory
        threadpoolctl.threadpool_limits(1)
        if backend == "jax":
            enable_x64()
    return work(task)


def slots(client: Any) -> int:
    if not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    return max(int(sum(client.nthreads().values())), 1)


def spread(
    client: Any, work: Callable[[Task], Result], tasks: Iterable[Task], backend: str
) -> Iterator[tuple[Task, Result]]:
    """Each task with its result, as they finish, with a few in flight for each worker thread."""
    run = functools.partial(_on_worker, work, backend, os.getpid(), settings.memory_limit())
    waiting, flying = iter(tasks), dict[Any, Task]()
    ahead, finished = 2 * slots(client), _distributed().as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for task in islice(waiting, count):
            with warnings.catch_warnings():  # the ticks are large, and are meant to travel
                warnings.filterwarnings("ignore", "Sending large graph")
                future = client.submit(run, task, pure=False)
            flying[future] = task
            finished.add(future)

    try:
        submit(ahead)
        for future in finished:
            yield flying[future], future.result()
            del flying[future]
            submit(1)
    finally:
        client.cancel(list(flying))


def _piece(
    method: str, backend: str, task: tuple[int, Ticks, dict[str, Any], Ints | None]
) -> tuple[Floats, Any, list[str]]:
    _, ticks, params, columns = task
    ticks = ticks.to(backend)
    panel = panel_of(ticks)
    with errors.withheld():  # the caller has made the same plan, and has heard its warnings
        plan = PLANNERS[method](ticks, **params)
    cells = Cells.whole(panel)
    if columns is not None:
        cells = Cells(panel.backend, cells.width, cells.rows, columns)
    with errors.withheld() as messages:
        statistic = panel.backend.to_host(execute(panel, plan, cells))
    return statistic, plan.info, messages


def estimate_on(client: Any, ticks: Ticks, method: str, options: dict[str, Any]) -> Estimate:
    """Tune here, then compute runs of windows, or blocks of columns, on the workers."""
    pieces, backend, hosted = slots(client), panel_of(ticks).backend, ticks.to("numpy")
    plan = PLANNERS[method](ticks, **options)
    by_columns = len(ticks) == 1 and plan.separable
    count = len(ticks.symbols) if by_columns else len(ticks)
    runs = np.array_split(np.arange(count), min(pieces if by_columns else 4 * pieces, count))

    def task(number: int) -> tuple[int, Ticks, dict[str, Any], Ints | None]:
        if by_columns:
            return number, hosted, plan.params, runs[number]
        block = slice(runs[number][0], runs[number][-1] + 1)
        params = {
            name: value[block] if np.ndim(value) else value for name, value in plan.params.items()
        }
        return number, hosted[block], params, None

    work, parts = functools.partial(_piece, method, backend.name), {}
    for (number, *_), (statistic, info, messages) in spread(
        client, work, map(task, range(len(runs))), backend.name
    ):
        parts[number] = statistic
        for name, values in info.items():
            plan.info[name][runs[number]] = values
        for message in messages:
            errors.warn(message)
    whole = np.concatenate(
        [parts[number] for number in range(len(runs))], axis=2 if by_columns else 0
    )
    return finish(ticks, method, plan, backend.asarray(whole))
