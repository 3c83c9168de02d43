"""``covgpu estimate``."""

from __future__ import annotations

import datetime as dt
import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from typer import Option

from covgpu.cli import days, output, views
from covgpu.cli.options import Cluster, Compute, Dtype, Method, Reading, chosen_backend, work_of
from covgpu.errors import DataWarning, InputError, warn, withheld
from covgpu.estimators.shortfalls import named
from covgpu.intraday.jumps import without_jumps
from covgpu.results import derived, intervals, joining
from covgpu.results.ends import NO_NIGHT
from covgpu.results.estimate import Estimate, stored_form, write_estimate
from covgpu.running import cluster, dispatch
from covgpu.support import arguments
from covgpu.support.atomic import check_target
from covgpu.support.progress import progress_bar
from covgpu.ticks import Ticks, moments, panel_of, positions, sampling
from covgpu_backends import Floats

if TYPE_CHECKING:
    from covgpu.reading.stream import Files

_WIDE = 1000
"""With more assets a run of days takes long enough to be announced."""
_NOISY = 3
"""How many times its 20-minute value a variance must be, for noise to be blamed."""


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
    with workers.connect(backend) as client:
        job = _Job(method, options, how.jumps, finish, backend, dtype)
        parts = (client and _on_workers(client, files, reading.chosen, job)) or days.by_day(
            files, reading.chosen, lambda: job.start(client)
        )
    whole, report = days.join(parts), files.report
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


Finished = tuple[Estimate, dict[str, Floats]]


@dataclass(frozen=True)
class _Job:
    method: str
    options: dict[str, Any]
    jumps: str
    finish: Finish
    backend: str
    dtype: str

    def run(self, ticks: Ticks, client: Any = None) -> Estimate:
        """With a ``client``, the ticks stay on the host, and the backend is the workers'."""
        if len(ticks.symbols) > _WIDE:
            output.note(
                f"Estimating {len(ticks.symbols):,} assets from {ticks.counts.sum():,} ticks, "
                f"starting with window {ticks.labels[0]}."
            )
        ticks = ticks.to("numpy", self.dtype)
        if client:
            used = without_jumps(ticks, self.jumps)
            result = cluster.estimate_on(client, used, self.method, self.options, self.backend)
            result = dispatch.with_jumps_noted(result, self.jumps)
        else:
            ticks = ticks.to(chosen_backend(self.backend, work_of(ticks, self.method)))
            result = dispatch.estimate(ticks, method=self.method, jumps=self.jumps, **self.options)
        if self.method != dispatch.DEFAULT:
            _warn_of_noise(result, ticks)
        return result

    def nights(self) -> Callable[[Estimate], Estimate]:
        """Adds each night's returns, if asked to, to successive runs of days."""
        before: Estimate | None = None

        def add(result: Estimate) -> Estimate:
            nonlocal before
            if not self.finish.overnight:
                return result
            earlier, before = before, derived.on_host(result[-1])  # for its prices alone
            return joining.with_nights(result, np.arange(len(result)), earlier, reuse=True)

        return add

    def start(self, client: Any) -> Callable[[Ticks], Finished]:
        with_nights = self.nights()
        return lambda ticks: self.finish.apply(with_nights(self.run(ticks, client)))


def _ends(ticks: Ticks) -> Ticks:
    """Each series' first and last tick."""
    panel = panel_of(ticks)
    return replace(ticks, _panel=sampling.thin(panel, np.maximum(panel.counts.max(axis=1), 1)))


def _read_and_run(
    job: _Job, chosen: list[str], files: Files
) -> tuple[Any, Files, list[DataWarning]]:
    """On a worker. Only the estimate and the accounts go back, and for nights the end prices."""
    from covgpu.reading.assembly.run import NoTicks

    with withheld() as messages:
        try:
            ticks = days.in_order(files.read(), chosen)
        except NoTicks as error:
            files.reports.append(error.report)
            return None, files, messages
        result = job.run(ticks)
        done = (derived.on_host(result), {}) if job.finish.overnight else job.finish.apply(result)
    return (done, _ends(ticks)), files, messages


def _on_workers(client: Any, files: Files, chosen: list[str], job: _Job) -> list[Finished]:
    """Each worker reads its own days' files. Nothing, unless the files can be so divided."""
    if len(groups := files.by_first_day()) < 2:
        return []
    work = functools.partial(_read_and_run, job, chosen)
    with progress_bar("Days", len(groups)) as advance:
        shares, results = [files.share(group) for group in groups], {}
        for share, result in cluster.spread(client, work, shares, job.backend):
            results[id(share)] = result
            advance(1)
    ordered = [results[id(share)] for share in shares]
    runs = [run for run, *_ in ordered if run]
    labels = [label for _, ends in runs for label in ends.labels]
    if not runs or labels != sorted(set(labels)):
        output.note("Some windows span the files of two days, so the ticks are read here instead.")
        return []
    files.absorb([share for _, share, _ in ordered], [ends for _, ends in runs])
    positions(sorted(files.seen), chosen)
    for message in (message for *_, messages in ordered for message in messages):
        warn(message)
    if not job.finish.overnight:
        return [done for done, _ in runs]
    with_nights = job.nights()
    return [job.finish.apply(with_nights(done[0])) for done, _ in runs]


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
