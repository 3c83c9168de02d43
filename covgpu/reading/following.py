"""A feed that arrives as text. Any line that is no tick is passed over, and counted."""

import codecs
import re
from collections import Counter
from pathlib import Path
from typing import Any

import polars as pl

from covgpu.errors import InputError, withheld
from covgpu.reading.formats.archives import Source
from covgpu.reading.formats.chunks import Request
from covgpu.reading.formats.delimited import TextTable
from covgpu.reading.formats.encodings import MAX_LINE, wide_encoding
from covgpu.reading.formats.json_tables import is_json, json_lines
from covgpu.reading.formats.refusals import is_binary
from covgpu.reading.formats.tables import FrameTable
from covgpu.reading.live import Live
from covgpu.reading.schema.file_names import names_of
from covgpu.reading.schema.understanding import understand
from covgpu.reading.vocabulary import KNOWN, SYNONYMS, TICKER_LIKE, plain
from covgpu.support.safe_tables import FAILURES
from covgpu.ticks import Ticks

_PATIENCE = 200
"""Tuned: lines that are kept, besides headers, while they wait for a layout to show."""
_PRICES = {*SYNONYMS["price"], *SYNONYMS["bid"], *SYNONYMS["ask"]} - TICKER_LIKE


class Follower(Live):
    def __init__(self, path: Path | None, **options: Any) -> None:
        super().__init__(**options)
        self.path = path or Path("standard input")
        if path:
            (self._name,) = names_of([Source(path)], lambda *_: False).values()
        self._table: TextTable | None = None
        self._shape, self._headers, self._prices = 0, set[bytes](), set[str]()
        self._first_row: object = None
        self._trouble: InputError | None = None
        self.restart()

    def restart(self) -> None:
        """The next bytes are a file's first."""
        self._rest, self._waiting, self._is_start = b"", list[bytes](), True
        self._wide: codecs.IncrementalDecoder | None = None

    @property
    def ticks(self) -> Ticks:
        if self._trouble:
            raise self._trouble
        return super().ticks

    def skipped(self, ticks: Ticks) -> int:
        """The lines so far that were no ticks."""
        return self._no_ticks + ticks.report["unreadable"]

    def take(self, block: bytes) -> bool:
        """Whether it completed any lines. A half-written one waits for its end."""
        if not (lines := self._lines(block)):
            return False
        sound = [line for line in lines if _is_sound(line)]
        self._no_ticks += len(lines) - len(sound)
        lines = self._after_the_layout(self._waiting + sound) if self._is_start else sound
        frame = self._ticks_in(lines)
        self._no_ticks += len(lines) - frame.height
        if frame.height:
            if self._is_start and frame.row(0) == self._first_row:  # rewritten, and not rotated
                self._forget()
            if self._is_start:
                self._is_start, self._first_row = False, frame.row(0)
            absent = (pl.lit(None, pl.String).alias(n) for n in self._columns if n not in frame)
            self.add(frame.with_columns(absent))
        return True

    def _lines(self, block: bytes) -> list[bytes]:
        if self._is_start and not (self._rest or self._waiting or self._wide):
            if wide := wide_encoding(block):
                self._wide = codecs.getincrementaldecoder(wide)("replace")
            elif self._first_row is None and is_binary(block[:4096]):
                raise InputError(f"{self.path} is not text, so it cannot be followed as it grows.")
        block = self._wide.decode(block).encode() if self._wide else block
        whole, _, rest = (self._rest + block).rpartition(b"\n")
        self._rest = rest if len(rest) <= MAX_LINE else b"\0"  # enough to count it by
        return [line for line in whole.replace(codecs.BOM_UTF8, b"").splitlines() if line.strip()]

    def _after_the_layout(self, lines: list[bytes]) -> list[bytes]:
        """The lines after any header, once they can be understood. Until then they wait."""
        try:
            with withheld():
                header, rows = self._settle(lines) if lines else (False, [])
        except InputError as error:
            headers = dict.fromkeys(filter(_names_columns, lines[:-_PATIENCE]))
            self._waiting, self._trouble = [*headers, *lines[-_PATIENCE:]], error
            self._no_ticks += len(lines) - len(self._waiting)
            return []
        self._waiting, self._trouble = [], None
        self._no_ticks += len(lines) - header - len(rows)
        return rows

    def _settle(self, lines: list[bytes]) -> tuple[bool, list[bytes]]:
        """Take the layout from a file's first lines. Gives whether it is headed, and its rows."""
        self._shape, skip = Counter(map(_json_shape, lines[:1000])).most_common(1)[0][0], 0
        lines = [line for line in lines if _json_shape(line) == self._shape]
        if self._shape:
            self._form = {"where": str(self.path), "headed": self._shape < 0}
        else:
            source = Source(self.path, content=b"\n".join([*lines, b""]))
            encoding = None if self._wide else self._options.encoding
            table = TextTable(source, self._options.columns, encoding)
            if self._first_row and self._table and not table.headed:
                return False, lines  # only the first of the rotated files has the header
            self._table, skip = table, table.dialect.skip
            self._headers = set(lines[:skip])
            names = () if len(set(table.names)) == len(table.names) else table.names
            self._form = {"where": table.where, "headed": table.headed, "names": names}
            self._form["delimiter"] = table.delimiter
        self._prices = set()
        frame = self._ticks_in(lines[skip:])
        meaning = understand(FrameTable(frame=frame.lazy(), **self._form), self._options)
        if not meaning.assets:
            self._prices = {frame.columns[at] for at in meaning.value_columns(["size"])}
        return not self._shape and self._form["headed"], lines[skip:]

    def _ticks_in(self, lines: list[bytes]) -> pl.DataFrame:
        """The rows that have a price."""
        lines = [x for x in lines if x not in self._headers and _json_shape(x) == self._shape]
        frame = self._decoded(lines) if lines else pl.DataFrame()
        prices = [name for name in frame.columns if name in self._prices or plain(name) in _PRICES]
        if prices or self._prices:
            frame = frame.filter(pl.any_horizontal(False, pl.col(prices).str.contains(r"\d")))
        own = (column for column in frame if self._shape >= 0 or column.count())
        return pl.DataFrame(list(own))  # without the fields that only other messages have

    def _decoded(self, lines: list[bytes]) -> pl.DataFrame:
        """As text, since JSON may change a field's type. A bad line is found by halving."""
        text = b"\n".join([*lines, b""])
        try:
            if self._shape or not (table := self._table):
                frame = json_lines(text)[0]
                return frame.select(c.cast(pl.String) for c in frame if not c.dtype.is_nested())
            frame = table.rows_in(text, Request(range(len(table.names))))
            names = frame.columns if self._form["names"] else table.names
            return frame.rename(dict(zip(frame.columns, names, strict=True)))
        except (InputError, TypeError, ValueError, OverflowError, RecursionError, *FAILURES):
            if not (half := len(lines) // 2):
                return pl.DataFrame()
            halves = [self._decoded(lines[:half]), self._decoded(lines[half:])]
            return pl.concat(halves, how="diagonal")


def _is_sound(line: bytes) -> bool:
    """An open quotation would swallow the lines after it."""
    quotes = line.count(b'"') - line.count(b'\\"')
    return quotes % 2 == 0 and b"\0" not in line and len(line) <= MAX_LINE


def _json_shape(line: bytes) -> int:
    """-1 for an object, an array's length, or 0 for any other text."""
    if line.lstrip()[:1] not in b"{[" or not is_json(line[:99].decode(errors="ignore")):
        return 0
    return -1 if line.lstrip().startswith(b"{") else line.count(b",") + 1


def _names_columns(line: bytes) -> bool:
    cells = re.split(r"[,;|\t]", line[:1000].decode(errors="ignore"))
    return not _json_shape(line) and sum(plain(cell) in KNOWN for cell in cells) > 1
