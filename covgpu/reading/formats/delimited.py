"""Delimited text, a block at a time, with every line accounted for."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.reading.formats.archives import Source
from covgpu.reading.formats.dialect import sniff
from covgpu.reading.formats.encodings import MAX_LINE, line_blocks

_HEAD, _BLOCK = 1 << 16, 1 << 23
_MOST_LINES_A_ROW = 10


@dataclass(frozen=True)
class Chunk:
    frame: pl.DataFrame
    describe: Callable[[int], str]
    """A row's place and text."""
    broken: int = 0
    """Lines left out of the frame for having the wrong number of fields."""
    first_broken: str = ""
    rows_before_broken: int = 0


class TextTable:
    def __init__(self, source: Source, wanted: Collection[str], encoding: str | None) -> None:
        self.source, self.encoding, self.where = source, encoding, str(source)
        head = b""
        for block in line_blocks(source, _HEAD, encoding):
            head += block
            if head.count(b"\n") > 300 or len(head) > MAX_LINE:
                break
        self._head, self.dialect = head, sniff(head.decode(), wanted, self.where)
        self.names: Sequence[str] = self.dialect.names
        self.headed, self.sample, self.delimiter = (
            self.dialect.headed,
            self.dialect.sample,
            self.dialect.delimiter,
        )

    def head(self) -> Chunk:
        return next(self._parse_all(iter([self._head]), range(len(self.names))))

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        return self._parse_all(line_blocks(self.source, _BLOCK, self.encoding), columns)

    def _parse_all(self, blocks: Iterator[bytes], columns: Sequence[int]) -> Iterator[Chunk]:
        start, line = b"", self.dialect.skip + 1
        while start.count(b"\n") < line and (block := next(blocks, None)) is not None:
            start += block
        for block in itertools.chain([start.split(b"\n", self.dialect.skip)[-1] or b"\n"], blocks):
            chunk, lines = self._parse(block, line, sorted(columns))
            line += lines
            yield chunk

    def _parse(self, block: bytes, first_line: int, columns: list[int]) -> tuple[Chunk, int]:
        """Polars pads short rows and can trim long ones in silence, so fields are counted here."""
        width, mark = len(self.names), ord(self.delimiter)
        data = np.frombuffer(block, np.uint8)
        newlines, marks = np.flatnonzero(data == 10), data == mark
        ends, quoted = newlines, b'"' in block and self._opens_a_field(block)
        if quoted:
            inside = np.bitwise_xor.accumulate(data == 34)
            marks &= ~inside
            closed = np.flatnonzero(~inside[newlines])
            spans = np.diff(closed, prepend=-1, append=newlines.size)
            if inside[-1] or spans.max() > _MOST_LINES_A_ROW:
                raise self._quote_error(
                    first_line
                    + int(np.append(-1, closed)[spans.argmax() if spans.max() > 1 else -1])
                    + 1
                )
            ends = newlines[closed]
        if (lengths := np.diff(ends, prepend=-1)).max() > MAX_LINE:
            raise InputError(
                f"{self.where} has a line over {MAX_LINE >> 20} MB; it does not look like a table "
                "of ticks."
            )
        starts = ends - lengths + 1
        fields = np.diff(np.searchsorted(np.flatnonzero(marks), ends), prepend=0) + 1

        def describe(record: int) -> str:
            text = block[starts[record] : ends[record]].decode(errors="replace")[:200]
            return f"line {first_line + int(np.searchsorted(newlines, starts[record])):,}: {text}"

        good, broken = (
            (fields == width) | ((fields < width) & (fields > 1) & self.dialect.ragged),
            [],
        )
        for record in np.flatnonzero(~good & (lengths > 1)).tolist():
            content = block[starts[record] : ends[record]].rstrip(b" " + bytes([mark]))
            spare = block.count(mark, starts[record] + len(content), ends[record])
            if content.strip() and fields[record] - spare <= width < fields[record]:
                good[record] = True
            elif content.strip():
                broken.append(record)
        kept = np.flatnonzero(good)
        frame = self._read(
            block if good.all() else data[np.repeat(good, lengths)].tobytes(),
            columns,
            quoted,
            first_line,
        )
        if frame.height != kept.size:
            raise self._quote_error(first_line)
        first = (describe(broken[0]), int(np.searchsorted(kept, broken[0]))) if broken else ("", 0)
        return Chunk(frame, lambda row: describe(kept[row]), len(broken), *first), newlines.size

    def _opens_a_field(self, block: bytes) -> bool:
        mark = self.delimiter.encode()
        return block.startswith(b'"') or any(
            lead + b'"' in block for lead in (mark, b"\n", mark + b" ")
        )

    def _read(
        self, block: bytes, columns: list[int], quoted: bool, first_line: int
    ) -> pl.DataFrame:
        header = self.delimiter.join(map(str, range(len(self.names)))).encode()
        mark = self.delimiter.encode()
        try:
            return pl.read_csv(
                header + b"\n" + (block.replace(mark + b' "', mark + b'"') if quoted else block),
                separator=self.delimiter,
                columns=columns,
                infer_schema=False,
                quote_char='"' if quoted else None,
                truncate_ragged_lines=True,
            )
        except pl.exceptions.PolarsError as error:
            raise self._quote_error(first_line) from error

    def _quote_error(self, line: int) -> InputError:
        return InputError(
            f"{self.where} has a stray or unclosed quotation mark, at or after line {line:,}; "
            "mend that line."
        )
