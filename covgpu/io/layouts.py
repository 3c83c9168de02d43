"""Column names and vendors' layouts. To add a layout, add an entry to ``LAYOUTS``."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

SYNONYMS = {
    role: tuple(names.split())
    for role, names in {
        "time": "timestamp datetime dt time timem tradetime transacttime transactiontime "
        "exchangetimestamp exchangetime siptimestamp participanttimestamp tsevent "
        "eventtime quotetime ts tstamp stamp epoch unix unixtime unixtimestamp gmttime "
        "utctime localtime timeofday opentime seconds zeitstempel zeit uhrzeit heure "
        "hora localtimestamp t",
        "date": "date tradedate tradingdate tradingday day datum fecha",
        "symbol": "symbol ticker sym symroot tickersymbol ric instrument instrumentname asset "
        "security stock pair currencypair contract isin cusip permno secid "
        "instrumentid code name",
        "suffix": "symsuffix",
        "price": "price tradeprice lastprice trdprc lasttradeprice execprice executionprice "
        "preis kurs prix precio prezzo tradepx lastpx midprice closeprice px prc last "
        "close mid rate",
        "log_price": "logprice logprices lnprice logp",
        "size": "size volume qty quantity amount shares tradesize tradevolume lastsize lastqty "
        "vol menge volumen",
        "bid": "bid bidprice bestbid bestbidprice bidpx",
        "ask": "ask askprice ofr offer offerprice bestask bestaskprice bestoffer askpx",
        "bid_size": "bidsize bidsiz bidamount bidqty bidvolume",
        "ask_size": "asksize asksiz ofrsiz offersize askamount askqty askvolume",
        "venue": "ex exchange venue exch mic",
        "condition": "cond trscond salecondition tradecondition condition conditions",
        "correction": "corr trcorr correction corrected",
        "suspicious": "suspicious",
    }.items()
}
"""For each role, header names in order of preference, in lower case and with no punctuation."""

TICKER_LIKE = frozenset(
    {
        "px",
        "prc",
        "last",
        "close",
        "mid",
        "rate",
        "t",
        "ts",
        "dt",
        "day",
        "code",
        "name",
        "ric",
        "sym",
        "pair",
        "asset",
    }
)
"""Names that could as well head a wide table's column of prices."""

_QUALIFIER = re.compile(
    r"\s*[(\[].*[)\]]\s*$|[ _-](?:[mun]?s|sec|millis|micros|nanos|utc|gmt|et|ny|usd|eur)$"
)


def plain(name: str) -> str:
    """A header as ``SYNONYMS`` spells it, without a unit such as ``(ms)`` or ``_utc``."""
    return re.sub(r"[\W_]", "", _QUALIFIER.sub("", name.strip().lower()))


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


def layout_of_row(fields: Sequence[str]) -> FileLayout | None:
    row = ",".join(text.strip().replace(",", ".") for text in fields).rstrip(",")
    return next(
        (layout for layout in LAYOUTS if re.fullmatch(layout.row, row, re.IGNORECASE)), None
    )


def layout_of_header(names: Sequence[str]) -> FileLayout:
    present = set(map(plain, names))
    return next(
        (layout for layout in LAYOUTS if layout.header and layout.header <= present), GENERIC
    )
