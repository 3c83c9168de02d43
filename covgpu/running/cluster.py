"""Sharing work out over a Dask client."""

import contextlib
import functools
import logging
import operator
import os
import sys
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from covgpu import errors
from covgpu.errors import InputError, missing_extra
from covgpu.estimators.base import Cells, Computed
from covgpu.estimators.own import Method, name_of, planner
from covgpu.estimators.runner import execute, finish, joined
from covgpu.results.estimate import Estimate
from covgpu.support import arguments
from covgpu.ticks import Ticks, panel_of
from covgpu_backends import Ints, map_arrays, settings
from covgpu_backends.blas import single_threaded_blas
from covgpu_backends.registry import get_backend, visible_cards, x64_scope

Task = TypeVar("Task")
Result = TypeVar("Result")
_PROCESS = uuid.uuid4().hex
"""Tells this process from a worker. Their ids may be equal, as those of two containers are."""
_THREAD_VARIABLES = *(f"{x}_NUM_THREADS" for x in ("OMP", "OPENBLAS", "MKL")), "POLARS_MAX_THREADS"


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise missing_extra("Work on a cluster", "dask.distributed", "dask") from error
    return distributed


@contextlib.contextmanager
def connect(
    *, scheduler: str | None = None, workers: int | None = None, backend: str = "numpy"
) -> Iterator[Any]:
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
        count = arguments.count("workers", workers, 1, 4096)
        with _local_cluster(count, backend) as cluster, _distributed().Client(cluster) as client:
            yield client
    else:
        yield None


def worker_environments(count: int, cards: Sequence[str]) -> list[dict[str, str]]:
    """A card each, in turn; workers that must share one share its memory too."""
    common = dict.fromkeys(_THREAD_VARIABLES, "1")
    common |= {"JAX_ENABLE_X64": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if not cards:
        return [common] * count
    common["CUPY_GPU_MEMORY_LIMIT"] = f"{100 // -(-count // len(cards))}%"
    return [common | {"CUDA_VISIBLE_DEVICES": cards[at % len(cards)]} for at in range(count)]


@contextlib.contextmanager
def _local_cluster(count: int, backend: str) -> Iterator[Any]:
    distributed, cards = _distributed(), [] if backend == "numpy" else visible_cards()
    import dask

    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = local | {"nthreads": 1, "silence_logs": logging.WARNING, "memory_limit": 1 / count}
    workers = {
        number: {"cls": distributed.Nanny, "options": options | {"env": environment}}
        for number, environment in enumerate(worker_environments(count, cards))
    }
    scheduler = {"cls": distributed.Scheduler, "options": local | {"port": 0}}
    # A nanny writes its workers' variables into this process, so they are put back. Libraries
    # read their thread counts as they load, before a worker's own variables are set.
    before = dict(os.environ)
    spawning = {"distributed.nanny.pre-spawn-environ": dict.fromkeys(_THREAD_VARIABLES, "1")}
    try:
        with (
            dask.config.set(spawning),
            distributed.SpecCluster(workers, scheduler, silence_logs=logging.WARNING) as cluster,
        ):
            _restore(before)
            yield cluster
    finally:
        _restore(before)


def _restore(environment: dict[str, str]) -> None:
    written = ("PYTHONHASHSEED", "MALLOC_TRIM_THRESHOLD_", "__DASK_PARENT_PID")
    for name in (*_THREAD_VARIABLES, *written):
        if name in environment:
            os.environ[name] = environment[name]
        else:
            os.environ.pop(name, None)


def _on_worker(
    work: Callable[[Task], Result], backend: str, caller: str, memory: int | None, task: Task
) -> Result:
    """A worker may be shared, so its settings change for this task's thread and time alone."""
    if caller == _PROCESS:  # a worker on the caller's own threads keeps the caller's settings
        return work(task)
    with contextlib.ExitStack() as stack:
        stack.enter_context(settings.scoped(threads=1, working_memory=memory))
        stack.enter_context(single_threaded_blas())
        if backend == "jax" or (backend == "auto" and "jax" in sys.modules):
            stack.enter_context(x64_scope())
        return work(task)


def backend_on(client: Any, name: str) -> tuple[str, bool]:
    """What a backend's name means on the workers, and whether that is a GPU."""
    ((_, answer),) = spread(client, _identify, [name], name)
    return answer


def _identify(name: str) -> tuple[str, bool]:
    backend = get_backend(name)
    return backend.name, backend.is_gpu


def slots(client: Any) -> int:
    if not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    return max(int(sum(client.nthreads().values())), 1)


def spread(
    client: Any, work: Callable[[Task], Result], tasks: Iterable[Task], backend: str
) -> Iterator[tuple[Task, Result]]:
    """Each task with its result, as they finish, with a few in flight for each worker thread."""
    run = functools.partial(_on_worker, work, backend, _PROCESS, settings.memory_limit())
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


def gathered(
    client: Any,
    calls: Iterable[Callable[[], Result]],
    backend: str,
    advance: Callable[[int], None] = lambda _: None,
) -> list[Result]:
    """What the calls return on the workers, in the calls' order."""
    results: dict[Callable[[], Result], Any] = dict.fromkeys(calls)
    for call, result in spread(client, operator.call, list(results), backend):
        results[call] = result
        advance(1)
    return list(results.values())


def _piece(
    method: Method, backend: str, ticks: Ticks, params: dict[str, Any], columns: Ints | None
) -> tuple[Computed, list[errors.DataWarning]]:
    ticks = ticks.to(backend)
    panel = panel_of(ticks)
    with errors.withheld():  # the caller has made the same plan, and has heard its warnings
        plan = planner(method)(ticks, **params)
    with errors.withheld() as messages:
        found = execute(ticks, plan, Cells(panel.backend, columns=columns))
    cov, measured = map_arrays(panel.backend.to_host, (found.cov, found.measured))
    return found._replace(cov=cov, measured=measured), messages


def estimate_on(
    client: Any, ticks: Ticks, method: Method, options: dict[str, Any], remote: str | None = None
) -> Estimate:
    """Tune here, then compute runs of windows, or blocks of columns, on the workers.

    ``remote`` is their backend, if not that of the ticks.
    """
    pieces, backend, hosted = slots(client), panel_of(ticks).backend, ticks.to("numpy")
    plan = planner(method)(ticks, **options)
    remote = remote or backend.name
    by_columns = len(ticks) == 1 and plan.separable
    count = len(ticks.symbols) if by_columns else len(ticks)
    runs = np.array_split(np.arange(count), min(pieces if by_columns else 4 * pieces, count))

    def call(run: Ints) -> Callable[[], tuple[Computed, list[errors.DataWarning]]]:
        if by_columns:
            return functools.partial(_piece, method, remote, hosted, plan.params, run)
        block = slice(run[0], run[-1] + 1)
        params = {name: x[block] if np.ndim(x) else x for name, x in plan.params.items()}
        return functools.partial(_piece, method, remote, hosted[block], params, None)

    parts, heard = zip(*gathered(client, map(call, runs), remote), strict=True)
    for message in {str(message): message for each in heard for message in each}.values():
        errors.warn(message)
    if by_columns:
        checks = map_arrays(lambda *each: np.max(each, axis=0), *(p.checks for p in parts))
        cov = np.concatenate([part.cov for part in parts], axis=2)
        whole = parts[0]._replace(cov=cov, checks=checks)
    else:
        whole = joined(get_backend("numpy"), parts, len(ticks))
    cov, measured = map_arrays(backend.asarray, (whole.cov, whole.measured))
    return finish(ticks, name_of(method), plan, whole._replace(cov=cov, measured=measured))
