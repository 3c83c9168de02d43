"""Histories from their parts: one list of days and symbols, with the nights between them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from covgpu.errors import InputError
from covgpu.results import derived, nights
from covgpu.results.matrix import Dense, Matrix
from covgpu.results.record import AnyRecord, Record, nights_of
from covgpu.results.tables import Tables
from covgpu.ticks import Label, positions
from covgpu_backends import Ints


class Union:
    """Where each part's windows and assets go. Of windows with one label, the last is kept."""

    def __init__(self, parts: Sequence[Record]) -> None:
        names = list(dict.fromkeys(symbol for part in parts for symbol in part.symbols))
        ordered = all(list(part.symbols) == sorted(part.symbols) for part in parts)
        self.symbols = tuple(sorted(names) if ordered else names)
        sources = {
            label: (number, window)
            for number, part in enumerate(parts)
            for window, label in enumerate(part.labels)
        }
        if len(set(map(type, sources))) > 1:
            raise InputError("Some parts have dates and others numbers; label them alike.")
        self.labels: tuple[Label, ...] = tuple(sorted(sources))
        self.owners, self.windows = np.array([sources[label] for label in self.labels]).T
        self.places = [positions(self.symbols, part.symbols) for part in parts]

    def table(self, tables: Sequence[Any]) -> Any:
        """From each part's ``(B,)``, ``(B, d)`` or ``(B, d, d)`` table, or ``None``."""
        given = [np.asarray(table) for table in tables if table is not None]
        axes, dtype = max(max(table.ndim for table in given) - 1, 0), np.result_type(*given)
        blank = np.nan if dtype.kind == "f" else 0
        out = np.full((len(self.labels), *[len(self.symbols)] * axes), blank, dtype)
        for number, (table, place) in enumerate(zip(tables, self.places, strict=True)):
            rows = np.flatnonzero(self.owners == number)
            if np.ndim(table) == 0:
                out[rows] = blank if table is None else table
                continue
            whole = np.array_equal(place, np.arange(len(self.symbols)))
            for row in rows:  # one at a time, so that no second copy is held
                cells: Any = row if whole else (row, *np.ix_(*[place] * axes))
                out[cells] = table[self.windows[row]]
        return out

    def tables(self, mappings: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        """A value that all parts share stays one value."""
        out = {}
        for name in dict.fromkeys(name for mapping in mappings for name in mapping):
            values: list[Any] = [mapping.get(name) for mapping in mappings]
            shared = all(np.ndim(value) == 0 and value == values[0] for value in values)
            out[name] = values[0] if shared else self.table(values)
        return out

    def matrix(self, parts: Sequence[Matrix]) -> Matrix:
        return Dense(parts[0].backend, self.table([part.dense() for part in parts]))

    def estimate(self, parts: Sequence[AnyRecord]) -> AnyRecord:
        """Of parts that are on the host."""
        ordered = [part._ordered for part in parts if part._ordered]
        measured = [part._measured or part._matrix for part in parts]
        shrunk = any(part._measured for part in parts)
        return replace(
            parts[-1],
            _batched=True,
            symbols=self.symbols,
            labels=self.labels,
            _params=Tables(self.tables([part.params for part in parts])),
            _matrix=self.matrix([part._matrix for part in parts]),
            _measured=self.matrix(measured) if shrunk else None,
            _ordered=self.matrix(ordered) if len(ordered) == len(parts) else None,
            _observations=self.table([part._observations for part in parts]),
            _info=Tables(self.tables([part._info for part in parts])),
            _source=self.tables([part._endpoints for part in parts]),
            _made={name: value for part in parts for name, value in part._made.items()},
        )


def concat(given: Iterable[AnyRecord], kind: type[AnyRecord]) -> AnyRecord:
    parts = list(given) if isinstance(given, Iterable) else []
    if not parts or not all(isinstance(part, kind) for part in parts):
        raise InputError("Estimate.concat needs a list of one or more estimates.")
    for part in parts[1:]:
        check_alike(parts[0], part)
    backend, union = parts[-1]._backend, Union(parts)
    whole = union.estimate([derived.on_host(part) for part in parts])
    if whole.params.get("overnight") and "night" in whole._endpoints:
        seams = np.flatnonzero((np.diff(union.owners) != 0) | (np.diff(union.windows) != 1)) + 1
        whole = with_nights(whole, seams, reuse=True) if seams.size else whole
    return derived.moved(whole, backend)


def check_alike(first: Record, second: Record) -> None:
    ways = [_way(first), _way(second)]
    # What only one side records, such as the session of an older file, cannot be compared.
    for name in (name for name in ways[0] if name in ways[1]):
        if ways[0][name] != ways[1][name]:
            raise InputError(
                f"These estimates were made in different ways: {name} is {ways[0][name]!r} in one "
                f"and {ways[1][name]!r} in another. Make them alike, or keep two histories."
            )


def _way(estimate: Record) -> dict[str, Any]:
    made, params = dict(estimate._made), estimate.params
    automatic = made.pop("auto", None)
    way = {"method": estimate.method, "periods": estimate.periods}
    if params:
        way |= {"overnight": params.get("overnight", False), "jumps": params.get("jumps", "keep")}
    for name, value in params.items():
        if automatic is not None and name in automatic:
            way[name] = "auto"
        elif isinstance(value, str | bool):
            way[name] = value
        elif automatic is not None and np.unique(value).size == 1:
            way[name] = np.ravel(value)[0].item()
    return way | made


def with_nights(estimate: AnyRecord, windows: Ints, *, reuse: bool = False) -> AnyRecord:
    """Give these windows their nights, in place of any that they have.

    With ``reuse``, the estimate is used up.
    """
    backend, own = estimate._backend, estimate._endpoints
    calendar = estimate._made.get("calendar")
    nights.warn_of_nights(own, estimate.labels, estimate.symbols, calendar, windows)
    old = np.nan_to_num(own.get("night", 0 * own["open"]))
    new = old.copy()
    new[windows] = np.nan_to_num(nights_of(estimate))[windows]

    def given(matrix: Matrix) -> Matrix:
        come, gone = (backend.asarray(x * estimate.periods**0.5, matrix.dtype) for x in (new, old))
        return matrix.with_nights(come, gone if "night" in own else None, reuse=reuse)

    with backend.active():
        return replace(
            derived.with_matrices(estimate, given),
            _params=estimate._params.updated({"overnight": True}),
            _source={**own, "night": np.where(np.isnan(own["open"]), np.nan, new)},
        )
