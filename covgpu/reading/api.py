"""``read_ticks``, and the same for tables in memory."""

import datetime as dt
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from covgpu.errors import InputError
from covgpu.reading.formats.archives import Paths
from covgpu.reading.formats.tables import FrameTable, as_polars
from covgpu.reading.options import Options, SourceZoneNames, ZoneName
from covgpu.reading.stream import Files, Frame
from covgpu.support import forks
from covgpu.ticks import Ticks


def read_ticks(
    source: Paths,
    *,
    session: str | None = None,
    tz: ZoneName | None = None,
    clean: str = "standard",
    ties: str | None = None,
    batch: bool = False,
    columns: Mapping[str, Any] | None = None,
    source_tz: SourceZoneNames | None = None,
    early_closes: Mapping[Any, str] | None = None,
    venue: str | None = None,
    quotes: str | None = None,
    date: str | dt.date | None = None,
    dayfirst: bool | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    calendar: str | None = None,
    bar_stamp: str = "auto",
    values: str = "prices",
    splits: Any = None,
    dividends: Any = None,
    symbols: str | Iterable[str] | None = None,
    start: str | dt.date | None = None,
    end: str | dt.date | None = None,
) -> Ticks:
    """Read trades, quotes or bars from a path, folder, pattern or list. The layout is detected.

    Args:
        source: one of those. Delimited text, JSON, Parquet and Arrow are read, packed or not.
        session: hours such as ``"09:30-16:00"``, which may cross midnight or be in parts, like
            ``"09:00-11:30,12:30-15:00"``; ``"all"`` for one window.
            By default a window is a calendar day, from its first tick to its last.
        tz: the zone of the session and of dates. By default, the data's own clock.
        clean: ``"standard"``, or ``"none"`` to drop only what cannot be used.
        ties: how equal times merge: ``"last"``, ``"median"`` or ``"vwap"``.
        batch: give a batch even if there is only one day.
        columns: roles, such as time, symbol and price, mapped to names, positions or ``None``.
        source_tz: the clock that the digits are really on: a zone, a list with one a file, or a
            mapping from files, folders or symbols.
        early_closes: dates mapped to closing times.
        venue: keep only this exchange.
        quotes: ``"all"`` prefers quotes to trades; ``"improving"`` also filters them.
        date: the day of times that have none, if the file's name does not give it.
        dayfirst, time_unit, decimal, encoding: settle what the file leaves ambiguous.
        calendar: an exchange's code, such as ``"XNYS"``, for its zone, hours, breaks, holidays and
            early closes. ``session`` and ``tz`` override it.
        bar_stamp: which end of a bar its time marks: ``"start"``, ``"end"`` or ``"auto"``.
        values: what the numbers are: ``"prices"``, ``"log_prices"``, ``"returns"``,
            ``"log_returns"``, or ``"levels"``, which may be negative and get no logarithm.
        splits: ``{symbol: {first day: new shares for each old one}}``, or a table or CSV file of
            symbol, date and ratio.
        dividends: likewise ``{symbol: {ex-date: cash a share}}``. They are added back to nights.
        symbols, start, end: keep only these assets, and the windows of these days, both included.

    Returns:
        ``Ticks``, whose ``report`` counts every dropped row under its rule, and says how each file
        was taken.

    Examples:
        >>> ticks = cg.read_ticks("trades.csv", session="09:30-16:00", tz="America/New_York")
        >>> ticks.symbols, len(ticks)
        (('A1', 'A2', 'A3'), 30)
    """
    given = dict(locals())
    if forks.polars_is_lost():
        return forks.afresh(read_ticks, **given)
    return Files(source, Options.check(given)).read()


def options_of(**given: Any) -> Options:
    """Tables, feeds and commands take the options of ``read_ticks``, with its defaults."""
    _, *parameters = inspect.signature(read_ticks).parameters.values()
    defaults = {each.name: each.default for each in parameters}
    for name in given.keys() - defaults.keys():
        raise InputError(f"There is no reading option {name!r}; see help(cg.read_ticks).")
    return Options.check(defaults | given)


def read_frame(frame: Any, **given: Any) -> Ticks:
    return Frame(FrameTable("the table", as_polars(frame).lazy()), options_of(**given)).read()
