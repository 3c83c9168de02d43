"""All that is decided about a table before its rows are read, and how to say it."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from covgpu.errors import InputError, listing
from covgpu.reading.formats.chunks import InputTable, Request, no_rows
from covgpu.reading.options import Options
from covgpu.reading.schema import events, guesses
from covgpu.reading.schema.evidence import Sample
from covgpu.reading.schema.guesses import Roles
from covgpu.reading.schema.roles import VALUE_ROLES, assign
from covgpu.reading.schema.vendors import GENERIC, FileLayout, layout_of
from covgpu.reading.vocabulary import BAR_ENDS, BAR_STARTS, plain
from covgpu.support.safe_tables import as_text

_TRADED = {"price", "log_price", "open", "size", "condition", "correction"}
_QUOTED = {"bid", "ask", "bid_open", "ask_open", "bid_size", "ask_size"}
_MOST_UNNAMED = 1000
_FIXED_POINT = 1e5
"""Whole prices above this are in Databento's units of 1e-9."""


@dataclass(frozen=True)
class Understanding:
    names: tuple[str, ...]
    layout: FileLayout
    roles: Roles
    """Only those that the options need."""
    assets: dict[str, Roles]
    """In a wide table, each asset's own roles."""
    kinds: frozenset[str]
    """The codes, in the column of types, of the rows to keep."""
    divisor: int
    bar_stamp: str | None
    """For bars: ``"start"``, ``"end"`` or ``"auto"``."""
    guessed: bool
    text: str

    def value_roles(self) -> list[str]:
        each = list(self.assets.values()) or [self.roles]
        return [role for role in VALUE_ROLES if any(role in roles for roles in each)]

    def value_columns(self, without: Collection[str] = ()) -> list[int]:
        each, wanted = list(self.assets.values()) or [self.roles], set(VALUE_ROLES) - set(without)
        return sorted({at for roles in each for role, at in roles.items() if role in wanted})


def understand(table: InputTable, options: Options) -> Understanding:
    if not table.head().frame.height:
        raise no_rows(table.where, "has no rows")
    if not table.headed and len(table.names) > _MOST_UNNAMED:
        raise InputError(
            f"{table.where} has {len(table.names):,} columns and no header. Give it a row for each "
            "time, and a header that names the assets."
        )
    sample, layout = Sample(table), layout_of(table)
    columns = assign(sample, layout, options)
    if options.venue is not None and "venue" not in columns.roles:
        raise InputError(
            f"venue is set, and {table.where} has no such column; name it with "
            "columns={'venue': ...}."
        )
    first = next(iter(columns.assets.values()), columns.roles)
    kinds = frozenset(layout.trade_types)
    if "type" in first and not kinds:
        kinds = events.trade_codes(sample, first["type"])
    has_quotes = first.keys() >= {"bid", "ask"}
    quoted = has_quotes and bool(options.quotes or not _has_trades(sample, first, kinds))
    if not quoted and "type" in first and not _has_trades(sample, first, kinds):
        raise events.no_trades(table.where, sorted(sample.words(first["type"])))

    is_bar = ("bid_open" if quoted else "open") in first
    unused = _unused(sample, first, options, quoted, is_bar)
    unused |= {"type"} if quoted and not layout.quote_types else set()
    roles, *assets = (
        {role: at for role, at in own.items() if role not in unused}
        for own in (columns.roles, *columns.assets.values())
    )
    prices = [own[role] for own in assets or [roles] for role in own.keys() & {"price"}]
    if options.values == "prices" and prices and _are_returns(sample, prices):
        raise guesses.returns_as_prices(table.where)

    divisor = layout.price_divisor
    if layout.fixed_point:
        values = sample.series(first["bid" if quoted else "price"])
        are_whole = values.size and (values == np.round(values)).all()
        divisor = divisor if are_whole and np.median(values) > _FIXED_POINT else 1
    is_stamped = is_bar or options.bar_stamp != "auto"
    stamp = _bar_stamp(table, roles, layout, options) if is_stamped else None
    kind = "quotes" if quoted else options.values.replace("_", " ")
    kind = ("bid and ask bars" if quoted else "bars") if stamp else kind
    kinds = frozenset(layout.quote_types) if quoted else kinds
    by_asset = dict(zip(columns.assets, assets, strict=True))
    text = _described(table, layout, kind, roles, by_asset)
    names, guessed = tuple(table.names), columns.guessed
    return Understanding(names, layout, roles, by_asset, kinds, divisor, stamp, guessed, text)


