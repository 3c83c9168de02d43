"""Estimates made from others, or from bare matrices: some windows, some assets, or their mean."""

from __future__ import annotations

import datetime as dt
import math
import operator
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from covgpu.errors import InputError, ReadingWarning, warn
from covgpu.results import repair
from covgpu.results.labelled import per_window
from covgpu.support import matrices
from covgpu.ticks import Label, check_symbols, positions, windows_at
from covgpu_backends import Array, Backend, Floats, Ints, backend_of, get_backend

if TYPE_CHECKING:
    from covgpu.results.estimate import Estimate


def as_labels(labels: Iterable[Any]) -> tuple[Label, ...]:
    def one(label: Any) -> Label:
        if hasattr(label, "__index__"):
            return operator.index(label)
        try:
            day = label if isinstance(label, dt.date) else dt.date.fromisoformat(str(label)[:10])
            return dt.date(day.year, day.month, day.day)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The label {label!r} is neither a date nor a whole number."
            ) from error

    found = tuple(map(one, labels))
    if len(set(found)) < len(found) or len(set(map(type, found))) > 1:
        raise InputError("Labels must be all dates or all whole numbers, with none repeated.")
    return found


def checked(cov: Any) -> tuple[Backend, Array, bool]:
    """A ``(B, d, d)`` copy on its own backend, and whether it was a batch."""
    backend = backend_of(cov)
    xp = backend.xp
    try:
        given = np.asarray(cov) if backend.name == "numpy" else cov
        kind = xp.float32 if given.dtype == xp.float32 else xp.float64
        if xp.isdtype(given.dtype, "complex floating"):
            raise TypeError("they are complex")
        with backend.active():
            array = xp.astype(given, kind, copy=True)
    except (ValueError, TypeError) as error:
        raise InputError(f"The matrices must be an array of real numbers ({error}).") from error
    if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2] or 0 in array.shape:
        raise InputError(f"The matrices have shape {array.shape}; give (d, d) or (windows, d, d).")
    batch = array if array.ndim == 3 else array[None, ...]
    with backend.active():
        for block in backend.blocks(batch.shape[0], 32 * batch.shape[1] ** 2, "One matrix"):
            part = batch[block, ...]
            if bool(xp.any(xp.isinf(part))):
                raise InputError("The matrices hold infinities; mark a missing value with NaN.")
            sizes = matrices.outer(xp.sqrt(xp.abs(backend.diagonal(part))))
            if bool(xp.any(xp.abs(part - xp.matrix_transpose(part)) > 1e-4 * sizes)):
                raise InputError(
                    "The matrices are not symmetric; the windows go on the first axis."
                )
    return backend, batch, array.ndim == 3


def checked_prices(
    opens: Any, closes: Any, symbols: tuple[str, ...], count: int
) -> dict[str, Floats]:
    if opens is None and closes is None:
        return {}
    tables = {}
    for name, given in (("open", opens), ("close", closes)):
        if hasattr(given, "columns") and set(symbols) <= set(given.columns):
            given = given[list(symbols)]
        source = backend_of(given)
        try:
            table = np.array(
                given if source.name == "numpy" else source.to_host(given), float, ndmin=2
            )
        except (TypeError, ValueError):
            table = np.empty(0)
        if table.shape != (count, len(symbols)) or np.isinf(table).any():
            raise InputError(
                f"{name}s must be log prices of shape {count, len(symbols)}, with NaN for the "
                "unknown. Give both opens and closes, or neither."
            )
        tables[name] = table
    if (np.abs(tables["close"]) > 40).any():
        warn("closes pass 40, so they look like prices; take their logarithm.", ReadingWarning)
    return tables


def on_host(estimate: Estimate) -> Estimate:
    """A copy that holds neither the ticks nor device memory."""
    bare = replace(estimate, ticks=None, _theory=None, _source=estimate._ends)
    return on(bare, get_backend("numpy"))


