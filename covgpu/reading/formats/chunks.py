"""What every kind of table gives: a sample, and then all its rows, a chunk at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import polars as pl

from covgpu.errors import InputError


class NoRows(InputError):
    """A file is empty. Among others, it is passed over."""


def no_rows(where: object, fault: str) -> NoRows:
    return NoRows(f"{where} {fault}; fetch it again, or leave it out.")


@dataclass(frozen=True)
class Chunk:
    """Rows whose columns are named by their positions."""

    frame: pl.DataFrame
    describe: Callable[[int], str]
    """A row's place and text."""
    broken: int = 0
    """Lines left out of the frame for having the wrong number of fields."""
    first_broken: str = ""
    rows_before_broken: int = 0


@dataclass(frozen=True)
class Request:
    """Which columns to decode. All but ``columns`` are hints, which only save time."""

    columns: Sequence[int]
    types: Mapping[int, pl.DataType] = field(default_factory=dict)
    """What text will be turned into: numbers, or categories."""
    keep: pl.Expr | None = None
    """Other rows will be dropped anyway. Those that the table skips are counted in ``skipped``."""
    advance: Callable[[int], None] = lambda _: None
    """To be told of bytes of the file as they are read."""


class InputTable(Protocol):
    where: str
    names: Sequence[str]
    headed: bool
    first_rows: list[list[str]]
    """Of a text file, split into fields."""
    delimiter: str
    skipped: int

    def head(self) -> Chunk:
        """The first rows of every column."""

    def sample(self) -> pl.DataFrame:
        """Runs of rows from all through the table, in its order, beginning with the head."""

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        """All rows. Each chunk is decoded when it is called, which any thread may do."""
