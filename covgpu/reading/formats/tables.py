"""Text files, Parquet, Arrow and data frames behind one interface: named columns, in chunks."""

from __future__ import annotations

import contextlib
import functools
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.reading.formats.archives import Source
from covgpu.reading.formats.chunks import Chunk, Request, Table
from covgpu.reading.formats.delimited import TextTable
from covgpu.reading.options import Options
from covgpu.support.safe_tables import FAILURES

_ROWS, _HEAD = 1 << 18, 1000
_PIECES, _PIECE = 3, 300
"""The runs of rows in a sample, besides the head, and the rows in each."""
_ROW = "row"
_READERS: dict[bytes, Callable[..., pl.LazyFrame]] = {
    b"PAR1": lambda data: pl.scan_parquet(data, glob=False, hive_partitioning=False),
    b"ARROW1": lambda data: pl.scan_ipc(data, glob=False, hive_partitioning=False),
    b"\xff\xff\xff\xff": lambda data: pl.read_ipc_stream(data).lazy(),
}


@dataclass
class FrameTable:
    where: str
    frame: pl.LazyFrame
    size: int = 0
    """Of its file, in bytes."""
    headed: bool = True
    delimiter: str = ""
    skipped: int = 0

    def __post_init__(self) -> None:
        self.first_rows: list[list[str]] = []
        with self._clear_errors():
            self.names: Sequence[str] = self.frame.collect_schema().names()
            self.frame = self.frame.select(
                pl.nth(at).alias(str(at)) for at in range(len(self.names))
            )
            self.height = int(self.frame.select(pl.len()).collect().item())
            self._head = _chunk(self.frame.head(_HEAD).collect(), 0)

    @contextlib.contextmanager
    def _clear_errors(self) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            raise damaged(self.where, error) from error

    def head(self) -> Chunk:
        return self._head

    def sample(self) -> pl.DataFrame:
        step = max((self.height - _HEAD) // _PIECES, _PIECE)
        starts = range(self.height - _PIECE, _HEAD - 1, -step)[:_PIECES][::-1]
        with self._clear_errors():
            # One at a time: collected together, the slices share a scan of the whole file.
            pieces = [self.frame.slice(start, _PIECE).collect() for start in starts]
        return pl.concat([self._head.frame, *pieces])

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        # Asked for as categories, Parquet's own dictionary codes need no hashing of text.
        schema = self._head.frame.schema
        columns = [
            pl.col(str(at)).cast(kind)
            if isinstance(kind := request.types.get(at), pl.Categorical)
            and schema[str(at)] == pl.String
            else pl.col(str(at))
            for at in request.columns
        ]
        frame = self.frame
        if request.keep is not None:
            frame, columns = (
                frame.with_row_index(_ROW).filter(request.keep),
                [*columns, pl.col(_ROW)],
            )
        start = 0
        with self._clear_errors():
            for batch in frame.select(columns).collect_batches(chunk_size=_ROWS):
                yield functools.partial(_chunk, batch, start)
                request.advance(self.size * batch.height // self.height)
                start += batch.height
        self.skipped = self.height - start


def _chunk(frame: pl.DataFrame, start: int) -> Chunk:
    numbers, frame = frame.get_column(_ROW, default=None), frame.drop(_ROW, strict=False)

    def describe(row: int) -> str:
        number = start + row if numbers is None else numbers[row]
        cells = (
            c.slice(row, 1).to_physical()[0] if c.dtype.is_temporal() else c[row] for c in frame
        )
        return f"row {number + 1:,}: {', '.join(map(str, cells))[:200]}"

    return Chunk(frame, describe)


def damaged(where: str, error: BaseException) -> InputError:
    cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return InputError(f"{where} is truncated or damaged ({cause}); fetch it again.")


def open_table(source: Source, options: Options) -> Table:
    start = next(source.blocks(8), b"")
    for magic, reader in _READERS.items():
        if start.startswith(magic):
            packed = not source.is_plain(magic)
            try:
                data = (
                    io.BytesIO(b"".join(source.blocks(1 << 24)))
                    if packed
                    else source.path.absolute()
                )
                return FrameTable(str(source), reader(data), source.path.stat().st_size)
            except FAILURES as error:
                raise damaged(str(source), error) from error
    wanted = [
        name
        for value in options.columns.values()
        for name in np.atleast_1d(value).tolist()
        if isinstance(name, str)
    ]
    return TextTable(source, wanted, options.encoding)


def frame_table(frame: Any) -> Table:
    if hasattr(frame, "iloc"):
        frame = _from_pandas(frame)
    elif not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        if not hasattr(frame, "__arrow_c_stream__"):
            raise InputError(
                f"from_frame takes a pandas, Polars or Arrow table, not a {type(frame).__name__}. "
                "For files use cg.read_ticks, and for arrays Ticks.from_arrays."
            )
        frame = pl.DataFrame(frame)
    return FrameTable("the table", frame.lazy())


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, since Polars' own conversion needs pyarrow and drops the index."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    levels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    columns = [
        (index.name, index.to_series())
        for index in levels
        if index.name not in frame.columns and (index.name or index.dtype.kind not in "iu")
    ]
    named = [
        ("" if name is None else str(name), column) for name, column in [*columns, *frame.items()]
    ]
    if len(dict(named)) < len(named):
        raise InputError("The table repeats a column name; give each column its own.")
    return pl.DataFrame([_series(column).alias(name) for name, column in named])


def _series(column: Any) -> pl.Series:
    if zone := getattr(column.dtype, "tz", None):
        instants = pl.Series(
            column.dt.tz_convert(None).to_numpy("datetime64[ns]")
        ).dt.replace_time_zone("UTC")
        if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
            return instants.dt.convert_time_zone(name)
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "mMfiub":
        return pl.Series(
            column.to_numpy(f"{column.dtype.kind}8[ns]" if column.dtype.kind in "mM" else None)
        )
    codes, values = column.factorize()
    return pl.Series([*map(str, values), None], dtype=pl.String).gather(codes)
