"""Checking arguments once, at the edge. Each error names the argument, its value and a fix."""

import datetime as dt
import math
import numbers
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covgpu.errors import InputError
from covgpu_backends import is_traced

Duration: TypeAlias = float | str | dt.timedelta | np.timedelta64
Tunable: TypeAlias = ArrayLike | dt.timedelta
"""One value, one value a window, or ``"auto"``."""

MAX_ASSETS = 50_000
MAX_GRID_POINTS = 100_000_000
MAX_N_CUT = 5_000_000
MAX_LAGS = 100_000

_UNITS = {
    1e-9: "ns", 1e-6: "us µs", 1e-3: "ms", 1: "s sec secs second seconds",
    60: "m min mins minute minutes", 3600: "h hr hour hours", 86400: "d day days",
}  # fmt: skip
_SECONDS = {name: size for size, names in _UNITS.items() for name in names.split()}


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def refuse_traced(name: str, value: Any) -> None:
    """Reading a traced number would cut it loose, and its derivative would be a false zero."""
    if is_traced(value):
        raise InputError(
            f"{name} is being traced by JAX, and must be a known number here. To differentiate "
            "in theta or n_cut, use cg.autodiff.mrc or cg.autodiff.fourier."
        )
    if isinstance(value, list | tuple):
        for item in value:
            refuse_traced(name, item)


def _plain(name: str, value: Any) -> Any:
    """A Python scalar from a zero-dimensional array of any backend."""
    refuse_traced(name, value)
    return value.item() if getattr(value, "shape", None) == () else value


def _is_real(value: Any) -> TypeGuard[float]:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and bool(abs(value) < 1e300)


def count(name: str, value: Any, least: int = 0, most: int = 2**31 - 1) -> int:
    value = _plain(name, value)
    if not _is_real(value) or value != int(value) or value < least:
        raise InputError(f"{name}={value!r} must be a whole number, {least} or more.")
    if value > most:
        raise InputError(f"{name}={value!r} is past the limit; use at most {most:,}.")
    return int(value)


def fractional_count(name: str, value: Any, least: int, most: int) -> float:
    """Like ``count``, but it may lie between two whole numbers."""
    real = number(name, value, least)
    whole = count(name, math.ceil(real), least, most)
    return whole if whole == real else real


def number(name: str, value: Any, least: float = -math.inf, below: float = math.inf) -> float:
    value = _plain(name, value)
    if not _is_real(value) or not least <= value < below:
        bounds = f" in [{least:g}, {below:g})" if (least, below) != (-math.inf, math.inf) else ""
        raise InputError(f"{name}={value!r} must be a finite number{bounds}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    value = _plain(name, value)
    if not _is_real(value) or value <= 0:
        raise InputError(f"{name}={value!r} must be a finite number above zero.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={value!r} must be True or False.")
    return bool(value)


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name}={value!r} is unknown; use {', '.join(map(repr, options))}.")
    return value


def duration(name: str, value: Any) -> float:
    """Seconds, from a number, a ``timedelta`` or text such as ``"5min"``."""
    seconds = value
    if isinstance(value, dt.timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, np.timedelta64):
        seconds = value / np.timedelta64(1, "s")
    elif isinstance(value, str):
        match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\w*)\s*", value.lower())
        if match and (match[2] or "s") in _SECONDS:
            seconds = float(match[1]) * _SECONDS[match[2] or "s"]
    seconds = _plain(name, seconds)
    if not _is_real(seconds) or seconds <= 0:
        raise InputError(
            f"{name}={value!r} is not a positive duration; give seconds, a timedelta, or text "
            "like '30s' or '5min'."
        )
    return float(seconds)


def _as_list(name: str, value: Any) -> Any:
    """Nested lists from a sequence or an array of any backend; anything else as it is."""
    refuse_traced(name, value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "m":
        value = value / np.timedelta64(1, "s")
    if getattr(value, "ndim", 0) and hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, tuple | range) else value


def each_window(
    name: str, value: Any, windows: int, check: Callable[..., float], *bounds: float
) -> NDArray[Any]:
    """Shape ``(B,)``, from one value or one a window, each passed through ``check``."""
    value = _as_list(name, value)
    if not isinstance(value, list):
        return np.full(windows, check(name, value, *bounds))
    if len(value) != windows or any(isinstance(item, list) for item in value):
        raise InputError(
            f"{name} has {len(value)} entries for {windows} window(s); give one value, or a flat "
            "list with one for each window."
        )
    return np.array([check(name, item, *bounds) for item in value])


def each_asset(
    name: str, value: Any, shape: tuple[int, ...], check: Callable[..., float], *bounds: float
) -> NDArray[Any]:
    """Shape ``(B, d)``, from what ``each_window`` takes or from a ``(B or 1, d)`` table."""
    value = _as_list(name, value)
    rows = [_as_list(name, row) for row in value] if isinstance(value, list) else []
    if not any(isinstance(row, list) for row in rows):
        return np.repeat(each_window(name, value, shape[0], check, *bounds)[:, None], shape[1], 1)
    if len(rows) not in (1, shape[0]) or any(np.shape(row) != shape[1:] for row in rows):
        raise InputError(f"{name} by asset must have shape (1, {shape[1]}) or {shape}.")
    table = [[check(name, item, *bounds) for item in row] for row in rows]
    return np.broadcast_to(np.array(table), shape).copy()
