"""Working through files a few days at a time, and joining the days' estimates."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from covgpu.errors import DataWarning, GapWarning, listing, warn, withheld
from covgpu.estimators.own import Method
from covgpu.estimators.shortfalls import named
from covgpu.results import Estimate, derived, host_variances, joining
from covgpu.results.stacking import stack_for
from covgpu.running import cluster, dispatch
from covgpu.running.placement import chosen_backend, work_of
from covgpu.support.progress import progress_bar
from covgpu.ticks import Ticks, moments, panel_of, positions
from covgpu.ticks.container import reindexed
from covgpu_backends import Floats

if TYPE_CHECKING:
    from covgpu.reading.stream import Files

Part = TypeVar("Part")
Finished: TypeAlias = tuple[Estimate, dict[str, Floats]]
"""An estimate on the host, and further ``(B, d, d)`` tables such as confidence limits."""

_WIDE = 1000
"""With more assets a run of days takes long enough to be announced."""
_NOISY, _ENOUGH_TICKS = 3, 100
"""A convention: noise is blamed for a variance of so many times its 20-minute value, in a series
with so many ticks."""

log = logging.getLogger("covgpu.running")


def by_day(files: Files, chosen: list[str], work: Callable[[Ticks], Part]) -> list[Part]:
    """The results of ``work`` on each run of days, of which few are held at once."""
    from covgpu.reading.stream import OutOfOrder

    def through(runs: Iterable[Ticks]) -> list[Part]:
        # A loop's variable would keep one run alive while the next is read.
        parts = list(map(lambda ticks: work(_in_order(ticks, chosen)), runs))  # noqa: C417
        positions(sorted(files.seen), chosen)
        return parts

    try:
        return through(files.stream(files.by_first_day()))
    except OutOfOrder:
        log.info("The days overlap, so they are read again, all at once.")
    return through([files.read()])


def _in_order(ticks: Ticks, chosen: list[str]) -> Ticks:
    return reindexed(ticks, tuple(dict.fromkeys(chosen))) if chosen else ticks


@dataclass(frozen=True)
class Job:
    """How each day is to be estimated. It is sent to workers, so it must pickle."""

    method: Method
    options: dict[str, Any]
    jumps: str
    overnight: bool
    finish: Callable[[Estimate], Finished]
    backend: str
    dtype: str

    def __call__(self, ticks: Ticks, client: Any = None) -> Finished:
        """With a ``client``, the ticks stay on the host, and the backend is the workers'."""
        if len(ticks.symbols) > _WIDE:
            log.info(
                f"Estimating {len(ticks.symbols):,} assets from {ticks.counts.sum():,} ticks, "
                f"starting with window {ticks.labels[0]}."
            )
        ticks = ticks.to("numpy", self.dtype)
        if client is None:
            ticks = ticks.to(chosen_backend(self.backend, work_of(ticks, self.method)))
        result = dispatch.run(ticks, self.method, self.options, self.jumps, client, self.backend)
        result = derived.with_settings(result, self.options)
        if result.method not in dispatch.DEFAULTS:
            _warn_of_noise(result, ticks)
        # Nights need the neighbouring days, and come before any repair.
        return (derived.on_host(result), {}) if self.overnight else self.finish(result)


def estimate_days(
    files: Files, chosen: list[str], job: Job, client: Any = None, *, alone: bool = True
) -> Finished:
    """One batch over all the symbols; an asset is NaN where it is absent.

    Unless it stands ``alone``, its nights are left to be checked in the history that it joins.
    """
    files.checks_nights, files.joins_history = False, not alone

    def alike(ticks: Ticks) -> Finished:
        """The first run of days settles the default method for the rest."""
        nonlocal job
        job = replace(job, method=dispatch.for_ticks(job.method, ticks))
        return job(ticks, client)

    parts = (client and _on_workers(client, files, chosen, job)) or by_day(files, chosen, alike)
    whole, extras = parts[0] if len(parts) == 1 else _joined(parts)
    del parts
    if job.overnight:
        whole = joining.with_nights(whole, reuse=True)
    if alone:
        joining.review(whole)
    return job.finish(whole) if job.overnight else (whole, extras)


def _joined(parts: list[Finished]) -> Finished:
    """The list is emptied, so that no day is held twice."""
    stack, extras = stack_for([estimate for estimate, _ in parts]), {}
    always = set.intersection(*({*estimate.symbols} for estimate, _ in parts))
    if partial := [symbol for symbol in stack.symbols if symbol not in always]:
        warn(
            f"{listing(partial)} are absent on some days, where their rows and columns are NaN.",
            GapWarning,
        )
    while parts:
        estimate, tables = parts.pop(0)
        stack.add(estimate)
        extras = {name: stack.beside(estimate, name, table) for name, table in tables.items()}
    return stack.estimate(), extras


def _read_and_run(
    job: Job, chosen: list[str], files: Files
) -> tuple[Any, Files, list[DataWarning]]:
    """On a worker. Only the estimate, the reader's counts and the warnings go back."""
    from covgpu.reading.assembly.run import NoTicks

    with withheld() as messages:
        try:
            ticks = _in_order(files.read(), chosen)
        except NoTicks as error:
            files.reports.append(error.report)
            return None, files, messages
        return job(ticks), files, messages


def _on_workers(client: Any, files: Files, chosen: list[str], job: Job) -> list[Finished]:
    """Each worker reads its own days' files. Nothing, unless the files can be so divided."""
    if len(groups := files.by_first_day()) < 2:
        return []
    calls = [functools.partial(_read_and_run, job, chosen, files.share(group)) for group in groups]
    with progress_bar("Days", len(groups)) as advance:
        ordered = cluster.gathered(client, calls, job.backend, advance)
    runs = [run for run, *_ in ordered if run]
    labels = [label for estimate, _ in runs for label in estimate.labels]
    if not runs or labels != sorted(set(labels)):
        log.info("Some windows span the files of two days, so the ticks are read here instead.")
        return []
    if len({estimate.method for estimate, _ in runs}) > 1:
        log.info("The number of assets changes the default method, so the ticks are read here.")
        return []
    files.absorb([share for _, share, _ in ordered])
    positions(sorted(files.seen), chosen)
    for message in (message for *_, messages in ordered for message in messages):
        warn(message)
    return runs


def _warn_of_noise(result: Estimate, ticks: Ticks) -> None:
    panel, variances = panel_of(ticks), np.nan_to_num(host_variances(result))
    excess = moments.ratio(variances, moments.sparse_variance(panel))
    excess = excess * (panel.counts >= _ENOUGH_TICKS)
    if (excess > _NOISY).any():
        warn(
            f"Noise dominates {result.method}: the variance of {named(ticks, excess > _NOISY)} is "
            f"up to {excess.max():.0f} times its 20-minute value, which shrinks correlations. Use "
            "the default method or mrc, or sample less often."
        )
