"""CuPy's array namespace, with a ``vecdot`` that does not copy its operands."""

from __future__ import annotations

from typing import Any

from covgpu_backends.layout import Array


class Namespace:
    def __init__(self, module: Any) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, thing := getattr(self._module, name))
        return thing

    def vecdot(self, left: Array, right: Array) -> Array:
        """CuPy has none. The usual stand-in copies both sides, for 1 × 1 matrix products."""
        return self._module.sum(left * right, axis=-1)
