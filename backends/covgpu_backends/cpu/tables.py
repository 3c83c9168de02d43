"""Single passes over the text and the columns of tables, which are always on the host."""

from typing import Any

import numpy as np

from covgpu_backends.cpu.compiler import inline, kernel, reduction, unsigned
from covgpu_backends.layout import Array, Ints

_NEWLINE, _ZERO = 10, 48
_ONES = np.uint64(0x0101010101010101)
_RUN = 64
"""Stamps whose spelling is checked together, which vectorises."""


def _frozen(array: Array) -> Array:
    """Numba compiles anew for writable arrays, and for strided ones."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@kernel
def _lookup(table: Array, keys: Array, out: Array) -> None:
    for row in range(keys.size):
        out[row] = table[unsigned(keys[row])]


def lookup(table: Array, keys: Array) -> Array:
    """``table[keys]``, without NumPy's widening of small keys."""
    _lookup(table, _frozen(keys), out := np.empty(keys.size, table.dtype))
    return out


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


def places(keys: Array, least: int, cursors: Ints) -> Array:
    """Where a stable sort puts each row. ``cursors`` holds each key's next place, and moves on."""
    _places(_frozen(keys), int(least), cursors, out := np.empty(keys.size, np.uint32))
    return out


@kernel
def _scatter(values: Array, slots: Array, out: Array) -> None:
    for row in range(values.size):
        out[unsigned(slots[row])] = values[row]


def scatter(values: Array, slots: Array) -> Array:
    out, bits = np.empty(values.size, values.dtype), f"i{values.itemsize}"
    _scatter(_frozen(values).view(bits), slots, out.view(bits))
    return out


@reduction
def _typical(values: Array, starts: Ints, ends: Ints, out: Array) -> None:
    for run in range(starts.size):
        own, total, changes = values[starts[run] : ends[run]], np.float32(0), np.int64(0)
        for row in range(own.size - 1):
            size = np.float32(abs(own[row + 1] - own[row]))
            total += np.sqrt(size)
            changes += size > 0
        out[run] = (total / np.maximum(changes, 1)) ** 2


def typical_steps(values: Array, starts: Ints, ends: Ints) -> Array:
    """For each run, the squared mean root of the changes that are not zero."""
    _typical(values, starts, ends, out := np.empty(starts.size))
    return out


@kernel
def _beyond(values: Array, starts: Ints, ends: Ints, limits: Array, out: Array) -> None:
    for run in range(starts.size):
        own, flags = values[starts[run] : ends[run]], out[starts[run] + 1 : ends[run]]
        for row in range(flags.size):
            flags[row] = abs(own[row + 1] - own[row]) > limits[run]


def steps_beyond(values: Array, starts: Ints, ends: Ints, limits: Array) -> Ints:
    """The rows that differ from the one before by more than their run's limit."""
    _beyond(values, starts, ends, limits, flags := np.zeros(values.size, bool))
    return np.flatnonzero(flags)


@inline
def _matches(word: Any, byte: int) -> Any:
    """A one in each byte of the word that is this byte."""
    other, low = word ^ (_ONES * np.uint64(byte)), _ONES * np.uint64(127)
    return ~(((other & low) + low) | other | low) >> np.uint64(7)


@inline
def _ones(flags: Any) -> Any:
    return np.int64((flags * _ONES) >> np.uint64(56))


@kernel
def _is_regular(words: Array, last: Array, delimiter: int, width: int) -> bool:
    """With no branch: at each line's end, the marks so far must be those that are due."""
    seen = due = wrong = np.int64(0)
    for run in (words, last):
        for word in run:
            marks, end = _matches(word, delimiter), _matches(word, _NEWLINE)
            before, ends = end - np.uint64(1), -np.int64(end != 0)
            due += ends & (width - 1)
            wrong |= ends & ((seen + _ones(marks & before)) ^ due) | np.int64(end & before)
            seen += _ones(marks)
    return not wrong


def is_regular(text: bytes, delimiter: str, width: int) -> bool:
    """Whether every line has so many fields. One of under eight bytes may be taken not to."""
    whole = len(text) // 8
    last = np.frombuffer(text[8 * whole :].ljust(8), "<u8")
    return _is_regular(np.frombuffer(text, "<u8", whole), last, ord(delimiter), width)


@inline
def _pair(text: Array, at: int) -> int:
    return 10 * np.int64(text[unsigned(at)]) + np.int64(text[unsigned(at + 1)]) - 11 * _ZERO  # type: ignore[return-value]


@kernel
def _instants(text: Array, least: Array, room: Array, months: Array, out: Array) -> bool:
    width, wrong = (least.size // _RUN), False
    for start in range(0, text.size, least.size):
        run = text[start : start + least.size]
        for at in range(run.size):
            wrong |= np.uint8(run[at] - least[at]) > room[at]
    scale = 10 ** (29 - max(width, 20))
    for row in range(0 if wrong else out.size):
        at, fraction = row * width, 0
        year, month = 100 * _pair(text, at) + _pair(text, at + 2), _pair(text, at + 5)
        place, hour = 12 * (year - 1900) + month - 1, _pair(text, at + 11)
        if not (1 <= month <= 12 and 0 <= place < months.size - 1 and hour < 24):
            return False
        day = months[unsigned(place)] + _pair(text, at + 8) - 1
        wrong |= (day < months[unsigned(place)]) | (day >= months[unsigned(place + 1)])
        for digit in range(at + 20, at + width):
            fraction = 10 * fraction + text[unsigned(digit)] - _ZERO
        seconds = 60 * (60 * (24 * day + hour) + _pair(text, at + 14)) + _pair(text, at + 17)
        out[row] = 1_000_000_000 * seconds + scale * fraction
    return not wrong


def instants(text: bytes, first: str) -> Ints | None:
    """Nanoseconds, from stamps like 2024-03-04 09:30:00.123 that follow each other with no gap.

    Each must be spelt as the ``first`` is, and lie between 1900 and 2200; else there is ``None``.
    """
    model = np.frombuffer(first.encode(), np.uint8)
    digits = (model >= _ZERO) & (model <= _ZERO + 9)
    least, room = np.where(digits, np.uint8(_ZERO), model), np.uint8(9) * digits
    room[[14, 17]] = 5
    months = np.arange(-70 * 12, 230 * 12 + 1).astype("M8[M]").astype("M8[D]").astype(np.int64)
    out, spelling = np.empty(len(text) // model.size, np.int64), np.tile([least, room], _RUN)
    spelt = _instants(np.frombuffer(text, np.uint8), spelling[0], spelling[1], months, out)
    return out if spelt else None
