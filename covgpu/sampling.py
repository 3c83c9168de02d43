"""The blocks that estimators are made of, for writing your own.

Each works on the ticks' backend, and has the windows as its first axis, even if there is only one.
An asset with too few ticks for a block is NaN throughout it.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from covgpu.errors import InputError
from covgpu.support import arguments
from covgpu.support.arguments import MAX_N_CUT, Duration
from covgpu.ticks import Ticks, panel_of, sampling, spectra, tent
from covgpu.ticks.cards import follow_their_ticks
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Ints, Mask, backend_of, stage

__all__ = ["coefficients", "on_grid", "preaveraged", "refreshed"]


def refreshed(ticks: Ticks) -> tuple[Array, Ints]:
    """``(B, d, n)`` returns between refresh times, padded with zeros; and their ``(B,)`` counts.

    Args:
        ticks: assets with under 20 ticks are left out, as they would hold all the others back.

    Examples:
        >>> returns, counts = cg.sampling.refreshed(cg.simulate(cg.sim.universe(3)).ticks)
        >>> returns.shape == (1, 3, counts[0])
        True
    """
    usable = panel_of(ticks).counts >= sampling.LEAST_TICKS
    return _returns(panel_of(ticks), sampling.refresh(panel_of(ticks).only(usable)), usable)


def on_grid(ticks: Ticks, interval: Duration) -> tuple[Array, Ints]:
    """``(B, d, n)`` previous-tick returns, padded with zeros; and their ``(B,)`` counts.

    Args:
        ticks: one window, or a batch.
        interval: the calendar grid's step, or one a window.

    Examples:
        >>> cg.sampling.on_grid(cg.simulate(cg.sim.universe(3)).ticks, "5min")[0].shape
        (1, 3, 78)
    """
    panel = panel_of(ticks)
    seconds = arguments.each_window("interval", interval, len(ticks), arguments.duration)
    size = sampling.grid_bytes(panel, sampling.grid_steps(panel.lengths, seconds), 3)
    panel.backend.require_result(size * len(ticks), "These returns")
    return _returns(panel, sampling.calendar(panel, seconds), panel.counts > 1)


def _returns(panel: Panel, grid: sampling.Grid, usable: Mask) -> tuple[Array, Ints]:
    length = min(panel.backend.padded_axis(int(grid.steps.max())), grid.times.shape[1])
    return _synchronised(panel, grid, usable, length=length), grid.steps


@stage
def _synchronised(panel: Panel, grid: sampling.Grid, usable: Mask, *, length: int) -> Array:
    returns = sampling.synchronise(panel, grid).returns()[..., :length]
    return panel.backend.xp.where(panel.backend.table(usable[..., None]), returns, math.nan)


def preaveraged(returns: Array, window: ArrayLike, *, counts: ArrayLike | None = None) -> Array:
    """``Σ_j min(j, k - j) / k * r[i + j - 1]``: the first ``n - k + 2`` of them, then zeros.

    Args:
        returns: ``(B, d, n)``, as ``refreshed`` and ``on_grid`` give them.
        window: k, or one a window.
        counts: each window's n. By default it ends with the last return of any asset.

    Examples:
        >>> cg.sampling.preaveraged(np.ones((1, 1, 5)), 4)
        array([[[1., 1., 1., 0., 0.]]])
    """
    if len(getattr(returns, "shape", ())) != 3:
        raise InputError("returns must be a (B, d, n) array, the first result of refreshed.")
    k = arguments.each_window("window", window, returns.shape[0], arguments.count, 2)
    if counts is not None:
        counts = arguments.each_window("counts", counts, returns.shape[0], arguments.count, 0)
    return _preaveraged(backend_of(returns), returns, k, counts)


@stage
def _preaveraged(backend: Backend, returns: Array, k: Ints, counts: Ints | None) -> Array:
    xp, index = backend.xp, backend.arange(returns.shape[2])
    prices = xp.cumulative_sum(returns, axis=-1, include_initial=True)
    averaged = tent.preaveraged(sampling.Synchronised(backend, prices, 0 * k + index.shape[0]), k)
    last = xp.max(xp.where(xp.abs(returns) > 0, index + 1, 0), axis=(1, 2))
    stop = (last if counts is None else backend.table(counts)) - backend.table(k) + 2
    return xp.where(index < stop[:, None, None], averaged[..., :-1], 0 * returns)


def coefficients(ticks: Ticks, n_cut: int, *, stamp: str = "left") -> Array:
    """``(B, d, n_cut + 1)``, complex: ``Σ r exp(-i s τ)``, on a window that is mapped to [0, 2π].

    Args:
        ticks: one window, or a batch.
        n_cut: the highest frequency s.
        stamp: ``"left"`` or ``"mid"``: where τ lies in a return's interval.

    Examples:
        >>> cg.sampling.coefficients(cg.simulate(cg.sim.universe(3)).ticks, 10).shape
        (1, 3, 11)
    """
    panel, top = panel_of(ticks), arguments.count("n_cut", n_cut, 0, MAX_N_CUT)
    size = spectra.spectrum_bytes(panel, np.array(top), 3)
    panel.backend.require_result(size * len(ticks), "These coefficients")
    spectrum = spectra.coefficients(panel, top, arguments.choice("stamp", stamp, spectra.STAMPS))
    return panel.backend.run(_complex, spectrum, panel.counts > 1, length=top + 1)


def _complex(backend: Backend, spectrum: Array, usable: Array, *, length: int) -> Array:
    xp = backend.xp
    parts = xp.where(usable[..., None, None], spectrum[:, :, :length, :], math.nan)
    parts = backend.cast(parts, xp.result_type(spectrum.dtype, xp.complex64))
    return parts[..., 0] + 1j * parts[..., 1]


follow_their_ticks(globals())
