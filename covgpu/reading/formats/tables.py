"""Text files, Parquet, Arrow and data frames behind one interface: named columns, in chunks."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.reading.formats.archives import Source
from covgpu.reading.formats.delimited import Chunk, TextTable
from covgpu.reading.options import Options
from covgpu.support.safe_tables import FAILURES

_ROWS = 1 << 19
_READERS: dict[bytes, Callable[..., pl.LazyFrame]] = {
    b"PAR1": lambda data: pl.scan_parquet(data, glob=False, hive_partitioning=False),
    b"ARROW1": lambda data: pl.scan_ipc(data, glob=False, hive_partitioning=False),
    b"\xff\xff\xff\xff": lambda data: pl.read_ipc_stream(data).lazy(),
}


class Table(Protocol):
    where: str
    names: Sequence[str]
    headed: bool
    sample: list[list[str]]
    delimiter: str

    def head(self) -> Chunk:
        """The first rows of every column."""

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """All rows of some columns. Each column is named by its position."""


@dataclass
class FrameTable:
    where: str
    frame: pl.LazyFrame
    names: Sequence[str]
    sample: list[list[str]]
    headed: bool = True
    delimiter: str = ""

    @staticmethod
    def of(frame: pl.LazyFrame, where: str) -> FrameTable:
        names = frame.collect_schema().names()
        return FrameTable(where, frame, names, [])

    def _collect(self, frame: pl.LazyFrame, columns: Sequence[int]) -> pl.DataFrame:
        try:
            return frame.select(pl.nth(at).alias(str(at)) for at in columns).collect()
        except FAILURES as error:
            raise damaged(self.where, error) from error

    def head(self) -> Chunk:
        return _chunk(self._collect(self.frame.head(1000), range(len(self.names))), 0)

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        whole = self._collect(self.frame, columns)
        for start in range(0, whole.height, _ROWS):
            yield _chunk(whole.slice(start, _ROWS), start)


def _chunk(frame: pl.DataFrame, start: int) -> Chunk:
    def describe(row: int) -> str:
        cells = (
            c.slice(row, 1).to_physical()[0] if c.dtype.is_temporal() else c[row] for c in frame
        )
        return f"row {start + row + 1:,}: {', '.join(map(str, cells))[:200]}"

    return Chunk(frame, describe)


def damaged(where: str, error: BaseException) -> InputError:
    cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return InputError(f"{where} is truncated or damaged ({cause}); fetch it again.")


def open_table(source: Source, options: Options) -> Table:
    start = next(source.blocks(8), b"")
    for magic, reader in _READERS.items():
        if start.startswith(magic):
            with source.path.open("rb") as raw:
                packed = not raw.read(8).startswith(magic)
            try:
                data = (
                    io.BytesIO(b"".join(source.blocks(1 << 24)))
                    if packed
                    else source.path.absolute()
                )
                return FrameTable.of(reader(data), str(source))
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
    return FrameTable.of(frame.lazy(), "the table")


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, since Polars' own conversion needs pyarrow and drops the index."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.columns.nlevels > 1:
        raise InputError(
            "The table's columns have several levels; select the level that holds the prices."
        )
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
