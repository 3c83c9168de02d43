"""Liquidity and noise, asset by asset."""

from typing import Any

import numpy as np
import polars as pl

from covgpu.estimators.refreshed import kept_share
from covgpu.results.labelled import long_table
from covgpu.support import arguments
from covgpu.support.arguments import Duration
from covgpu.ticks import Ticks, moments, panel_of, sampling
from covgpu.ticks.panel import Panel
from covgpu_backends import Floats


def _on_refresh(ticks: Ticks) -> Panel:
    panel = panel_of(ticks)
    return panel.only(panel.counts >= sampling.LEAST_TICKS)


def by_asset(ticks: Ticks, *, interval: Duration = "1min") -> pl.DataFrame:
    """A row for each window and asset.

    volatility is from subsampled 20-minute returns. noise_variance is minus the first
    autocovariance of tick returns, and noise_ratio is Griffin and Oomen's γ: that over a tick's
    share of the variance. autocorr_1 to autocorr_3 are of tick returns. stale_share is the share
    of steps of ``interval`` with no tick, and refresh_share that of ticks which refresh time keeps.

    Args:
        ticks: one window, or a batch, on any backend.
        interval: the step of the calendar grid: seconds, a ``timedelta``, or text like ``"5min"``.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.diagnostics.by_asset(ticks).columns[:4]
        ['label', 'symbol', 'ticks', 'volatility']
    """
    panel, refreshed = panel_of(ticks), _on_refresh(ticks)
    intervals = np.full(len(ticks), arguments.duration("interval", interval))

    def fresh(part: Panel, block: slice) -> Floats:
        grid = sampling.calendar(part, intervals[block])
        ticked = sampling.ticked(part.backend, part.times, part.layout, grid)
        steps = part.backend.xp.count_nonzero(ticked, axis=-1)
        return moments.ratio(part.backend.to_host(steps), grid.steps[:, None])

    size = sampling.grid_bytes(panel, sampling.grid_steps(panel.lengths, intervals), 3)
    sums, refresh_times = moments.autocovariances(panel, 3), sampling.refresh(refreshed).steps + 1.0
    noise = np.where(panel.counts > 2, moments.noise_variance(panel), np.nan)
    variance = np.where(panel.counts > 1, moments.sparse_variance(panel), np.nan)
    columns: dict[str, Any] = {
        "ticks": panel.counts,
        "volatility": np.sqrt(variance),
        "noise_variance": noise,
        "noise_ratio": moments.ratio(noise * (panel.counts - 1), variance, np.nan),
        **{f"autocorr_{lag}": moments.ratio(sums[lag], sums[0], np.nan) for lag in (1, 2, 3)},
        "stale_share": 1 - np.concatenate(panel.blockwise(fresh, size, "One window")),
        "refresh_share": moments.ratio(refresh_times[:, None], 1.0 * refreshed.counts, np.nan),
    }
    return long_table({"label": ticks.labels, "symbol": ticks.symbols}, columns)


def refresh_share(ticks: Ticks) -> pl.DataFrame:
    """For each window: label, refresh_times, and the share of all ticks that refresh time keeps.

    Args:
        ticks: one window, or a batch, on any backend.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.diagnostics.refresh_share(ticks).columns[:4]
        ['label', 'refresh_times', 'share']
    """
    panel = _on_refresh(ticks)
    grid = sampling.refresh(panel)
    times, share = (grid.steps + 1) * panel.counts.any(axis=1), kept_share(grid, panel.counts)
    return pl.DataFrame({"label": ticks.labels, "refresh_times": times, "share": share})
