"""``covgpu inspect`` and ``covgpu signature``."""

from pathlib import Path
from typing import Annotated, Literal

import polars as pl
from typer import Option

import covgpu as cg
from covgpu.cli import output
from covgpu.cli.groups import Text, flag
from covgpu.cli.options import Compute, Reading, number_or_text
from covgpu.running import days

_SWEEP = 16
"""Counted: about how many estimates a signature takes."""


def inspect(
    reading: Reading,
    compute: Compute,
    interval: Annotated[str, flag("TIME", "The step at which staleness is measured.")] = "1min",
    form: output.Format = "table",
    path: output.Output = None,
    plot: output.Plot = None,
) -> None:
    """Show each asset's liquidity and noise, and what cleaning dropped."""
    files = reading.open(path, plot)
    compute.name()

    def work(ticks: cg.Ticks) -> pl.DataFrame:
        return cg.diagnostics.by_asset(compute.place(ticks), interval=interval)

    table = pl.concat(days.by_day(files, reading.chosen, work))
    output.save_table(table, path)
    if form == "table":
        windows, first = table["label"].n_unique(), table["label"][0]
        output.say(f"Means over {windows:,} windows" if windows > 1 else f"Window {first}")
        means = table.drop("label").fill_nan(None).group_by("symbol", maintain_order=True).mean()
        output.show_table(means.with_columns(pl.col("ticks").round().cast(pl.Int64)))
        if (used := table.filter(pl.col("refresh_share").is_not_nan())).height:
            share = (used["ticks"] * used["refresh_share"]).sum() / used["ticks"].sum()  # type: ignore[operator]
            output.say(f"\nVolatility is per window. Refresh time keeps {share:.1%} of the ticks.")
        output.say(f"\n{files.report!r}")
    else:
        output.show_table(table, form)
        output.note(repr(files.report))
    output.save_plot(plot, "by_asset", table)


def signature(
    reading: Reading,
    compute: Compute,
    against: Annotated[
        Literal["interval", "every", "n-cut", "theta"], Option(help="The parameter to vary.")
    ] = "interval",
    grid: Annotated[Text, flag("A,B,C", "Its values, like 10s,1min,5min.")] = None,
    form: output.Format = "table",
    path: output.Output = None,
    plot: output.Plot = Path("signature.png"),
) -> None:
    """Draw the Epps effect: correlations and variances against the sampling."""
    files = reading.open(path, plot)
    ticks, name = compute.take(reading.selected(files.read()), _SWEEP), against.replace("-", "_")
    values = None if grid is None else [number_or_text(value.strip()) for value in grid.split(",")]
    table = cg.diagnostics.signature(ticks, against=name, grid=values)
    output.save_table(table, path)
    if form == "table":
        own = pl.col("a") == pl.col("b")
        correlations = pl.col("corr", "pseudo_corr", "poisson_corr").filter(~own).mean()
        volatility = pl.col("cov").filter(own).sqrt().mean().alias("volatility")
        output.say(f"Means over {len(ticks):,} window(s) and all pairs; volatility is per window")
        groups = table.fill_nan(None).group_by(name, maintain_order=True)
        output.show_table(groups.agg(correlations, volatility), left=0)
    else:
        output.show_table(table, form)
    output.save_plot(plot, "signature", table)
