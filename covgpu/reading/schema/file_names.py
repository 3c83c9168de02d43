"""The symbol and date that a file's path gives it."""

import calendar
import datetime as dt
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from covgpu.reading.formats.archives import KEY_AND_VALUE, SUFFIXES, Source
from covgpu.reading.formats.refusals import is_estimate
from covgpu.reading.time.zones import DAY, date_of
from covgpu.reading.vocabulary import SYNONYMS, plain
from covgpu_backends import Ints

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
_GENERIC = re.compile(r"(?i)(?:import|export|output|file|sample|history)?(?:\d*|\(\d+\))")
_PARTITION = re.compile(
    r"(?:data|part|chunk)(?:[-_.]\d+)+(?:[-_.][-.\w]*)?|\d{5,}_\d|0{7}\d+"
    r"|[0-9a-f]{8}-?[0-9a-f]{4}[-0-9a-f]{20,}(?:[-_.][-.\w]*)?"
)
"""What DuckDB, Spark, Arrow and Polars call the files in a partition."""
_SIDE = re.compile(r"(?i)(?:^|[-_ .])(bid|ask)s?(?=$|[-_ .])")
_COMPANION = re.compile(
    r"_orderbook_\d+\.|_openinterest|^symbology\.|\.(?:pdf|html?|xml|md|checksum)$", re.IGNORECASE
)
_DATE_KEYS = ("year", "yyyy", "yy", "y"), ("month", "mm", "m"), ("day", "dd", "d")
_NO_ASSETS = {*sum(_DATE_KEYS, ()), "hour", "part", "bucket", *SYNONYMS["date"], *SYNONYMS["venue"]}
_PRICE_KEYS = {"c", "p", *SYNONYMS["price"], *SYNONYMS["close"], *SYNONYMS["bid"]}
_FIGURES = re.compile(r"\d[,;|\t]|[,;|\t]\d")
_PROSE = re.compile(r"[^\W\d]{2,} [^\W\d]{2,}")


@dataclass(frozen=True)
class Name:
    symbol: str
    date: dt.date | None
    origin: str = ""
    """What tells this file from another vendor's with the same symbol and date."""
    side: str = ""
    """``"bid"`` or ``"ask"``, if another file has the other."""

    def spelt(self, symbol: str) -> str:
        return f"{self.origin}/{symbol}" if self.origin else symbol


UNNAMED = Name("A1", None)


def _date_in(text: str) -> dt.date | None:
    for match in _DATE.finditer(text):
        try:
            return dt.date(int(match[1]), int(match[3]), int(match[4]))
        except ValueError:
            continue
    return None


def _stem(part: str) -> str:
    while (suffix := PurePosixPath(part).suffix).lower() in SUFFIXES:
        part = part.removesuffix(suffix)
    return part


def _symbol_in(part: str) -> str:
    part = _stem(part)
    if match := KEY_AND_VALUE.fullmatch(part):
        part = "" if plain(match[1]) in _NO_ASSETS else unquote(match[2])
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
    parts = source.parts
    keys = {plain(key): value for key, value in source.keys.items()}
    year, month, day = (next(filter(None, map(keys.get, names)), "") for names in _DATE_KEYS)
    texts = (*parts[:-5:-1], "/".join(parts[-5:]), f"{year}-{month:0>2}-{day:0>2}")
    if keys and _PARTITION.fullmatch(_stem(parts[-1])):
        parts = parts[:-1]
    named = itertools.chain(map(keys.get, SYNONYMS["symbol"]), map(_symbol_in, parts[::-1]))
    symbol = next(filter(None, named), source.path.name)
    return Name(symbol, next(filter(None, map(_date_in, texts)), None))


