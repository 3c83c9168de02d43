"""Histories from their parts: one list of days and symbols, with the nights between them."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from covgpu.errors import InputError
from covgpu.results import derived, nights
from covgpu.results.endpoints import Endpoints
from covgpu.results.matrix import Matrix
from covgpu.results.record import AnyRecord, Record, nights_of
from covgpu.results.stacking import stack_for
from covgpu.ticks import positions
from covgpu_backends import Floats, Mask

_READING = ("session", "calendar", "tz", "values", "repair")
_RESTATED = 2e-3
"""A day's open and close that both shift by more, and alike to within it, have been restated.
Prices that are rounded to a cent again shift by less."""


def concat(given: Iterable[AnyRecord], kind: type[AnyRecord]) -> AnyRecord:
    parts = list(given) if isinstance(given, Iterable) else []
    if not parts or not all(isinstance(part, kind) for part in parts):
        raise InputError("Estimate.concat needs a list of one or more estimates.")
    whole, touched = joined([derived.on_host(part) for part in parts])
    if whole.params.get("overnight"):
        review(whole, touched)
    return derived.moved(whole, parts[-1]._backend)


def joined(parts: Sequence[AnyRecord]) -> tuple[AnyRecord, Mask]:
    """Of parts on the host. Also gives ``(B, d)``: the nights that run from one to another."""
    for part in parts[1:]:
        # The default goes by the number of assets, so its two methods may meet in one history.
        by_default = {parts[0].method, part.method} == {"spectral", "factor_model"}
        check_alike(parts[0], part, but="method" if by_default else None)
    stack = stack_for(parts)
    sources = {
        label: (number, window)
        for number, part in enumerate(parts)
        for window, label in enumerate(part.labels)
    }
    owners, windows = np.array([sources[label] for label in stack.labels]).T
    for number in np.unique(owners):
        stack.add(derived.picked(parts[number], np.sort(windows[owners == number])))
    whole = stack.estimate()
    runs = np.cumsum(np.append(0, (np.diff(owners) != 0) | (np.diff(windows) != 1)))
    if "close" not in whole._endpoints:
        return whole, np.zeros(whole._matrix.shape, bool)
    before = nights.previous(whole._endpoints["close"])
    starts = np.diff(runs, prepend=0)[:, None] > 0
    seams = np.where(before < 0, starts, runs[before] < runs[:, None])
    for row in (np.flatnonzero(np.diff(owners)) + 1).tolist():
        whole = _with_restatement(whole, row, parts[owners[row - 1]], parts[owners[row]])
    if whole.params.get("overnight") and "night" in whole._endpoints and seams.any():
        whole = with_nights(whole, seams & (before >= 0), reuse=True)
    return whole, seams


def _with_restatement(whole: AnyRecord, row: int, earlier: Record, later: Record) -> AnyRecord:
    """Where two parts meet, a day that both have shows whether a vendor has restated the prices."""
    is_in_earlier = whole.labels[row] in earlier.labels
    copy, at, sign = (earlier, row, 1) if is_in_earlier else (later, row - 1, -1)
    if whole.labels[at] not in copy.labels or "close" not in copy._endpoints:
        return whole
    own, places = whole._endpoints, positions(whole.symbols, copy.symbols)
    window = copy.labels.index(whole.labels[at])
    first, last = _quoted(own, at)[:, places] - _quoted(copy._endpoints, window)
    shift = np.where((np.abs(first) > _RESTATED) & (np.abs(first - last) < _RESTATED), first, 0.0)
    known = _row(copy._endpoints, "restated", copy.labels.index(whole.labels[row]))
    if "restated" not in own and not np.any(known + shift):
        return whole
    table = np.nan_to_num(own.get("restated", np.zeros_like(own["open"])))
    table[row, places] = known + sign * shift
    return replace(whole, _source={**own, "restated": table})


def _row(tables: Endpoints, name: str, window: int) -> Floats:
    return np.asarray(np.nan_to_num(tables[name][window]) if name in tables else 0.0)


def _quoted(tables: Endpoints, window: int) -> Floats:
    ends = np.stack([tables["open"][window], tables["close"][window]])
    return np.asarray(ends - _row(tables, "rebased", window))


def check_alike(first: Record, second: Record, but: str | None = None) -> None:
    ways = [way_of(first), way_of(second)]
    # What only one side records, such as the session of an older file, cannot be compared.
    for name in (name for name in ways[0] if name in ways[1] and name != but):
        if ways[0][name] != ways[1][name]:
            raise InputError(
                f"These estimates were made in different ways: {name} is {ways[0][name]!r} in one "
                f"and {ways[1][name]!r} in another. Make them alike, or keep two histories."
            )


def way_of(estimate: Record) -> dict[str, Any]:
    """All that gives its numbers their meaning: the method, its settings, and the reading."""
    made, params = estimate._made, estimate.params
    automatic = made.get("auto")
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
    reading = {name: made[name] for name in _READING if name in made}
    return way | dict(made.get("settings", {})) | reading


def review(estimate: Record, fresh: Mask | bool = True, *, splits: bool = True) -> None:
    """Warn of the ``fresh`` nights that are unknown or doubtful.

    Without ``splits``, nothing is said of those that reading has already warned of.
    """
    if "close" in (own := estimate._endpoints):
        found = nights.Nights(own, estimate.labels, estimate.symbols, estimate._made)
        fresh = np.broadcast_to(fresh, own["close"].shape)
        found.warn_of_moves(fresh, splits=splits)
        if estimate.params.get("overnight"):
            found.warn_of_gaps(fresh)


def with_nights(
    estimate: AnyRecord, fresh: Mask | bool = True, *, reuse: bool = False
) -> AnyRecord:
    """Give these windows and assets their nights, in place of any that they have.

    With ``reuse``, the estimate is used up.
    """
    backend, own = estimate._backend, estimate._endpoints
    old = np.nan_to_num(own.get("night", 0 * own["open"]))
    new = np.where(fresh, np.nan_to_num(nights_of(estimate)), old)
    table = functools.partial(backend.asarray, dtype=estimate._matrix.dtype)

    def given(matrix: Matrix) -> Matrix:
        come, gone = (table(x * estimate.periods**0.5) for x in (new, old))
        return matrix.with_nights(come, gone if "night" in own else None, reuse=reuse)

    with backend.active():
        return replace(
            derived.with_matrices(estimate, given),
            _params=estimate._params.updated({"overnight": True}),
            _source={**own, "night": np.where(np.isnan(own["open"]), np.nan, new)},
        )
