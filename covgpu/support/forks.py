"""A fork loses the threads of Polars, and a child that gave them work would wait for ever."""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from covgpu.errors import InputError, warn, withheld

Result = TypeVar("Result")

_started = _lost = False


def _before() -> None:
    global _started
    if "polars" in sys.modules and not _started:
        with contextlib.suppress(OSError):
            names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
            _started = not names or any(name.startswith(("polars", "async-exec")) for name in names)


def _in_child() -> None:
    global _lost
    _lost = _started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_child=_in_child)


def polars_is_lost() -> bool:
    return _lost


def require_polars(purpose: str) -> None:
    if _lost:
        raise InputError(
            f"{purpose} needs Polars, which hangs in a process that was forked after its first "
            "use. Start workers with multiprocessing.get_context('spawn')."
        )


def afresh(function: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Call it in a new interpreter, with its warnings and errors passed on."""
    code = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as forks; forks.serve()"
    request = pickle.dumps((function, arguments, options))
    done = subprocess.run(
        [sys.executable, "-c", code], input=request, stdout=subprocess.PIPE, check=True
    )
    result, said = pickle.loads(done.stdout)
    for warning in said:
        warn(warning)
    if isinstance(result, InputError):
        raise result
    return result  # type: ignore[no-any-return]


def serve() -> None:
    function, arguments, options = pickle.load(sys.stdin.buffer)
    with withheld() as said:
        try:
            result = function(*arguments, **options)
        except InputError as error:
            result = error
    pickle.dump((result, said), sys.stdout.buffer)
