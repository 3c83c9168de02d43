"""Turning the user's arrays into a panel, on the device where they already are."""

from collections.abc import Sequence
from typing import Any

import array_api_compat as compat
import numpy as np

from covgpu.errors import InputError, ReadingWarning, warn
from covgpu.support import arguments
from covgpu.ticks.panel import Panel
from covgpu.ticks.symbols import check_symbols
from covgpu_backends import Array, Backend, Layout, backend_of, get_backend

_LARGEST_LOG_PRICE = 40
"""A convention: e to this power is beyond any price."""


def panel_from_arrays(
    times: Sequence[Any], log_prices: Sequence[Any], symbols: Any, span: Any
) -> tuple[Panel, tuple[str, ...]]:
    times, log_prices = _series("times", times), _series("log_prices", log_prices)
    if len(times) != len(log_prices):
        raise InputError(
            f"There are {len(times)} arrays of times and {len(log_prices)} of log_prices; give "
            "one of each for every asset."
        )
    symbols = check_symbols(symbols, len(times))
    for symbol, stamps, prices in zip(symbols, times, log_prices, strict=True):
        if stamps.shape != prices.shape:
            raise InputError(
                f"{symbol} has {stamps.shape[0]} times and {prices.shape[0]} log prices; give one "
                "price for each time."
            )
    counts = np.array([stamps.shape[0] for stamps in times])
    if not counts.any():
        raise InputError("Every array is empty; give at least one asset some ticks.")
    if span is not None and (isinstance(span, str) or np.shape(span) != (2,)):
        raise InputError(f"span={span!r} must be a pair, (start, end).")
    if any(isinstance(t, np.ndarray) and t.dtype.kind in "mM" and t.size for t in times):
        times, span = _seconds(times, span, symbols)

    backend = _owner([*times, *log_prices])
    with backend.active():
        make = _through_host if backend.compiles else _checked_panel
        return make(backend, times, log_prices, symbols, span), symbols


def with_values(panel: Panel, log_prices: Any) -> Panel:
    """A packed panel with the same times, on the backend of the prices unless that is NumPy."""
    values = log_prices if compat.is_array_api_obj(log_prices) else np.asarray(log_prices)
    if values.shape != (panel.layout.total,):
        raise InputError(
            f"log_prices has shape {values.shape}; give one flat array of {panel.layout.total:,}, "
            "laid out as ticks.log_prices is."
        )
    # A tracer has no device, so it is taken to be where the ticks are.
    stays = isinstance(values, np.ndarray) or panel.backend.is_traced(values)
    backend = panel.backend if stays else _owner([panel.times, values])
    if backend is not panel.backend:
        panel = panel.on(backend)
    with backend.active():
        packed = Layout.packed(panel.counts)
        times = backend.stride(panel.times, panel.layout, packed)
        flat = _join(backend, "log_prices", [values], times.shape[0])
        if not (backend.is_traced(flat) or bool(backend.xp.all(backend.xp.isfinite(flat)))):
            raise InputError("log_prices holds NaN or infinity; give a number for every tick.")
    return Panel(backend, times, flat, packed, panel.lengths)


def _through_host(
    backend: Backend, times: list[Array], log_prices: list[Array], symbols: Sequence[str], span: Any
) -> Panel:
    """Ragged arrays would each cost a compilation, so the host checks and sorts them."""
    if any(map(backend.is_traced, times)):
        raise InputError(
            "The times are being traced by JAX, and only log prices may be. Close over the times, "
            "or use ticks.with_log_prices."
        )
    host, times = get_backend("numpy"), [backend.to_host(stamps) for stamps in times]
    if not any(map(backend.is_traced, log_prices)):
        known = [backend.to_host(prices) for prices in log_prices]
        return _checked_panel(host, times, known, symbols, span).on(backend)
    # Each price's place stands in for it while the times are sorted.
    ends = np.cumsum([stamps.size for stamps in times])
    places = np.split(np.arange(ends[-1]) / ends[-1], ends[:-1])
    panel = _checked_panel(host, times, places, symbols, span)
    order = np.rint(panel.values[: panel.layout.total] * ends[-1]).astype(np.int64)
    given = _join(backend, "log_prices", log_prices, int(ends[-1]))
    return with_values(panel, backend.take(given, backend.table(order)))


def _checked_panel(
    backend: Backend, times: list[Array], log_prices: list[Array], symbols: Sequence[str], span: Any
) -> Panel:
    counts = np.array([stamps.shape[0] for stamps in times])
    xp = backend.xp
    size = backend.padded(int(counts.sum()))
    flat_times = _join(backend, "times", times, size)
    values = _join(backend, "log_prices", log_prices, size)
    spare = size - counts.sum()
    owner = backend.asarray(np.repeat(np.arange(counts.size + 1, dtype=np.int32), [*counts, spare]))
    real = owner < counts.size
    for name, flat in (("times", flat_times), ("log_prices", values)):
        if not bool(xp.all(good := xp.isfinite(flat))):
            culprit = symbols[int(xp.min(xp.where(good, counts.size, owner)))]
            raise InputError(f"The {name} of {culprit} hold NaN or infinity; drop those ticks.")
    if float(xp.max(xp.abs(values))) > _LARGEST_LOG_PRICE:
        doubt = f"log_prices pass {_LARGEST_LOG_PRICE}, so they look like prices; take logarithms."
        warn(doubt, ReadingWarning)

    first = float(xp.min(xp.where(real, flat_times, np.inf)))
    last = float(xp.max(xp.where(real, flat_times, -np.inf)))
    start, end = (first, last) if span is None else (arguments.number("span", x) for x in span)
    if span is not None and (start > first or end < last):
        raise InputError(
            f"span=({start:g}, {end:g}) leaves ticks out: they run from {first:g} to {last:g} "
            "seconds. Widen it, or cut the arrays first."
        )
    layout, lengths = Layout.packed([counts]), np.array([end - start])
    return _ordered(Panel(backend, flat_times - start, values, layout, lengths), owner)


