"""Compiling kernels with Numba, and saying so when that makes the user wait."""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])
log = logging.getLogger("covgpu.compile")

# Fusing a multiply with an add is always allowed. Reordering sums is not, as it would undo the
# careful differences of large running sums; kernels that can bear it ask for it.
_EXACT = {"contract"}
_REORDER = {"contract", "reassoc", "nsz"}


SOURCES = ("cpu/*.py", "gridding.py", "portable/philox.py")
"""All that kernels take helpers and constants from."""


@functools.cache
def _digest() -> str:
    files = (file for pattern in SOURCES for file in Path(__file__).parents[1].glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache only saves time, so a full disk or a damaged file must not stop the work."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Numba itself notices only a change to the kernel's own file."""
        return super()._index_key(signature, codegen), _digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # nowhere to write: a read-only install and home
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """For what only kernels call, which so needs no wrapper for Python."""
    return _compile(function, fastmath=_EXACT, no_cpython_wrapper=True)


def kernel(function: Function) -> Function:
    return _compile(function, fastmath=_EXACT)


def reduction(function: Function) -> Function:
    return _compile(function, fastmath=_REORDER)


def inline(function: Function) -> Function:
    return _compile(function, fastmath=_EXACT, forceinline=True, no_cpython_wrapper=True)


unsigned: Callable[[Any], Any] = numba.uint64
"""An index that Numba need not test for a negative sign, which would block vectorisation.

It is the bare cast, as inlining a function at each use would lengthen compiling.
"""


class _Notice(event.Listener):  # type: ignore[misc]
    said = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("covgpu_backends")
        if ours and not self.said:
            self.said = True
            log.warning("Compiling CPU kernels, which takes a few seconds, once.")

    def on_end(self, ended: Any) -> None:
        return


event.register("numba:compile", _Notice())
