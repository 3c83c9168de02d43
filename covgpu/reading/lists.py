"""Lists that people keep by hand or in a spreadsheet: splits, dividends, and our own results."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.reading.formats.numbers import decimal_mark, parse_numbers
from covgpu.reading.formats.small import cells_in
from covgpu.reading.time.from_column import time_reader
from covgpu.reading.time.from_text import MISSING
from covgpu.reading.time.sessions import parse_date
from covgpu.reading.time.zones import DAY, day_number
from covgpu.reading.vocabulary import SYNONYMS, plain, symbol_of
from covgpu.support import arguments

_AMOUNTS = {
    "splits": ("ratio", *SYNONYMS["split"], "factor"),
    "dividends": ("amount", *SYNONYMS["dividend"], "cash"),
}
_KEYS = (*SYNONYMS["symbol"], "holding"), ("exdate", *SYNONYMS["date"])


@dataclass(frozen=True)
class Dated:
    """Splits or dividends."""

    amounts: Mapping[tuple[str, int], float]
    """By symbol and day."""
    named: frozenset[str]
    """The symbols that the user typed, so that one which is not in the data is a mistake."""

    @staticmethod
    def parse(name: str, given: Any) -> "Dated":
        if typed := isinstance(given, Mapping | None):
            if not all(isinstance(each, Mapping) for each in (given or {}).values()):
                raise InputError(
                    f"{name} must be like {{'AAA': {{'2024-03-06': 4}}}}, or a table or CSV file "
                    f"with the columns symbol, date and {_AMOUNTS[name][0]}."
                )
            rows = [
                (symbol_of(str(symbol)), day_number(parse_date(name, date)), amount)
                for symbol, each in (given or {}).items()
                for date, amount in each.items()
            ]
        else:
            rows = _dated_rows(name, given)
        table: dict[tuple[str, int], float] = {}
        for symbol, day, amount in dict.fromkeys(rows):  # a row that is repeated counts once
            amount = arguments.positive(f"In {name}, the {_AMOUNTS[name][0]} of {symbol}", amount)
            table[symbol, day] = amount + table.get((symbol, day), 0) * (name == "dividends")
        return Dated(table, frozenset(symbol for symbol, _ in table if typed))


def resaved_table(path: Path, keys: Sequence[str], numbers: Sequence[str]) -> pl.DataFrame:
    """One of our own CSV files, once a spreadsheet has saved it. The first key is a label."""
    rows, delimiter = cells_in(path)
    at = next(at for at, row in enumerate([*rows, keys]) if set(keys) <= set(map(plain, row)))
    names = [name.strip().lower().replace(" ", "_") for name in rows[at]]
    body = [row for row in rows[at + 1 :] if row != rows[at]]
    places = enumerate(names)
    cells = [[cell or None for cell in row] + [None] * len(names) for row in body]
    table = {x: pl.Series([row[at] for row in cells], dtype=pl.String) for at, x in places}
    decimal = decimal_mark([table[numbers[0]]], delimiter, str(path))
    for name in table.keys() & {*numbers, "version"}:
        values, unreadable = parse_numbers(table[name], decimal)
        if unreadable.any():
            raise ValueError(f"{table[name][int(unreadable.argmax())]!r} is not a number")
        table[name] = pl.Series(values)
    if not (labels := table[keys[0]]).str.contains(r"^\d{1,7}$").all() or are_serial(labels):
        days = pl.Series(days_of(labels.to_list(), str(path)), dtype=pl.Int32)
        table[keys[0]] = days.cast(pl.Date).cast(pl.String)
    return pl.DataFrame(table)


def are_serial(dates: pl.Series) -> bool:
    """A spreadsheet's numbers for days, from 1982 to 2064."""
    return bool(dates.str.contains(r"^[345]\d{4}$").all())


def _dated_rows(name: str, given: Any) -> list[tuple[str, int, float]]:
    """Each symbol, day and amount of a file or a table. A split may be written 3:2, or 3 for 2."""
    wanted = [*_KEYS, _AMOUNTS[name]]
    where, delimiter, rows = f"the table of {name}", ",", list[list[str]]()
    if isinstance(given, str | os.PathLike):
        where, (rows, delimiter) = str(given), cells_in(Path(given))
    elif names := list(getattr(given, "column_names", None) or getattr(given, "columns", ())):
        columns = (map(str, given[column]) for column in names)
        rows = [list(map(str, names)), *map(list, zip(*columns, strict=True))]
    places: Sequence[Any] = range(len(wanted))
    for at, row in enumerate(rows[:20]):
        header = list(map(plain, row))
        found = [next((header.index(n) for n in own if n in header), None) for own in wanted]
        if None not in found:
            places, rows = found, rows[at + 1 :]
            break
    else:
        rows = rows[1:] if rows and not re.search(r"\d", rows[0][-1]) else rows
        if not rows or any(len(row) != len(wanted) for row in rows):
            raise InputError(
                f"{where} needs the columns symbol, date and {wanted[-1][0]}; name them in its "
                "first line."
            )
    rows = [row for row in rows if row[0] or re.search(r"\d", "".join(row))]  # not units
    symbols, dates, cells = ([row[at] if at < len(row) else "" for row in rows] for at in places)
    text = pl.Series(cells, dtype=pl.String).str.normalize("NFKC").str.strip_chars(" '")
    halves = text.str.replace(r"\s*(?:/|[- ]for[- ])\s*", ":").str.splitn(":", 2).struct.unnest()
    decimal = decimal_mark([text], delimiter, where)
    above, below = (parse_numbers(half.fill_null("1"), decimal)[0] for half in halves)
    amounts = (above / np.where(below > 0, below, np.nan)).tolist()
    symbols = [symbol_of(symbol.removeprefix("'")) for symbol in symbols]
    for row, symbol, amount in zip(rows, symbols, amounts, strict=True):
        if not symbol or not np.isfinite(amount):
            raise InputError(
                f"In {where}, the line {delimiter.join(row)!r} lacks a symbol or a "
                f"{wanted[-1][0]}; mend it."
            )
    return list(zip(symbols, days_of(dates, where), amounts, strict=True))


def days_of(dates: list[str], where: str) -> list[int]:
    if not dates:
        return []
    column = pl.Series(dates)
    unit = "excel" if are_serial(column) else None
    reader = time_reader(column, lambda: [column], "date", unit, None, where)
    times = reader.read(column)[0]
    if (bad := (times == MISSING) | (not reader.dated)).any():
        raise InputError(f"In {where}, {dates[bad.argmax()]!r} is no date; write as 2024-03-04.")
    return list((times // DAY).tolist())
