"""Writing simulated ticks as a file that ``read_ticks`` reads."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.support.atomic import replacing
from covgpu.ticks import Ticks, panel_of

_SECOND = np.timedelta64(1, "s")
SUFFIXES = (".csv", ".parquet")
_FIRST_DAY, _OPEN, _PRICE = "2024-01-02", 34_200, 100.0


def calendar(days: int, length: float) -> tuple[list[dt.date], int, str]:
    """Weekdays for the paths, the second of the day at which each starts, and the session."""
    if length >= 86_400:
        raise InputError(f"A path of {length:g} s does not fit within a day; shorten the design.")
    start = _OPEN if _OPEN + length < 86_400 else 0
    times = ((dt.datetime.min + dt.timedelta(seconds=x)).time() for x in (start, start + length))
    session = "-".join(time.isoformat().removesuffix(":00") for time in times)
    return np.busday_offset(np.datetime64(_FIRST_DAY), np.arange(days)).tolist(), start, session


def write_ticks(ticks: Ticks, dates: list[dt.date], start: int, path: Path) -> None:
    """A long table of time, symbol and price, in time order, with every path starting from 100."""
    panel = panel_of(ticks.to("numpy"))
    counts, size = panel.counts, panel.layout.total
    opens = np.array(dates, "datetime64[ns]") + start * _SECOND
    elapsed = np.round(panel.times[:size] * 1e9).astype("timedelta64[ns]")
    times = np.repeat(opens, counts.sum(axis=1)) + elapsed
    codes = np.tile(np.arange(counts.shape[1], dtype=np.uint32), len(dates)).repeat(counts.ravel())
    symbols = pl.Series(ticks.symbols, dtype=pl.Enum(ticks.symbols)).gather(codes)
    prices = _PRICE * np.exp(panel.values[:size])
    table = pl.DataFrame({"time": times, "symbol": symbols, "price": prices})
    table = table.sort("time", maintain_order=True).with_columns(pl.col("symbol").cast(pl.String))
    with replacing(path) as stream:
        (table.write_csv if path.suffix.lower() == ".csv" else table.write_parquet)(stream)
