"""From a chunk's columns to arrays, with each row marked by the rule that drops it, if any."""

from __future__ import annotations

import itertools
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from covgpu.errors import InputError
from covgpu.reading.cleaning.reasons import Rule, mark
from covgpu.reading.cleaning.series import Arrays
from covgpu.reading.formats.chunks import Request, Table
from covgpu.reading.formats.numbers import decimal_mark, parse_numbers
from covgpu.reading.meaning.file_names import Name
from covgpu.reading.meaning.understanding import Understanding
from covgpu.reading.options import Options, symbol_of
from covgpu.reading.time.from_column import TimeReader, time_reader
from covgpu.reading.time.from_text import MISSING
from covgpu.reading.time.zones import DAY, SECOND, day_number
from covgpu.reading.vocabulary import plain
from covgpu.support import arguments
from covgpu.support.safe_tables import as_text
from covgpu_backends import Floats, Mask

_SENTINEL = 9e18
"""Databento writes 2⁶³ - 1 for no price, and others the largest double."""
_LARGEST_LOG = 700
_SIZES = ("size", "bid_size", "ask_size")


class Codes:
    """A verdict on each distinct text of a column, reached once however many rows repeat it."""

    def __init__(self, judge: Callable[[str], int]) -> None:
        self.kind, self.judge = pl.Categorical(pl.Categories.random()), judge
        self._known, self._lock = np.empty(0, np.int32), threading.Lock()
        self._alive = pl.Series([""], dtype=self.kind)  # Polars forgets categories that none hold

    def of(self, column: pl.Series) -> NDArray[np.int32]:
        if column.dtype != self.kind:
            column = as_text(column).cast(self.kind)
        index = column.to_physical().fill_null(0).to_numpy()
        with self._lock:
            if index.size and (most := int(index.max()) + 1) > self._known.size:
                texts = self.kind.categories.to_series()[self._known.size : most]
                verdicts = [self.judge((text or "").strip()) for text in texts]
                self._known = np.append(self._known, np.array(verdicts, np.int32))
        return self._known.take(index)


