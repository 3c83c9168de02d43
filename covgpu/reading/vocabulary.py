"""The names that people give to columns."""

from __future__ import annotations

import re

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
