"""Turns a run of array calls into one compiled program.

Estimators plan on the host between their array calls, so they cannot be traced whole. Within
``recording()`` each call is only noted on a tape, and gives a ``Pending`` array of the right shape.
When a value is needed, the tape is compiled as one stage. Host tables are that stage's arguments,
so the next day, with other counts and the same padded shapes, finds it compiled.

A call that involves one of JAX's tracers is made at once, and so joins the caller's own trace. All
that depends on times alone is still computed, and the host can plan from it.
"""

from __future__ import annotations

import contextlib
import functools
import math
import operator
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import tree_flatten, tree_map, tree_unflatten

from covgpu_backends.layout import Array

_LONGEST = 2000
"""Calls in one stage. The time to compile grows faster than they do."""
_PROGRAMS, _SHAPES = 512, 1 << 14
"""How many compiled stages, and shapes of results, are remembered."""
_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift"


class _Thread(threading.local):
    tape: Tape | None = None
    tracing = False
    """Within a function that was given to ``call``, whose own calls are plain JAX's."""


_thread = _Thread()


class Pending:
    """An array on a tape; or, once that has run, a holder of its value."""

    __slots__ = ("__weakref__", "kind", "slot", "value")
    __array_ufunc__ = None  # so that NumPy leaves ``table * pending`` to us

    def __init__(self, kind: Any, slot: int) -> None:
        self.kind, self.slot, self.value = kind, slot, None

    shape = property(lambda self: self.kind.shape)
    dtype = property(lambda self: self.kind.dtype)
    ndim = property(lambda self: len(self.kind.shape))
    size = property(lambda self: math.prod(self.kind.shape))

    def __getitem__(self, key: Any) -> Array:
        first = key[0] if isinstance(key, tuple) else key
        rows = range(self.shape[0])
        if self.value is not None and isinstance(first, slice) and rows[first] != rows:
            with paused(), jax.core.eval_context():  # or each block would be a new program
                return self.value[key]
        return call(operator.getitem, self, key)

    def __bool__(self) -> bool:
        return bool(ready(self))

    def __int__(self) -> int:
        return int(ready(self))

    def __float__(self) -> float:
        return float(ready(self))


