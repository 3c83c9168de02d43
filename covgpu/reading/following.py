"""A feed that arrives as text: delimited lines, or lines of JSON."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import polars as pl

from covgpu.errors import InputError, ReadingWarning, warn
from covgpu.reading.formats.archives import Source
from covgpu.reading.formats.chunks import Request
from covgpu.reading.formats.delimited import TextTable
from covgpu.reading.formats.encodings import MAX_LINE, line_blocks
from covgpu.reading.formats.json_tables import is_json, json_lines
from covgpu.reading.formats.tables import open_table
from covgpu.reading.live import Live
from covgpu.reading.schema.file_names import names_of

_PATIENCE = 300
"""Lines within which a table's layout must show."""


class Follower(Live):
    def __init__(self, path: Path | None, **options: Any) -> None:
        super().__init__(**options)
        self.path = path or Path("standard input")
        if path:
            (self._name,) = names_of([Source(path)], lambda *_: False).values()
        self.restart()

    def restart(self) -> None:
        """The next bytes are a file's first, header and all."""
        self._rest, self._line = b"", 1
        self._table: TextTable | None = None

    def take(self, block: bytes) -> bool:
        """Whether it completed any rows. A half-written line waits for its end."""
        self._rest += block
        end = self._rest.rfind(b"\n") + 1
        if len(self._rest) - end > MAX_LINE:
            raise InputError(f"{self.path} has a line over {MAX_LINE >> 20} MB, so it is no feed.")
        if not block or not self._rest[:end].strip():
            return False
        lines = self._rest[:end]
        try:
            frames = self._frames(Source(self.path, content=lines))
        except InputError:
            if self._table or lines.count(b"\n") > _PATIENCE:
                raise
            return False
        self._rest, self._line = self._rest[end:], self._line + lines.count(b"\n")
        for frame in frames:
            self.add(frame)
        return any(frame.height for frame in frames)

    def _frames(self, source: Source) -> list[pl.DataFrame]:
        assert source.content
        if not self._table and is_json(source.content[:99].decode(errors="ignore")):
            return [json_lines(source.content)[0]]
        if table := self._table:
            text = b"".join(line_blocks(source, MAX_LINE, table.encoding))
            chunks = [table.decode(text, self._line, Request(range(len(table.names))))]
        elif isinstance(first := open_table(source, self._options), TextTable):
            chunks = [decode() for decode in first.chunks(Request(range(len(first.names))))]
            self._table = table = first
            self._form = {
                key: getattr(table, key) for key in ("where", "headed", "delimiter", "names")
            }
        else:
            raise InputError(f"{self.path} is not text, so it cannot be followed as it grows.")
        for chunk in chunks:
            if chunk.broken:
                warn(f"{table.where} has an unreadable row: {chunk.first_broken}", ReadingWarning)
        return [chunk.frame for chunk in chunks]
