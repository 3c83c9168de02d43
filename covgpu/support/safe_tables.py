"""Guards for Polars tables: damaged files, and text that a spreadsheet would run as a formula."""

from __future__ import annotations

import polars as pl

from covgpu.errors import InputError

FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)
"""What Polars raises on a damaged file."""

_ACTIVE = r"^([=+\-@\t\r'])"


def guarded(table: pl.DataFrame) -> pl.DataFrame:
    """An apostrophe before any text that starts like a formula, or with an apostrophe."""
    return table.with_columns(pl.col(pl.String).str.replace(_ACTIVE, "'${1}"))


def unguarded(table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(pl.col(pl.String).str.strip_prefix("'"))


def as_text(column: pl.Series) -> pl.Series:
    try:
        return column.cast(pl.String)
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f"A column of type {column.dtype} cannot be read; choose others with columns=."
        ) from error
