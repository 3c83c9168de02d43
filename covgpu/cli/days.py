"""Working through files a day at a time, and joining the days' estimates."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from covgpu.cli import output
from covgpu.errors import listing, warn
from covgpu.results.estimate import Estimate, host_cov
from covgpu.ticks import Ticks, positions, reindexed
from covgpu_backends import Floats, get_backend

if TYPE_CHECKING:
    from covgpu.reading.inputs import Files

Part = TypeVar("Part")


def by_day(
    files: Files, chosen: list[str], start: Callable[[], Callable[[Ticks], Part]]
) -> list[Part]:
    """The results of ``start()``'s function on each run of days, of which few are held at once."""
    from covgpu.reading.inputs import OutOfOrder

    def through(runs: Iterable[Ticks]) -> list[Part]:
        work = start()
        parts = list(map(lambda ticks: work(in_order(ticks, chosen)), runs))  # noqa: C417 - a loop would hold two runs
        positions(sorted(files.seen), chosen)
        return parts

    try:
        return through(files.stream(files.by_first_day()))
    except OutOfOrder:
        output.note("The days overlap, so they are read again, all at once.")
    return through([files.read()])


def in_order(ticks: Ticks, chosen: list[str]) -> Ticks:
    return reindexed(ticks, tuple(dict.fromkeys(chosen))) if chosen else ticks


def on_host(estimate: Estimate) -> Estimate:
    """A copy that holds neither the ticks nor device memory."""
    ordered = None if estimate._ordered is None else estimate._backend.to_host(estimate._ordered)
    return replace(
        estimate,
        _backend=get_backend("numpy"),
        _cov=host_cov(estimate),
        _ordered=ordered,
        ticks=None,
        _theory=None,
    )


def join(parts: list[tuple[Estimate, dict[str, Floats]]]) -> tuple[Estimate, dict[str, Floats]]:
    """One batch over all the symbols, with its extra tables; an asset is NaN where it is absent."""
    if len(parts) == 1:
        return parts[0]
    estimates, first = [estimate for estimate, _ in parts], parts[0][0]
    same = all(estimate.symbols == first.symbols for estimate in estimates)
    symbols = (
        first.symbols
        if same
        else tuple(sorted({symbol for estimate in estimates for symbol in estimate.symbols}))
    )
    places = [positions(symbols, estimate.symbols) for estimate in estimates]
    if (
        partial := [s for at, s in enumerate(symbols) if not all(at in place for place in places)]
        if not same
        else []
    ):
        warn(f"{listing(partial)} are absent on some days, where their rows and columns are NaN.")
    edges = np.cumsum([0] + [len(estimate.labels) for estimate in estimates])

    def widened(tables: list[Any], blank: float = np.nan) -> Any:
        axes = tables[0].ndim - 1
        out = np.full((edges[-1], *[len(symbols)] * axes), blank, tables[0].dtype)
        for low, high, place, table in zip(edges, edges[1:], places, tables, strict=False):
            out[np.ix_(np.arange(low, high), *[place] * axes)] = table
        return out

    def merged(mappings: list[Mapping[str, Any]]) -> dict[str, Any]:
        out = {}
        for name, value in mappings[0].items():
            values = [mapping[name] for mapping in mappings]
            if np.ndim(value) == 2:
                out[name] = widened(values, np.nan if value.dtype.kind == "f" else 0)
            elif all(np.ndim(each) == 0 and each == value for each in values):
                out[name] = value
            else:
                out[name] = np.concatenate(
                    [
                        np.full(high - low, each)
                        for low, high, each in zip(edges, edges[1:], values, strict=False)
                    ]
                )
        return out

    whole = replace(
        first,
        _batched=True,
        symbols=symbols,
        labels=tuple(label for estimate in estimates for label in estimate.labels),
        _params=merged([estimate.params for estimate in estimates]),
        _cov=widened([estimate._cov for estimate in estimates]),
        _ordered=None
        if first._ordered is None
        else widened([estimate._ordered for estimate in estimates]),
        _observations=np.concatenate([estimate._observations for estimate in estimates]),
        _info=merged([estimate.info for estimate in estimates]),
    )
    return whole, {name: widened([extras[name] for _, extras in parts]) for name in parts[0][1]}
