"""``read_estimate``: from a stored file or folder back to an ``Estimate``."""

import datetime as dt
import functools
import os
from collections.abc import Iterable
from pathlib import Path

from covgpu.errors import InputError
from covgpu.results import folder, formats
from covgpu.results.estimate import Estimate
from covgpu.support import forks


def read_estimate(
    path: str | os.PathLike[str],
    *,
    start: str | dt.date | None = None,
    end: str | dt.date | None = None,
    symbols: str | Iterable[str] | None = None,
) -> Estimate:
    """Read what ``Estimate.save`` or ``covgpu estimate`` wrote, in any version of its format.

    Of a folder, only the days that are asked for are opened.

    Args:
        path: a history's folder, or a .parquet, .npz, .json or .csv file.
        start, end: the first and last day, which are both included.
        symbols: only these assets, in this order.

    Returns:
        An ``Estimate``, on NumPy.

    Examples:
        >>> cg.estimate(cg.read_ticks("trades.csv")).save("history/")
        >>> cg.read_estimate("history", start="2024-02-05", symbols=["A3", "A1"]).cov.shape
        (6, 2, 2)
    """
    source, names = Path(path).expanduser(), [symbols] if isinstance(symbols, str) else symbols
    for day in (day for day in (start, end) if day is not None):
        try:
            dt.date.fromisoformat(f"{day}-01-01"[:10])
        except ValueError as error:
            raise InputError(f"{day!r} is not a date; write it like 2024-03-05.") from error
    days = slice(*(day and str(day) for day in (start, end)))
    if source.is_dir():
        return folder.read(source, Estimate, days, names)
    if forks.polars_is_lost():
        again = functools.partial(read_estimate, start=start, end=end, symbols=symbols)
        return forks.afresh(again, path)
    whole = formats.read(source, Estimate)
    whole = whole[days] if start or end else whole
    return whole if names is None else whole.select(names)
