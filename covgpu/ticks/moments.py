"""Statistics of each asset by itself, which bandwidth rules and diagnostics share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from covgpu.support import matrices
from covgpu.ticks import sampling
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, stage

_SHIFTS = 20
"""Tuned: the shifted grids that a sparse variance is averaged over."""


@stage
def lagged_sums(panel: Panel, *, lags: int) -> Array:
    """``(lags + 1, B, d)``: sums of products of tick returns 0, 1, ... ticks apart."""
    backend, returns, steps = panel.backend, panel.returns(), panel.steps
    return backend.xp.stack([backend.dot(returns, returns, steps, lag) for lag in range(lags + 1)])


def autocovariances(panel: Panel, lags: int) -> Floats:
    """``lagged_sums`` on the host, for a panel of any size."""

    def compute(part: Panel, _: slice) -> Floats:
        return part.backend.to_host(lagged_sums(part, lags=lags))

    return np.concatenate(panel.blockwise(compute, panel.tick_bytes(1), "Tick returns"), axis=1)


def noise_variance(panel: Panel) -> Floats:
    """``(B, d)``: minus the first autocovariance of tick returns, or zero if that is negative."""
    return ratio(np.maximum(-autocovariances(panel, 1)[1], 0), panel.counts - 2)


def shrunk_noise(backend: Backend, squares: Array, lagged: Array, n: Array) -> tuple[Array, Array]:
    """From two autocovariances of n returns: the noise's variance, and that over a tick's signal.

    It is minus the first autocovariance, shrunk by its own standard error (James and Stein).
    """
    xp, per_return = backend.xp, matrices.reciprocal(backend, n)
    evidence = xp.maximum(-lagged, 0.0)
    error = squares**2 * per_return * matrices.reciprocal(backend, evidence)
    noise = xp.maximum(evidence - error, 0.0)
    return noise * per_return, noise_ratio(backend, squares, noise, n)


def noise_ratio(backend: Backend, squares: Array, noise: Array, n: Array) -> Array:
    """γ: a tick's noise over its signal, from the totals of n squared returns and of the noise."""
    signal = backend.xp.maximum(squares - 2 * noise, squares * matrices.inverse_root(backend, n))
    return noise * matrices.reciprocal(backend, signal)


def thinned_variance(panel: Panel, every: int) -> Array:
    """``(B, d)``: realized variance from every so many ticks, averaged over the offsets."""
    moves = panel.backend.stencil(panel.values, panel.layout, [(0, 1), (-every, -1)])
    return panel.backend.dot(moves, moves, panel.layout) / every


def sparse_variance(panel: Panel, interval: float = 1200.0) -> Floats:
    """``(B, d)``: realized variance, averaged over 20 shifted grids.

    A window shorter than six intervals is cut into six instead.
    """
    fine = np.maximum(np.minimum(interval, panel.lengths / 6), 1e-12) / _SHIFTS

    def compute(part: Panel, block: slice) -> Floats:
        grid = sampling.calendar(part, fine[block], extra=_SHIFTS)
        return part.backend.to_host(_shifted_variance(part, grid))

    size = sampling.grid_bytes(panel, sampling.grid_steps(panel.lengths, fine) + _SHIFTS, 3)
    return np.concatenate(panel.blockwise(compute, size, "The sparse grid"), dtype=np.float64)


@stage
def _shifted_variance(panel: Panel, grid: sampling.Grid) -> Array:
    moves = sampling.synchronise(panel, grid).filter([(0, 1), (-_SHIFTS, -1)])
    return panel.backend.xp.sum(moves * moves, axis=-1) / _SHIFTS


def ratio(top: NDArray[Any], bottom: NDArray[Any], otherwise: float = 0.0) -> Floats:
    """``top / bottom`` where ``bottom`` is positive."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)