def on(estimate: Estimate, backend: Backend) -> Estimate:
    if backend is estimate._backend:
        return estimate
    cov, ordered = (
        table if table is None else backend.asarray(estimate._backend.to_host(table))
        for table in (estimate._cov, estimate._ordered)
    )
    return replace(estimate, _backend=backend, _cov=cov, _ordered=ordered)


def windows(estimate: Estimate, key: int | slice) -> Estimate:
    block, count = windows_at(key, len(estimate.labels), "estimate"), len(estimate.labels)
    batched = isinstance(key, slice)

    def cut(tables: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: per_window(value[block], batched)
            if estimate._batched and np.ndim(value) and len(value) == count
            else value
            for name, value in tables.items()
        }

    return replace(
        estimate,
        _batched=batched,
        labels=estimate.labels[block],
        _params=cut(estimate._params),
        _cov=estimate._cov[block, ...],
        _observations=estimate._observations[block],
        _ordered=None if estimate._ordered is None else estimate._ordered[block, ...],
        _info=cut(estimate._info),
        ticks=estimate.ticks and estimate.ticks[key],
        _source={name: table[block] for name, table in estimate._ends.items()},
    )


def picked(estimate: Estimate, places: Ints) -> Estimate:
    """Some windows of an estimate that is on the host, without its parameters by window."""
    if places.size == len(estimate):
        return estimate
    return replace(
        estimate,
        labels=tuple(estimate.labels[place] for place in places),
        _params={name: value for name, value in estimate._params.items() if not np.ndim(value)},
        _cov=estimate._cov[places],
        _observations=estimate._observations[places],
        _ordered=None,
        _info={},
        _source={name: table[places] for name, table in estimate._ends.items()},
    )


def assets(estimate: Estimate, symbols: str | Iterable[str]) -> Estimate:
    names = [symbols] if isinstance(symbols, str) else list(symbols)
    places, backend = positions(estimate.symbols, names), estimate._backend
    xp, index, width = backend.xp, backend.asarray(places), len(estimate.symbols)

    def square(table: Array) -> Array:
        return xp.take(xp.take(table, index, axis=1), index, axis=2)

    def cut(tables: Mapping[str, Any]) -> dict[str, Any]:
        """Tables are by window and asset, except a forecast's coefficients, which are by asset."""
        axis = 0 if estimate.method == "forecast" else 1
        return {
            name: value.take(places, axis)
            if np.ndim(value) == 2 and value.shape[axis] == width
            else value
            for name, value in tables.items()
        }

    return replace(
        estimate,
        symbols=check_symbols(names, len(names)),
        _params=cut(estimate._params),
        _cov=square(estimate._cov),
        _ordered=None if estimate._ordered is None else square(estimate._ordered),
        _info=cut(estimate._info),
        _source={name: table[:, places] for name, table in estimate._ends.items()},
        ticks=None,
        _theory=None,
    )


def mean(estimate: Estimate) -> Estimate:
    backend, xp, cov = estimate._backend, estimate._backend.xp, estimate._cov
    total = count = backend.zeros(cov.shape[1:], xp.float64)
    for block in backend.blocks(cov.shape[0], 24 * cov.shape[1] ** 2, "One matrix"):
        part = backend.cast(cov[block, ...], xp.float64)
        total = total + xp.sum(xp.where(xp.isnan(part), 0.0, part), axis=0)
        count = count + xp.sum(backend.cast(~xp.isnan(part), xp.float64), axis=0)
    average = (total / xp.where(count > 0, count, math.nan))[None, ...]
    info: dict[str, Any] = {"windows": cov.shape[0]}
    if not bool(matrices.min_eigenvalue(backend, average)[0] >= 0):
        average, report = repair.nearest_psd(backend, average, "clip")
        info["moved"] = float(report["moved"][0])
    return replace(
        estimate,
        _batched=False,
        labels=estimate.labels[-1:],
        _params={name: value for name, value in estimate._params.items() if not np.ndim(value)},
        _cov=backend.cast(average, cov.dtype),
        _observations=estimate._observations.sum(keepdims=True),
        _ordered=None,
        _info=info,
        _source={},
        ticks=None,
        _theory=None,
    )
