"""``spectral``: its arguments, its plan and its sampling variances."""

from __future__ import annotations

import functools

import numpy as np

from covgpu.errors import GapWarning, warn
from covgpu.estimators.base import Cells, Computed, Plan, Tables
from covgpu.estimators.runner import estimator
from covgpu.estimators.shortfalls import FEW, FEW_TICKS, enough_ticks, named
from covgpu.estimators.spectral import stages
from covgpu.estimators.spectral.measure import cutoffs
from covgpu.estimators.spectral.variances import REPORTED, THEORY
from covgpu.support import arguments
from covgpu.support.arguments import MAX_N_CUT, Tunable
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.clock import CLOCKS, clock_bytes
from covgpu.ticks.panel import Panel
from covgpu_backends import Ints


@estimator
def spectral(ticks: Ticks, *, max_cut: Tunable = "auto", clock: str = "variance") -> Plan:
    """The default: Fejér's Fourier estimate on a variance clock, with its biases divided out.

    The cutoff is the highest, up to ``max_cut``, that noise, asynchrony and any sluggishness allow;
    ``max_cut`` may be ``(B or 1, d)``. Noise is taken out of the variances. Correlations are over
    the time in common, with the Epps factor of the actual tick times divided out. What neither
    common factors nor hedges explain is shrunk. The result is positive definite. docs/spectral.md
    has the equations.

    ``info`` holds, for each asset: ``"n_cut"``, the cutoff used, and ``"factor_cut"``, that for the
    leading factor's variance; the ``"noise_share"`` of its power; ``"amplitude"``, the share of its
    covariances that asynchrony and idle time left; and its ``"observations"``.

    Args:
        ticks: one window, or a batch, on any backend.
        max_cut: a limit on the cutoff: a count, one a window, one an asset, or ``"auto"``.
        clock: ``"calendar"``, or ``"variance"`` to bend time so that the market's variance is even.

    Returns:
        An ``Estimate``.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.spectral(ticks).corr[0].round(2)
        array([1.  , 0.34, 0.45])
    """
    panel, usable = panel_of(ticks), enough_ticks(ticks)
    arguments.choice("clock", clock, CLOCKS)
    if arguments.is_auto(max_cut):
        limits = cutoffs.limits(panel.counts)
    else:
        limits = arguments.each_asset(
            "max_cut", max_cut, panel.shape, arguments.count, 0, MAX_N_CUT
        )
    backend, width = panel.backend, panel.shape[1]
    spectra = (backend.nufft_bytes + 160) * backend.padded_axis(int(limits.max()) + 1)
    size = 2 * clock_bytes(panel, int(stages.bins(panel.counts).max()))
    size += width * (spectra + 96 * width) + min(panel.tick_bytes(10), backend.batch_bytes)
    return Plan(
        {"max_cut": limits, "clock": clock},
        usable,
        functools.partial(_compute, clock=clock),
        size,
        observations=None,
        tables=(limits * usable,),
        review=_warn_if_thin,
        separable=False,
        theory=THEORY,
        longer=8,
    )


def _compute(panel: Panel, _: Cells, limits: Ints, *, clock: str) -> Computed:
    cov, report = _fit(panel, limits, clock)
    if not panel.backend.is_traced(report):
        report = panel.backend.to_host(report)
    info = {name: report[..., at] for at, name in enumerate(REPORTED)}
    return Computed(cov, info, checks={"apart": report[..., -1]})


def _fit(panel: Panel, limits: Ints, clock: str) -> stages.Fit:
    """Each window with its own number of bins, so that its batch changes nothing."""
    backend, xp, bins = panel.backend, panel.backend.xp, stages.bins(panel.counts)
    if (bins == bins[0]).all():
        return stages.fit(panel, limits, clock, int(bins[0]))
    groups = [np.flatnonzero(bins == count) for count in np.unique(bins)]
    fits = [stages.fit(panel.windows(at), limits[at], clock, int(bins[at[0]])) for at in groups]
    order = backend.table(np.argsort(np.concatenate(groups)))
    parts = zip(*fits, strict=True)
    return stages.Fit(*(xp.take(xp.concat(list(part)), order, axis=0) for part in parts))


def _warn_if_thin(ticks: Ticks, tables: Tables) -> None:
    counts = panel_of(ticks).counts
    thin = (tables["observations"] < FEW) | (tables["apart"] > 0) | (counts < FEW_TICKS)
    if (thin := thin & (counts > 1)).any():
        warn(
            f"There are too few independent returns for {named(ticks, thin)}, alone or in common "
            "with another asset, so those entries say almost nothing. Use a longer window, or "
            "leave them out.",
            GapWarning,
        )
