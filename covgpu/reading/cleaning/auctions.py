"""Closing auctions, which print a few minutes after the bell."""

import numpy as np
import polars as pl

from covgpu.reading.rows.rows import Rows, runs_of
from covgpu_backends import Ints, Mask

_SHARE, _TIMES = 0.02, 10
"""An auction has at least this share of the session's volume, and so many times a row's mean."""


def auctions(rows: Rows, late: Mask) -> Ints:
    """The ``late`` rows at one price that hold most of a series' late volume, if it is large."""
    if rows.size is None or not late.any():
        return np.empty(0, np.int64)
    sizes, (starts, counts) = np.nan_to_num(rows.size), runs_of(rows.code)
    volume, trades = (np.add.reduceat(x * ~late, starts) for x in (sizes, 1.0))
    least = np.repeat(volume * np.maximum(_SHARE, _TIMES / np.maximum(trades, 100)), counts)
    moved = False if rows.open is None else np.abs(rows.open - rows.price) > 0
    at = np.flatnonzero(late & ~np.asarray(moved) & (least > 0))
    columns = {"series": rows.code, "price": rows.price, "size": sizes, "least": least}
    held, whole = (pl.col("size").sum().over(keys) for keys in (["series", "price"], "series"))
    table = pl.DataFrame({name: values[at] for name, values in columns.items()})
    found = table.select((2 * held > whole) & (held >= pl.col("least")))
    return np.asarray(at[found.to_series().to_numpy()])
