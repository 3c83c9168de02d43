"""Columns that repeat a few fields for each ticker: on two levels, or joined in one name."""

import ast
import contextlib
import re
from collections.abc import Iterator, Sequence

from covgpu.reading.vocabulary import KNOWN, NO_PRICES, QUALIFIERS, SYNONYMS, plain
from covgpu.support.atomic import PARSING

_ROLES = (
    *("close", "price", "open", "high", "low", "size"),
    *("bid", "ask", "bid_size", "ask_size", "dividend", "split"),
    *("bid_open", "bid_close", "ask_open", "ask_close"),
)
_FIELDS = {name: role for role in reversed(_ROLES) for name in SYNONYMS[role]}
_RANKS = {name: rank for role in _ROLES for rank, name in enumerate(SYNONYMS[role])}
_GAP = r"[_. :|/,*()\[\]-]"
_SIDED = re.compile(
    rf"(?i)(?:^|{_GAP}+)(?:(bid|ask){_GAP}*(open|high|low|close)|(open|high|low|close){_GAP}*"
    rf"(bid|ask))(?:{_GAP}+|$)"
)
"""A field of a bid's or an ask's bar, as in ``EURUSD(Open, Ask)`` or ``bid_close_EURUSD``."""


def levels_of(name: str) -> tuple[str, ...]:
    """The parts of a name that pandas wrote as a tuple; else the name alone."""
    if re.fullmatch(r"\(.{1,200},.{0,200}\)", name):
        with PARSING, contextlib.suppress(ValueError, SyntaxError):
            if isinstance(parts := ast.literal_eval(name), tuple):
                return tuple(map(str, parts))
    return (name,)


def flattened(name: str) -> str:
    """A name of several levels of which only one is filled, such as an index's, as that one."""
    filled = [part for part in levels_of(name) if part and not part.startswith("Unnamed: ")]
    return filled[0] if len(filled) == 1 else name


def _readings(name: str) -> Iterator[tuple[str, str]]:
    """Each way to take a name as a field and a ticker, the longest field first."""
    if sided := _SIDED.search(whole := " ".join(parts := levels_of(name))):
        side, field = (sided[1], sided[2]) if sided[1] else (sided[4], sided[3])
        if ticker := whole.replace(sided[0], " ").strip():
            yield (side + field).lower(), ticker
        return
    if len(parts) > 1:
        for at, part in enumerate(parts):
            yield plain(part), "/".join(parts[:at] + parts[at + 1 :])
        return
    name = name.rstrip(")]*")
    cuts = [(name[: m.start()], name[m.end() :]) for m in re.finditer(f"{_GAP}+", name)]
    pairs = [pair for left, right in cuts for pair in ((left, right), (right, left))]
    for field, ticker in sorted(pairs, key=lambda pair: -len(pair[0])):
        word = plain(ticker)
        if word and (ticker.isupper() or word not in KNOWN | NO_PRICES | QUALIFIERS):
            yield re.sub(r"[\W_]", "", field.lower()), ticker


def by_ticker(names: Sequence[str], free: Sequence[int]) -> dict[str, dict[str, int]]:
    """Each ticker's roles and their columns; nothing unless the names plainly have that shape."""
    found: dict[str, dict[str, tuple[int, int]]] = {}
    levelled = any(len(levels_of(names[at])) > 1 for at in free)
    for at in free:
        readings = [pair for pair in _readings(names[at]) if pair[0] in _FIELDS]
        # With tickers such as LOW and OPEN, the field is the part that is not in capitals.
        for field, ticker in sorted(readings, key=lambda pair: not pair[1].isupper())[:1]:
            roles, entry = found.setdefault(ticker, {}), (_RANKS[field], at)
            roles[_FIELDS[field]] = min(roles.get(_FIELDS[field], entry), entry)
            if field in SYNONYMS["adjusted_close"]:
                roles["adjusted_close"] = entry
    assets = {
        ticker: {role: at for role, (_, at) in roles.items()}
        for ticker, roles in found.items()
        if roles.keys() & {"close", "price"}
        or any(roles.keys() >= {f"bid{end}", f"ask{end}"} for end in ("", "_close"))
    }
    if levelled:
        return assets
    # Joined names need more: several fields each, and tickers that are not a book's levels.
    depths = all(re.fullmatch(r"(?:l|lvl|level)?\d\d?", plain(ticker)) for ticker in assets)
    whole = all(len({*roles.values()}) > 1 for roles in assets.values())
    bare = any(plain(names[at]) in _FIELDS for at in free)
    return assets if whole and not depths and not bare else {}