def without_dates(symbol: str, times: Ints) -> str:
    """A name less its own rows' day, month or year, however that is spelt."""
    if not re.search("[-_. ]", symbol):  # nothing sets a date apart from the rest
        return symbol
    first, last = (date_of(end // DAY) for end in (times.min(), times.max()))
    days = [end + dt.timedelta(step) for step in (0, -1, 1) for end in (first, last)]
    spelt = [(day, order) for day in days for order in ("ymd", "dmy", "mdy")]
    if first.year == last.year or (last - first).days > 300:
        spelt += [(days[0], o) for o in ("ym", "my") * (first.month == last.month)]
        spelt += [(first + (last - first) / 2, "Y")]
    for day, order in spelt:
        month = calendar.month_name[day.month]
        fields = {
            "Y": f"{day.year}",
            "y": f"(?:{day.year}|{day.year % 100:02})" if "d" in order else f"{day.year}",
            "m": f"(?:0?{day.month}|{month[:3]}(?:{month[3:]})?)",
            "d": f"0?{day.day}",
        }
        pattern = "[-_. ]?".join(map(fields.__getitem__, order))
        pattern = rf"(?i)(?:^|[-_. ]+){pattern}(?=$|[-_. ])"
        if re.search(r"[^\W\d_]|\d{4}", rest := re.sub(pattern, "", symbol).strip("-_. ")):
            symbol = rest
    return symbol


def is_companion(source: Source) -> bool:
    """A notice, a report or another file that vendors put beside the data, with no ticks."""
    if _COMPANION.search(source.name) or is_estimate(source.path):
        return True
    if source.name.lower().endswith(".json"):
        text = next(source.blocks(1 << 14), b"").decode(errors="replace")
        keys = set(map(plain, re.findall(r'"([^"]{1,40})"\s*[:,\]]', text)))
        return not (keys & _PRICE_KEYS or re.search(r"\[\s*\[", text))
    if not source.name.lower().endswith(".txt"):
        return False
    text = next(source.blocks(1 << 12), b"").decode(errors="replace")
    lines = [line for line in text.splitlines() if any(map(str.isalnum, line))]
    prose = sum(not _FIGURES.search(line) and bool(_PROSE.search(line)) for line in lines)
    return bool(lines) and 2 * prose > len(lines)


def names_of(
    sources: list[Source], overlap: Callable[[list[Source], Name], bool]
) -> dict[Source, Name]:
    """Names for a set of files. Namesakes in different folders are told apart by the folder.

    That is if their names have the same date, or else if their times ``overlap``.
    """
    names = {source: name_of(source) for source in sources}
    sides = defaultdict(set)
    for name in names.values():
        if side := _SIDE.search(name.symbol):
            sides[_SIDE.sub("", name.symbol)].add(side[1].lower())
    for source, name in names.items():
        rest = _SIDE.sub("", name.symbol)
        if (side := _SIDE.search(name.symbol)) and len(sides[rest]) > 1:
            symbol = rest.strip("-_ .") or source.path.absolute().parent.name
            names[source] = replace(name, symbol=symbol, side=side[1].lower())
    short = {n.symbol: _DESCRIPTION.sub("", n.symbol).strip("-_ .") for n in names.values()}
    uses = Counter(short.values())
    for source, name in names.items():
        if short[name.symbol] and uses[short[name.symbol]] == 1:
            names[source] = replace(name, symbol=short[name.symbol])
    namesakes, clashes = defaultdict(list), set()
    for source, name in names.items():
        namesakes[name, source.path.name].append(source)
    for (name, _), own in namesakes.items():
        places = {source.path.absolute().parent for source in own}
        if len(places) > 1 and (name.date or overlap(own, name)):
            clashes.add((name.symbol, _first_difference(places)))
    for symbol, depth in sorted(clashes):
        for source, name in names.items():
            if name.symbol == symbol and depth < len(parts := source.path.absolute().parts):
                folder = _symbol_in(parts[depth]) or parts[depth].split("=")[-1]
                is_partition = _PARTITION.fullmatch(_stem(source.name))
                if side := _SIDE.fullmatch(folder):
                    names[source] = replace(name, side=side[1].lower())
                elif _DESCRIPTION.sub("", f"_{symbol}") and not is_partition:
                    names[source] = replace(name, origin=folder)
                else:  # the name says only how it was recorded
                    names[source] = replace(name, symbol=folder)
    return names


def _first_difference(places: set[Path]) -> int:
    levels = zip(*(place.parts for place in places), strict=False)
    different = (depth for depth, level in enumerate(levels) if len(set(level)) > 1)
    return next(different, min(len(place.parts) for place in places) - 1)
