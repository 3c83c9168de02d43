"""Synchronous returns from asynchronous ticks: their low frequencies, taken back to time.

The basis is cosines, which reflect the window at its ends. With whole cycles, the close would
leak into the open.
"""

import math
from typing import NamedTuple

import numpy as np

from covgpu.estimators.spectral.measure import coefficients
from covgpu.support import matrices
from covgpu.ticks import moments
from covgpu.ticks.clock import BINS, Clock, at_edges
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, Ints, stage

POINTS = 4 * BINS
"""The returns' grid. It is the same for all, so that no window's result depends on its batch."""
_WIDER, _PER_TICK = 1.25, 1.5
"""Tuned: a band over the day's cutoff, as a moment has fewer returns and so bears more bias; and
the most half cycles for each tick."""


def midpoints(backend: Backend, count: int) -> Array:
    return (backend.cast(backend.arange(count), backend.xp.float64) + 0.5) / count


def cosines(backend: Backend, count: int) -> Array:
    """``(count, POINTS)``: 0, 1, 2, ... half cycles a window."""
    half_cycles = backend.cast(backend.arange(count), backend.xp.float64)
    return backend.xp.cos(math.pi * half_cycles[:, None] * midpoints(backend, POINTS))


def bands(n_cut: Floats, counts: Ints) -> Floats:
    """``(B, d)`` cutoffs in half cycles, from the whole cycles of the day's estimate."""
    most = np.minimum(_PER_TICK * counts, POINTS - BINS)
    return np.asarray(np.nan_to_num(np.minimum(2 * _WIDER * n_cut, most)))


def independent(band: Array) -> Array:
    """The independent returns in a band. Derived: Fejér's weights have (Σw)² / Σw² = 3n / 4."""
    return 0.75 * band + 1


class Cosines(NamedTuple):
    """All that a path needs of the ticks."""

    transform: coefficients.Transform
    end_prices: coefficients.EndPrices
    idle: Array
    """``(B, d, BINS + 1)``, as in ``Gaps``."""
    returns: Array
    """``(B, d)``: how many each asset has."""


def read(panel: Panel, band: Floats) -> Cosines:
    # On a clock at half speed, the real parts of Fourier coefficients are those of cosines.
    halved = Clock.calendar(panel, speed=0.5)
    transform = coefficients.transform(panel, halved, np.ceil(band).astype(np.int64))
    return Cosines(transform, *_at_edges(panel))


@stage
def _at_edges(panel: Panel) -> tuple[coefficients.EndPrices, Array, Array]:
    return coefficients.end_prices(panel), at_edges(panel).idle, panel.sizes(-1)


def filtered_returns(backend: Backend, seen: Cosines, band: Array) -> Array:
    """``(B, d, POINTS)``, of mean square one, or zero. Moves across idle gaps are left out."""
    xp, (spectrum, squares, lagged, _) = backend.xp, seen.transform
    gamma = moments.shrunk_noise(backend, squares, lagged, seen.returns)[1]
    shifts = coefficients.end_shifts(backend, seen.end_prices, gamma)[0]
    s = backend.cast(backend.arange(spectrum.shape[2]), xp.float64)
    terms = spectrum[..., 0] + shifts[..., :1] + shifts[..., 1:] * xp.cos(math.pi * s)

    fejer = xp.maximum(1 - s / (band[..., None] + 1), 0.0)
    weights = xp.sqrt(fejer) * (1 + matrices.indicator(backend, s))
    returns = backend.matmul(terms * weights, cosines(backend, s.shape[0]))
    power = xp.vecdot(returns, returns) / POINTS
    return returns * xp.sqrt(matrices.reciprocal(backend, power))[..., None]
