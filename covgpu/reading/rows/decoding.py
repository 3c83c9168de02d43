"""From a chunk's columns to arrays, with each row marked by the rule that drops it, if any."""

import functools
import itertools
import re
import threading
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from covgpu.errors import InputError
from covgpu.reading.formats.chunks import InputTable, Request
from covgpu.reading.formats.numbers import decimal_mark, parse_numbers
from covgpu.reading.options import Options
from covgpu.reading.rows.reasons import Rule, mark
from covgpu.reading.rows.rows import Rows
from covgpu.reading.schema.file_names import Name, without_dates
from covgpu.reading.schema.understanding import Understanding
from covgpu.reading.time.from_column import Parsed, TimeReader, time_reader
from covgpu.reading.time.from_text import MISSING
from covgpu.reading.time.zones import DAY, SECOND, WallClock, day_number
from covgpu.reading.vocabulary import plain, symbol_of
from covgpu.support import arguments
from covgpu.support.safe_tables import as_text
from covgpu_backends import Floats, Ints, Mask
from covgpu_backends.cpu.tables import lookup

_SENTINEL = 9e18
"""Databento writes 2⁶³ - 1 for no price, and others the largest double."""
_LARGEST_LOG = 700
_FEW = 2000
"""Tuned: rows that show whether a column's texts repeat."""
_SIZES = ("size", "bid_size", "ask_size")
_ACTIONS = ("dividend", "split")
_FIELDS = dict.fromkeys(("log_price", "price", "bid"), "price")
_FIELDS |= {role: role for role in ("ask", "open", *_ACTIONS)}
"""Where each role's numbers go in ``Rows``."""
_RULES = {"type": Rule.OTHER_KIND, "venue": Rule.OTHER_VENUE, "correction": Rule.CORRECTED}
_RULES |= {"condition": Rule.ABNORMAL_CONDITION, "suspicious": Rule.SUSPICIOUS}


class Decoded(NamedTuple):
    rows: Rows
    """Those that are readable."""
    unreadable: Mask
    actions: list[tuple[str, int, int, float]]
    """The role, code, time and amount of each dividend and split."""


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
        return np.asarray(lookup(self._known, index.view(np.int32)))


