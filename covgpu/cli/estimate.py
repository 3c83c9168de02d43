"""``covgpu estimate``."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from typer import Option

from covgpu.cli import days, output, views
from covgpu.cli.options import Cluster, Compute, Dtype, Method, Reading
from covgpu.errors import InputError, warn
from covgpu.estimators.plan import named
from covgpu.results import intervals
from covgpu.results.estimate import Estimate, stored_form, write_estimate
from covgpu.running import dispatch
from covgpu.support import arguments
from covgpu.ticks import Ticks, moments, panel_of, reindexed
from covgpu_backends import Backend, Floats

_NOISY = 3
"""How many times its 20-minute value a variance must be, for noise to be blamed."""


@dataclass(frozen=True)
class Finish:
    overnight: Annotated[
        bool, Option("--overnight", help="Add each close-to-open return to the day after it.")
    ] = False
    nearest_psd: Annotated[
        Literal["clip", "higham"] | None, Option(help="Make the matrix positive semi-definite.")
    ] = None
    shrink: Annotated[
        Literal["ledoit-wolf", "factor"] | None,
        Option(help="Make it well conditioned, for an optimiser."),
    ] = None
    annualise: Annotated[
        bool, Option("--annualise", "--annualize", help="Scale to a year of --periods windows.")
    ] = False
    periods: Annotated[
        float | None,
        Option(metavar="N", help="Windows in a year: 252 unless given. Implies --annualise."),
    ] = None
    ci: Annotated[
        bool, Option("--ci", help="Add confidence intervals (the default, mrc, whittle).")
    ] = False
    level: Annotated[float, Option(metavar="P", help="Their level.")] = 0.95

    def check(self, method: str, options: dict[str, Any]) -> None:
        if self.periods is not None:
            arguments.positive("periods", self.periods)
        if self.ci:
            intervals.check_available(method, options.get("pairwise", False), self.overnight)
            if self.nearest_psd or self.shrink:
                raise InputError(
                    "The intervals do not cover a repaired matrix; use --ci without "
                    "--nearest-psd or --shrink."
                )

    def apply(self, result: Estimate) -> tuple[Estimate, dict[str, Floats]]:
        if self.nearest_psd:
            result = result.nearest_psd(method=self.nearest_psd)
        if self.shrink:
            result = result.shrink(method=self.shrink.replace("-", "_"))
        if self.annualise or self.periods:
            result = result.annualised(self.periods or 252)
        extras = {
            f"{target}_{end}": result._backend.to_host(table).reshape(result._cov.shape)
            for target in ("cov", "corr") * self.ci
            for end, table in zip(
                ("low", "high"), result.confint(target, level=self.level), strict=True
            )
        }
        return days.on_host(result), extras


def estimate(
    reading: Reading,
    how: Method,
    finish: Finish,
    compute: Compute,
    cluster: Cluster,
    dtype: Dtype = "float64",
    form: output.Format = "table",
    path: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Save the estimate, as .csv, .parquet, .json or .npz.",
        ),
    ] = None,
    plot: output.Plot = None,
) -> None:
    """Estimate each day's covariance and correlation matrix from tick files."""
    from covgpu.results.formats import WRITERS

    method, options = dispatch.resolve(how.method, how.options())
    finish.check(method, options)
    files = reading.open()
    output.check_targets(files.paths, path, plot, list(WRITERS))
    backend = compute.start(dtype)
    with cluster.connect() as client:
        parts = days.by_day(
            files, reading.chosen, lambda: _worker(method, options, finish, backend, dtype, client)
        )
    result, extras = days.join(parts)
    del parts
    report = files.report
    output.note(
        f"Kept {report.kept:,} ticks of {report.rows:,} rows; covgpu inspect shows the rest."
    )
    if path:
        write_estimate(result, path, extras)
        output.note(f"Saved {path}")
    if form == "table":
        views.show_estimate(result, extras, finish.level)
    elif not path:
        WRITERS[f".{form}"](stored_form(result, extras), sys.stdout.buffer)
        sys.stdout.buffer.flush()
    output.save_plot(plot, "heatmap", result)


def _worker(
    method: str, options: dict[str, Any], finish: Finish, backend: Backend, dtype: str, client: Any
) -> Callable[[Ticks], tuple[Estimate, dict[str, Floats]]]:
    """Estimates successive runs of days."""
    before: Ticks | None = None

    def work(ticks: Ticks) -> tuple[Estimate, dict[str, Floats]]:
        nonlocal before
        if len(ticks.symbols) > 100:
            output.note(
                f"Estimating {len(ticks.symbols):,} assets from {ticks.counts.sum():,} ticks, "
                f"{ticks.labels[0]}"
            )
        ticks = ticks.to("numpy", dtype).to(backend)
        result = dispatch.estimate(ticks, method=method, client=client, **options)
        if method != dispatch.DEFAULT:
            _warn_of_noise(result, ticks)
        if finish.overnight:
            result = dispatch.with_overnight(
                result, ticks, before and reindexed(before, ticks.symbols)
            )
            before = ticks[-1]
        return finish.apply(result)

    return work


def _warn_of_noise(result: Estimate, ticks: Ticks) -> None:
    panel = panel_of(ticks)
    variances = panel.backend.to_host(panel.backend.diagonal(result._cov))
    excess = moments.ratio(np.nan_to_num(variances), moments.sparse_variance(panel)) * (
        panel.counts >= 100
    )
    if (excess > _NOISY).any():
        warn(
            f"Noise dominates {result.method}: the variance of {named(ticks, excess > _NOISY)} is "
            f"up to {excess.max():.0f} times its 20-minute value, which shrinks correlations. Use "
            "the default method or mrc, or sample less often."
        )
