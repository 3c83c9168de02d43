"""Windows from many estimates, put in their places in one history as they come."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic

import numpy as np

from covgpu.errors import InputError
from covgpu.results.factored import Factored, Factors
from covgpu.results.matrix import Dense, Matrix
from covgpu.results.record import AnyRecord
from covgpu.results.tables import Axes, Table, Tables
from covgpu.ticks import Label
from covgpu_backends import Ints, get_backend
from covgpu_backends.settings import format_size

_BY_ASSET: Axes = ("window", "asset")
_BY_PAIR: Axes = ("window", "asset", "asset")
_MATRICES = ("_matrix", "_measured", "_ordered")


class Stack(Generic[AnyRecord]):
    """It keeps no part, so a history that is read a day at a time is never held twice.

    The parts are on the host, and no two have the same window.
    """

    def __init__(self, labels: Sequence[Label], symbols: Sequence[str]) -> None:
        self.labels, self.symbols = tuple(labels), tuple(symbols)
        self._rows = {label: row for row, label in enumerate(labels)}
        self._places = {symbol: place for place, symbol in enumerate(symbols)}
        self._tables: dict[tuple[str, str], Table] = {}
        self._scalars: dict[tuple[str, str], dict[int, Any]] = defaultdict(dict)
        self._filled: dict[tuple[str, str], list[int]] = {}
        self._made: dict[str, Any] = {}
        self._actions: dict[str, dict[tuple[str, str], Any]] = defaultdict(dict)

    def add(self, part: AnyRecord) -> None:
        rows, places = self._where(part)
        self._last = part
        self._made |= part._made
        for label in part.labels:  # so that a corrected list of actions replaces a wrong one
            day = self._actions[str(label)]
            self._actions[str(label)] = {k: x for k, x in day.items() if k[1] not in part.symbols}
        for action in self._made.pop("actions", ()):
            self._actions[action[2]][action[0], action[1]] = action
        for field in _MATRICES:
            if (matrix := getattr(part, field)) is not None:
                self._add_matrix(field, matrix, rows, places)
        self._put(("", "observations"), Table(part._observations, ("window",)), rows, places)
        for name, values in part._endpoints.items():
            self._put(("_source", name), Table(values, _BY_ASSET), rows, places)
        for field in ("_params", "_info"):
            for name, table in getattr(part, field).declared().items():
                if np.ndim(table.values):
                    self._put((field, name), table, rows, places)
                else:
                    self._scalars[field, name] |= dict.fromkeys(rows, table.values)

    def beside(self, part: AnyRecord, name: str, values: Any) -> Any:
        """Put a further ``(B, d, d)`` table of a part's. Gives the whole of it so far."""
        return self._put(("", name), Table(values, _BY_PAIR), *self._where(part))

    def _where(self, part: AnyRecord) -> tuple[list[int], Ints]:
        places = np.array([self._places[symbol] for symbol in part.symbols])
        return [self._rows[label] for label in part.labels], places

    def _add_matrix(self, field: str, matrix: Matrix, rows: list[int], places: Ints) -> None:
        if isinstance(matrix, Factored):
            factors = matrix.factors._asdict()
            # As steps from each asset's own place, so that zero means no link.
            factors["partner"] = (places[matrix.factors.partner] - places).astype(np.int32)
            for name, values in factors.items():
                blank = np.nan if name == "specific" else 0
                self._put((field, name), Table(values, _BY_ASSET), rows, places, blank)
        else:
            self._put((field, "dense"), Table(matrix.dense(), _BY_PAIR), rows, places)
        self._filled.setdefault((field, "dense" if matrix.is_dense else "factors"), []).extend(rows)

    def _put(
        self, key: tuple[str, str], table: Table, rows: list[int], places: Ints, blank: Any = None
    ) -> Any:
        """A further axis that is shorter than another part's is padded in front."""
        values, axes = np.asarray(table.values), table.axes
        if "window" not in axes:
            values, axes = np.broadcast_to(values, (len(rows), *values.shape)), ("window", *axes)
        whole = self._room(key, values, axes, blank)
        if blank == 0 and not values.any():  # untouched zeros take no memory
            return whole
        same = np.array_equal(places, np.arange(len(self.symbols)))
        assets = np.ix_(*[places] * (len(axes) - 1)) if not same else ()
        for row, window in zip(rows, values, strict=True):
            whole[row, ...][(*assets, ..., *_last_places(window.shape[len(axes) - 1 :]))] = window
        return whole

    def _room(self, key: tuple[str, str], values: Any, axes: Axes, blank: Any) -> Any:
        old = self._tables[key].values if key in self._tables else values[:0]
        further = np.maximum(old.shape[len(axes) :], values.shape[len(axes) :]).astype(int)
        shape = len(self.labels), *[len(self.symbols)] * (len(axes) - 1), *further.tolist()
        dtype = np.result_type(old, values)
        if (old.shape, old.dtype) == (shape, dtype):
            return old
        size, free = np.prod(shape, dtype=float) * dtype.itemsize, get_backend("numpy").free_memory
        if size > 64 << 20 and size > free():
            raise InputError(
                f"{shape[0]:,} windows of {shape[1]:,} assets take {format_size(size)}, and "
                f"{format_size(free())} is free. Keep the history in a folder, and read part of it "
                "with start, end or symbols."
            )
        zeros = blank == 0 or dtype.kind != "f"
        new = np.zeros(shape, dtype) if zeros else np.full(shape, np.nan, dtype)
        if len(old):
            new[(..., *_last_places(old.shape[len(axes) :]))] = old
        self._tables[key] = Table(new, axes)
        return new

    def _matrix(self, field: str) -> Matrix:
        """In factor form only if every part was."""
        host, factored = get_backend("numpy"), self._filled.get((field, "factors"))
        if factored:
            factors = Factors(*(self._tables[field, name].values for name in Factors._fields))
            own = np.arange(len(self.symbols), dtype=np.int32)
            steps = factors.partner
            partner = steps + own if steps.any() else np.broadcast_to(own, steps.shape)
            matrix = Factored(host, factors._replace(partner=partner))
            if (field, "dense") not in self._tables:
                return matrix
        array = self._tables[field, "dense"].values
        for row in factored or ():
            array[row] = matrix.window(row).dense()[0]
        return Dense(host, array)

    def _rows_with(self, field: str) -> set[int]:
        return {row for key, rows in self._filled.items() if key[0] == field for row in rows}

    def _values(self, field: str) -> dict[str, Any]:
        """A single value that all windows share stays one."""
        found: dict[str, Any] = {}
        for (owner, name), scalars in self._scalars.items():
            if owner != field:
                continue
            values = list(scalars.values())
            # Older files did not record every word, and what they do not say cannot differ.
            needed = len(values) if isinstance(values[0], str | bool) else len(self.labels)
            if values.count(values[0]) == needed and (field, name) not in self._tables:
                found[name] = values[0]
                continue
            axes = self._tables[field, name].axes if (field, name) in self._tables else ("window",)
            like = np.array(values).reshape(-1, *[1] * (len(axes) - 1))
            self._room((field, name), like, axes, None)[list(scalars)] = like
        return found | {name: x for (owner, name), x in self._tables.items() if owner == field}

    def estimate(self) -> AnyRecord:
        every, matrix = set(range(len(self.labels))), self._matrix("_matrix")
        if measured := self._rows_with("_measured"):
            for row in every - measured:  # older files kept only what was shrunk
                places = np.arange(len(self.symbols))
                self._add_matrix("_measured", matrix.window(row), [row], places)
        actions = [action for day in self._actions.values() for action in day.values()]
        return replace(
            self._last,
            _batched=True,
            symbols=self.symbols,
            labels=self.labels,
            _matrix=matrix,
            _measured=self._matrix("_measured") if measured else None,
            _ordered=self._matrix("_ordered") if self._rows_with("_ordered") == every else None,
            _params=Tables(self._values("_params")),
            _info=Tables(self._values("_info")),
            _observations=self._tables["", "observations"].values,
            _source={name: table.values for name, table in self._values("_source").items()},
            _made=self._made | ({"actions": actions} if actions else {}),
        )


def _last_places(lengths: Sequence[int]) -> list[Any]:
    return [slice(-length, None) for length in lengths]


def stack_for(parts: Sequence[AnyRecord]) -> Stack[AnyRecord]:
    """With room for all their days, in order, and all their symbols."""
    labels = {label for part in parts for label in part.labels}
    if len(set(map(type, labels))) > 1:
        raise InputError("Some parts have dates and others numbers; label them alike.")
    return Stack(sorted(labels), all_symbols([part.symbols for part in parts]))


def all_symbols(lists: Sequence[Sequence[str]]) -> list[str]:
    """In order of appearance, or sorted if every list is."""
    names = list(dict.fromkeys(symbol for symbols in lists for symbol in symbols))
    return sorted(names) if all(list(x) == sorted(x) for x in lists) else names
