"""What only several files together show: two sides of one asset, or two assets under one name."""

import itertools
from collections.abc import Sequence

import numpy as np

from covgpu.reading.rows.reasons import Rule, mark
from covgpu.reading.rows.records import Records
from covgpu.reading.rows.rows import Rows
from covgpu.reading.schema.file_names import without_dates


def to_mids(tables: Sequence[Records]) -> None:
    """Each row takes the mean of its own side and the other's latest. Equal times merge later."""
    sides: dict[tuple[str, str], list[Rows]] = {}
    for table in tables:
        if table.name.side and len(table.symbols) == 1:
            sides.setdefault((table.symbols[0], table.name.side), []).extend(table.parts)
    latest = {}
    for key, parts in sides.items():
        rows = Rows.joined(parts)
        rows = rows[rows.flag == Rule.KEPT]
        latest[key] = rows[np.argsort(rows.time, kind="stable")]
    for (symbol, side), parts in sides.items():
        if not (other := latest.get((symbol, "ask" if side == "bid" else "bid"))):
            continue
        for part in parts:
            at = np.searchsorted(other.time, part.time, side="right") - 1
            mark(part.flag, at < 0, Rule.BAD_PRICE)
            part.price = (part.price + other.price[at]) / 2
            if part.open is not None and other.open is not None:
                opens = np.where(other.time[at] == part.time, other.open[at], other.price[at])
                part.open = (part.open + opens) / 2


def tell_apart(tables: Sequence[Records]) -> None:
    """A lone column of prices names its asset, unless other files have it for the same times."""
    lone = [table for table in tables if len(table.meaning.assets) == 1 and table.extent.size]
    lone.sort(key=lambda table: (table.symbols, table.extent.min()))
    clashes = {
        first.symbols[0]
        for first, second in itertools.pairwise(lone)
        if first.symbols == second.symbols
        and first.name != second.name
        and first.symbols[0] not in first.name.symbol
        and second.extent.min() < (first.extent.min() // 2 + first.extent.max() // 2)
    }
    for table in lone:
        if table.symbols[0] in clashes:
            table.symbols = [table.name.spelt(without_dates(table.name.symbol, table.extent))]
