"""Working through files a day at a time, and joining the days' estimates."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeVar

from covgpu.cli import output
from covgpu.errors import GapWarning, listing, warn
from covgpu.results.estimate import Estimate
from covgpu.results.joining import Union
from covgpu.ticks import Ticks, positions, reindexed
from covgpu_backends import Floats

if TYPE_CHECKING:
    from covgpu.reading.stream import Files

Part = TypeVar("Part")


def by_day(
    files: Files, chosen: list[str], start: Callable[[], Callable[[Ticks], Part]]
) -> list[Part]:
    """The results of ``start()``'s function on each run of days, of which few are held at once."""
    from covgpu.reading.stream import OutOfOrder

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


def join(parts: list[tuple[Estimate, dict[str, Floats]]]) -> tuple[Estimate, dict[str, Floats]]:
    """One batch over all the symbols, with its extra tables; an asset is NaN where it is absent."""
    if len(parts) == 1:
        return parts[0]
    estimates = [estimate for estimate, _ in parts]
    union, always = Union(estimates), set.intersection(*({*each.symbols} for each in estimates))
    if partial := [symbol for symbol in union.symbols if symbol not in always]:
        warn(
            f"{listing(partial)} are absent on some days, where their rows and columns are NaN.",
            GapWarning,
        )
    return union.estimate(estimates), union.tables([extras for _, extras in parts])