class RowReader:
    """Settles a table's conventions from its first rows, then applies them to every chunk."""

    def __init__(
        self, table: InputTable, name: Name, meaning: Understanding, options: Options
    ) -> None:
        self.table, self.meaning, self.options = table, meaning, options
        self.layout, self.roles = meaning.layout, dict(meaning.roles)
        self.time = self._time_reader("time", options.time_unit or self.layout.time_unit)
        has_date = "date" in self.roles and not self.time.dated
        self.date = self._time_reader("date", None) if has_date else None
        if self.date and not self.date.dated:
            raise InputError(
                f"In {table.where}, {table.names[self.roles['date']]!r} holds no dates; set "
                "columns={'date': ...}."
            )
        if not self.date:
            self.roles.pop("date", None)
        self.day = options.date or name.date

        self.symbols: dict[str, int] = {}
        names = list(meaning.assets)
        if "symbol" not in self.roles and not names:
            names = [self.symbol_in(name, lambda: self._good_times(table.sample()))]
        self.columns = np.array(list(map(self.code, names)), np.int32)
        samples = self._price_samples()
        self.decimal = options.decimal or decimal_mark(samples, table.delimiter, table.where)
        judges: dict[str, Callable[[str], int]] = {
            "symbol": self.code,
            "type": lambda text: plain(text) not in meaning.kinds,
            "venue": lambda text: text.lower() != (options.venue or "").lower(),
            "correction": _is_set,
            "condition": self._is_abnormal,
            "suspicious": _is_set,
            "contract": lambda text: zlib.crc32(text.encode()) >> 1,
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
        everything = functools.partial(self._column, at)
        return time_reader(column, everything, name, unit, self.options.dayfirst, table.where)

    def _price_samples(self) -> Iterator[pl.Series]:
        head = self.table.head()
        prices = self.meaning.value_columns((*_SIZES, *_ACTIONS))
        text = [at for at in prices if head.frame[str(at)].dtype == pl.String]
        rest = (decode() for decode in self.table.chunks(Request(text)))
        for chunk in itertools.chain([head], rest) if text else ():
            yield pl.concat([chunk.frame[str(at)] for at in text])

    def symbol_in(self, name: Name, times: Callable[[], Ints]) -> str:
        """The asset that a file is named after, without the date of its rows' ``times``."""
        own = name.symbol.upper() if self.layout.upper_case else name.symbol
        if re.search(r"\d{4}", own) and (found := times()).size:
            own = without_dates(own, found)
        return name.spelt(own)

    def _good_times(self, frame: pl.DataFrame) -> Ints:
        times, _, untimed = self.times(frame)
        return times[~untimed]

    def code(self, symbol: str) -> int:
        if not symbol:
            return -1
        code = self.symbols.setdefault(symbol_of(symbol), len(self.symbols))
        if code >= arguments.MAX_ASSETS and self.options.symbols is None:
            what = f"The number of symbols in {self.table.where}"
            arguments.count(what, len(self.symbols), 0, arguments.MAX_ASSETS)
        return code

    def read(self, frame: pl.DataFrame) -> Decoded:
        """Rows of several files carry what their names say, in columns ``code`` and ``day``."""
        column = {role: frame[str(at)] for role, at in self.roles.items()}
        times, offsets, untimed = self.times(frame)
        values, bad = self._values(frame)
        if self.meaning.assets:
            filled = ~np.isnan(values["price"]) | ~np.isnan(values.get("ask", values["price"]))
            at, assets = np.nonzero(filled.T & ~untimed[:, None])
            times, offsets = times[at], None if offsets is None else offsets[at]
            values = {name: table[assets, at] for name, table in values.items()}
            codes, bad, column = self.columns[assets], bad | untimed, {}
        else:
            values, codes = {name: table[0] for name, table in values.items()}, self.codes_of(frame)
            bad = bad | untimed | (codes < 0)
        actions = [
            (role, int(codes[at]), int(times[at]), float(amounts[at]))
            for role in _ACTIONS
            if (amounts := values.pop(role, None)) is not None
            for at in np.flatnonzero((amounts > 0) & (amounts != (role == "split")))
            if (self.meaning.assets or not bad[at]) and np.isfinite(amounts[at])
        ]
        rows = Rows.of(values | {"time": times, "code": codes, "offset": offsets})
        rows.flag = self._flags(column, rows)
        if "contract" in column:
            named = self.codes["contract"].of(column["contract"])
            rows.contract = np.where(named > 0, named, np.nan)
        if not self.meaning.assets and bad.any():
            rows = rows[~bad]
        bad = bad & ~self._are_no_rows(frame, untimed) if untimed.any() else bad
        return Decoded(rows, bad, actions)

    def times(self, frame: pl.DataFrame) -> tuple[Ints, Ints | None, Mask]:
        """For every row: its digits, any stated offset, and whether it is unreadable."""
        stamps = frame[str(self.roles["time"])]
        times, offsets = _once_each(self.time, stamps) if self.date else self.time.read(stamps)
        bad = times == MISSING
        if self.date:
            days = _once_each(self.date, frame[str(self.roles["date"])])[0]
            bad |= days == MISSING
            if self.date.zone and not bad.all():
                days = WallClock.of(self.date.zone, days[~bad]).wall(np.where(bad, 0, days))
            times = times + days // DAY * DAY
        elif self.day and not self.time.dated:
            day = frame["day"].to_numpy() if "day" in frame else day_number(self.day)
            times = times + DAY * day
        if "millisecond" in self.roles:
            extra = np.nan_to_num(parse_numbers(frame[str(self.roles["millisecond"])], ".")[0])
            times = times + extra.clip(0, 999).astype(np.int64) * (SECOND // 1000)
        return times, offsets, bad

    def _values(self, frame: pl.DataFrame) -> tuple[dict[str, Floats], Mask]:
        """``(assets, rows)`` tables of price, and perhaps ask, open and size."""
        bad, tables = np.zeros(frame.height, bool), {}
        each = list(self.meaning.assets.values()) or [self.roles]
        for role in self.meaning.value_roles():
            parsed = [self._numbers(frame, roles.get(role)) for roles in each]
            table = parsed[0][0][None] if len(parsed) == 1 else np.stack([x for x, _ in parsed])
            if role not in (*_SIZES, *_ACTIONS, "adjusted_close"):
                bad = np.logical_or.reduce([bad, *(wrong for _, wrong in parsed)])
                are_logs = role == "log_price" or self.options.values == "log_prices"
                table = self._as_prices(table, are_logs)
            tables[role] = table

        if "bid_open" in tables:  # bars of quotes go on as bars of mids
            mids = {"price": ("bid", "ask"), "open": ("bid_open", "ask_open")}
            usable = {role: np.where(self._is_valid(x), x, np.nan) for role, x in tables.items()}
            return {name: usable[a] / 2 + usable[b] / 2 for name, (a, b) in mids.items()}, bad
        values = {name: tables[role] for role, name in _FIELDS.items() if role in tables}
        if sizes := [tables[role] for role in _SIZES if role in tables]:
            size = sizes[0] if len(sizes) == 1 else sizes[0] + sizes[-1]
            values["size"] = np.abs(size) if (size < 0).any() else size
        if "open" in values:
            values["open"] = np.where(self._is_valid(values["open"]), values["open"], np.nan)
        if "adjusted_close" in tables:
            known = self._is_valid(tables["adjusted_close"]) & self._is_valid(values["price"])
            values["adjusted"] = tables["adjusted_close"] / np.where(known, values["price"], np.nan)
        return values, bad

    def _numbers(self, frame: pl.DataFrame, at: int | None) -> tuple[Floats, Mask]:
        if at is None:
            return np.full(frame.height, np.nan), np.zeros(frame.height, bool)
        if (column := frame[str(at)]).dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
            raise InputError(
                f"In {self.table.where}, {self.table.names[at]!r} holds {column.dtype} values, and "
                "not numbers. Decode it, and use cg.Ticks.from_frame."
            )
        return parse_numbers(column, self.decimal)

    def _as_prices(self, numbers: Floats, logarithms: bool) -> Floats:
        if logarithms:
            return np.exp(np.where(np.abs(numbers) < _LARGEST_LOG, numbers, np.nan))
        if self.meaning.divisor == 1:
            return numbers
        return np.where(numbers >= _SENTINEL, np.inf, numbers / self.meaning.divisor)

    def _is_valid(self, values: Floats) -> Mask:
        least = {"levels": -_SENTINEL, "log_returns": -_SENTINEL, "returns": -1}
        return (values > least.get(self.options.values, 0)) & (values < _SENTINEL)

    def _flags(self, column: dict[str, pl.Series], rows: Rows) -> NDArray[np.uint8]:
        flags, valid = np.zeros(len(rows), np.uint8), self._is_valid(rows.price)
        if rows.ask is not None:
            offered = self._is_valid(rows.ask)
            rows.price = np.where(valid, rows.price, np.nan)
            rows.ask = np.where(offered, rows.ask, np.nan)
            valid = valid | offered if self.layout.one_sided else valid & offered
        mark(flags, ~valid, Rule.BAD_PRICE)
        for role in _RULES.keys() & column.keys():
            mark(flags, self.codes[role].of(column[role]) > 0, _RULES[role])
        return flags

    def _is_abnormal(self, condition: str) -> bool:
        if not self.layout.abnormal_bits:
            return not re.fullmatch("[ @EFIO56X]*|NA|NAN|NULL", condition.upper())
        is_hex = re.fullmatch("[0-9a-fA-F]*", condition)
        return not is_hex or bool(int(condition or "0", 16) & self.layout.abnormal_bits)

    def codes_of(self, frame: pl.DataFrame) -> NDArray[np.int32]:
        """Each row's asset, or -1."""
        if "symbol" not in self.roles:
            return frame["code"].to_numpy() if "code" in frame else np.zeros(frame.height, np.int32)
        text = frame[str(self.roles["symbol"])]
        if "suffix" in self.roles:
            suffix = as_text(frame[str(self.roles["suffix"])]).str.strip_chars().fill_null("")
            text = (as_text(text).str.strip_chars() + "." + suffix).str.strip_suffix(".")
        return self.codes["symbol"].of(text)

    def _are_no_rows(self, frame: pl.DataFrame, untimed: Mask) -> Mask:
        """Empty lines of text, a vendor's closing line, and the header once more."""
        blank = np.zeros(frame.height, bool)
        if self.table.delimiter:
            cells = pl.all().cast(pl.String).str.strip_chars().fill_null("")
            stamp = pl.col(str(self.roles["time"])).cast(pl.String)
            known = {self.layout.trailer, self.table.names[self.roles["time"]]} - {""}
            closing = stamp.is_in(list(known)).fill_null(False)
            is_none = pl.all_horizontal(cells == "") | closing
            blank[untimed] = frame.filter(untimed).select(is_none).to_series()
        return blank


def _once_each(reader: TimeReader, column: pl.Series) -> Parsed:
    """Dates, and the times of bars, are a few texts that repeat."""
    if column.dtype != pl.String or 2 * column.head(_FEW).n_unique() > min(len(column), _FEW):
        return reader.read(column)
    coded = column.fill_null("").cast(kind := pl.Categorical(pl.Categories.random()))
    times, offsets = reader.read(kind.categories.to_series())
    index = coded.to_physical().to_numpy()
    return times[index], None if offsets is None else offsets[index]


def _is_set(text: str) -> bool:
    return text.lower().strip("0.") not in ("", "false", "f", "n", "no", "na", "nan")
