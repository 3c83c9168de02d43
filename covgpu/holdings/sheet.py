"""The tables in a file, among its titles, sections and notices; and the assets that they name."""

import functools
import itertools
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.reading.formats.numbers import decimal_mark, parse_numbers
from covgpu.reading.formats.small import cells_in
from covgpu.reading.vocabulary import SYNONYMS, plain, symbol_of
from covgpu_backends import Floats, Mask

CURRENCY = re.compile(
    r"[A-Z]{0,2}[$€£¥₹₩]|\b(?:USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|[SND][EOK]K)\b"
)
_HELD = r"(?:position|book|sale|equit|stock|holding|securit|exposure)\w*"
SHORTS = re.compile(rf"(?i)(?:{_HELD}\W+|[\w ]*sold )?shorts?(?: {_HELD})?[:)]?")
"""The heading of a section."""
_NUMBER = re.compile(r"[-−\u2013+('\s]*(\d(?:[\d.,'’\s]*\d)?(?:[eE][-+]?\d+)?|[.,]\d+)[-%)\s]*")
_MARKET = re.compile(r"^[A-Z]{3,}:|[ .]U[SNWQ](?: EQUITY)?$| [A-Z]{2} EQUITY$")
_ANY_MARKET = re.compile(r"^US\.|^.* \(|\)$|(?:[-.:_](?![ABCU]$|PR|W[ST]|RT)[A-Z]{1,6})+$")
"""Any suffix but a class's, a preferred's or a warrant's; or a name round its ticker.
T.TO is not T, so these are dropped only where most of a file's assets need that."""


def _digits(cell: str) -> str:
    """Of a number, less its signs of money, percent and minus; nothing for other text."""
    match = _NUMBER.fullmatch(CURRENCY.sub("", unicodedata.normalize("NFKC", cell)))
    return match[1] if match else ""


def _names_symbols(name: str) -> int:
    """Two for surely, and one for perhaps."""
    return 2 if re.search("(?i)symbol|ticker", name) else plain(name) in SYNONYMS["symbol"]


def _finder(rows: list[list[str]], symbols: Collection[str]) -> Callable[[str], str]:
    """The symbol that a cell names, if any: BRK.B for BRK/B, AAPL for NASDAQ:AAPL, 0005 for 5."""

    def key(text: str, market: re.Pattern[str] = _MARKET) -> str:
        return re.sub(r"[-./ ]+", ".", market.sub("", text.upper()).strip("*=\"'")).lstrip("0")

    uses, cells = Counter(map(key, symbols)), {cell for row in rows for cell in row}
    cells -= {"All", "Sum"} - set(symbols)  # the words of a total, though ALL and SUM are tickers
    spelt = {key(s): s for s in symbols if key(s) and uses[key(s)] == 1} | {s: s for s in symbols}
    sure = {x: spelt.get(symbol_of(x.removeprefix("'"))) or spelt.get(key(x), "") for x in cells}
    loose = {x: sure[x] or spelt.get(key(x, _ANY_MARKET), "") for x in cells}
    found = loose if len({*loose.values()} - {""}) > 2 * len({*sure.values()} - {""}) else sure
    return lambda cell: found.get(cell, "")


