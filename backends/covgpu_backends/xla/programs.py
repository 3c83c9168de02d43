"""Compiled stages, and how many are kept.

A stage whose arguments have values is compiled ahead of time, and its program gives values even
while a caller is tracing. So the host can plan from the tick times under ``jit``. A stage that gets
a tracer joins that trace instead.
"""

import dataclasses
import functools
import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from covgpu_backends.stages import RECORDS

MOST_KERNELS = 6000
"""XLA maps each CPU kernel into memory three times, and Linux allows a process 65,530 mappings.
Past this many, the programs that were used longest ago are let go."""

_lock = threading.Lock()
_programs: OrderedDict[Hashable, tuple[jax.stages.Compiled, int]] = OrderedDict()


class _Thread(threading.local):
    compiling = False


_thread = _Thread()


def is_compiling() -> bool:
    return _thread.compiling


def call(stage: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    if RECORDS:
        _register_records()
    names = _static_names(stage)
    static = {name: value for name, value in keywords.items() if name in names}
    dynamic = {name: value for name, value in keywords.items() if name not in names}
    leaves, structure = jax.tree.flatten((arguments, dynamic))
    tracers = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    if tracers or _thread.compiling:
        with _on_mesh(tracers):
            return _jitted(stage)(*arguments, **keywords)
    key = stage, structure, *static.items(), *map(_kind, leaves)
    with _lock:
        if kept := _programs.get(key):
            _programs.move_to_end(key)
    program = kept[0] if kept else _keep(key, compiled(stage, arguments, dynamic, static))
    return program(*arguments, **dynamic)


def compiled(
    stage: Callable[..., Any], arguments: Any, dynamic: dict[str, Any], static: dict[str, Any]
) -> jax.stages.Compiled:
    # JAX's own caches hold a program as long as its function lives, so each gets a new function.
    function = functools.wraps(stage)(lambda *given, **more: stage(*given, **more, **static))
    del function.__wrapped__
    _thread.compiling = True
    try:
        return jax.jit(function).lower(*arguments, **dynamic).compile()
    finally:
        _thread.compiling = False


def clear() -> None:
    with _lock:
        _programs.clear()


def _keep(key: Hashable, program: jax.stages.Compiled) -> jax.stages.Compiled:
    kernels = (program.as_text() or "").count(" fusion(") + 1
    with _lock:
        _programs[key] = program, kernels
        while len(_programs) > 1 and sum(size for _, size in _programs.values()) > MOST_KERNELS:
            _programs.popitem(last=False)
    return program


def _on_mesh(tracers: list[Any]) -> AbstractContextManager[object]:
    """Paths that are sharded over explicit axes can meet a constant only within their mesh."""
    meshes = [mesh for each in tracers if not (mesh := jax.typeof(each).sharding.mesh).empty]
    return jax.sharding.use_abstract_mesh(meshes[0]) if meshes else nullcontext()


def _kind(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf.shape, leaf.dtype, leaf.weak_type, leaf.sharding
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf)


@functools.cache
def _static_names(stage: Callable[..., Any]) -> tuple[str, ...]:
    """Keyword-only arguments, but for ``depth``, which only bounds a loop."""
    return tuple(name for name in inspect.getfullargspec(stage).kwonlyargs if name != "depth")


@functools.cache
def _jitted(stage: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(stage, static_argnames=_static_names(stage))


def _register_records() -> None:
    with _lock:
        for kind in RECORDS:
            fields = [field.name for field in dataclasses.fields(kind)]
            jax.tree_util.register_dataclass(kind, data_fields=fields, meta_fields=[])
        RECORDS.clear()
