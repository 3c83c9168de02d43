"""Keeping text as text in CSV, which spreadsheets would otherwise run as a formula."""

from __future__ import annotations

import polars as pl

_ACTIVE = r"^([=+\-@\t\r'])"


def guarded(table: pl.DataFrame) -> pl.DataFrame:
    """An apostrophe before any text that starts like a formula, or with an apostrophe."""
    return table.with_columns(pl.col(pl.String).str.replace(_ACTIVE, "'${1}"))


def unguarded(table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(pl.col(pl.String).str.strip_prefix("'"))