class Sheet:
    """The rows under one header. With none, columns are named by their positions."""

    def __init__(
        self, header: list[str], rows: list[list[str]], delimiter: str, symbols: Collection[str]
    ) -> None:
        self.names = header or list(map(str, range(max(map(len, rows)))))
        self.rows, self.delimiter, self.known = rows, delimiter, set(symbols)
        self.columns, self._find = range(len(self.names)), _finder(rows, symbols)
        self.key = max(self.columns, key=self._rank_as_symbols)
        self.keep(np.ones(len(rows), bool))

    def _rank_as_symbols(self, at: int) -> tuple[int, int, bool]:
        named, is_text = _names_symbols(self.names[at]), not all(map(_digits, self.text(at)))
        found = set(map(self._find, self.text(at))) - {""}
        return len(found) * bool(is_text or named or at == 0), named, is_text

    def keep(self, rows: Mask) -> None:
        """With no history, whatever looks like a ticker is an asset."""
        self.rows = [row for row, kept in zip(self.rows, rows, strict=True) if kept]
        self.symbols = [self._find(x) or x.removeprefix("'") for x in self.text(self.key)]
        like = self.known or {s for s in self.symbols if re.fullmatch(r"(?i)(?!\w*total)\S+", s)}
        self.is_asset = np.array([symbol in like for symbol in self.symbols], bool)
        self.numbers = functools.cache(self._numbers)

    def text(self, at: int) -> list[str]:
        return [row[at] if at < len(row) else "" for row in self.rows]

    def values(self, at: int) -> list[str]:
        """The distinct texts that the assets have in a column."""
        return list(dict.fromkeys(filter(None, np.array(self.text(at))[self.is_asset].tolist())))

    def named(self, pattern: str) -> list[int]:
        """Names are matched in lower case, with spaces between their words."""
        names = (re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", name).lower() for name in self.names)
        return [at for at, name in enumerate(names) if re.search(pattern, name)]

    def has(self, pattern: str, columns: Collection[int]) -> Mask:
        """The rows with such a text in one of these columns, in any case."""
        found = re.compile(pattern, re.IGNORECASE).search
        return np.array([any(found(x[at]) for at in columns if at < len(x)) for x in self.rows])

    def has_trades(self) -> bool:
        """Dated rows that are bought or sold."""
        columns = set(self.columns) - {self.key, *self.named("rating|recommend|signal")}
        sides = "^(?:buy|sell|bought|sold)$"
        return bool(self.named("date|time") and self.has(sides, columns).any())

    def _numbers(self, at: int) -> Floats:
        """NaN for other text. Brackets are a minus."""
        digits = pl.Series(list(map(_digits, self.text(at))), dtype=pl.String)
        signs = np.where(self.has(r"^\D*[-−\u2013－(（]|-$", [at]), -1, 1)
        return parse_numbers(digits, self._decimal(digits.to_list()))[0] * signs

    def _decimal(self, own: list[str]) -> str:
        """From a column's own numbers; or, if they are all like 1,234, from the others."""
        for cells in (own, (_digits(cell) for row in self.rows for cell in row)):
            if sure := [x for x in cells if re.search(r"[.,](?!\d{3}$)|^0?[.,]", x)]:
                return decimal_mark([pl.Series(sure)], ";", "")
        percents = abs(sum(float(x) for x in own if re.fullmatch(r"\d+\.?\d*", x)) - 100) < 1
        return "," if self.delimiter == ";" and not percents else "."


def sheets_in(path: Path, symbols: Collection[str]) -> list[Sheet]:
    """A header has no number, and names the symbols or else comes just before the first asset."""
    rows, delimiter = cells_in(path)
    find = _finder(rows, symbols)
    named = [sum(map(bool, map(find, row))) for row in rows]
    if len(rows) > 1 and named[0] > 1 and not any(named[1:]):
        rows = list(map(list, itertools.zip_longest(*rows, fillvalue="")))  # a column an asset
    wordy = [at for at, row in enumerate(rows) if len(row) > 1 and not any(map(_digits, row))]
    first = next((at for at, row in enumerate(rows) if any(map(find, row))), 1)
    heads = {at for at in wordy if any(map(_names_symbols, rows[at]))}
    heads = heads or set([at for at in wordy if at < first][-1:])
    tables, header = defaultdict(list), tuple[str, ...]()
    for at, row in enumerate(rows):
        if at in heads:
            header = tuple(row)
            if at and header not in tables and SHORTS.fullmatch(" ".join(rows[at - 1])):
                tables[header].append(rows[at - 1])
        elif header or not heads:
            tables[header].append(row)
    if not tables:
        raise InputError(f"{path} holds no table; give it a line for each symbol.")
    return [Sheet(list(header), body, delimiter, symbols) for header, body in tables.items()]
