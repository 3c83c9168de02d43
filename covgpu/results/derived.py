"""Estimates made from others, or from bare matrices: some windows, some assets, or their mean."""

import datetime as dt
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from covgpu.errors import InputError, ReadingWarning, listing, warn
from covgpu.results import portfolios, repair
from covgpu.results.matrix import Dense, Matrix
from covgpu.results.record import AnyRecord, Record
from covgpu.results.tables import Tables
from covgpu.support import matrices
from covgpu.ticks import Label, Ticks, check_symbols, positions
from covgpu.ticks.container import windows_at
from covgpu_backends import Array, Backend, Floats, Ints, backend_of, get_backend


def as_labels(labels: Iterable[Any]) -> tuple[Label, ...]:
    def one(label: Any) -> Label:
        if hasattr(label, "__index__"):
            return operator.index(label)
        try:
            day = label if isinstance(label, dt.date) else dt.date.fromisoformat(str(label)[:10])
            return dt.date(day.year, day.month, day.day)
        except (ValueError, TypeError) as error:
            raise InputError(f"The label {label!r} is not a date or a whole number.") from error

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
                raise InputError("The matrices are not symmetric; windows go on the first axis.")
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
            table = np.array(source.to_host(given), float, ndmin=2)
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


def with_matrices(estimate: AnyRecord, change: Callable[[Matrix], Matrix]) -> AnyRecord:
    """With the same change made to every matrix that it holds."""
    matrix, measured, ordered = change(estimate._matrix), estimate._measured, estimate._ordered
    return replace(
        estimate,
        _backend=matrix.backend,
        _matrix=matrix,
        _measured=None if measured is None else change(measured),
        _ordered=None if ordered is None else change(ordered),
    )


def on_host(estimate: AnyRecord) -> AnyRecord:
    """A copy that holds neither the ticks nor device memory."""
    bare = replace(estimate, ticks=None, _theory=None, _source=estimate._endpoints)
    return moved(bare, get_backend("numpy"))


def moved(estimate: AnyRecord, backend: Backend) -> AnyRecord:
    if backend is estimate._backend:
        return estimate
    return with_matrices(estimate, lambda matrix: matrix.to(backend))


def without_jumps(estimate: AnyRecord, ticks: Ticks) -> AnyRecord:
    """Note that it was made from these ticks less their jumps. Its endpoints stay as quoted."""
    return replace(estimate, _params=estimate._params.updated({"jumps": "remove"}), _source=ticks)


def with_settings(estimate: AnyRecord, given: Mapping[str, Any]) -> AnyRecord:
    """Note the numbers that were asked for, as ``params`` may hold what each day made of them."""
    numbers = {name: value for name, value in given.items() if isinstance(value, int | float)}
    return replace(estimate, _made={**estimate._made, "settings": numbers}) if numbers else estimate


def measured(estimate: AnyRecord) -> AnyRecord:
    if estimate._measured is None:
        return estimate
    return replace(estimate, _matrix=estimate._measured, _measured=None, _theory=None)


def windows(estimate: AnyRecord, key: int | slice) -> AnyRecord:
    block = windows_at(key, len(estimate), "estimate")
    part = _windows(estimate, block, batched=isinstance(key, slice))
    return replace(part, ticks=estimate.ticks and estimate.ticks[key])


def picked(estimate: AnyRecord, places: Ints) -> AnyRecord:
    """The windows at some rising places."""
    if places.size == len(estimate):
        return estimate
    return replace(_windows(estimate, places, batched=True), ticks=None, _theory=None)


def _windows(estimate: AnyRecord, which: slice | Ints, *, batched: bool) -> AnyRecord:
    return replace(
        with_matrices(estimate, lambda matrix: matrix.windows(which)),
        _batched=batched,
        labels=tuple(np.array(estimate.labels, object)[which]),
        _params=estimate._params.cut("window", which, batched=batched),
        _info=estimate._info.cut("window", which, batched=batched),
        _observations=estimate._observations[which],
        _source={name: table[which] for name, table in estimate._endpoints.items()},
    )


def assets(estimate: AnyRecord, symbols: str | Iterable[str]) -> AnyRecord:
    names = [symbols] if isinstance(symbols, str) else list(symbols)
    places, chosen = positions(estimate.symbols, names), check_symbols(names, len(names))
    return replace(
        with_matrices(estimate, lambda matrix: matrix.select(places)),
        symbols=chosen,
        _params=estimate._params.cut("asset", places),
        _info=estimate._info.cut("asset", places),
        _source={name: table[:, places] for name, table in estimate._endpoints.items()},
        ticks=None,
        _theory=None,
    )


def solved(estimate: Record, given: Any) -> Array:
    """``(B, d)`` or ``(B, d, m)``."""
    matrix, backend, (count, width) = estimate._matrix, estimate._backend, estimate._matrix.shape
    xp = backend.xp
    is_frame = hasattr(given, "columns")
    if is_frame and set(map(str, getattr(given, "index", ()))) == set(estimate.symbols):
        given = given.rename(index=str).loc[list(estimate.symbols)].to_numpy()
    elif hasattr(given, "items") or (is_frame and set(given.columns) <= set(estimate.symbols)):
        return solved(estimate, portfolios.holdings(given, estimate)[..., None])[..., 0]
    try:
        on_host = backend_of(given).name == "numpy"
        table = backend.table(np.asarray(given, float)) if on_host else given
    except (TypeError, ValueError) as error:
        raise InputError(f"solve takes numbers, or a mapping from symbols ({error}).") from error
    single = table.shape in ((width,), (count, width) * estimate._batched)
    table = table[..., None] if single else table
    if table.shape[:-1] not in ((width,), (count, width)):
        raise InputError(f"solve takes {width} numbers, or a table with as many rows.")
    if not matrix.is_traced and not (sound := matrix.invertible(definite=False)).all():
        raise InputError(
            f"The matrix of window {listing(np.array(estimate.labels)[~sound])} is singular. Use "
            ".shrink() first."
        )
    table = xp.broadcast_to(backend.cast(table, xp.float64), (count, width, table.shape[-1]))
    found = backend.cast(matrix.solve(table), matrix.dtype)
    return found[..., 0] if single else found


def _valid_mean(matrix: Matrix) -> tuple[Array, float | None]:
    """And how far a repair moved it, if it needed one."""
    average = matrix.mean()[None, ...]
    if bool(matrices.min_eigenvalue(matrix.backend, average)[0] >= 0):
        return average, None
    average, report = repair.nearest_psd(matrix.backend, average, "clip")
    return average, float(report["moved"][0])


def mean(estimate: AnyRecord) -> AnyRecord:
    """Where the windows are too few to make what was measured definite, the shrunk count as one.

    So a wide day's mean is that day, and what is left of the shrinking fades as the days grow.
    """
    backend, matrix = estimate._backend, estimate._matrix
    average, moved = _valid_mean(estimate._measured or matrix)
    if estimate._measured and not Dense(backend, average).invertible(definite=True).all():
        average = average + (_valid_mean(matrix)[0] - average) / len(estimate)
    info = {"windows": len(estimate)} | ({} if moved is None else {"moved": moved})
    return replace(
        estimate,
        _batched=False,
        labels=estimate.labels[-1:],
        _params=estimate._params.without_windows(),
        _matrix=Dense(backend, backend.cast(average, matrix.dtype)),
        _measured=None,
        _ordered=None,
        _observations=estimate._observations.sum(keepdims=True),
        _info=Tables(info),
        _source={},
        ticks=None,
        _theory=None,
    )
