"""The symbol and date that a file's path gives it."""

from __future__ import annotations

import datetime as dt
import re
from collections import defaultdict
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
    return _FILLER.sub("", _MONTH.sub("", _DATE.sub("", part))).strip("-_ .")


def name_of(source: Source) -> Name:
    """From the member's name, else the file's, else the nearest folder's."""
    parts = (*source.path.absolute().parts[1:], *PurePosixPath(source.member or "").parts)
    dates = [*map(_date_in, parts[:-5:-1]), _date_in("/".join(parts[-5:]))]
    symbol = next(filter(None, map(_symbol_in, parts[::-1])), source.path.name)
    return Name(symbol, next(filter(None, dates), None))


def names_of(sources: list[Source]) -> dict[Source, Name]:
    """Names for a set of files. Namesakes in different folders are told apart by the folder."""
    names = {source: name_of(source) for source in sources}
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
