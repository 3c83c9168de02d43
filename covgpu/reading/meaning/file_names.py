"""The symbol and date that a file's path gives it."""

from __future__ import annotations

import datetime as dt
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from covgpu.reading.formats.archives import SUFFIXES, Source

_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_./]?)([01]\d)\2([0-3]\d)(?!\d)")
_MONTH = re.compile(r"(?<=[-_ ])(?:19|20)\d\d[-_]?(?:0[1-9]|1[0-2])(?![^-_ ])")
_FILLER = re.compile(
    r"(?:^|(?<=[-_ .]))(?:(?:agg)?trades?|quotes?|ticks?|prices?|data"
    r"|part[-_]?\d+|\d+_\d+_message_\d+)(?=$|[-_ .])",
    re.IGNORECASE,
)
_DESCRIPTION = re.compile(
    r"[-_ .](?:second|minute|hour(?:ly)?|daily|intraday|bars?|ohlcv?|klines?|candles?|candlestick"
    r"|\d{1,3}[-_ ]?(?:[smhd]|sec|min|mins|minutes?|hours?)|[MHD]\d\d?)(?=$|[-_ .])"
    r"|(?<=^[A-Z]{6})(?:1|5|15|30|60|240|1440)$"  # MetaTrader's period
    r"| [A-Z]{2} Equity$| (?:Curncy|Comdty)$",  # Bloomberg's market
    re.IGNORECASE,
)
"""What says how an asset was recorded. It is left out of a name unless it tells two apart."""
_HISTDATA = re.compile(r"(?:DAT|HISTDATA_COM)_(?:ASCII|MT)_([A-Z0-9]+)_(?:T|M1)_?\d*")
_GENERIC = re.compile(r"(?:import|export|output|file|sample|history)?\d*", re.IGNORECASE)
_COMPANION = re.compile(
    r"_orderbook_\d+\.|_openinterest|^symbology\.|\.(?:pdf|html?|json|xml|md|checksum)$",
    re.IGNORECASE,
)
_PROSE = re.compile(r"[^\W\d]{2,} [^\W\d]{2,}")


@dataclass(frozen=True)
class Name:
    symbol: str
    date: dt.date | None
    origin: str = ""
    """What tells this file from another vendor's with the same symbol and date."""


def _date_in(text: str) -> dt.date | None:
    for match in _DATE.finditer(text):
        try:
            return dt.date(int(match[1]), int(match[3]), int(match[4]))
        except ValueError:
            continue
    return None


def _symbol_in(part: str) -> str:
    while (suffix := PurePosixPath(part).suffix).lower() in SUFFIXES:
        part = part.removesuffix(suffix)
    if "=" in part[1:] and part.split("=")[0].lower() in ("symbol", "ticker", "sym", "date"):
        part = part.split("=", 1)[1]
    if match := _HISTDATA.fullmatch(part):
        return match[1]
    # After a day's date, a second date or a month is a contract's expiry.
    rest = _DATE.sub("", part, count=1 if re.match(r"\d{8}_.*_(?:trade|quote)_\d", part) else 0)
    rest = _FILLER.sub("", _MONTH.sub("", rest) if rest == part else rest).strip("-_ .")
    if rest != part and not rest.isdecimal() and rest and _GENERIC.fullmatch(rest):
        return part
    return re.sub("__+", "_", rest)


def name_of(source: Source) -> Name:
    """From the member's name, else the file's, else the nearest folder's."""
    parts = (*source.path.absolute().parts[1:], *PurePosixPath(source.member or "").parts)
    dates = [*map(_date_in, parts[:-5:-1]), _date_in("/".join(parts[-5:]))]
    symbol = next(filter(None, map(_symbol_in, parts[::-1])), source.path.name)
    return Name(symbol, next(filter(None, dates), None))


def is_companion(source: Source) -> bool:
    """A notice, a report or another file that vendors put beside the data, with no ticks."""
    if _COMPANION.search(source.name):
        return True
    if not source.name.lower().endswith(".txt"):
        return False
    text = next(source.blocks(1 << 12), b"").decode(errors="replace")
    lines = [line for line in text.splitlines() if any(map(str.isalnum, line))]
    prose = sum(
        bool(_PROSE.search(line)) and not re.search(r"\d[,;|\t]|[,;|\t]\d", line) for line in lines
    )
    return bool(lines) and 2 * prose > len(lines)


def names_of(sources: list[Source]) -> dict[Source, Name]:
    """Names for a set of files. Namesakes in different folders are told apart by the folder."""
    names = {source: name_of(source) for source in sources}
    short = {
        name.symbol: _DESCRIPTION.sub("", name.symbol).strip("-_ .") for name in names.values()
    }
    uses = Counter(short.values())
    for source, name in names.items():
        if short[name.symbol] and uses[short[name.symbol]] == 1:
            names[source] = replace(name, symbol=short[name.symbol])
    folders: dict[tuple[str, dt.date | None, str], set[Path]] = defaultdict(set)
    clashes = set()
    for source, name in names.items():
        folders[name.symbol, name.date, source.path.name].add(source.path.absolute().parent)
    for (symbol, date, _), places in folders.items():
        if len(places) > 1 and date:
            clashes.add((symbol, _first_difference(places)))
    for symbol, depth in sorted(clashes):
        for source, name in names.items():
            if name.symbol == symbol and depth < len(parts := source.path.absolute().parts):
                names[source] = replace(name, origin=parts[depth])
    return names


def _first_difference(places: set[Path]) -> int:
    levels = zip(*(place.parts for place in places), strict=False)
    return next(
        (depth for depth, level in enumerate(levels) if len(set(level)) > 1),
        min(len(p.parts) for p in places) - 1,
    )
