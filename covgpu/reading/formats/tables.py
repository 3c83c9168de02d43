"""Text files, Parquet, Arrow and data frames behind one interface: named columns, in chunks."""

import contextlib
import functools
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.reading.formats.archives import Source
from covgpu.reading.formats.chunks import Chunk, InputTable, Request
from covgpu.reading.formats.delimited import TextTable
from covgpu.reading.formats.encodings import wide_encoding
from covgpu.reading.formats.json_tables import is_json, json_frame
from covgpu.reading.formats.refusals import check_start, is_estimate
from covgpu.reading.vocabulary import SYNONYMS
from covgpu.support import forks
from covgpu.support.safe_tables import FAILURES
from covgpu_backends import get_backend

_ROWS, _HEAD = 1 << 19, 1000
_PIECES, _PIECE = 3, 300
"""Tuned: the runs of rows in a sample, besides the head, and the rows in each."""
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
    names: Sequence[str] = ()
    first_rows: list[list[str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        with self._clear_errors():
            self.names = self.names or self.frame.collect_schema().names()
            places = range(len(self.names))
            self.frame = self.frame.select(pl.nth(at).alias(str(at)) for at in places)
            self.height = int(self.frame.select(pl.len()).collect().item())
            self._head = _chunk(self.frame.head(_HEAD).collect(), 0)
        if not self.headed:
            self.names, rows = [""] * len(self.names), self._head.frame.head(20).rows()
            self.first_rows = [["" if x is None else str(x) for x in row] for row in rows]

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
        kinds = {at: schema[str(at)] for at in request.columns}
        coded = {at: x for at, x in request.types.items() if isinstance(x, pl.Categorical)}
        kinds |= {at: kind for at, kind in coded.items() if kinds[at] == pl.String}
        columns = [pl.col(str(at)).cast(kind) for at, kind in kinds.items()]
        frame = self.frame
        if request.keep is not None:
            frame = frame.with_row_index(_ROW).filter(request.keep)
            columns.append(pl.col(_ROW))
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
        cells = ((c.to_physical() if c.dtype.is_temporal() else c)[row] for c in frame)
        return f"row {number + 1:,}: {', '.join(map(str, cells))[:200]}"

    return Chunk(frame, describe)


def damaged(where: str, error: BaseException) -> InputError:
    cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return InputError(f"{where} is truncated or damaged ({cause}); fetch it again.")


def open_table(
    source: Source, columns: Mapping[str, Any], encoding: str | None, has_venue: bool
) -> InputTable:
    """The last three are the user's options."""
    where, start = str(source), next(source.blocks(1 << 12), b"")
    if source.content is None and is_estimate(source.path):
        raise InputError(
            f"{where} is a saved estimate, and holds no ticks. Open it with cg.read_estimate, or "
            "give it to covgpu forecast, backtest or report."
        )
    asked = {*map(str, columns.values()), *SYNONYMS["venue"] * has_venue}
    for magic, reader in _READERS.items():
        if start.startswith(magic):
            try:
                frame = reader(source.path.absolute() if source.is_plain(magic) else _whole(source))
                size = source.path.stat().st_size
                return FrameTable(where, _with_keys(frame, source, asked), size)
            except FAILURES as error:
                raise damaged(where, error) from error
    codec = encoding or wide_encoding(start)
    check_start(source.path, start, bool(codec))
    if is_json(start.decode(codec or "utf-8", "ignore").lstrip("\ufeff")):
        text = _whole(source).getvalue().decode(codec or "utf-8", "replace").lstrip("\ufeff")
        rows, headed = json_frame(text.encode(), where)
        return FrameTable(where, rows.lazy(), headed=headed)
    return TextTable(source, columns, encoding)


def _whole(source: Source) -> io.BytesIO:
    whole = io.BytesIO()
    for block in source.blocks(1 << 24):
        get_backend("numpy").require(whole.tell() + whole.write(block), f"Unpacking {source}")
    whole.seek(0)
    return whole


def _with_keys(frame: pl.LazyFrame, source: Source, asked: set[str]) -> pl.LazyFrame:
    """The folders' keys that the options ask for. Symbols and dates come with the file's name."""
    keys = source.keys.keys() & asked - set(frame.collect_schema().names())
    return frame.with_columns(pl.lit(source.keys[key]).alias(key) for key in sorted(keys))


def as_polars(frame: Any) -> pl.DataFrame | pl.LazyFrame:
    forks.require_polars("A table")
    if hasattr(frame, "iloc"):
        frame = _from_pandas(frame)
    elif not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        if not hasattr(frame, "__arrow_c_stream__"):
            raise InputError(
                f"from_frame takes a pandas, Polars or Arrow table, not a {type(frame).__name__}. "
                "For files use cg.read_ticks, and for arrays Ticks.from_arrays."
            )
        frame = pl.DataFrame(frame)
    return frame  # type: ignore[no-any-return]


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, since Polars' own conversion needs pyarrow and drops the index."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    levels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    telling = (index for index in levels if index.name or index.dtype.kind not in "iu")
    columns = [(each.name, each.to_series()) for each in telling if each.name not in frame.columns]
    named = [("" if name is None else str(name), own) for name, own in [*columns, *frame.items()]]
    if len(dict(named)) < len(named):
        raise InputError("The table repeats a column name; give each column its own.")
    return pl.DataFrame([_series(column).alias(name) for name, column in named])


def _series(column: Any) -> pl.Series:
    if zone := getattr(column.dtype, "tz", None):
        instants = pl.Series(column.dt.tz_convert(None).to_numpy("datetime64[ns]"))
        if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
            return instants.dt.replace_time_zone("UTC").dt.convert_time_zone(name)
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "mMfiub":
        kind = column.dtype.kind
        return pl.Series(column.to_numpy(f"{kind}8[ns]" if kind in "mM" else None))
    codes, values = column.factorize()
    return pl.Series([*map(str, values), None], dtype=pl.String).gather(codes)
