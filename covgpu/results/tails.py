"""Value at risk and expected shortfall, from Student's t with a variance of one."""

from typing import Any

import numpy as np
from scipy import special

from covgpu.errors import InputError
from covgpu.support import arguments
from covgpu_backends import Floats, Ints

_FREEDOM = np.geomspace(3, 100, 200)
"""The range of a fit. Below it the variance is hardly finite, and above it the t is normal."""


def _constant(freedom: Floats) -> Floats:
    """The density at zero."""
    logs = special.gammaln((freedom + 1) / 2) - special.gammaln(freedom / 2)
    return np.asarray(np.exp(logs) / np.sqrt(np.pi * (freedom - 2)))


def fitted(squares: Floats, counts: Ints, *, of_returns: bool) -> Floats:
    """After each day, the degrees of freedom that match the mean size. Heavy tails make it small.

    ``squares`` are ``(days, d)`` standardised returns squared, or else variances, of which each
    day has ``counts``. Given a day's mean of them, a book of many assets is normal.
    """
    normal, counts = np.sqrt(2 / np.pi), np.maximum(counts, 1e-9)
    alone, book = np.sqrt(squares).sum(axis=1), np.sqrt(squares.sum(axis=1) * counts) * normal
    if of_returns:  # the root of a mean of a few squares falls short, by the mean of χ
        book /= np.sqrt(2 / counts) * special.poch(counts / 2, 0.5)
    size = np.cumsum(alone * (1 if of_returns else normal) + book) / 2
    size /= np.sqrt(np.cumsum(counts) * np.cumsum(squares.sum(axis=1)) + 1e-300)
    sizes = 2 * _constant(_FREEDOM) * (_FREEDOM - 2) / (_FREEDOM - 1)
    return np.asarray(np.interp(size, sizes, _FREEDOM))


def multiples(freedom: Any, level: float) -> tuple[Floats, Floats]:
    """In volatilities: the loss that is passed with a chance of 1 − level, and the mean beyond."""
    if not 0.5 <= arguments.number("level", level, 0, 1) < 1:
        raise InputError(f"level={level} must be at least 0.5 and under 1, such as 0.99.")
    if freedom is None:
        raise InputError("Value at risk needs the tails of a fit; call it on a forecast made anew.")
    loss = special.stdtrit(freedom, level) * np.sqrt(1 - 2 / freedom)
    beyond = _constant(freedom) * (1 + loss**2 / (freedom - 2)) ** ((1 - freedom) / 2)
    return loss, beyond * (freedom - 2) / (freedom - 1) / (1 - level)
