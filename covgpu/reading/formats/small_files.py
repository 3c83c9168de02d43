"""Files that are small enough to be decoded together with others under the same header."""

import contextlib
import io
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import polars as pl

from covgpu.errors import InputError
from covgpu.reading.formats.archives import Source
from covgpu.reading.formats.chunks import InputTable, Request
from covgpu.reading.formats.delimited import TextTable
from covgpu.reading.formats.dialect import fields_of
from covgpu.support.safe_tables import FAILURES

LARGEST = 1 << 24
"""Tuned: bytes, past which understanding a file costs little beside decoding it."""
_BLOCK = 1 << 18


class SmallFile(NamedTuple):
    source: Source
    header: Hashable
    body: bytes | pl.DataFrame
    height: int
    size: int
    """In memory, in bytes."""

    @staticmethod
    def of(source: Source, *, only_start: bool) -> "SmallFile | None":
        """``None`` for a large, empty or damaged file. ``only_start`` reads its first rows."""
        content, blocks = b"", source.blocks(_BLOCK)
        with contextlib.suppress(InputError, *FAILURES):
            if source.member is None and source.path.stat().st_size > LARGEST:
                return None
            for block in blocks:
                content += block
                if len(content) > LARGEST:
                    return None
                if only_start and len(block) >= _BLOCK and not content.startswith(b"PAR1"):
                    content = content[: content.rfind(b"\n")]
                    break
            if content.startswith(b"PAR1"):
                rows = pl.read_parquet(io.BytesIO(content), n_rows=1000 if only_start else None)
                size, schema = int(rows.estimated_size()), str(rows.schema)
                return SmallFile(source, schema, rows, rows.height, size) if rows.height else None
            header, _, body = content.rstrip(b"\r\n\x1a").partition(b"\n")
            if body and b"\0" not in header:
                kind = header, body.isascii()
                return SmallFile(source, kind, body, body.count(b"\n") + 1, len(body))
        return None

    def first_row(self, delimiter: str) -> list[str]:
        if isinstance(self.body, pl.DataFrame):
            return ["" if cell is None else str(cell) for cell in self.body.row(0)]
        end = self.body.find(b"\n") % (len(self.body) + 1)
        return fields_of(self.body[:end].decode(errors="replace").strip("\r"), delimiter)

    def ends(self) -> "SmallFile":
        """Its first row and its last."""
        if isinstance(body := self.body, pl.DataFrame):
            return self._replace(body=pl.concat([body[:1], body[-1:]]), height=2)
        lines = body.partition(b"\n")[0], body.rpartition(b"\n")[2]
        return self._replace(body=b"\n".join(lines), height=2)


def decoded(files: Sequence[SmallFile], model: InputTable, request: Request) -> pl.DataFrame | None:
    """All their rows, in the layout of the ``model``; ``None`` unless each line makes one row."""
    frames = [file.body for file in files if isinstance(file.body, pl.DataFrame)]
    with contextlib.suppress(InputError, *FAILURES):
        if isinstance(model, TextTable):
            lines = [file.body for file in files if isinstance(file.body, bytes)]
            frame = model.rows_in(b"\n".join([*lines, b""]), request)
        else:
            frame = pl.concat(frames).select(pl.nth(at).alias(str(at)) for at in request.columns)
        return frame if frame.height == sum(file.height for file in files) else None
    return None
