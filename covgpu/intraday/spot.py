"""``spot``: the covariance matrix at each moment of a window."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from covgpu.errors import GapWarning, InputError, warn
from covgpu.estimators.shortfalls import IDLE, named
from covgpu.estimators.spectral.estimator import spectral
from covgpu.intraday import filtered, paths
from covgpu.intraday.jumps import without_jumps
from covgpu.results.labelled import Labelled, long_table, on_device, per_window
from covgpu.results.record import matrix_of
from covgpu.support import arguments, frames, matrices
from covgpu.support.arguments import Duration, Tunable
from covgpu.ticks import Label, Ticks, is_batch, panel_of, positions
from covgpu.ticks.hours import Hours
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Floats

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, eq=False, repr=False)
class Spot(Labelled):
    """Covariances at K moments, as rates per window: their mean is ``spectral``'s estimate.

    Arrays have the moments as their first axis, after the windows of a batch. Only ``cov``,
    ``corr`` and ``to_polars`` form all the matrices.

    Attributes:
        times: the moments, in seconds from the window's start.
        cov, corr, volatility: their values at each.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.spot(ticks, every="30min").volatility.shape
        (13, 3)
    """

    _times: Floats
    _day: Array
    _paths: paths.SpotModel
    _hours: Mapping[Label, Hours]

    @property
    def times(self) -> Floats:
        """Seconds from the window's start: the middles of K equal steps."""
        return np.array(self._times if self._batched else self._times[0])

    @property
    def cov(self) -> Array:
        return self._shown(self._cov)

    @property
    @on_device
    def corr(self) -> Array:
        """NaN while the market is shut."""
        return self._shown(matrices.correlation(self._backend, self._cov))

    @property
    @on_device
    def volatility(self) -> Array:
        return self._shown(self._backend.xp.sqrt(self._variances()))

    @on_device
    def beta(self, market: str) -> Array:
        """Each asset's covariance with ``market``, over the variance of ``market``."""
        at = int(positions(self.symbols, [market])[0])
        column = self._cells(slice(None), slice(at, at + 1))[..., 0]
        variance = matrices.positive_or_nan(self._backend, column[..., at : at + 1])
        return self._shown(column / variance)

    @on_device
    def to_polars(self) -> pl.DataFrame:
        """A long table: label, time, a, b, cov, corr."""
        self._require(96, "A table")
        corr = matrices.correlation(self._backend, self._cov)
        tables = {"cov": self._backend.to_host(self._cov), "corr": self._backend.to_host(corr)}
        return moment_table(self, {"a": self.symbols, "b": self.symbols}, tables)

    def to_pandas(self) -> Any:
        """The long table, indexed by label, time, a and b."""
        return frames.as_pandas(self.to_polars(), "label", "time", "a", "b")

    @on_device
    def _repr_html_(self) -> str:
        step = -(-self._times.shape[1] // frames.SHOWN)
        first = np.sqrt(self._backend.to_host(self._variances()[0, ::step, : frames.SHOWN]))
        rows = np.column_stack([self._times[0, ::step], first]).tolist()
        title = f"Spot volatility in window {self.labels[0]}: {self._title()}"
        return frames.as_html(title, ["seconds", *self.symbols[: frames.SHOWN]], rows)

    def __repr__(self) -> str:
        return f"<Spot at {self._times.shape[1]:,} moments: {self._title()}>"

    @functools.cached_property
    @on_device
    def _cov(self) -> Array:
        self._require(32, "The spot covariance")
        return matrices.symmetric(self._backend, self._cells(slice(None), slice(None)))

    def _require(self, cell_bytes: int, what: str) -> None:
        size = cell_bytes * self._times.size * len(self.symbols) ** 2
        try:
            self._backend.require_result(size, f"{what} of {self._times.size:,} matrices")
        except InputError as error:
            raise InputError(f"{error} Or use .volatility and .beta, which form none.") from None

    def _cells(self, rows: slice, columns: slice) -> Array:
        backend, xp, (loadings, factors, own, *_) = self._backend, self._backend.xp, self._paths
        left, right, scale = loadings[:, rows, :], loadings[:, columns, :], xp.sqrt(own)
        rest = self._day[:, rows, columns] - backend.gram(left, right)
        cov = rest[:, None, ...] * scale[:, :, rows, None]
        cov *= scale[:, :, None, columns]
        cov += backend.matmul(left[:, None, ...], backend.gram(factors, right[:, None, ...]))
        return backend.cast(cov, self._day.dtype)

    def _variances(self) -> Array:
        backend, xp, (loadings, factors, own, *_) = self._backend, self._backend.xp, self._paths
        rest = backend.diagonal(self._day) - xp.vecdot(loadings, loadings)
        each = loadings[:, None, ...]
        blocks = backend.blocks(own.shape[1], 32 * math.prod(loadings.shape), "One moment")
        common = [xp.vecdot(backend.matmul(each, factors[:, at, ...]), each) for at in blocks]
        total = xp.concat(common, axis=1) + own * rest[:, None, :]
        return backend.cast(xp.maximum(total, 0.0), self._day.dtype)


def spot(
    ticks: Ticks,
    *,
    every: Duration = "5min",
    bandwidth: Duration | Tunable = "auto",
    jumps: str = "keep",
) -> Spot:
    """The covariance through each window, positive semi-definite at every moment.

    Products of each asset's low-pass returns are smoothed with Gaussian weights, and scaled so that
    their mean is the window's ``spectral`` estimate, which is the default below 200 assets.

    Args:
        ticks: one window, or a batch, on any backend.
        every: about how far apart the moments are in the longest window; a shorter has as many.
        bandwidth: the Gaussian's standard deviation. ``"auto"`` chooses three, which a ``(B or 1,
            3)`` table also gives: for the variance that the market shares, for each asset's over
            that, and for correlations.
        jumps: ``"keep"``, or ``"remove"`` to cut out what ``find_jumps`` finds first.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.spot(ticks, every="30min").cov.shape
        (13, 3, 3)
    """
    panel, step = panel_of(ticks), arguments.duration("every", every)
    backend, (batch, width) = panel.backend, panel.shape
    moments = max(round(min(float(panel.lengths.max()) / step, 2.0**40)), 1)
    given = _widths(panel, bandwidth)
    held = 16 * batch * (moments * (paths.factor_count(width) ** 2 + width) + width**2)
    what = f"A path of {moments:,} moments (every={every!r})"
    backend.require_result(held, what)
    size = paths.window_bytes(width, moments) + min(panel.tick_bytes(10), backend.batch_bytes)
    backend.require(size, what)

    used = without_jumps(ticks, jumps)
    day = spectral(used)
    whole, band = matrix_of(day).dense(), filtered.bands(day.info["n_cut"], panel.counts)

    def work(part: Panel, block: slice) -> paths.SpotModel:
        read = filtered.read(part, band[block])
        windows = paths.Smoothing(np.arange(batch)[block], band[block], given[block])
        found: paths.SpotModel = backend.run(paths.fit, read, whole, windows, moments=moments)
        return found

    with backend.active():
        path = backend.joined(panel_of(used).only(band > 0).in_blocks(work, size, what), batch)
        seconds = backend.to_host(path.widths) * panel.durations[:, None]
        if (partial := (band > 0) & (backend.to_host(path.idle) > IDLE)).any():
            warn(
                f"{named(ticks, partial)} did not trade for part of the window while others did. "
                "The spot estimates say nothing of those hours, and put their variance elsewhere.",
                GapWarning,
            )
    batched = is_batch(ticks)
    params = {"every": per_window(step, batched), "bandwidth": per_window(seconds, batched)}
    params |= {} if jumps == "keep" else {"jumps": jumps}
    times = np.outer(panel.lengths, (np.arange(moments) + 0.5) / moments)
    labelled = backend, batched, ticks.symbols, ticks.labels, "spot", params
    return Spot(*labelled, times, whole, path, ticks._hours)


def moment_table(path: Spot, keys: dict[str, Any], tables: dict[str, Floats]) -> pl.DataFrame:
    """A long table of host arrays, whose axes are the windows, the moments and then ``keys``."""
    table = long_table({"label": path.labels, "time": range(path._times.shape[1]), **keys}, tables)
    return table.with_columns(time=np.repeat(path._times, table.height // path._times.size))


def overview(path: Spot, assets: int = 30) -> tuple[Floats, Floats]:
    """On the host: ``(B, K, d)`` volatilities, and correlations among at most so many assets."""
    backend, width = path._backend, len(path.symbols)
    some = slice(0, width, -(-width // assets))
    with backend.active():
        corr = matrices.correlation(backend, path._cells(some, some))
        return np.sqrt(backend.to_host(path._variances())), backend.to_host(corr)


def _widths(panel: Panel, bandwidth: Duration | Tunable) -> Floats:
    """``(B, 3)`` shares of each window, with NaN for automatic."""
    shape = (panel.shape[0], 3)
    if arguments.is_auto(bandwidth):
        return np.full(shape, np.nan)
    seconds = arguments.each_asset("bandwidth", bandwidth, shape, arguments.duration)
    return np.asarray(seconds / panel.durations[:, None])
