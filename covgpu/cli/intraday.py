"""``covgpu jumps`` and ``covgpu spot``."""

from typing import Annotated, Any

import numpy as np
import polars as pl

import covgpu as cg
from covgpu.cli import output
from covgpu.cli.groups import Text, flag
from covgpu.cli.options import Compute, JumpsFlag, Reading
from covgpu.errors import InputError
from covgpu.intraday.spot import moment_table, overview
from covgpu.running import days
from covgpu.ticks import Ticks
from covgpu_backends import get_backend

_SHOWN = 6
"""With more assets, the terminal shows their mean."""
_SPOT_COST = 3
"""A rough count: the estimates that take as long as a spot path."""
_ROW_BYTES = 200
"""For a row of a table, with the copies that joining and writing make."""


def _with_clock(table: pl.DataFrame, ticks: Ticks) -> pl.DataFrame:
    """Adds each row's time on the session's clock."""
    clock = np.full(table.height, np.datetime64("NaT"), "datetime64[us]")
    for (window,), rows in table.select("label", "time").with_row_index().group_by("label"):
        if known := ticks._hours.get(window):
            clock[rows["index"].to_numpy()] = known.local_times(rows["time"].to_numpy())
    return table.with_columns(clock=pl.Series(clock))


def jumps(
    reading: Reading,
    compute: Compute,
    level: Annotated[float, flag("P", "The chance of a false jump, for an asset on a day.")] = 0.01,
    form: output.Format = "table",
    path: output.Output = None,
    plot: output.Plot = None,
) -> None:
    """List each asset's jumps, and draw the day of the largest."""
    files = reading.open(path, plot)
    compute.name()
    largest: list[tuple[float, cg.Jumps]] = []

    def work(ticks: Ticks) -> tuple[pl.DataFrame, int]:
        found = cg.find_jumps(compute.place(ticks), level=level)
        table = found.to_polars()
        size = float(np.abs(table["size"].to_numpy()).max(initial=0))
        if plot and (not largest or size > largest[0][0]):
            largest[:] = [(size, found)]
        return _with_clock(table, ticks), int((ticks.counts > 0).sum())

    tables, series = zip(*days.by_day(files, reading.chosen, work), strict=True)
    table = pl.concat(tables)
    output.note(f"Found {table.height:,} jump(s): {table.height / sum(series):.2g} an asset a day.")
    output.save_table(table, path)
    if plot:
        output.save_plot(plot, "jumps", largest[0][1])
    if form == "table":
        clock = pl.col("clock").dt.to_string("%H:%M:%S%.3f")
        table = table.select("label", "symbol", clock, (100 * pl.col("size")).alias("size, %"))
    output.show_table(table, form, left=3)


def spot(
    reading: Reading,
    compute: Compute,
    every: Annotated[str, flag("TIME", "The step between moments.")] = "5min",
    bandwidth: Annotated[str, flag("TIME|auto", "The smoother's standard deviation.")] = "auto",
    market: Annotated[Text, flag("SYMBOL", "Give betas on it, in place of all pairs.")] = None,
    jumps: JumpsFlag = "keep",
    form: output.Format = "table",
    path: output.Output = None,
    plot: output.Plot = None,
) -> None:
    """Follow volatilities and correlations through each day, and draw the first."""
    files = reading.open(path, plot)
    compute.name()
    runs, held = len(files.by_first_day()), 0
    first: list[cg.Spot] = []

    def work(ticks: Ticks) -> tuple[pl.DataFrame, pl.DataFrame]:
        nonlocal held
        placed = compute.place(ticks, _SPOT_COST)
        result = cg.spot(placed, every=every, bandwidth=bandwidth, jumps=jumps)
        first[:] = first or [result]
        table = pl.DataFrame()
        if path or form != "table":
            rows = result._times.size * len(ticks.symbols) ** (1 if market else 2)
            held += rows
            _require(max(held, rows * runs), market)
            table = _betas(result, market) if market else result.to_polars()
            table = _with_clock(table, ticks)
        return table, _with_clock(_summary(result, market), ticks)

    tables, summaries = zip(*days.by_day(files, reading.chosen, work), strict=True)
    output.save_table(pl.concat(tables), path)
    output.save_plot(plot, "spot", first[0])
    if form == "table":
        output.say("Volatility is in % a window")
        summary = pl.concat(summaries, how="diagonal")
        clock = pl.col("clock").dt.to_string("%H:%M:%S")
        output.show_table(summary.select("label", clock, pl.exclude("label", "time", "clock")))
    else:
        output.show_table(pl.concat(tables), form)


def _require(rows: int, market: str | None) -> None:
    try:
        get_backend("numpy").require_result(_ROW_BYTES * rows, f"A table of {rows:,} rows")
    except InputError as error:
        other = "" if market else ", or use --market for volatilities and betas alone"
        raise InputError(f"{error} Or raise --every{other}.") from None


def _betas(result: cg.Spot, market: str) -> pl.DataFrame:
    tables = {"volatility": result.volatility, "beta": result.beta(market)}
    on_host = {name: result._backend.to_host(table) for name, table in tables.items()}
    return moment_table(result, {"symbol": result.symbols}, on_host)


def _summary(result: cg.Spot, market: str | None) -> pl.DataFrame:
    volatility, corr = overview(result)

    def columns(name: str, table: Any) -> dict[str, Any]:
        if len(result.symbols) > _SHOWN:
            return {f"mean {name}": np.ma.masked_invalid(table).mean(axis=-1)}
        return {f"{name} {s}": table[..., at] for at, s in enumerate(result.symbols)}

    tables = columns("vol", 100 * volatility)
    if market:
        tables |= columns("beta", result._backend.to_host(result.beta(market)))
    elif corr.shape[-1] > 1:
        pairs = corr[..., *np.triu_indices(corr.shape[-1], 1)]
        tables["mean corr"] = np.ma.masked_invalid(pairs).mean(axis=-1)
    return moment_table(result, {}, {name: np.ma.filled(t, np.nan) for name, t in tables.items()})
