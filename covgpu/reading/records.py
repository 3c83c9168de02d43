"""One table's rows as compact arrays, each with the rule that drops it, if any."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from covgpu.errors import InputError, warn
from covgpu.reading.cleaning.reasons import Rule, mark
from covgpu.reading.formats.delimited import Chunk
from covgpu.reading.formats.numbers import decimal_mark, parse_numbers
from covgpu.reading.formats.tables import Table
from covgpu.reading.meaning.file_names import Name
from covgpu.reading.meaning.roles import assign
from covgpu.reading.meaning.vendors import layout_of
from covgpu.reading.options import Options
from covgpu.reading.time.from_column import TimeReader, time_reader
from covgpu.reading.time.from_text import MISSING, NO_OFFSET
from covgpu.reading.time.zones import DAY, Zone, day_number, parse_zone
from covgpu.support import arguments
from covgpu.support.safe_tables import as_text
from covgpu_backends import Floats, Mask

Arrays = dict[str, NDArray[Any]]
_FEW = 5


@dataclass(eq=False)
class Records:
    """``arrays`` holds code, time, price and flag, and may hold size, ask and offset.

    For quotes, price is the bid. Times are the file's digits, or UTC if ``instants``.
    """

    where: str
    symbols: list[str]
    arrays: Arrays
    zone: Zone | None
    instants: bool
    dated: bool
    wide: bool
    unreadable: int = 0
    first_unreadable: str | None = None

    @property
    def quotes(self) -> bool:
        return "ask" in self.arrays


def concatenate(parts: list[Arrays]) -> Arrays:
    """End to end, emptying the parts as it goes; a column that a part lacks is filled in."""
    sizes = [part["time"].size for part in parts]
    blanks = {"size": np.float64(np.nan), "ask": np.float64(np.nan), "offset": np.int32(NO_OFFSET)}
    joined = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        pieces = [
            part.pop(name) if name in part else np.full(size, blanks[name])
            for part, size in zip(parts, sizes, strict=True)
        ]
        joined[name] = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    return joined


class Converter:
    """Settles a table's conventions from its first rows, then applies them to every chunk."""

    def __init__(self, table: Table, name: Name, options: Options) -> None:
        self.table, self.options, self.layout = table, options, layout_of(table)
        self.head = table.head()
        if not self.head.frame.height:
            raise InputError(f"{table.where} has no rows; fetch it again, or leave it out.")
        columns = assign(table, self.head.frame, options)
        self.roles, self.assets = self._narrowed(columns.roles), columns.assets
        self.time = self._time_reader("time", options.time_unit or self.layout.time_unit)
        self.date = (
            self._time_reader("date", None)
            if "date" in self.roles and not self.time.dated
            else None
        )
        if self.date and not self.date.dated:
            raise InputError(
                f"In {table.where}, {table.names[self.roles['date']]!r} holds no dates; set "
                "columns={'date': ...}."
            )
        if not self.date:
            self.roles.pop("date", None)
        self.day = options.date or name.date
        own = name.symbol.upper() if self.layout.upper_case else name.symbol
        names = [table.names[at].strip() or str(at) for at in self.assets] or [
            f"{name.origin}/{own}" if name.origin else own
        ]
        self.codes = (
            {} if "symbol" in self.roles else {symbol: code for code, symbol in enumerate(names)}
        )
        self.decimal = options.decimal or decimal_mark(
            self._price_samples(), table.delimiter, table.where
        )

    def _narrowed(self, roles: dict[str, int]) -> dict[str, int]:
        """Only the roles that these options need. Trades are preferred to quotes unless asked."""
        traded = [role for role in ("price", "log_price") if role in roles]
        quoted = roles.keys() >= {"bid", "ask"}
        if quoted and traded and not self.options.quotes:
            quoted = not any(
                column.is_not_null().any() for column in self._column(roles[traded[0]])
            )
        unused = (
            {"price", "log_price", "size", "condition", "correction"}
            if quoted
            else {"bid", "ask", "bid_size", "ask_size", *traded[1:]}
        )
        if not self.options.standard:
            unused |= {"condition", "correction", "suspicious"}
        if self.options.ties != "vwap":
            unused |= {"size", "bid_size", "ask_size"}
        if self.options.venue is None:
            unused.add("venue")
        elif "venue" not in roles:
            raise InputError(
                f"venue is set, and {self.table.where} has no such column; name it with "
                "columns={'venue': ...}."
            )
        return {role: at for role, at in roles.items() if role not in unused}

    def _column(self, at: int) -> Iterator[pl.Series]:
        yield self.head.frame[str(at)]
        yield from (chunk.frame[str(at)] for chunk in self.table.chunks([at]))

    def _time_reader(self, role: str, unit: str | None) -> TimeReader:
        at = self.roles[role]
        name = self.table.names[at] or f"column {at}"
        return time_reader(
            self.head.frame[str(at)],
            lambda: self._column(at),
            name,
            unit,
            self.options.dayfirst,
            self.table.where,
        )

    def _price_samples(self) -> Iterable[pl.Series]:
        wanted = self.assets or [
            at for role, at in self.roles.items() if role in ("price", "log_price", "bid", "ask")
        ]
        text = [at for at in wanted if self.head.frame[str(at)].dtype == pl.String]
        for chunk in itertools.chain([self.head], self.table.chunks(text)) if text else ():
            yield pl.concat([chunk.frame[str(at)] for at in text])

    def records(self, chunks: Iterable[Chunk] | None = None) -> Records:
        """From the given chunks, or from the whole table."""
        parts, unreadable, first = [], 0, None
        for chunk in chunks or self.table.chunks(sorted({*self.roles.values(), *self.assets})):
            arrays, bad = self._convert(chunk.frame)
            parts.append(arrays)
            unreadable += chunk.broken + int(bad.sum())
            if (
                first is None
                and bad.any()
                and not (chunk.broken and chunk.rows_before_broken <= bad.argmax())
            ):
                first = chunk.describe(int(bad.argmax()))
            first = first or chunk.first_broken or None
        arrays, where = concatenate(parts), self.table.where
        if chunks is None:
            _judge(where, unreadable, arrays["time"].size, first)
        steps = np.sign(np.diff(arrays["time"]))
        back, forward = int((steps < 0).sum()), int((steps > 0).sum())
        if back > max(9 * forward, 1):  # newest first, ties too
            arrays = {name: values[::-1] for name, values in arrays.items()}
        zone = self.time.zone or (
            parse_zone("clock", self.layout.clock) if self.layout.clock else None
        )
        dated = bool(self.time.dated or self.date or self.day)
        first = first and f"{where}, {first}"
        return Records(
            where,
            list(self.codes),
            arrays,
            zone,
            bool(self.time.zone),
            dated,
            bool(self.assets),
            unreadable,
            first,
        )

    def _convert(self, frame: pl.DataFrame) -> tuple[Arrays, Mask]:
        """The readable rows, and which of the frame's rows are unreadable."""
        column = {role: frame[str(at)] for role, at in self.roles.items()}
        times, offsets = self.time.read(column["time"])
        bad = times == MISSING
        if self.date:
            days = self.date.read(column["date"])[0]
            bad |= days == MISSING
            times = times + days // DAY * DAY
        elif self.day and not self.time.dated:
            times = times + day_number(self.day) * DAY
        arrays: Arrays = {"time": times} if offsets is None else {"time": times, "offset": offsets}
        blank = _blank_rows(frame, bad)
        if self.assets:
            parsed = [parse_numbers(frame[str(at)], self.decimal) for at in self.assets]
            prices = np.stack([values for values, _ in parsed], axis=1)
            rows, codes = np.nonzero(~np.isnan(prices) & ~bad[:, None])
            arrays = {name: values[rows] for name, values in arrays.items()}
            arrays |= {
                "code": codes.astype(np.int32),
                "price": prices[rows, codes],
                "flag": np.zeros(rows.size, np.uint8),
            }
            mark(arrays["flag"], ~_is_price(arrays["price"]), Rule.BAD_PRICE)
            return arrays, np.logical_or.reduce([bad, *(wrong for _, wrong in parsed)]) & ~blank
        bad |= self._prices(column, arrays)
        arrays["flag"] = self._flags(column, arrays)
        arrays["code"] = (
            self._symbols(column, bad) if "symbol" in column else np.zeros(frame.height, np.int32)
        )
        bad |= arrays["code"] < 0
        return {
            name: values[~bad] for name, values in arrays.items()
        } if bad.any() else arrays, bad & ~blank

    def _prices(self, column: dict[str, pl.Series], arrays: Arrays) -> Mask:
        bad = np.zeros(len(column["time"]), bool)
        for role, name in (
            ("price", "price"),
            ("log_price", "price"),
            ("bid", "price"),
            ("ask", "ask"),
        ):
            if role in column:
                values, wrong = parse_numbers(column[role], self.decimal)
                bad |= wrong
                values = (
                    np.exp(np.where(np.abs(values) < 700, values, np.nan))
                    if role == "log_price"
                    else values
                )
                arrays[name] = (
                    values if self.layout.price_divisor == 1 else values / self.layout.price_divisor
                )
        sizes = [
            parse_numbers(column[role], self.decimal)[0]
            for role in ("size", "bid_size", "ask_size")
            if role in column
        ]
        if sizes:
            arrays["size"] = np.abs(sizes[0] if len(sizes) == 1 else sizes[0] + sizes[-1])
        return bad

    def _flags(self, column: dict[str, pl.Series], arrays: Arrays) -> NDArray[np.uint8]:
        flags, valid = np.zeros(len(column["time"]), np.uint8), _is_price(arrays["price"])
        if "ask" in arrays:
            offered = _is_price(arrays["ask"])
            arrays["price"], arrays["ask"] = (
                np.where(valid, arrays["price"], np.nan),
                np.where(offered, arrays["ask"], np.nan),
            )
            valid = valid | offered if self.layout.one_sided else valid & offered
        mark(flags, ~valid, Rule.BAD_PRICE)
        types = self.layout.quote_types if "ask" in arrays else self.layout.trade_types
        tests: dict[str, tuple[Rule, Callable[[str], bool]]] = {
            "type": (Rule.OTHER_KIND, lambda text: text.lower() not in types),
            "venue": (
                Rule.OTHER_VENUE,
                lambda text: text.lower() != (self.options.venue or "").lower(),
            ),
            "correction": (Rule.CORRECTED, _is_set),
            "condition": (Rule.ABNORMAL_CONDITION, self._is_abnormal),
            "suspicious": (Rule.SUSPICIOUS, _is_set),
        }
        for role, (rule, test) in tests.items():
            if role in column:
                values, index = _distinct(column[role])
                mark(flags, np.array([test(value) for value in values], bool)[index], rule)
        return flags

    def _is_abnormal(self, condition: str) -> bool:
        if not self.layout.abnormal_bits:
            return not re.fullmatch("[ @EFIO6]*|NA|NAN|NULL", condition.upper())
        return not re.fullmatch("[0-9a-fA-F]*", condition) or bool(
            int(condition or "0", 16) & self.layout.abnormal_bits
        )

    def _symbols(self, column: dict[str, pl.Series], bad: Mask) -> NDArray[np.int32]:
        """Each row's code, or -1. An unreadable row adds no symbol."""
        text = as_text(column["symbol"])
        if "suffix" in column:
            suffix = as_text(column["suffix"]).str.strip_chars().fill_null("")
            text = (text.str.strip_chars() + "." + suffix).str.strip_suffix(".")
        values, index = _distinct(text)
        seen = np.bincount(index[~bad], minlength=len(values)) > 0
        codes = [
            self.codes.setdefault(value, len(self.codes)) if value and used else -1
            for value, used in zip(values, seen, strict=True)
        ]
        arguments.count(
            f"The number of symbols in {self.table.where}", len(self.codes), 0, arguments.MAX_ASSETS
        )
        return np.array(codes, np.int32).take(index)


