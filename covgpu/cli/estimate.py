"""``covgpu estimate``."""

from __future__ import annotations

import datetime as dt
import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from typer import Option

from covgpu.cli import output, views
from covgpu.cli.options import Cluster, Compute, Dtype, Method, Reading
from covgpu.errors import InputError, warn, withheld
from covgpu.results import derived, intervals, matrix_of
from covgpu.results.estimate import Estimate, stored_form, write_estimate
from covgpu.results.nights import NO_NIGHT
from covgpu.running import dispatch
from covgpu.running.days import Finished, Job, estimate_days
from covgpu.support import arguments
from covgpu.support.atomic import check_target
from covgpu_backends import Floats

Overnight = Annotated[
    bool, Option("--overnight", help="Add each close-to-open return to the day after it.")
]
Shrink = Annotated[
    Literal["ledoit-wolf", "factor", "nonlinear"] | None,
    Option(help="Make it well conditioned, for an optimiser."),
]
Annualise = Annotated[
    bool, Option("--annualise", "--annualize", help="Scale to a year of --periods windows.")
]
Periods = Annotated[
    float | None,
    Option(metavar="N", help="Windows in a year: 252 unless given. Implies --annualise."),
]
Saved = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Save the estimate, as .csv, .parquet, .json or .npz.",
    ),
]


@dataclass(frozen=True)
class Finish:
    HEADINGS: ClassVar = {"overnight": "Finishing the matrix"}

    overnight: Overnight = False
    nearest_psd: Annotated[
        Literal["clip", "higham"] | None, Option(help="Make the matrix positive semi-definite.")
    ] = None
    shrink: Shrink = None
    annualise: Annualise = False
    periods: Periods = None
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

    def apply(self, result: Estimate) -> Finished:
        if self.nearest_psd:
            result = result.nearest_psd(method=self.nearest_psd)
        if self.shrink:
            result = result.shrink(method=self.shrink.replace("-", "_"))
        if self.annualise or self.periods:
            result = result.annualised(self.periods or 252)
        backend, (count, width) = matrix_of(result).backend, matrix_of(result).shape
        extras = {
            f"{target}_{end}": backend.to_host(table).reshape(count, width, width)
            for target in ("cov", "corr") * self.ci
            for end, table in zip(
                ("low", "high"), result.confint(target, level=self.level), strict=True
            )
        }
        return derived.on_host(result), extras


def estimate(
    reading: Reading,
    how: Method,
    finish: Finish,
    compute: Compute,
    workers: Cluster,
    dtype: Dtype = "float64",
    form: output.Format = "table",
    path: Saved = None,
    plot: output.Plot = None,
    append: Annotated[
        Path | None,
        Option(metavar="HISTORY", help="Add these days to a saved history, or start one."),
    ] = None,
) -> None:
    """Estimate each day's covariance and correlation matrix from tick files."""
    work = functools.partial(estimated, reading, how, finish, compute, workers, dtype, (path, plot))
    result, extras = work() if append is None else _appended(work, finish, append)
    deliver(result, extras, form, (path, plot), finish.level)


def _appended(work: Callable[[], Finished], finish: Finish, path: Path) -> Finished:
    """The new days, as they now stand in the history."""
    from covgpu.reading.formats.refusals import is_estimate
    from covgpu.results.appending import append
    from covgpu.results.formats import WRITERS

    if finish.ci or finish.shrink or finish.nearest_psd:
        raise InputError(
            "A history holds each day as it was measured, so --append goes without --ci, --shrink "
            "and --nearest-psd. Shrink its forecast instead."
        )
    if (path := check_target(path, WRITERS)).exists() and not is_estimate(path):
        raise InputError(f"{path} is not a saved estimate; append to another file.")
    with withheld() as said:
        part = work()[0]
    if not isinstance(part.labels[0], dt.date):
        raise InputError(
            "These ticks have no dates, so they have no place in a history. Set --date."
        )
    whole = append(part, path)
    for warning in said:
        if not (len(whole) > 1 and str(warning).startswith(NO_NIGHT)):
            warn(warning)
    output.note(
        f"{path} has {len(whole):,} day(s) of {len(whole.symbols):,} assets, from "
        f"{whole.labels[0]} to {whole.labels[-1]}."
    )
    return whole[part.labels[0] : part.labels[-1]].select(part.symbols), {}


def estimated(
    reading: Reading,
    how: Method,
    finish: Finish,
    compute: Compute,
    workers: Cluster,
    dtype: str = "float64",
    targets: tuple[Path | None, Path | None] = (None, None),
) -> Finished:
    from covgpu.results.formats import WRITERS

    method, options = dispatch.resolve(how.method, how.options())
    finish.check(method, options)
    files = reading.open()
    output.check_targets(files.paths, *targets, list(WRITERS))
    backend = compute.name(dtype, remote=workers.is_set)
    job = Job(method, options, how.jumps, finish.overnight, finish.apply, backend, dtype)
    with workers.connect(backend) as client:
        whole = estimate_days(files, reading.chosen, job, client)
    report = files.report
    output.note(
        f"Kept {report.kept:,} ticks of {report.rows:,} rows; covgpu inspect shows the rest."
    )
    return whole


def deliver(
    result: Estimate,
    extras: dict[str, Floats],
    form: str | None,
    targets: tuple[Path | None, Path | None],
    level: float = 0.95,
) -> None:
    from covgpu.results.formats import WRITERS

    path, plot = targets
    if path:
        write_estimate(result, path, extras)
        output.note(f"Saved {path}")
    if form == "table":
        views.show_estimate(result, extras, level)
    elif form and not path:
        WRITERS[f".{form}"](stored_form(result, extras), sys.stdout.buffer)
        sys.stdout.buffer.flush()
    output.save_plot(plot, "heatmap", result)
