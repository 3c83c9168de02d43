"""Single passes over the text and the columns of tables, which are always on the host."""

from __future__ import annotations

import numpy as np

from covgpu_backends.cpu.compiler import kernel, unsigned
from covgpu_backends.layout import Array, Ints

_NEWLINE, _ZERO = 10, 48


def _frozen(array: Array) -> Array:
    """Numba compiles anew for writable arrays, and for strided ones."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@kernel
def _count(keys: Array, least: int, out: Array) -> None:
    for key in keys:
        out[unsigned(key - least)] += 1


def count(keys: Array, least: int, size: int) -> Ints:
    """How often each of ``size`` keys occurs, from ``least`` on. There must be no others."""
    _count(_frozen(keys), int(least), out := np.zeros(size, np.int64))
    return out


@kernel
def _places(keys: Array, least: int, cursors: Array, out: Array) -> None:
    for row in range(keys.size):
        key = unsigned(keys[row] - least)
        out[row] = cursors[key]
        cursors[key] += 1


def places(keys: Array, least: int, cursors: Ints) -> Ints:
    """Where a stable sort puts each row. ``cursors`` holds each key's next place, and moves on."""
    _places(_frozen(keys), int(least), cursors, out := np.empty(keys.size, np.int64))
    return out


@kernel
def _scatter(values: Array, slots: Array, out: Array) -> None:
    for row in range(values.size):
        out[unsigned(slots[row])] = values[row]


def scatter(values: Array, slots: Ints, out: Array) -> None:
    bits = f"i{out.itemsize}"
    _scatter(_frozen(values).view(bits), slots, out.view(bits))


@kernel
def _is_regular(text: Array, delimiter: int, width: int) -> bool:
    marks, wrong = 0, False
    for byte in text:
        marks += byte == delimiter
        if byte == _NEWLINE:
            wrong, marks = wrong | (marks != width - 1), 0
    return not wrong


def is_regular(text: bytes, delimiter: str, width: int) -> bool:
    """Whether every line has so many fields."""
    return _is_regular(np.frombuffer(text, np.uint8), ord(delimiter), width)


@kernel
def _fields(text: Array, model: Array, ends: Array, out: Array) -> None:
    for row in range(out.shape[1]):
        line, at, wrong = unsigned(row * model.size), 0, False
        for field in range(ends.size):
            value = 0
            while at < ends[field]:
                byte = text[line + unsigned(at)]
                if model[at] == _ZERO:
                    wrong |= unsigned(byte - _ZERO) > 9
                    value = 10 * value + byte - _ZERO
                else:
                    wrong |= byte != model[at]
                at += 1
            out[field, row] = value
        if wrong:
            out[0, row] = -1


def fields(text: bytes, model: bytes, ends: Ints) -> Array:
    """``(fields, rows)`` whole numbers, from rows that follow each other with no gap.

    ``model`` is a row with zeros for its digits, and each field stops at one of its ``ends``. A row
    that is unlike the model has -1 as its first.
    """
    out = np.empty((ends.size, len(text) // len(model)), np.int32)
    _fields(np.frombuffer(text, np.uint8), np.frombuffer(model, np.uint8), ends, out)
    return out
