"""An estimate's ``params`` and ``info``: values that know which axes are windows and assets."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from covgpu.results.labelled import per_window
from covgpu_backends import Ints

Axes: TypeAlias = tuple[Literal["window", "asset"], ...]
"""What an array's leading axes run over. Any further ones are never cut."""


class Table(NamedTuple):
    """An array whose axes are not the usual ``(window,)`` or ``(window, asset)``."""

    values: Any
    axes: Axes


class Tables(dict[str, Any]):
    """Values by name, as a user sees them, with the ``axes`` of each."""

    def __init__(self, given: Mapping[str, Any] | None = None, *, batched: bool = True) -> None:
        self.axes: dict[str, Axes] = {}
        usual: Axes = ("window", "asset")
        for name, value in (given.declared() if isinstance(given, Tables) else given or {}).items():
            values, axes = value if isinstance(value, Table) else (value, usual)
            self[name] = per_window(values, batched or axes[:1] != ("window",))
            self.axes[name] = axes[: np.ndim(self[name])]

    def declared(self) -> dict[str, Table]:
        return {name: Table(value, self.axes[name]) for name, value in self.items()}

    def updated(self, news: Mapping[str, Any], *, batched: bool = True) -> "Tables":
        return Tables(self.declared() | Tables(news, batched=batched).declared())

    def without_windows(self) -> "Tables":
        return Tables({name: x for name, x in self.declared().items() if "window" not in x.axes})

    def cut(self, axis: str, which: slice | Ints, *, batched: bool = True) -> "Tables":
        """Some windows, or some assets."""
        tables = self.declared()
        for name, (values, axes) in tables.items():
            if axis in axes:
                index = tuple(which if each == axis else slice(None) for each in axes)
                tables[name] = Table(values[index], axes)
        return Tables(tables, batched=batched)