def _forward(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *operands: call(function, *operands)


def _reflected(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda right, left: call(function, left, right)


for _name in f"{_OPERATORS} lt le gt ge eq ne neg abs invert".split():
    setattr(Pending, f"__{_name}__", _forward(getattr(operator, f"__{_name}__")))
for _name in _OPERATORS.split():
    setattr(Pending, f"__r{_name}__", _reflected(getattr(operator, f"__{_name}__")))


class Step(NamedTuple):
    function: Callable[..., Any]
    structure: Any
    sources: tuple[tuple[Any, ...], ...]
    """For each argument: a result, an input, a part of the tables, a slice or a constant."""


class Tape:
    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.steps: list[Step] = []
        self.results: list[weakref.ref[Pending]] = []
        self.inputs: dict[int, tuple[int, Array]] = {}
        self.tables: dict[str, bytearray] = {}
        self.places: dict[tuple[str, bytes], int] = {}

    def note(self, function: Callable[..., Any], structure: Any, leaves: list[Any]) -> Any:
        sources, kinds = zip(*map(self._source, leaves), strict=True)
        shapes, result = _shapes(function, structure, kinds)
        self.steps.append(Step(function, structure, sources))
        made = [Pending(kind, at) for at, kind in enumerate(shapes, len(self.results))]
        self.results += map(weakref.ref, made)
        return tree_unflatten(result, made)

    def _source(self, leaf: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Where an argument comes from, and all that the result's shape can depend on."""
        if isinstance(leaf, Pending):
            if leaf.value is None:
                return ("result", leaf.slot), ("array", leaf.shape, leaf.dtype, leaf.kind.weak_type)
            leaf = leaf.value
        if isinstance(leaf, np.ndarray):
            source = "table", leaf.dtype.name, self._place(leaf), leaf.shape
            return source, ("array", leaf.shape, leaf.dtype, False)
        if isinstance(leaf, jax.Array):
            number = self.inputs.setdefault(id(leaf), (len(self.inputs), leaf))[0]
            return ("input", number), ("array", leaf.shape, leaf.dtype, leaf.aval.weak_type)
        if isinstance(leaf, slice):
            return (("slice", leaf.start, leaf.stop, leaf.step),) * 2
        return (("constant", leaf, type(leaf)),) * 2  # 1, 1.0 and True are equal as keys

    def _place(self, table: Array) -> int:
        """Tables of one dtype travel together. A repeated one lets XLA share the work on it."""
        pack = self.tables.setdefault(table.dtype.name, bytearray())
        key, end = (table.dtype.name, table.tobytes()), len(pack) // table.itemsize
        # Tables of a few or of equal numbers coincide by chance, which would make a new program.
        plain = table.size < 3 or key[1][table.itemsize :] == key[1][: -table.itemsize]
        place = end if plain else self.places.setdefault(key, end)
        if place == end:
            pack += key[1]
        return place

    def run(self) -> None:
        """Give a value to every result that is still held."""
        wanted = [held for result in self.results if (held := result()) is not None]
        steps, inputs = tuple(self.steps), [array for _, array in self.inputs.values()]
        tables = {dtype: np.frombuffer(pack, dtype) for dtype, pack in self.tables.items()}
        self.clear()
        if wanted:
            with paused(), jax.core.eval_context():
                values = program(steps, tuple(held.slot for held in wanted))(inputs, tables)
            for held, value in zip(wanted, values, strict=True):
                held.value = value


def _fixed(how: str, *parts: Any) -> Any:
    return slice(*parts) if how == "slice" else parts[0]


@functools.lru_cache(_SHAPES)
def _shapes(function: Callable[..., Any], structure: Any, kinds: tuple[Any, ...]) -> Any:
    def trial(arrays: list[Array]) -> Any:
        rest = iter(arrays)
        leaves = [next(rest) if kind[0] == "array" else _fixed(*kind) for kind in kinds]
        arguments, options = tree_unflatten(structure, leaves)
        return function(*arguments, **options)

    given = [jax.ShapeDtypeStruct(*k[1:3], weak_type=k[3]) for k in kinds if k[0] == "array"]
    with paused():
        return tree_flatten(jax.eval_shape(trial, given))


@functools.lru_cache(_PROGRAMS)
def program(steps: tuple[Step, ...], wanted: tuple[int, ...]) -> Callable[..., list[Array]]:
    def stage(inputs: list[Array], tables: dict[str, Array]) -> list[Array]:
        results: list[Array] = []

        def fetch(how: str, *parts: Any) -> Any:
            if how == "table":
                dtype, start, shape = parts
                return tables[dtype][start : start + math.prod(shape)].reshape(shape)
            held = {"result": results, "input": inputs}
            return held[how][parts[0]] if how in held else _fixed(how, *parts)

        for function, structure, sources in steps:
            arguments, options = tree_unflatten(structure, [fetch(*each) for each in sources])
            results += tree_flatten(function(*arguments, **options))[0]
        return [results[slot] for slot in wanted]

    return jax.jit(stage)


def call(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """A pure function of arrays: noted if a tape is recording, and otherwise made at once."""
    tape, (leaves, structure) = _thread.tape, tree_flatten((arguments, options))
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    if traced or tape is None:
        arguments, options = tree_unflatten(structure, map(_value, leaves))
        known = not traced and not _thread.tracing
        with paused(), jax.core.eval_context() if known else contextlib.nullcontext():
            return function(*arguments, **options)
    if len(tape.steps) >= _LONGEST:
        tape.run()
    return tape.note(function, structure, leaves)


def upload(host: Array, device: Any) -> Array:
    if _thread.tape and not device:
        return call(jax.numpy.asarray, host)
    with contextlib.nullcontext() if _thread.tracing else jax.core.eval_context():
        return jax.device_put(host, device)


def _value(leaf: Any) -> Any:
    if not isinstance(leaf, Pending):
        return leaf
    if leaf.value is None and _thread.tape:
        _thread.tape.run()
    return leaf.value


def ready(tree: Any) -> Any:
    """The same arrays, computed. If any was pending, the stage ends here."""
    return tree_map(_value, tree)


def end_stage() -> None:
    if _thread.tape:
        _thread.tape.run()


@contextlib.contextmanager
def _using(tape: Tape | None) -> Iterator[None]:
    before = _thread.tape, _thread.tracing
    _thread.tape, _thread.tracing = tape, tape is None
    try:
        yield
    finally:
        _thread.tape, _thread.tracing = before


def paused() -> contextlib.AbstractContextManager[None]:
    return _using(None)


@contextlib.contextmanager
def recording() -> Iterator[None]:
    if _thread.tracing:
        yield
        return
    outermost = _thread.tape is None
    with _using(_thread.tape or Tape()):
        yield
        if outermost:
            end_stage()


class Namespace:
    """``jax.numpy``, with its functions made through ``call``."""

    def __init__(self, module: Any) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        thing = getattr(self._module, name)
        if name in ("linalg", "fft"):
            thing = Namespace(thing)
        elif callable(thing) and not isinstance(thing, type) and name != "isdtype":
            thing = functools.partial(call, thing)
        setattr(self, name, thing)
        return thing