def _series(name: str, arrays: Any) -> list[Array]:
    advice = f"{name} must be a list with a one-dimensional array for each asset."
    if hasattr(arrays, "keys") or hasattr(arrays, "columns") or not hasattr(arrays, "__iter__"):
        raise InputError(f"{advice} For a table, use Ticks.from_frame.")
    out = []
    for array in arrays:
        if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
            raise InputError(f"{name} has masked entries; drop those ticks.")
        try:
            if not compat.is_array_api_obj(array):
                array = _host_array(array)
        except (TypeError, ValueError) as error:
            raise InputError(advice) from error
        if array.ndim != 1:
            raise InputError(advice)
        out.append(array)
    return out


def _host_array(column: Any) -> Array:
    array = np.asarray(column)
    if array.dtype == object and array.size and hasattr(array.flat[0], "tzinfo"):
        return np.array([_instant(item) for item in array])
    return array


def _instant(moment: Any) -> np.datetime64:
    if hasattr(moment, "to_datetime64"):
        return np.datetime64(moment.to_datetime64(), "ns")
    if getattr(moment, "tzinfo", None):
        moment = moment.replace(tzinfo=None) - moment.utcoffset()
    return np.datetime64(moment, "ns")


def _seconds(times: list[Array], span: Any, symbols: tuple[str, ...]) -> tuple[list[Array], Any]:
    """Subtract in whole nanoseconds first, as float64 epoch seconds would lose microseconds."""
    kinds = {t.dtype.kind for t in times if t.size}
    if len(kinds) > 1:
        raise InputError("times mixes datetimes with seconds; use one kind for every asset.")
    for symbol, stamps in zip(symbols, times, strict=True):
        if stamps.size and np.isnat(stamps).any():
            raise InputError(f"The times of {symbol} hold NaT; drop those ticks.")
    second, zero = np.timedelta64(1, "s"), min(t.min() for t in times if t.size)
    if span is not None:
        if kinds == {"M"} and any(isinstance(edge, int | float) for edge in span):
            raise InputError(f"span={span!r} must be two datetimes, as the times are datetimes.")
        try:
            edges: list[Any] = [_instant(x) if kinds == {"M"} else np.timedelta64(x) for x in span]
        except (TypeError, ValueError) as error:
            raise InputError(f"span={span!r} must be of the same kind as the times.") from error
        zero = edges[0]
        span = 0.0, (edges[1] - zero) / second
    return [(t - zero) / second if t.size else np.empty(0) for t in times], span


def _owner(arrays: list[Array]) -> Backend:
    kinds = {type(array): array for array in arrays}.values()
    others = {backend for backend in map(backend_of, kinds) if backend.name != "numpy"}
    if len(others) > 1:
        raise InputError("The arrays belong to different backends; move them to one.")
    return others.pop() if others else backend_of(arrays[0])


def _join(backend: Backend, name: str, arrays: list[Array], size: int) -> Array:
    xp, parts = backend.xp, []
    for array in arrays:
        if not compat.array_namespace(array).isdtype(array.dtype, ("integral", "real floating")):
            raise InputError(f"{name} has dtype {array.dtype}; convert it to real numbers.")
        moved = backend.asarray(array) if isinstance(array, np.ndarray) else array
        parts.append(backend.cast(moved, xp.float64))
    spare = size - sum(part.shape[0] for part in parts)
    return backend.run(_with_zeros, tuple(parts), spare=spare)


def _with_zeros(backend: Backend, parts: tuple[Array, ...], *, spare: int) -> Array:
    return backend.xp.concat([*parts, backend.zeros(spare, backend.xp.float64)])


def _ordered(panel: Panel, owner: Array) -> Panel:
    """Sort each series stably, and keep the last of equal times."""
    backend, xp, times, values = panel.backend, panel.backend.xp, panel.times, panel.values
    real = owner < panel.shape[1]
    neighbours = (owner[1:] == owner[:-1]) & real[1:]
    if not bool(xp.any(neighbours & (times[1:] <= times[:-1]))):
        return panel
    if bool(xp.any(neighbours & (times[1:] < times[:-1]))):
        order = xp.argsort(times, stable=True)
        order = xp.take(order, xp.argsort(xp.take(owner, order), stable=True))
        times, values = xp.take(times, order), xp.take(values, order)
    repeated = xp.concat([neighbours & (times[1:] == times[:-1]), backend.zeros(1, xp.bool)])
    slots, packed = backend.compress(real & ~repeated, panel.layout)
    return Panel(backend, xp.take(times, slots), xp.take(values, slots), packed, panel.lengths)
