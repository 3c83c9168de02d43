"""Histories from their parts: one list of days and symbols, with the nights between them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from covgpu.errors import InputError
from covgpu.results import derived, ends
from covgpu.support import matrices
from covgpu.ticks import Label, positions
from covgpu_backends import Array, Backend, Floats, Ints

if TYPE_CHECKING:
    from covgpu.results.estimate import Estimate


class Union:
    """Where each part's windows and assets go. Of windows with one label, the last is kept."""

    def __init__(self, parts: Sequence[Estimate]) -> None:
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

    def estimate(self, parts: Sequence[Estimate]) -> Estimate:
        """Of parts that are on the host."""
        ordered = [part._ordered for part in parts]
        return replace(
            parts[-1],
            _batched=True,
            symbols=self.symbols,
            labels=self.labels,
            _params=self.tables([part.params for part in parts]),
            _cov=self.table([part._cov for part in parts]),
            _ordered=None if any(table is None for table in ordered) else self.table(ordered),
            _observations=self.table([part._observations for part in parts]),
            _info=self.tables([part.info for part in parts]),
            _source=self.tables([part._ends for part in parts]),
            _made={name: value for part in parts for name, value in part._made.items()},
        )


def concat(given: Iterable[Estimate], kind: type[Estimate]) -> Estimate:
    parts = list(given) if isinstance(given, Iterable) else []
    if not parts or not all(isinstance(part, kind) for part in parts):
        raise InputError("Estimate.concat needs a list of one or more estimates.")
    for part in parts[1:]:
        check_alike(parts[0], part)
    backend, union = parts[-1]._backend, Union(parts)
    whole = union.estimate([derived.on_host(part) for part in parts])
    if whole.params.get("overnight") and "night" in whole._ends:
        seams = np.flatnonzero((np.diff(union.owners) != 0) | (np.diff(union.windows) != 1)) + 1
        whole = with_nights(whole, seams, reuse=True) if seams.size else whole
    return derived.on(whole, backend)


def check_alike(first: Estimate, second: Estimate) -> None:
    ways = [_way(first), _way(second)]
    # What only one side records, such as the session of an older file, cannot be compared.
    for name in (name for name in ways[0] if name in ways[1]):
        if ways[0][name] != ways[1][name]:
            raise InputError(
                f"These estimates were made in different ways: {name} is {ways[0][name]!r} in one "
                f"and {ways[1][name]!r} in another. Make them alike, or keep two histories."
            )


def _way(estimate: Estimate) -> dict[str, Any]:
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


def with_nights(
    estimate: Estimate, windows: Ints, before: Estimate | None = None, *, reuse: bool = False
) -> Estimate:
    """Give these windows their nights, in place of any that they have.

    ``before`` is the window that precedes the first. With ``reuse``, the estimate is used up.
    """
    backend, own, labels = estimate._backend, estimate._ends, estimate.labels
    calendar, tables, lead = estimate._made.get("calendar"), own, int(before is not None)
    if before is not None:
        tables = {
            name: np.vstack(
                [_as_row(before, name, estimate.symbols), own.get(name, np.nan * own["open"])]
            )
            for name in {*own, *before._ends}
        }
        labels = (before.labels[-1], *labels)
    ends.warn_of_nights(tables, labels, estimate.symbols, calendar, windows + lead)
    old = np.nan_to_num(own.get("night", 0 * own["open"]))
    new = old.copy()
    new[windows] = np.nan_to_num(ends.nights(tables, labels, calendar))[windows + lead]

    def given(table: Any) -> Any:
        come, gone = (backend.asarray(x * estimate.periods**0.5, table.dtype) for x in (new, old))
        nights = (come, gone) if old.any() else (come,)
        return matrices.by_blocks(backend, _with_night, table, *nights, reuse=reuse)

    with backend.active():
        return replace(
            estimate,
            _cov=given(estimate._cov),
            _ordered=None if estimate._ordered is None else given(estimate._ordered),
            _params={**estimate.params, "overnight": True},
            _source={**own, "night": np.where(np.isnan(own["open"]), np.nan, new)},
        )


def _with_night(on: Backend, table: Array, come: Array, gone: Array | None = None) -> Array:
    change = matrices.outer(come)
    return table + (change if gone is None else change - matrices.outer(gone))


def _as_row(estimate: Estimate, name: str, symbols: Sequence[str]) -> Floats:
    table = estimate._ends.get(name)
    known = {} if table is None else dict(zip(estimate.symbols, table[-1], strict=True))
    return np.array([known.get(symbol, np.nan) for symbol in symbols])
