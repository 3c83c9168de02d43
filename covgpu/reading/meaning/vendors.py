"""Vendors' layouts. To add a layout, add an entry to ``LAYOUTS``."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from covgpu.reading.formats.tables import Table
from covgpu.reading.vocabulary import plain


@dataclass(frozen=True)
class FileLayout:
    """A vendor's file, known by its ``header`` names, or with no header by its first ``row``."""

    name: str
    header: frozenset[str] = frozenset()
    row: str = "(?!)"
    """A pattern for the fields, joined by commas."""
    fields: Sequence[str] = ()
    """With no header, the role of each field; ``-`` for none."""
    roles: Mapping[str, str] = field(default_factory=dict)
    """With a header, the roles that ``SYNONYMS`` would miss."""
    clock: str | None = None
    time_unit: str | None = None
    price_divisor: int = 1
    trade_types: tuple[str, ...] = ()
    quote_types: tuple[str, ...] = ()
    abnormal_bits: int = 0
    """The abnormal ones, where conditions are hexadecimal flags rather than TAQ's letters."""
    one_sided: bool = False
    """A quote may give one side only, and leave the other standing."""
    upper_case: bool = False


_NUMBER, _FLAG = r"\d+(?:\.\d+)?(?:e-?\d+)?", "(?:true|false)"
_LEAN = {
    "clock": "America/New_York",
    "time_unit": "ms",
    "price_divisor": 10_000,
    "upper_case": True,
}
_LEAN_ABNORMAL = (
    (0x2 | 0x4 | 0x8)  # settlement terms
    | (0x200 | 0x100000 | 0x400000 | 0x2000000)  # derived, average, varied and earlier prices
    | (0x400 | 0x2000 | 0x4000 | 0x800)  # outside hours, or late
    | (0x40000 | 0x1000000 | 0x4000000)  # stock-option trades; the official close and open
)

GENERIC = FileLayout("table")
LAYOUTS = (
    FileLayout(
        "LEAN equity trades",
        row=rf"{_NUMBER},\d+,\d+,[a-z]\w*,[0-9a-f]*,[01]",
        fields=["time", "price", "size", "venue", "condition", "suspicious"],
        abnormal_bits=_LEAN_ABNORMAL,
        **_LEAN,  # type: ignore[arg-type]
    ),
    FileLayout(
        "LEAN equity quotes",
        row=rf"{_NUMBER},\d+,\d+,\d+,\d+,[a-z]\w*,[0-9a-f]*,[01]",
        fields=["time", "bid", "bid_size", "ask", "ask_size", "venue", "-", "suspicious"],
        one_sided=True,
        **_LEAN,  # type: ignore[arg-type]
    ),
    FileLayout(
        "LEAN forex",
        row=r"\d{1,8}(?:\.\d+)?,(\d+)(?:\.\d+)?,\1\.\d+",
        fields=["time", "bid", "ask"],
        time_unit="ms",
        upper_case=True,
    ),
    FileLayout(
        "LOBSTER messages",
        row=r"\d{1,5}(?:\.\d+)?,[1-7],-?\d+,\d+,-?\d+,-?1(?:,\w*)?",
        fields=["time", "type", "-", "size", "price", "-", "-"],
        clock="America/New_York",
        time_unit="s",
        price_divisor=10_000,
        trade_types=("4", "5"),
    ),
    FileLayout(
        "Binance trades",
        row=rf"\d+,{_NUMBER},{_NUMBER},{_NUMBER},\d{{13,16}},{_FLAG}(?:,{_FLAG})?",
        fields=["-", "price", "size", "-", "time", "-", "-"],
    ),
    FileLayout(
        "Binance aggregate trades",
        row=rf"\d+,{_NUMBER},{_NUMBER},\d+,\d+,\d{{13,16}},{_FLAG}(?:,{_FLAG})?",
        fields=["-", "price", "size", "-", "-", "time", "-", "-"],
    ),
    FileLayout(
        "HistData",
        row=rf"\d{{8}} \d{{9}},{_NUMBER},{_NUMBER},0",
        fields=["time", "bid", "ask", "-"],
        clock="UTC-5",
    ),
    FileLayout(
        "TrueFX",
        row=rf"\w+/\w+,\d{{8}} \d\d:\d\d:[\d.]+,{_NUMBER},{_NUMBER}",
        fields=["symbol", "time", "bid", "ask"],
        clock="UTC",
    ),
    FileLayout(
        "Refinitiv",
        header=frozenset({"ric", "type"}),
        roles={"type": "type"},
        trade_types=("trade",),
        quote_types=("quote",),
        one_sided=True,
    ),
)
"""WRDS TAQ, R's highfrequency, Tardis and Binance with a header need only ``SYNONYMS``."""


def layout_of(table: Table) -> FileLayout:
    """The vendor's layout that the header names, or that most of the first rows have."""
    if table.headed:
        return _layout_of_header(table.names)
    found = [layout for row in table.sample if (layout := _layout_of_row(row))]
    return next((each for each in found if 2 * found.count(each) > len(table.sample)), GENERIC)


def _layout_of_row(fields: Sequence[str]) -> FileLayout | None:
    row = ",".join(text.strip().replace(",", ".") for text in fields).rstrip(",")
    return next(
        (layout for layout in LAYOUTS if re.fullmatch(layout.row, row, re.IGNORECASE)), None
    )


def _layout_of_header(names: Sequence[str]) -> FileLayout:
    present = set(map(plain, names))
    return next(
        (layout for layout in LAYOUTS if layout.header and layout.header <= present), GENERIC
    )
