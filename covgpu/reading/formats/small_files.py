"""Files that are small enough to be decoded together with others under the same header."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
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
_TOGETHER, _TOGETHER_BYTES = 64, 1 << 21
"""Tuned: the most files, and bytes, that are opened in one go."""


class SmallFile(NamedTuple):
    source: Source
    header: Hashable
    body: bytes | pl.DataFrame
    height: int
    size: int
    """In memory, in bytes."""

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


def opened(sources: Sequence[Source], *, only_start: bool) -> Iterator[SmallFile | Source]:
    """A large, empty or damaged file is handed back. ``only_start`` reads just the first rows."""
    contents: dict[Source, bytes] = {}
    for count, source in enumerate(sources, 1):
        contents[source] = _content(source, only_start)
        is_full = len(contents) == _TOGETHER or sum(map(len, contents.values())) > _TOGETHER_BYTES
        if is_full or count == len(sources):
            packed = {key: x for key, x in contents.items() if x.startswith(b"PAR1")}
            frames = dict(zip(packed, _parquet([*packed.values()], only_start), strict=True))
            yield from (_small(key, frames.get(key, x)) for key, x in contents.items())
            contents = {}


def _content(source: Source, only_start: bool) -> bytes:
    """Nothing, if it is large or damaged."""
    content = b""
    with contextlib.suppress(InputError, *FAILURES):
        if source.member is None and source.path.stat().st_size > LARGEST:
            return b""
        for block in source.blocks(_BLOCK):
            if len(content := content + block) > LARGEST:
                return b""
            if only_start and len(block) >= _BLOCK and not content.startswith(b"PAR1"):
                return content[: content.rfind(b"\n")]
        return content
    return b""


def _parquet(contents: list[bytes], only_start: bool) -> list[pl.DataFrame]:
    """One query for all takes a third of the time of one for each. A damaged file has no rows."""
    with contextlib.suppress(*FAILURES):
        rows = 1000 if only_start else None
        return pl.collect_all(pl.scan_parquet(content, n_rows=rows) for content in contents)
    if len(contents) <= 1:
        return [pl.DataFrame()] * len(contents)
    return [_parquet([content], only_start)[0] for content in contents]


def _small(source: Source, body: bytes | pl.DataFrame) -> SmallFile | Source:
    if isinstance(body, pl.DataFrame):
        size = int(body.estimated_size())
        return SmallFile(source, str(body.schema), body, body.height, size) if len(body) else source
    header, _, lines = body.rstrip(b"\r\n\x1a").partition(b"\n")
    if not lines or b"\0" in header:
        return source
    return SmallFile(source, (header, lines.isascii()), lines, lines.count(b"\n") + 1, len(lines))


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