def _distinct(column: pl.Series) -> tuple[list[str], NDArray[Any]]:
    """The stripped texts that occur, and each row's place among them."""
    text = as_text(column).fill_null("")
    values = text.unique()
    return [value.strip() for value in values], text.cast(pl.Enum(values)).to_physical().to_numpy()


def _is_set(text: str) -> bool:
    return text.lower().strip("0.") not in ("", "false", "f", "n", "no", "na", "nan")


def _is_price(values: Floats) -> Mask:
    return (values > 0) & (values < np.inf)


def _blank_rows(frame: pl.DataFrame, suspects: Mask) -> Mask:
    blank = np.zeros(frame.height, bool)
    if suspects.any() and all(dtype == pl.String for dtype in frame.dtypes):
        empty = pl.all_horizontal(pl.all().str.strip_chars().fill_null("") == "")
        blank[suspects] = frame.filter(suspects).select(empty).to_series()
    return blank


def _judge(where: str, unreadable: int, readable: int, first: str | None) -> None:
    if not unreadable:
        if not readable:
            raise InputError(
                f"{where} has no rows with a time and a price; fetch it again, or leave it out."
            )
        return
    message = (
        f"{where} has {unreadable:,} unreadable row(s), of {unreadable + readable:,}. The first "
        f"is {first}"
    )
    if unreadable > max(_FEW, readable // 1000) or unreadable > readable // 2:
        raise InputError(
            f"{message}\nMend those rows, or settle the format with columns, decimal, dayfirst or "
            "time_unit."
        )
    warn(message)
