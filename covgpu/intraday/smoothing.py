"""Smoothing through a window with weights that are never negative, and choosing how widely."""

import math

import numpy as np

from covgpu.intraday.filtered import POINTS, cosines, midpoints
from covgpu.support import matrices
from covgpu_backends import Array, Backend

_WIDTHS = np.geomspace(1 / 300, 1, 40)
"""The candidates, as shares of the window. At the last, nothing varies any more."""
_TERMS = 256
"""Derived: the cosines that the narrowest candidate lets through."""
_CAUTION = 1.6
"""Tuned. Unbiased risk is itself noisy, and too narrow a choice costs more than too wide a one."""
_INDIFFERENCE = 0.25
"""Tuned: risks that differ by this share of one cosine's noise are about as good."""


def weights(backend: Backend, widths: Array, count: int, points: int = POINTS) -> Array:
    """``(B, count, points)``: Gaussians of ``(B,)`` widths, around each of ``count`` midpoints.

    Each is widened by its own step, so that no return falls between two of them.
    """
    xp = backend.xp
    distance = midpoints(backend, count)[:, None] - midpoints(backend, points)
    variance = widths**2 + (1 / count**2 + 1 / points**2) / 12
    return xp.exp(distance**2 * (-0.5 / variance)[:, None, None])


def width(backend: Backend, given: Array, series: Array, observations: Array) -> Array:
    """``(B,)``: ``given``, or for NaN that of least unbiased risk on ``(B, m, POINTS)`` series.

    Their noise is white up to about half as many cosines as the most ``observations``. Its level
    is read from the upper half of those, so heavy tails widen the choice as they should.
    """
    xp = backend.xp
    power = xp.sum(backend.gram(series, cosines(backend, _TERMS)) ** 2, axis=1)
    term = backend.cast(backend.arange(_TERMS), xp.float64)
    top = matrices.clip(backend, xp.max(observations, axis=1) / 2, 4.0, _TERMS - 1.0)[:, None]
    below, lower = (matrices.clip(backend, edge + 1 - term, 0.0, 1.0) for edge in (top, top / 2))
    noise = (xp.vecdot(power, below - lower) / xp.sum(below - lower, axis=1))[:, None]
    power = noise + below * (power - noise)

    candidates = backend.table(_WIDTHS)
    gain = xp.exp(-0.5 * (math.pi * candidates[:, None] * term) ** 2)
    risk = backend.gram(power, (1 - gain) ** 2) + 2 * _CAUTION * noise * xp.sum(gain, axis=1)
    # Candidates of nearly equal risk share the choice, so that no small change tips it.
    excess = (risk - xp.min(risk, axis=1, keepdims=True)) * matrices.reciprocal(backend, noise)
    votes = xp.exp(-excess / _INDIFFERENCE)
    chosen = xp.exp(xp.vecdot(votes, xp.log(candidates)) / xp.sum(votes, axis=1))
    return xp.where(xp.isnan(given), chosen, given)
