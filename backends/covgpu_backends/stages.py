"""Stages: pure functions of arrays, which a backend runs as they are, or compiles.

A stage downloads nothing, warns of nothing, and never branches on a value. Its keyword-only
arguments are static: hashable, and each new value costs a compilation. The others are arrays,
tables and numbers, alone or within tuples, dictionaries and records.

A table is a small array of the host's, with an entry for each window or series. It stays in NumPy
within a stage, so arithmetic on it launches nothing on a GPU; but a compiler traces it, so that
one program serves all counts. ``Layout.xp`` is the namespace for tables in either case, and
``backend.table`` makes one an array of the device's.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

RECORDS: list[type] = []


def stage(function: Function) -> Function:
    """Mark a stage. Its first argument is the backend, or has one as ``backend``."""

    @functools.wraps(function)
    def staged(first: Any, *arguments: Any, **static: Any) -> Any:
        return getattr(first, "backend", first).call(function, first, *arguments, **static)

    return cast(Function, staged)


def record(cls: Class) -> Class:
    """Mark a dataclass of arrays, tables and the backend as fit to be passed to a stage."""
    RECORDS.append(cls)
    return cls


def map_arrays(function: Callable[..., Any], *nests: Any) -> Any:
    """``function`` of the matching arrays of nested tuples and dictionaries; ``None`` stays."""
    first = nests[0]
    if isinstance(first, dict):
        return {key: map_arrays(function, *(nest[key] for nest in nests)) for key in first}
    if isinstance(first, tuple):
        parts = (map_arrays(function, *each) for each in zip(*nests, strict=True))
        return getattr(first, "_make", tuple)(parts)
    return None if first is None else function(*nests)
