"""Deciding what each column of a table is: from the user, a vendor's layout, or the names.

What those leave open goes to ``guesses``, which looks at the values.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covgpu.errors import InputError, listing
from covgpu.reading.options import Options
from covgpu.reading.schema import events, fields, guesses
from covgpu.reading.schema.evidence import ENOUGH, Sample
from covgpu.reading.schema.guesses import Roles
from covgpu.reading.schema.vendors import FileLayout
from covgpu.reading.vocabulary import DATE_PARTS, SYNONYMS, TICKER_LIKE, UNSURE, plain

_INDEX = re.compile(r"|unnamed:? ?\d+|index|#|__index_level_\d+__|\.\.\.1|level_0", re.IGNORECASE)
_PRICES = {"price", "log_price", "bid", "ask"}
_BAR = {"open", "high", "low", "close", "bid_open", "bid_close", "ask_open", "ask_close"}
_LETTERS = {"o": "open", "h": "high", "l": "low", "c": "close", "v": "size"}
VALUE_ROLES = (
    *(*sorted(_PRICES), "open", "bid_open", "ask_open"),
    *("size", "bid_size", "ask_size", "dividend", "split", "adjusted_close"),
)


@dataclass
class Assignment:
    """Each role's position. A bar's close is its price, or its bid and ask."""

    roles: Roles
    assets: dict[str, Roles] = field(default_factory=dict)
    """In a wide table, each asset's own roles."""
    guessed: bool = False
    """Whether the values had to decide."""


def assign(sample: Sample, layout: FileLayout, options: Options) -> Assignment:
    table = sample.table
    names = [fields.flattened(name) for name in table.names]
    chosen = {role: x for role, x in options.columns.items() if not isinstance(x, list | tuple)}
    if unlisted := options.columns.keys() - chosen.keys() - {"price"}:
        raise InputError(f"columns[{unlisted.pop()!r}] must be one name; only 'price' has a list.")
    given = {role: _position(sample, role, x) for role, x in chosen.items() if x is not None}
    several = () if "price" in chosen else options.columns.get("price", ())
    listed = [_position(sample, "price", name) for name in several]

    roles = _named(sample, names, layout, {*given.values(), *listed})
    if listed or given.keys() & _PRICES:
        roles.pop("adjusted_close", None)
        # Naming the prices turns bars into plain ticks, unless bar_stamp says that they are bars.
        stays = {"bid", "ask"} if given.keys() & {"bid", "ask"} else set()
        stays |= {"open"} if options.bar_stamp != "auto" else set()
        roles = {role: at for role, at in roles.items() if role not in (_PRICES | _BAR) - stays}
    roles = {role: at for role, at in roles.items() if role not in chosen} | given
    _find_time(sample, names, roles)
    if listed:
        return _wide(sample, names, roles, listed)

    def free() -> list[int]:
        places = [at for at in range(len(names)) if at not in roles.values()]
        return [at for at in places if not (table.headed and _INDEX.fullmatch(names[at].strip()))]

    if layout.fields:
        return Assignment(roles)
    by_ticker = table.headed and "symbol" not in roles and not given.keys() & _PRICES
    prices = [roles[role] for role in roles.keys() & (_BAR | _PRICES)]
    if by_ticker and (assets := fields.by_ticker(names, free() + prices)):
        bars = {name: _as_bars(sample, own) for name, own in assets.items()}
        return Assignment(_times(roles), bars)
    is_untyped = "type" not in roles and "type" not in chosen
    if is_untyped and (kinds := events.find_kinds(sample, names, free())) is not None:
        roles["type"] = kinds

    roles = _as_bars(sample, roles) if not given.keys() & _PRICES else roles
    columns = Assignment(roles)
    if not (roles.keys() & {"price", "log_price"} or roles.keys() >= {"bid", "ask"}):
        for role in roles.keys() & _PRICES:  # a lone side of a quote
            del roles[role]
        if wide := guesses.find_prices(sample, names, roles, free(), options):
            return _wide(sample, names, roles, wide)
        columns.guessed = True
    elif not {"symbol"} & (roles.keys() | chosen.keys()):
        if not given.keys() & _PRICES:
            _refuse_price_or_asset(sample, names, roles, free())
        columns.guessed = guesses.find_symbol(sample, roles, free(), options)
    if "type" not in roles and "price" in roles and not given.keys() & _PRICES:
        events.refuse_book_updates(sample, names, roles)
    return columns


