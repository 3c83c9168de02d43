"""What every result knows about itself, and how it is shown as tables and text."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from covgpu.support import forks, frames
from covgpu.ticks import Label
from covgpu_backends import Array, Backend, Floats

if TYPE_CHECKING:
    import polars as pl


Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Result = TypeVar("Result", bound="Labelled")


def on_device(
    method: Callable[Concatenate[Result, Arguments], Value],
) -> Callable[Concatenate[Result, Arguments], Value]:
    """Compute where the result's arrays are, whichever card is current."""

    @functools.wraps(method)
    def run(self: Result, *args: Arguments.args, **options: Arguments.kwargs) -> Value:
        with self._backend.active():
            return method(self, *args, **options)

    return cast("Callable[Concatenate[Result, Arguments], Value]", run)


@dataclass(frozen=True, eq=False, repr=False)
class Labelled:
    """What every result knows about itself. Inside, one window is a batch of one."""

    _backend: Backend
    _batched: bool
    symbols: tuple[str, ...]
    labels: tuple[Label, ...]
    method: str
    _params: Mapping[str, Any]

    @property
    def params(self) -> Mapping[str, Any]:
        """The arguments used, with ``"auto"`` resolved; passing them back repeats the result."""
        return MappingProxyType(self._params)

    def _shown(self, batch: Array) -> Array:
        return frozen(self._backend, batch[...] if self._batched else batch[0, ...])

    def _long(
        self, columns: tuple[str, ...], names: tuple[str, str], **values: Array
    ) -> pl.DataFrame:
        tables = {name: self._backend.to_host(table) for name, table in values.items()}
        keys = {"label": self.labels, names[0]: self.symbols, names[1]: columns}
        return long_table(keys, tables)

    def _wide(self, values: Array, columns: tuple[str, ...]) -> Any:
        pd = frames.pandas()
        index = pd.Index(self.symbols)
        if self._batched:
            index = pd.MultiIndex.from_product([self.labels, index], names=["label", "symbol"])
            index = index.set_levels(frames.window_index(list(index.levels[0])), level=0)
        rows = self._backend.to_host(values).reshape(-1, len(columns))
        return pd.DataFrame(rows, index=index, columns=list(columns), copy=True)

    def _by_asset(self, values: Array, name: str) -> Any:
        """A Series by symbol; for a batch, a table with a row for each window."""
        pd, rows = frames.pandas(), np.array(self._backend.to_host(values))
        if not self._batched:
            return pd.Series(rows, list(self.symbols), name=name)
        return pd.DataFrame(rows, frames.window_index(self.labels), list(self.symbols))

    def _title(self) -> str:
        when = f"{len(self.labels):,} windows" if self._batched else f"window {self.labels[0]}"
        return f"{call_text(self.method, self.params)}, {len(self.symbols):,} assets, {when}"


def frozen(backend: Backend, view: Array) -> Array:
    """A view of a result's array, through which a user cannot change it."""
    if isinstance(view, np.ndarray):
        view.flags.writeable = False
    if backend.name == "cupy":  # it has no read-only flag
        with backend.active():
            return backend.xp.asarray(view, copy=True)
    return view


def per_window(value: Any, batched: bool) -> Any:
    """How results show a ``(B,)`` or ``(B, d)`` table: read-only, and a scalar for one window."""
    if not isinstance(value, np.ndarray):
        return value
    if value.ndim == 1 and not batched:
        return value[0].item()
    frozen = value.copy()
    frozen.flags.writeable = False
    return frozen


def call_text(method: str, params: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        if not isinstance(value, np.ndarray):
            return f"{value:g}" if isinstance(value, float) else repr(value)
        low, high = value.min(), value.max()
        return f"{low:g}" if low == high else f"{low:g}..{high:g}"

    return f"{method}({', '.join(f'{name}={text(value)}' for name, value in params.items())})"


def long_table(keys: Mapping[str, Sequence[Any]], tables: Mapping[str, Floats]) -> pl.DataFrame:
    """A row for each cell of some host arrays, whose axes are the ``keys``."""
    import polars as pl

    forks.require_polars("A table")
    index = np.indices([len(items) for items in keys.values()], np.uint32).reshape(len(keys), -1)
    columns = {name: pl.Series(keys[name]).gather(at) for name, at in zip(keys, index, strict=True)}
    return pl.DataFrame(columns | {name: pl.Series(v.ravel()) for name, v in tables.items()})
