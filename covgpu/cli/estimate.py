"""``covgpu estimate``."""

import datetime as dt
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from typer import Option

from covgpu.cli import output, views
from covgpu.cli.groups import Text, flag, output_flag
from covgpu.cli.options import Cluster, Compute, Dtype, Method, Reading
from covgpu.errors import InputError
from covgpu.estimators.runner import PLANNERS
from covgpu.reading.formats.refusals import is_estimate
from covgpu.results import appending, derived, intervals, matrix_of
from covgpu.results.estimate import Estimate, stored_form, write_estimate
from covgpu.results.folder import index_of, is_folder, is_own_file
from covgpu.results.formats import WRITERS
from covgpu.running import dispatch
from covgpu.running.days import Finished, Job, estimate_days
from covgpu.support import arguments
from covgpu.support.atomic import check_target
from covgpu_backends import Floats

Overnight = Annotated[bool, Option("--overnight", help="Add each night's return to the next day.")]
Shrink = Annotated[
    Literal["ledoit-wolf", "factor", "nonlinear"] | None,
    Option(help="Make it well conditioned, for an optimiser."),
]
Annualise = Annotated[
    bool, Option("--annualise", "--annualize", help="Scale to a year of --periods windows.")
]
Periods = Annotated[float | None, flag("N", "Windows in a year, if not 252. Implies --annualise.")]
Saved = Annotated[
    Text, output_flag("Save the estimate, as .csv, .parquet, .json or .npz, or in a folder/.")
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
    ci: Annotated[bool, Option("--ci", help="Add intervals (the default, mrc, whittle).")] = False
    level: Annotated[float, flag("P", "Their level.")] = 0.95

    def check(self, method: object, options: dict[str, Any]) -> None:
        if self.periods is not None:
            arguments.positive("periods", self.periods)
        if self.ci:
            intervals.check_available(str(method), options.get("pairwise", False), self.overnight)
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
        extras = {}
        for target in ("cov", "corr") * self.ci:
            bounds = result.confint(target, level=self.level)
            for end, table in zip(("low", "high"), bounds, strict=True):
                extras[f"{target}_{end}"] = backend.to_host(table).reshape(count, width, width)
        return derived.on_host(result), extras


@dataclass(frozen=True)
class Delivery:
    """Where an estimate goes."""

    form: output.Format = "table"
    path: Saved = None
    plot: output.Plot = None

    def check(self, inputs: Iterable[Path]) -> None:
        file = None if self.path is None or is_folder(self.path) else Path(self.path)
        output.check_targets(inputs, file, self.plot, list(WRITERS))

    def send(
        self, result: Estimate, extras: dict[str, Floats], level: float = 0.95, shown: bool = True
    ) -> None:
        if self.path:
            if lost := {*index_of(Path(self.path).expanduser()).labels} - {*result.labels}:
                raise InputError(
                    f"{self.path} is a history, and {len(lost):,} of its days would be erased. To "
                    "add to it use covgpu estimate --append; else write to another folder."
                )
            write_estimate(result, self.path, extras)
            output.note(f"Saved {self.path}")
        if shown and self.form == "table":
            views.show_estimate(result, extras, level)
        elif shown and not self.path:
            WRITERS[f".{self.form}"](stored_form(result, extras), sys.stdout.buffer)
            sys.stdout.buffer.flush()
        output.save_plot(self.plot, "heatmap", result)


@dataclass(frozen=True)
class Origin:
    """Tick files, and how and where each of their days is estimated."""

    reading: Reading
    how: Method
    compute: Compute
    workers: Cluster

    def estimated(
        self, finish: Finish, delivery: Delivery, dtype: str, way: dict[str, Any] | None = None
    ) -> Finished:
        """``way`` is for days that will join a history. It may name a method and its settings."""
        name, options = self.how.method, self.how.options()
        if way and way["method"] in PLANNERS:
            name = way["method"]
            options = {x: way[x] for x in dispatch.method_arguments(name) if x in way} | options
        method, options = dispatch.resolve(name, options)
        finish.check(method, options)
        files = self.reading.open()
        delivery.check(files.paths)
        backend = self.compute.name(dtype, remote=self.workers.is_set)
        job = Job(method, options, self.how.jumps, finish.overnight, finish.apply, backend, dtype)
        with self.workers.connect(backend) as client:
            whole = estimate_days(files, self.reading.chosen, job, client, alone=way is None)
        kept, rows = (report := files.report).kept, report.rows
        output.note(f"Kept {kept:,} ticks of {rows:,} rows; covgpu inspect shows the rest.")
        return whole


def estimate(
    reading: Reading,
    how: Method,
    finish: Finish,
    compute: Compute,
    workers: Cluster,
    *,
    dtype: Dtype = "float64",
    delivery: Delivery,
    append: Annotated[Text, flag("HISTORY", "Add these days to a folder/, or one file.")] = None,
) -> None:
    """Estimate each day's covariance and correlation matrix from tick files."""
    origin = Origin(reading, how, compute, workers)
    if append is None:
        delivery.send(*origin.estimated(finish, delivery, dtype), finish.level)
        return
    history, as_folder = _checked_history(append, finish, [delivery.path, delivery.plot])
    way = appending.way_of(history) if how.method == "auto" else {}
    part, _ = origin.estimated(finish, delivery, dtype, way)
    if not isinstance(part.labels[0], dt.date):
        raise InputError("These ticks have no dates, and so no place in a history. Set --date.")
    days, labels, width = appending.append(part, history, as_folder=as_folder)
    output.note(
        f"{append} has {len(labels):,} day(s) of {width:,} assets, from {labels[0]} to "
        f"{labels[-1]}."
    )
    shown = [symbol for symbol in part.symbols if symbol in set(days.symbols)] or days.symbols
    delivery.send(days.select(shown), {})


def _checked_history(name: str, finish: Finish, outputs: list[Any]) -> tuple[Path, bool]:
    """Its path, and whether it is a folder."""
    if finish.ci or finish.shrink or finish.nearest_psd:
        raise InputError(
            "A history holds each day as it was measured, so --append goes without --ci, --shrink "
            "and --nearest-psd. Shrink its forecast instead."
        )
    path = Path(name).expanduser()
    spare(path, outputs)
    if not is_folder(name) and check_target(path, WRITERS).exists() and not is_estimate(path):
        raise InputError(f"{path} is not a saved estimate; append to another file.")
    return path, is_folder(name)


def spare(history: Path, outputs: Iterable[str | Path | None]) -> None:
    """No output may be the history, or one of its folder's own files."""
    history = history.expanduser().resolve()
    for target in (Path(name).expanduser().resolve() for name in outputs if name):
        same = target.exists() and history.exists() and target.samefile(history)
        if same or target == history or (target.parent == history and is_own_file(target.name)):
            raise InputError(f"{target} is the history, one of the inputs; write to another file.")
