"""Vendors' layouts. To add a layout, add an entry to ``LAYOUTS``."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from covgpu.reading.formats.chunks import InputTable
from covgpu.reading.vocabulary import plain


@dataclass(frozen=True)
class FileLayout:
    """A vendor's file, known by its ``header`` names, or with no header by its first ``row``."""

    name: str
    header: frozenset[str] = frozenset()
    row: str = "(?!)"
    """A pattern for the fields, joined by commas."""
    path: str = ""
    """A pattern that the file's path must hold too, with any member's name after it."""
    fields: Sequence[str] = ()
    """With no header, the role of each field; ``-`` for none."""
    roles: Mapping[str, str] = field(default_factory=dict)
    """With a header, the roles that ``SYNONYMS`` would miss."""
    clock: str | None = None
    time_unit: str | None = None
    price_divisor: int = 1
    fixed_point: bool = False
    """The divisor applies only if the prices are written as huge whole numbers."""
    trailer: str = ""
    """How the time of a closing line starts, which is no row."""
    bar_stamp: str | None = None
    trade_types: tuple[str, ...] = ()
    quote_types: tuple[str, ...] = ()
    abnormal_bits: int = 0
    """The abnormal ones, where conditions are hexadecimal flags rather than TAQ's letters."""
    one_sided: bool = False
    """A quote may give one side only, and leave the other standing."""
    upper_case: bool = False


_NUMBER, _FLAG = r"\d+(?:\.\d+)?(?:e-?\d+)?", "(?:true|false)"
_LEAN_OTHER: dict[str, Any] = {"time_unit": "ms", "upper_case": True}
_LEAN: dict[str, Any] = _LEAN_OTHER | {"clock": "America/New_York", "price_divisor": 10_000}
_LEAN_FILE = r"\d{8}_(?:\w+_(?:second|minute)_)?(?:trade|quote)"
_NOT_EQUITY = r"/(?:future|crypto|cryptofuture)/\w+(?=/tick/)"
_LEAN_BARS = {
    "trade": ["open", "-", "-", "price", "size"],
    "quote": ["bid_open", "-", "-", "bid", "-", "ask_open", "-", "-", "ask", "-"],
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
        "LEAN trades",
        row=rf"{_NUMBER},{_NUMBER},{_NUMBER}(?:,\w*,\w*,[01])?",
        path=rf"{_NOT_EQUITY}.*trade|\d{{8}}_\w+_tick_trade",
        fields=["time", "price", "size", "venue", "-", "suspicious"],
        **_LEAN_OTHER,
    ),
    FileLayout(
        "LEAN quotes",
        row=rf"{_NUMBER}(?:,(?:{_NUMBER})?){{4}}(?:,\w*,\w*,[01])?",
        path=rf"{_NOT_EQUITY}.*/tick/.*quote|\d{{8}}_\w+_tick_quote",
        fields=["time", "bid", "bid_size", "ask", "ask_size", "venue", "-", "suspicious"],
        one_sided=True,
        **_LEAN_OTHER,
    ),
    FileLayout(
        "LEAN forex or CFD quotes",
        row=rf"\d{{1,8}}(?:\.\d+)?,{_NUMBER},{_NUMBER}",
        path=r"\d{8}_(?:\w+_tick_)?quote",
        fields=["time", "bid", "ask"],
        **_LEAN_OTHER,
    ),
    *(
        FileLayout(
            f"LEAN {kind} bars",
            row=rf"\d{{1,8}}(?:,(?:{_NUMBER})?){{{len(fields)}}}",
            path=path,
            fields=["time", *fields],
            bar_stamp="start",
            **common,
        )
        for kind, fields in _LEAN_BARS.items()
        for path, common in ((rf"/equity/.*{_LEAN_FILE}", _LEAN), (_LEAN_FILE, _LEAN_OTHER))
    ),
    FileLayout(
        "LEAN equity trades",
        row=rf"{_NUMBER},\d+,\d+,[a-z]\w*,[0-9a-f]*,[01]",
        fields=["time", "price", "size", "venue", "condition", "suspicious"],
        abnormal_bits=_LEAN_ABNORMAL,
        **_LEAN,
    ),
    FileLayout(
        "LEAN equity quotes",
        row=rf"{_NUMBER},\d+,\d+,\d+,\d+,[a-z]\w*,[0-9a-f]*,[01]",
        fields=["time", "bid", "bid_size", "ask", "ask_size", "venue", "-", "suspicious"],
        one_sided=True,
        **_LEAN,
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
        "Binance bars",
        row=rf"\d{{13,16}}(?:,{_NUMBER}){{5}},\d{{10,13}}999(?:,{_NUMBER}){{5}}",
        fields=["time", "open", "-", "-", "price", "size"],
        bar_stamp="start",
    ),
    FileLayout(
        "HistData bars",
        row=rf"\d{{8}} \d{{6}}(?:,{_NUMBER}){{4}},0",
        path="DAT_ASCII",
        fields=["time", "open", "-", "-", "price"],
        clock="UTC-5",
        bar_stamp="start",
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
    FileLayout(
        "Databento",
        header=frozenset({"tsevent", "rtype"}),
        price_divisor=10**9,
        fixed_point=True,
        bar_stamp="start",
    ),
    *(
        FileLayout(
            "NYSE Daily TAQ",
            header=frozenset({"time", "exchange", "symbol", "sequencenumber", name}),
            clock="America/New_York",
            time_unit="hhmmss" + "f" * 9,
            trailer="END",
        )
        for name in ("tradeprice", "bidprice", "bestbidprice")
    ),
)
"""WRDS TAQ, R's highfrequency, Tardis and Binance with a header need only ``SYNONYMS``."""


def layout_of(table: InputTable) -> FileLayout:
    """The vendor's layout that the header names, or that most of the first rows have."""
    if table.headed:
        names = set(map(plain, table.names))
        return next((each for each in LAYOUTS if each.header and each.header <= names), GENERIC)
    rows = [",".join(text.replace(",", ".") for text in row) for row in table.first_rows]
    path = table.where.replace("\\", "/")
    for layout in LAYOUTS:
        if re.search(layout.path, f"/{path}"):
            pattern = re.compile(f"(?:{layout.row}),*", re.IGNORECASE)
            if 2 * sum(bool(pattern.fullmatch(row)) for row in rows) > len(rows):
                return layout
    return GENERIC
