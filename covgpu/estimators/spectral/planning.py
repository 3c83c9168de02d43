"""What the plans of ``spectral`` and ``factor_model`` share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from covgpu.errors import GapWarning, warn
from covgpu.estimators.base import Cells, Computed, Findings, Plan
from covgpu.estimators.shortfalls import FEW, FEW_TICKS, enough_ticks, named
from covgpu.estimators.spectral.measure.reading import bins
from covgpu.support import arguments
from covgpu.support.arguments import MAX_N_CUT, Tunable
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.clock import clock_bytes
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Ints, Mask, map_arrays, stage

REPORTED = ("n_cut", "factor_cut", "noise_share", "amplitude", "observations")
"""The ``(B, d)`` tables of ``info``."""


class Day(NamedTuple):
    cov: Any
    measured: Any
    report: Array
    """``(B, d, 6)``: the tables of ``info``, then one for an asset that keeps other hours than the
    rest. They are one array, to be one download."""


DayFit = Callable[[Panel, Ints, int], Day]
"""A run of windows, from their limits and their number of bins."""


def given_limits(max_cut: Tunable, panel: Panel) -> Ints:
    return arguments.each_asset("max_cut", max_cut, panel.shape, arguments.count, 0, MAX_N_CUT)


def plan(
    ticks: Ticks, params: dict[str, Any], fit: DayFit, tables: int, each_asset: int, **more: Any
) -> Plan:
    """With room for so many float64 ``tables`` by asset and frequency, and ``each_asset`` bytes."""
    panel, backend, usable = panel_of(ticks), panel_of(ticks).backend, enough_ticks(ticks)
    limits = params["max_cut"]
    spectra = (backend.nufft_bytes + 8 * tables) * backend.padded_axis(int(limits.max()) + 1)
    size = 2 * clock_bytes(panel, int(bins(panel.counts).max()))
    size += panel.shape[1] * (spectra + each_asset) + min(panel.tick_bytes(10), backend.batch_bytes)
    more |= {"tables": (limits * usable,), "separable": False, "longer": 8}
    return Plan(params, usable, functools.partial(_compute, fit), size, None, **more)


def _compute(fit: DayFit, panel: Panel, _: Cells, limits: Ints) -> Computed:
    """``fit`` each window with its own number of bins, so that its batch changes nothing."""
    backend, counts = panel.backend, bins(panel.counts)
    groups = [np.flatnonzero(counts == count) for count in np.unique(counts)]
    if len(groups) == 1:
        cov, measured, report = fit(panel, limits, int(counts[0]))
    else:
        days = tuple(fit(panel.windows(at), limits[at], int(counts[at[0]])) for at in groups)
        cov, measured, report = _in_order(backend, days, np.argsort(np.concatenate(groups)))
    if not backend.is_traced(report):
        report = backend.to_host(report)
    info = {name: report[..., at] for at, name in enumerate(REPORTED)}
    return Computed(cov, info, measured, {"apart": report[..., -1]})


@stage
def _in_order(backend: Backend, days: tuple[Day, ...], order: Ints) -> Any:
    xp = backend.xp
    return map_arrays(lambda *parts: xp.take(xp.concat(parts), backend.table(order), axis=0), *days)


def warn_if_thin(ticks: Ticks, tables: Findings, apart: Mask | bool = False) -> None:
    counts = panel_of(ticks).counts
    thin = (tables["observations"] < FEW) | apart | (counts < FEW_TICKS)
    if (thin := thin & (counts > 1)).any():
        warn(
            f"There are too few independent returns for {named(ticks, thin)}, alone or in common "
            "with another asset, so those entries say almost nothing. Use a longer window, or "
            "leave them out.",
            GapWarning,
        )