def _position(sample: Sample, role: str, name: Any) -> int:
    """By exact name, then regardless of case and spaces, then as a position from zero."""
    table = sample.table
    for same in (str.__eq__, lambda a, b: a.strip().lower() == b.strip().lower()):
        found = [at for at, header in enumerate(table.names) if same(header, str(name))]
        if found and table.headed:
            return found[0]
    if re.fullmatch("[0-9]{1,6}", str(name)) and int(name) < len(table.names):
        return int(name)
    positions = f"no header, so use positions 0 to {len(table.names) - 1}"
    have = listing(map(repr, table.names), 20) if table.headed else positions
    raise InputError(f"{table.where} has no column {name!r} for the {role}. It has {have}.")


def _named(sample: Sample, headers: list[str], layout: FileLayout, taken: set[int]) -> Roles:
    if not sample.table.headed:
        known = layout.fields[: len(headers)]
        return {role: at for at, role in enumerate(known) if role != "-" and at not in taken}
    names, roles = [plain(name) if at not in taken else "" for at, name in enumerate(headers)], {}
    vendors = {role: (name,) for role, name in layout.roles.items()}
    for role, synonyms in (SYNONYMS | vendors).items():
        for name in synonyms:
            found = [at for at, header in enumerate(names) if header == name]
            if name in TICKER_LIKE and role not in ("price", "close"):
                first = 0 if role == "time" else None
                found = [at for at in found if at == first or not sample.has_fractions(at)]
            if name in UNSURE and role == "time":
                found = [at for at in found if sample.is_time(at, epochs=True)]
            if len(found) > 1 and role in ("time", "symbol", *_PRICES):
                raise InputError(
                    f"{sample.table.where} has several columns for the {role} "
                    f"({listing(headers[at] for at in found)}). Choose one, by name or "
                    f"position, like columns={ {role: found[0]} }."
                )
            if found:
                roles[role] = found[0]
                break
    if {"o", "h", "l", "c"} <= set(names) and sample.bar([names.index(name) for name in "ohlc"]):
        roles |= {role: names.index(name) for name, role in _LETTERS.items() if name in names}
    for role, other in (("contract", "symbol"), ("adjusted_close", "close")):
        if roles.get(role, -1) == roles.get(other):
            del roles[role]
    if roles.keys() >= {"open", "high", "low"} and not roles.keys() & {"close", "price"}:
        low, high = roles["low"], roles["high"]
        free = set(range(len(names))) - {*roles.values(), *taken}
        inner = [at for at in sorted(free) if sample.above(high, at) and sample.above(at, low)]
        roles |= {"close": inner[0]} if len(inner) == 1 and len(names) < 20 else {}
    sides = [roles[role] for role in ("bid", "ask") if role in roles]
    are_unsure = any(names[at] in UNSURE for at in sides)
    if are_unsure and not (len(sides) == 2 and sample.gap(*sides) < 0.05):
        roles = {role: at for role, at in roles.items() if at not in sides}
    return roles


