"""Results as pandas tables, and as short HTML ones for notebooks."""

from __future__ import annotations

import datetime as dt
import html
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covgpu.errors import missing_extra

if TYPE_CHECKING:
    import polars as pl

SHOWN = 8
"""The rows, and the assets' columns, that a short table has."""


def pandas() -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise missing_extra("to_pandas", "pandas", "pandas") from error
    return pd


def window_index(labels: Sequence[Any]) -> Any:
    """A ``DatetimeIndex`` for dates."""
    pd = pandas()
    if not isinstance(labels[0], dt.date):
        return pd.Index(labels, name="label")
    from covgpu.support.day_index import DayIndex

    return DayIndex(np.array(labels, "datetime64[ns]"), name="label")


def as_pandas(table: pl.DataFrame, *index: str) -> Any:
    """Through NumPy, as Polars' own way needs PyArrow."""
    columns = {column.name: column.to_numpy() for column in table}
    return pandas().DataFrame(columns).set_index(list(index))


def as_html(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        texts = (f"{x:.4g}" if isinstance(x, float) else "" if x is None else str(x) for x in cells)
        return f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in texts)}</tr>"

    # These classes keep a notebook's MathJax off a symbol like $x$.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{html.escape(title)}</caption>'
        f"{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"
    )


def head_as_html(title: str, table: pl.DataFrame, rows: int = 3 * SHOWN) -> str:
    more = f"; the first {rows} of {table.height:,} rows" if table.height > rows else ""
    return as_html(title + more, table.columns, table.head(rows).rows())