class RowReader:
    """Settles a table's conventions from its first rows, then applies them to every chunk."""

    def __init__(self, table: Table, name: Name, meaning: Understanding, options: Options) -> None:
        self.table, self.meaning, self.options, self.layout = (
            table,
            meaning,
            options,
            meaning.layout,
        )
        self.roles = dict(meaning.roles)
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
        names = list(meaning.assets) or [f"{name.origin}/{own}" if name.origin else own]
        self.symbols: dict[str, int] = {}
        self.columns = np.array(
            [] if "symbol" in self.roles else list(map(self._code, names)), np.int32
        )
        self.decimal = options.decimal or decimal_mark(
            self._price_samples(), table.delimiter, table.where
        )
        judges: dict[str, Callable[[str], int]] = {
            "symbol": self._code,
            "type": lambda text: plain(text) not in meaning.kinds,
            "venue": lambda text: text.lower() != (options.venue or "").lower(),
            "correction": _is_set,
            "condition": self._is_abnormal,
            "suspicious": _is_set,
        }
        self.codes = {role: Codes(judge) for role, judge in judges.items() if role in self.roles}

    def request(self) -> Request:
        numbers = self.meaning.value_columns()
        types: dict[int, Any] = dict.fromkeys(numbers if self.decimal == "." else (), pl.Float64)
        if self.time.is_whole and self.roles["time"] not in numbers:
            types[self.roles["time"]] = pl.Int64
        plain_codes = self.codes.keys() - ({"symbol"} if "suffix" in self.roles else set())
        types |= {self.roles[role]: self.codes[role].kind for role in plain_codes}
        return Request(sorted({*self.roles.values(), *numbers}), types)

    def _column(self, at: int) -> Iterator[pl.Series]:
        yield self.table.head().frame[str(at)]
        yield from (decode().frame[str(at)] for decode in self.table.chunks(Request([at])))

    def _time_reader(self, role: str, unit: str | None) -> TimeReader:
        at, table = self.roles[role], self.table
        column, name = table.head().frame[str(at)], table.names[at] or f"column {at}"
        return time_reader(
            column, lambda: self._column(at), name, unit, self.options.dayfirst, table.where
        )

    def _price_samples(self) -> Iterator[pl.Series]:
        head = self.table.head()
        text = [
            at
            for at in self.meaning.value_columns(_SIZES)
            if head.frame[str(at)].dtype == pl.String
        ]
        rest = (decode() for decode in self.table.chunks(Request(text)))
        for chunk in itertools.chain([head], rest) if text else ():
            yield pl.concat([chunk.frame[str(at)] for at in text])

    def _code(self, text: str) -> int:
        if not text:
            return -1
        code = self.symbols.setdefault(symbol_of(text), len(self.symbols))
        if self.options.symbols is None:
            arguments.count(
                f"The number of symbols in {self.table.where}",
                len(self.symbols),
                0,
                arguments.MAX_ASSETS,
            )
        return code

    def read(self, frame: pl.DataFrame) -> tuple[Arrays, Mask]:
        """The readable rows, and which of the frame's rows are unreadable."""
        column = {role: frame[str(at)] for role, at in self.roles.items()}
        arrays, untimed = self._times(column)
        values, bad = self._values(frame)
        if self.meaning.assets:
            filled = ~np.isnan(values["price"]) | ~np.isnan(values.get("ask", values["price"]))
            rows, assets = np.nonzero(filled.T & ~untimed[:, None])
            arrays = {name: array[rows] for name, array in arrays.items()}
            arrays |= {name: table[assets, rows] for name, table in values.items()}
            arrays["code"], bad = self.columns[assets], bad | untimed
            arrays["flag"] = self._flags({}, arrays)
        else:
            arrays |= {name: table[0] for name, table in values.items()}
            arrays["code"], arrays["flag"] = self._symbols(column), self._flags(column, arrays)
            bad = bad | untimed | (arrays["code"] < 0)
            if bad.any():
                arrays = {name: array[~bad] for name, array in arrays.items()}
        return arrays, bad & ~self._are_no_rows(frame, untimed) if untimed.any() else bad

    def _times(self, column: dict[str, pl.Series]) -> tuple[Arrays, Mask]:
        times, offsets = self.time.read(column["time"])
        bad = times == MISSING
        if self.date:
            days = self.date.read(column["date"])[0]
            bad |= days == MISSING
            times = times + days // DAY * DAY
        elif self.day and not self.time.dated:
            times = times + day_number(self.day) * DAY
        if "millisecond" in column:
            extra = np.nan_to_num(parse_numbers(column["millisecond"], ".")[0]).clip(0, 999)
            times = times + extra.astype(np.int64) * (SECOND // 1000)
        return {"time": times} if offsets is None else {"time": times, "offset": offsets}, bad

    def _values(self, frame: pl.DataFrame) -> tuple[dict[str, Floats], Mask]:
        """``(assets, rows)`` tables of price, and perhaps ask, open and size."""
        bad, tables = np.zeros(frame.height, bool), {}
        each = list(self.meaning.assets.values()) or [self.roles]
        for role in self.meaning.value_roles():
            parsed = [
                parse_numbers(frame[str(roles[role])], self.decimal)
                if role in roles
                else (np.full(frame.height, np.nan), bad)
                for roles in each
            ]
            table = (
                parsed[0][0][None]
                if len(parsed) == 1
                else np.stack([values for values, _ in parsed])
            )
            if role not in _SIZES:
                bad = np.logical_or.reduce([bad, *(wrong for _, wrong in parsed)])
                table = self._as_prices(
                    table, role == "log_price" or self.options.values == "log_prices"
                )
            tables[role] = table

        if "bid_open" in tables:  # bars of quotes go on as bars of mids
            mids = {"price": ("bid", "ask"), "open": ("bid_open", "ask_open")}
            usable = {
                role: np.where(self._is_valid(table), table, np.nan)
                for role, table in tables.items()
            }
            return {name: usable[a] / 2 + usable[b] / 2 for name, (a, b) in mids.items()}, bad
        values = {
            name: tables[role]
            for role, name in (
                ("log_price", "price"),
                ("price", "price"),
                ("bid", "price"),
                ("ask", "ask"),
                ("open", "open"),
            )
            if role in tables
        }
        if sizes := [tables[role] for role in _SIZES if role in tables]:
            values["size"] = np.abs(sizes[0] if len(sizes) == 1 else sizes[0] + sizes[-1])
        if "open" in values:
            values["open"] = np.where(self._is_valid(values["open"]), values["open"], np.nan)
        return values, bad

    def _as_prices(self, numbers: Floats, logarithms: bool) -> Floats:
        if logarithms:
            return np.exp(np.where(np.abs(numbers) < _LARGEST_LOG, numbers, np.nan))
        if self.meaning.divisor == 1:
            return numbers
        return np.where(numbers >= _SENTINEL, np.inf, numbers / self.meaning.divisor)

    def _is_valid(self, values: Floats) -> Mask:
        least = {"levels": -_SENTINEL, "log_returns": -_SENTINEL, "returns": -1}.get(
            self.options.values, 0
        )
        return (values > least) & (values < _SENTINEL)

    def _flags(self, column: dict[str, pl.Series], arrays: Arrays) -> NDArray[np.uint8]:
        flags, valid = np.zeros(arrays["time"].size, np.uint8), self._is_valid(arrays["price"])
        if "ask" in arrays:
            offered = self._is_valid(arrays["ask"])
            arrays["price"] = np.where(valid, arrays["price"], np.nan)
            arrays["ask"] = np.where(offered, arrays["ask"], np.nan)
            valid = valid | offered if self.layout.one_sided else valid & offered
        mark(flags, ~valid, Rule.BAD_PRICE)
        rules = {
            "type": Rule.OTHER_KIND,
            "venue": Rule.OTHER_VENUE,
            "correction": Rule.CORRECTED,
            "condition": Rule.ABNORMAL_CONDITION,
            "suspicious": Rule.SUSPICIOUS,
        }
        for role in rules.keys() & column.keys():
            mark(flags, self.codes[role].of(column[role]) > 0, rules[role])
        return flags

    def _is_abnormal(self, condition: str) -> bool:
        if not self.layout.abnormal_bits:
            return not re.fullmatch("[ @EFIO56X]*|NA|NAN|NULL", condition.upper())
        return not re.fullmatch("[0-9a-fA-F]*", condition) or bool(
            int(condition or "0", 16) & self.layout.abnormal_bits
        )

    def _symbols(self, column: dict[str, pl.Series]) -> NDArray[np.int32]:
        """Each row's code, or -1."""
        if "symbol" not in column:
            return np.zeros(len(column["time"]), np.int32)
        text = column["symbol"]
        if "suffix" in column:
            suffix = as_text(column["suffix"]).str.strip_chars().fill_null("")
            text = (as_text(text).str.strip_chars() + "." + suffix).str.strip_suffix(".")
        return self.codes["symbol"].of(text)

    def _are_no_rows(self, frame: pl.DataFrame, untimed: Mask) -> Mask:
        """Empty lines of text, and a vendor's closing line."""
        blank = np.zeros(frame.height, bool)
        if self.table.delimiter:
            cells = pl.all().cast(pl.String).str.strip_chars().fill_null("")
            stamp = pl.col(str(self.roles["time"])).cast(pl.String)
            closing = stamp.eq_missing(self.layout.trailer) & bool(self.layout.trailer)
            blank[untimed] = (
                frame.filter(untimed).select(pl.all_horizontal(cells == "") | closing).to_series()
            )
        return blank


def _is_set(text: str) -> bool:
    return text.lower().strip("0.") not in ("", "false", "f", "n", "no", "na", "nan")