def _as_bars(sample: Sample, roles: Roles) -> Roles:
    """Settle a bar's roles. Snapshots show the day's open too, but theirs stands still."""
    rest = {role: at for role, at in roles.items() if role not in _BAR}
    if roles.keys() >= {"bid_close", "ask_close"} and not roles.keys() & {"price", "close"}:
        opens = {role: roles[role] for role in ("bid_open", "ask_open") if role in roles}
        opens = opens if len(opens) == 2 else {}
        return rest | opens | {"bid": roles["bid_close"], "ask": roles["ask_close"]}
    last = roles.get("close", roles.get("price"))
    if last is None:
        return rest
    if "open" not in roles:
        return {"price": last} | rest
    traded = roles.get("price", last)
    columns = roles["open"], last, traded
    n_open, n_close, n_traded = (np.unique(sample.series(at)).size for at in columns)
    if (n_traded >= ENOUGH and n_open < n_traded / 4) or n_close < n_traded / 2:
        return {"price": last} | rest
    keys = [str(roles[role]) for role in ("date", "time", "symbol") if role in roles]
    flat = n_traded > 1 and np.array_equal(sample.numbers(roles["open"]), sample.numbers(last))
    if flat and "time" in roles and sample.frame.select(keys).is_duplicated().mean() > 0.1:  # type: ignore[operator]
        return {"price": last} | rest  # single trades, under a bar's names
    return rest | {"open": roles["open"], "price": last}


def _find_time(sample: Sample, names: list[str], roles: Roles) -> None:
    """By content, where the names do not say."""
    headed, where = sample.table.headed, sample.table.where
    if "time" in roles:
        return
    free = [at for at in range(len(names)) if at not in roles.values()]
    endings = {role: re.compile(rf"(?i)[_ ]{role}$") for role in ("date", "time")}
    ending = {role: [at for at in free if end.search(names[at])] for role, end in endings.items()}
    if all(len(own) == 1 for own in ending.values()) and "date" not in roles:
        roles |= {role: own[0] for role, own in ending.items()}
        return
    found = [at for at in free if sample.is_time(at, epochs=not headed or at == 0)]
    found = found or [at for at in free if "date" not in roles and sample.is_time(at, epochs=True)]
    dates = [at for at in found if not sample.text(at).str.contains(r":|^\d{9}").any()]
    if len(found) == 2 and len(dates) == 1 and "date" not in roles:
        roles["date"], roles["time"] = dates[0], sum(found) - dates[0]
    elif len(found) == 1 or (found and not dates and not headed):  # a bar's two ends, or two clocks
        roles["time"] = found[0]
        compact = [at for at in free if at != found[0] and sample.is_compact_date(at)]
        if compact and "date" not in roles:
            roles["date"] = compact[0]
    elif parts := [name for name in names if plain(name) in DATE_PARTS]:
        raise InputError(
            f"{where} has its date in parts ({listing(parts)}), and no column of times. Join the "
            "date and the time of day into one column, like 2024-03-04 09:30:00."
        )
    elif "date" in roles:
        roles["time"] = roles.pop("date")
    elif not headed and (stamps := guesses.find_plain_time(sample, free)):
        roles |= stamps
    else:
        raise guesses.unclear(sample, "time", [{"time": at} for at in found])


def _refuse_price_or_asset(
    sample: Sample, names: list[str], roles: Roles, others: list[int]
) -> None:
    """A name like PX or CLOSE could be a ticker, if there is another price at another level."""
    if "price" not in roles or "open" in roles or plain(names[roles["price"]]) not in TICKER_LIKE:
        return
    price = roles["price"]
    fractions = filter(sample.has_fractions, others)
    prices = [at for at in fractions if not guesses.is_named_otherwise(names[at])]
    if rivals := [at for at in prices if sample.is_price(at)]:
        offers: list[dict[str, Any]] = [{"price": price}, {"price": sorted([price, *rivals])}]
        raise InputError(
            f"In {sample.table.where}, {names[price]!r} could be the price or one asset beside "
            f"{names[rivals[0]]!r}. {guesses.advice(sample, offers)}"
        )


def _times(roles: Roles) -> Roles:
    return {role: at for role, at in roles.items() if role in ("time", "date", "millisecond")}


def _wide(sample: Sample, names: list[str], roles: Roles, assets: list[int]) -> Assignment:
    symbols = ["/".join(fields.levels_of(names[at])).strip() or str(at) for at in assets]
    if repeated := [name for name, uses in Counter(symbols).items() if uses > 1]:
        raise InputError(
            f"{sample.table.where} has several columns named {listing(repeated)}; give each "
            "asset one."
        )
    prices = {symbol: {"price": at} for symbol, at in zip(symbols, assets, strict=True)}
    return Assignment(_times(roles), prices)
