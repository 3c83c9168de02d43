"""A file of bids and a file of asks, as one asset's mids."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from covgpu.reading.rows.reasons import Rule, mark
from covgpu.reading.rows.records import Records
from covgpu.reading.rows.rows import Rows


def to_mids(tables: Sequence[Records]) -> None:
    """Each row takes the mean of its own side and the other's latest. Equal times merge later."""
    sides: dict[tuple[str, str], list[Rows]] = {}
    for table in tables:
        if table.side and len(table.symbols) == 1:
            sides.setdefault((table.symbols[0], table.side), []).extend(table.parts)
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
