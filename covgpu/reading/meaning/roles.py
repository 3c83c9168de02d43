"""Deciding what each column of a table is."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from covgpu.errors import InputError, listing
from covgpu.reading.formats.numbers import parse_numbers
from covgpu.reading.formats.tables import Table
from covgpu.reading.meaning.vendors import layout_of
from covgpu.reading.options import Options
from covgpu.reading.time import from_text
from covgpu.reading.vocabulary import SYNONYMS, TICKER_LIKE, plain
from covgpu.support.safe_tables import as_text

_INDEX = re.compile(r"|unnamed:? ?\d+|index|#|__index_level_\d+__|\.\.\.1|level_0", re.IGNORECASE)
_PRICES = ("price", "log_price", "bid", "ask")


@dataclass(frozen=True)
class Columns:
    roles: dict[str, int]
    assets: tuple[int, ...] = ()
    """In a wide table, the columns of prices."""


def assign(table: Table, head: pl.DataFrame, options: Options) -> Columns:
    chosen = {
        role: name for role, name in options.columns.items() if not isinstance(name, list | tuple)
    }
    given = {
        role: _position(table, role, name) for role, name in chosen.items() if name is not None
    }
    listed = options.columns.get("price") if "price" not in chosen else None
    assets = tuple(_position(table, "price", name) for name in listed or ())
    if unlisted := options.columns.keys() - chosen.keys() - {"price"}:
        raise InputError(
            f"columns[{unlisted.pop()!r}] must be one name; only 'price' takes a list."
        )

    roles = _named(table, head, {*given.values(), *assets})
    if assets or given.keys() & set(_PRICES):
        sides = ("bid", "ask") if given.keys() & {"bid", "ask"} else ()
        roles = {role: at for role, at in roles.items() if role not in _PRICES or role in sides}
    roles = {role: at for role, at in roles.items() if role not in chosen} | given
    _find_time(table, head, roles)
    if assets:
        return _wide(table, roles, assets)
    if not table.headed and not layout_of(table).fields:
        _find_by_content(head, roles)
    others = [
        at
        for at, name in enumerate(table.names)
        if at not in roles.values() and not _INDEX.fullmatch(name.strip())
    ]
    if roles.keys() & {"price", "log_price"} or roles.keys() >= {"bid", "ask"}:
        _refuse_hidden_assets(table, head, roles, others, chosen)
        return Columns(roles)
    strangers = [at for role, at in roles.items() if role not in ("time", "date")]
    if (
        table.headed
        and others
        and not roles.keys() & {"symbol", "size", "bid_size"}
        and all(_is_numeric(head[str(at)]) for at in others + strangers)
    ):
        return _wide(table, roles, tuple(sorted(others + strangers)))
    raise _unknown(table, head, "price")


def _position(table: Table, role: str, name: Any) -> int:
    """By exact name, then regardless of case and spaces, then as a position from zero."""
    for same in (str.__eq__, lambda a, b: a.strip().lower() == b.strip().lower()):
        if found := [
            at for at, header in enumerate(table.names) if table.headed and same(header, str(name))
        ]:
            return found[0]
    if (
        not isinstance(name, bool)
        and re.fullmatch("[0-9]{1,6}", str(name))
        and int(name) < len(table.names)
    ):
        return int(name)
    have = (
        listing(map(repr, table.names), 20)
        if table.headed
        else f"no header, so use positions 0 to {len(table.names) - 1}"
    )
    raise InputError(f"{table.where} has no column {name!r} for the {role}. It has {have}.")


def _named(table: Table, head: pl.DataFrame, taken: set[int]) -> dict[str, int]:
    if not table.headed:
        fields = layout_of(table).fields[: len(table.names)]
        return {role: at for at, role in enumerate(fields) if role != "-" and at not in taken}
    names, roles = (
        [plain(name) if at not in taken else "" for at, name in enumerate(table.names)],
        {},
    )
    for role, synonyms in (
        SYNONYMS | {role: (name,) for role, name in layout_of(table).roles.items()}
    ).items():
        for name in synonyms:
            found = [at for at, header in enumerate(names) if header == name]
            if name in TICKER_LIKE and role != "price":
                found = [
                    at
                    for at in found
                    if not _has_fractions(head[str(at)]) or (role == "time" and at == 0)
                ]
            if len(found) > 1 and role in ("time", "symbol", *_PRICES):
                raise InputError(
                    f"{table.where} has several columns for the {role} "
                    f"({listing(table.names[at] for at in found)}). Choose one, by name or "
                    f"position, with columns={{{role!r}: ...}}."
                )
            if found:
                roles[role] = found[0]
                break
    return roles


def _find_time(table: Table, head: pl.DataFrame, roles: dict[str, int]) -> None:
    """By content, where the names do not say."""
    if "time" in roles:
        return
    free = [at for at in range(len(table.names)) if at not in roles.values()]
    found = [at for at in free if _is_time(head[str(at)], epochs=not table.headed or at == 0)]
    if len(found) == 2 and "date" not in roles and not table.headed:
        roles["date"], roles["time"] = found
    elif len(found) == 1:
        roles["time"] = found[0]
    elif "date" in roles:
        roles["time"] = roles.pop("date")
    else:
        raise _unknown(table, head, "time")


def _find_by_content(head: pl.DataFrame, roles: dict[str, int]) -> None:
    """With no header, a lone column of text is the symbol and a lone one of numbers the price."""
    free = [
        at
        for at in range(head.width)
        if at not in roles.values() and head[str(at)].null_count() < head.height
    ]
    numeric = [at for at in free if _is_numeric(head[str(at)])]
    if not roles.keys() & set(_PRICES):
        if len(numeric) == 2 and [_has_fractions(head[str(at)]) for at in numeric] == [True, False]:
            roles["price"], roles["size"] = numeric
        elif len(numeric) == 1:
            roles["price"] = numeric[0]
        if len(words := [at for at in free if at not in numeric]) == 1 and "symbol" not in roles:
            roles["symbol"] = words[0]
        elif words and "symbol" not in roles:
            roles.pop("price", None)


def _refuse_hidden_assets(
    table: Table,
    head: pl.DataFrame,
    roles: dict[str, int],
    others: list[int],
    given: dict[str, Any],
) -> None:
    """A column that we would ignore must not be what tells one asset from another."""
    if "symbol" in roles or not table.headed or "symbol" in given:
        return
    if (
        "price" in roles
        and "price" not in given
        and plain(table.names[roles["price"]]) in TICKER_LIKE
    ):
        bars = {"open", "high", "low", "vwap", "adjclose"}
        if rivals := [
            at
            for at in others
            if _has_fractions(head[str(at)]) and plain(table.names[at]) not in bars
        ]:
            raise InputError(
                f"In {table.where}, {table.names[roles['price']]!r} could be the price or one "
                f"asset beside {table.names[rivals[0]]!r}. Set columns={{'price': name}}, or a "
                "list of names for a wide table."
            )
    price = parse_numbers(
        head[str(roles.get("price", roles.get("bid", roles.get("log_price"))))], "."
    )[0]
    for at in others:
        column = head[str(at)]
        if (
            column.dtype.is_nested()
            or column.dtype in (pl.Binary, pl.Object)
            or not 1 < column.n_unique() <= head.height / 4
        ):
            continue
        groups = (
            pl.DataFrame({"key": column, "price": price})
            .drop_nans("price")
            .group_by("key")
            .agg(level=pl.col("price").median(), spread=pl.col("price").std())
        )
        level, spread = groups["level"].to_numpy(), groups["spread"].fill_null(0).to_numpy()
        if (
            level.size > 1
            and np.ptp(level) > max(20 * spread.max(), 0.02 * level.min())
            and not _is_numeric(column)
        ):
            raise InputError(
                f"In {table.where}, {table.names[at]!r} seems to name the asset. Set "
                f"columns={{'symbol': {table.names[at]!r}}}, or {{'symbol': None}} if there is "
                "only one."
            )


def _wide(table: Table, roles: dict[str, int], assets: tuple[int, ...]) -> Columns:
    if repeated := [
        name
        for name, uses in Counter(table.names[at].strip() for at in assets).items()
        if uses > 1 and table.headed
    ]:
        raise InputError(
            f"{table.where} has several columns named {listing(repeated)}; give each asset one."
        )
    return Columns({role: at for role, at in roles.items() if role in ("time", "date")}, assets)


def _filled(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        return pl.Series(["?"])
    text = as_text(column.drop_nulls().head(200)).str.strip_chars()
    return text.filter(text != "")


def _is_numeric(column: pl.Series) -> bool:
    text = _filled(column)
    return min(int(parse_numbers(text, mark)[1].sum()) for mark in ".,") <= len(text) // 4


def _has_fractions(column: pl.Series) -> bool:
    return _is_numeric(column) and bool(_filled(column).str.contains(r"^\d{1,7}[.,]\d*[1-9]").any())


def _is_time(column: pl.Series, epochs: bool) -> bool:
    text = _filled(column)
    epoch = text.str.contains(r"^1\d{9}(?:\d{3}){0,3}(?:\.\d+)?$").sum() if epochs else 0
    return column.dtype.is_temporal() or 2 * max(
        sum(map(from_text.looks_like_time, text)), epoch
    ) > len(text)


def _unknown(table: Table, head: pl.DataFrame, role: str) -> InputError:
    wide = " For a wide table, list every column of prices." * (role == "price")
    if table.headed:
        return InputError(
            f"{table.where} has no column that is clearly the {role}, among "
            f"{listing(map(repr, table.names), 20)}. Name it with columns={{{role!r}: ...}}.{wide}"
        )
    return InputError(
        f"{table.where} has no header, and its {role} is not clear from "
        f"{listing(head.row(0) if head.height else (), 12)}. Give positions from zero, like "
        "columns={'time': 0, 'price': 1}."
    )
