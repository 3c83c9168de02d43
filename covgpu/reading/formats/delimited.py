"""Delimited text, a block at a time, with every line accounted for."""

import contextlib
import functools
import io
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
import polars as pl

from covgpu.errors import InputError, withheld
from covgpu.reading.formats.archives import Source
from covgpu.reading.formats.chunks import Chunk, Request
from covgpu.reading.formats.dialect import sniff
from covgpu.reading.formats.encodings import MAX_LINE, code_page, line_blocks, tidy
from covgpu_backends.cpu.tables import is_regular

_HEAD, _BLOCK = 1 << 16, 1 << 23
_PIECES, _PIECE = 6, 1 << 14
"""Tuned: the runs of lines in a sample, besides the head, and the bytes in each."""
_MOST_LINES_A_ROW = 10
_NEWLINE = 10


class TextTable:
    skipped = 0

    def __init__(self, source: Source, columns: Mapping[str, Any], encoding: str | None) -> None:
        """``columns`` is the user's option, whose names help to find the header."""
        wanted = [str(name) for names in columns.values() for name in np.atleast_1d(names)]
        self.source, self.where = source, str(source)
        self.encoding, head = encoding or code_page(source), b""
        for block in line_blocks(source, _HEAD, self.encoding):
            head += block
            if head.count(b"\n") > 300 or len(head) > MAX_LINE:
                break
        self._head, self.dialect = head, sniff(head.decode(), wanted, self.where)
        self.names: Sequence[str] = self.dialect.names
        self.headed, self.delimiter = self.dialect.headed, self.dialect.delimiter
        self.first_rows = self.dialect.sample
        self._whole = Request(range(len(self.names)))
        self._first = next(self._decoders(iter([head]), self._whole))()

    def head(self) -> Chunk:
        return self._first

    def sample(self) -> pl.DataFrame:
        frames = [self._first.frame]
        for piece in self._pieces() if len(self._head) >= _HEAD // 2 else ():
            lines = piece[piece.find(b"\n") + 1 : piece.rfind(b"\n") + 1]
            with contextlib.suppress(InputError), withheld():  # it may start inside a quotation
                if lines:
                    frames.append(self.decode(tidy(lines, self.source), 0, self._whole).frame)
        return pl.concat(frames)

    def _pieces(self) -> list[bytes]:
        """From the whole file where one can seek in it, and else from its first block."""
        stream: IO[bytes]
        if self.encoding or not self.source.is_plain(self._head[:8]):
            stream = io.BytesIO(next(line_blocks(self.source, _BLOCK, self.encoding)))
        else:
            stream = self.source.open()
        with stream:
            size, pieces = stream.seek(0, io.SEEK_END), []
            step = max((size - len(self._head) - _PIECE) // _PIECES, _PIECE)
            for start in range(size - _PIECE, len(self._head), -step)[:_PIECES][::-1]:
                stream.seek(start)
                pieces.append(stream.read(_PIECE))
        return pieces

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        blocks = line_blocks(self.source, _BLOCK, self.encoding, request.advance)
        return self._decoders(blocks, request)

    def _decoders(self, blocks: Iterator[bytes], request: Request) -> Iterator[Callable[[], Chunk]]:
        start, line = b"", self.dialect.skip + 1
        while start.count(b"\n") < line and (block := next(blocks, None)) is not None:
            start += block
        for block in itertools.chain([start.split(b"\n", self.dialect.skip)[-1] or b"\n"], blocks):
            yield functools.partial(self.decode, block, line, request)
            line += int(np.count_nonzero(np.frombuffer(block, np.uint8) == _NEWLINE))

    def decode(self, block: bytes, first_line: int, request: Request) -> Chunk:
        """Regular lines go straight to typed columns; any others are looked at one by one."""
        if b'"' not in block and is_regular(block, self.delimiter, len(self.names)):
            with contextlib.suppress(pl.exceptions.PolarsError):
                frame = self._read(block, request, quoted=False, typed=True)

                def describe(row: int) -> str:
                    text = block.split(b"\n", row + 1)[row].decode(errors="replace")[:200]
                    return f"line {first_line + row:,}: {text}"

                return Chunk(frame, describe)
        return self._parse(block, first_line, request)

    def rows_in(self, lines: bytes, request: Request) -> pl.DataFrame:
        """Of lines in this table's form and encoding, which come from elsewhere."""
        blocks = line_blocks(Source(self.source.path, content=lines), len(lines), self.encoding)
        return self.decode(b"".join(blocks), 1, request).frame

    def _parse(self, block: bytes, first_line: int, request: Request) -> Chunk:
        """Polars pads short rows and can trim long ones in silence, so fields are counted here."""
        width, mark = len(self.names), ord(self.delimiter)
        data = np.frombuffer(block, np.uint8)
        newlines, marks = np.flatnonzero(data == _NEWLINE), data == mark
        ends, quoted = newlines, b'"' in block and self._opens_a_field(block)
        if quoted:
            inside = np.bitwise_xor.accumulate(data == 34)
            marks &= ~inside
            closed = np.flatnonzero(~inside[newlines])
            spans = np.diff(closed, prepend=-1, append=newlines.size)
            if inside[-1] or spans.max() > _MOST_LINES_A_ROW:
                opened = np.append(-1, closed)[spans.argmax() if spans.max() > 1 else -1] + 1
                raise self._quote_error(first_line + int(opened))
            ends = newlines[closed]
        lengths = np.diff(ends, prepend=-1)
        starts = ends - lengths + 1
        fields = np.diff(np.searchsorted(np.flatnonzero(marks), ends), prepend=0) + 1

        def describe(record: int) -> str:
            text = block[starts[record] : ends[record]].decode(errors="replace")[:200]
            return f"line {first_line + int(np.searchsorted(newlines, starts[record])):,}: {text}"

        good = (fields == width) | ((fields < width) & (fields > 1) & self.dialect.ragged)
        broken = []
        for record in np.flatnonzero(~good & (lengths > 1)).tolist():
            content = block[starts[record] : ends[record]].rstrip(b" " + bytes([mark]))
            spare = block.count(mark, starts[record] + len(content), ends[record])
            if content.strip() and fields[record] - spare <= width < fields[record]:
                good[record] = True
            elif content.strip():
                broken.append(record)
        kept = np.flatnonzero(good)
        lines = block if good.all() else data[np.repeat(good, lengths)].tobytes()
        try:
            frame = self._read(lines, request, quoted, typed=False)
        except pl.exceptions.PolarsError as error:
            raise self._quote_error(first_line) from error
        if frame.height != kept.size:
            raise self._quote_error(first_line)
        first = (describe(broken[0]), int(np.searchsorted(kept, broken[0]))) if broken else ("", 0)
        return Chunk(frame, lambda row: describe(kept[row]), len(broken), *first)

    def _opens_a_field(self, block: bytes) -> bool:
        mark = self.delimiter.encode()
        return block[:1] == b'"' or any(lead + b'"' in block for lead in (mark, b"\n", mark + b" "))

    def _read(self, block: bytes, request: Request, quoted: bool, typed: bool) -> pl.DataFrame:
        header = self.delimiter.join(map(str, range(len(self.names)))).encode()
        mark = self.delimiter.encode()
        return pl.read_csv(
            b"\n".join([header, block.replace(mark + b' "', mark + b'"') if quoted else block]),
            separator=self.delimiter,
            columns=sorted(request.columns),
            infer_schema=False,
            schema_overrides={str(at): kind for at, kind in request.types.items() if typed},
            quote_char='"' if quoted else None,
            truncate_ragged_lines=True,
        )

    def _quote_error(self, line: int) -> InputError:
        fault = f"a stray or unclosed quotation mark, at or after line {line:,}"
        return InputError(f"{self.where} has {fault}; mend that line.")