def _has_trades(sample: Sample, roles: Roles, kinds: frozenset[str]) -> bool:
    """In the first rows; or else anywhere, as trades may be rare among quotes."""
    at, table = roles.get("type", roles.get("price", roles.get("log_price"))), sample.table
    if at is None or not roles.keys() & {"price", "log_price"}:
        return False

    def holds_one(column: pl.Series) -> bool:
        values = column.drop_nulls()
        found = kinds & set(map(plain, as_text(values).unique())) if "type" in roles else values
        return len(found) > 0

    rest = (decode().frame[str(at)] for decode in table.chunks(Request([at])))
    return holds_one(sample.head[str(at)]) or any(map(holds_one, rest))


def _are_returns(sample: Sample, prices: list[int]) -> bool:
    """The head alone shows whether there are negative numbers to look into."""
    head = sample.head[str(prices[0])]
    signs = head < 0 if head.dtype.is_numeric() else sample.text(prices[0]).str.contains("^[-−]")
    return signs.any() and all(map(sample.is_returns, prices))


def _unused(sample: Sample, roles: Roles, options: Options, quoted: bool, is_bar: bool) -> set[str]:
    unused = set(_TRADED if quoted else _QUOTED) | ({"log_price"} if "price" in roles else set())
    actions = roles.keys() & {"dividend", "split", "adjusted_close"}
    unused |= {x for x in actions if options.is_additive or not sample.is_numeric(roles[x])}
    is_the_price = roles.get("price") == roles.get("adjusted_close")
    if quoted or "dividend" in actions - unused or is_the_price:
        unused.add("adjusted_close")
    if "contract" in roles and sample.has_fractions(roles["contract"]):  # the time left to expiry
        unused.add("contract")
    if not options.standard:
        unused |= {"condition", "correction", "suspicious"}
    # A bar's volume shows whether it traded, unless the vendor leaves them all at zero.
    has_volume = is_bar and "size" in roles
    if not (sample.series(roles["size"]).any() if has_volume else options.ties == "vwap"):
        unused |= {"size", "bid_size", "ask_size"}
    return unused | ({"venue"} if options.venue is None else set())


def _bar_stamp(table: InputTable, roles: Roles, layout: FileLayout, options: Options) -> str:
    if options.bar_stamp != "auto":
        return options.bar_stamp
    name = plain(table.names[roles["time"]])
    named = "start" if name in BAR_STARTS else "end" if name in BAR_ENDS else "auto"
    return layout.bar_stamp or named


def _described(
    table: InputTable, layout: FileLayout, kind: str, roles: Roles, assets: dict[str, Roles]
) -> str:
    def source(at: int) -> str:
        return repr(table.names[at]) if table.headed and table.names[at] else f"column {at}"

    parts = [f"{role.replace('_', ' ')} from {source(at)}" for role, at in roles.items()]
    if assets:
        parts.append(f"a column of prices for each of {listing(assets, 4)}")
        used = {*roles.values(), *(at for own in assets.values() for at in own.values())}
        plain_columns = all(len(own) == 1 for own in assets.values())
        rest = [source(at) for at in range(len(table.names)) if at not in used]
        if plain_columns and rest:
            parts.append(f"not {listing(rest, 4)}")
    return f"{kind if layout is GENERIC else f'{kind} ({layout.name})'}, with {', '.join(parts)}"
