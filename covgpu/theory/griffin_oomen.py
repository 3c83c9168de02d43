"""Two Brownian assets seen at independent Poisson times with i.i.d. noise (Griffin and Oomen).

Throughout, ``rates`` are expected ticks a window, ``variances`` are integrated variances,
``noise`` holds the noise variances ξ², and ``steps`` is the number M of grid steps.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from covgpu.support import arguments
from covgpu.theory.inputs import Pair, above_zero, bounded, pair
from covgpu_backends import Array, Floats, Ints

Both: TypeAlias = tuple[Array, Array]
"""A checked ``Pair``. The functions that take these run on any backend, for the tuning rules."""


@dataclass(frozen=True)
class Moments:
    """The bias and variance of an estimate of the covariance; ``mse`` is bias² + variance.

    Args:
        bias, variance: numbers, or arrays of one shape.

    Examples:
        >>> float(cg.theory.Moments(bias=-0.5, variance=0.25).mse)
        0.5
    """

    bias: Floats
    variance: Floats

    @property
    def mse(self) -> Floats:
        return self.bias**2 + self.variance


def epps_factor(steps: ArrayLike, rates: Pair, leads: int = 0, lags: int = 0) -> Floats:
    """The share of the covariance that realized covariance recovers (equations 5 and 8)."""
    m, checked = above_zero("steps", steps), pair("rates", rates)
    return np.asarray(recovered_share(np, m, checked, leads, lags))


def recovered_share(xp: Any, m: Array, rates: Both, leads: int, lags: int) -> Array:
    l1, l2 = rates
    late = l1 * (-xp.expm1(-l2 / m) * xp.exp(-l2 * leads / m) / l2)
    early = l2 * (-xp.expm1(-l1 / m) * xp.exp(-l1 * lags / m) / l1)
    return 1 - m * (late + early) / (l1 + l2)


def cross_covariance(
    lag: ArrayLike, *, steps: ArrayLike, rates: Pair, cov: ArrayLike = 1.0
) -> Floats:
    """``E r1[m] r2[m + lag]`` on the grid (equation 4, with ``|lag| - 1`` in both exponents).

    Args:
        lag: in steps of the grid.
        steps: the number of returns on the grid.
        rates: the two assets' expected ticks in a window.
        cov: their integrated covariance.

    Examples:
        >>> round(float(cg.theory.cross_covariance(1, steps=390, rates=(500, 500))), 4)
        0.0005
    """
    h, m, (l1, l2) = np.asarray(lag), above_zero("steps", steps), pair("rates", rates)
    own, other = np.where(h > 0, l2, l1), np.where(h > 0, l1, l2)
    decay = np.exp(-own * np.maximum(np.abs(h) - 1, 0) / m)
    apart = other * np.expm1(-own / m) ** 2 / (own * (l1 + l2)) * decay
    return np.asarray(np.asarray(cov) * np.where(h == 0, epps_factor(m, rates) / m, apart))


def realized_covariance(
    steps: ArrayLike,
    *,
    rates: Pair,
    rho: ArrayLike,
    variances: Pair = (1.0, 1.0),
    noise: Pair = (0.0, 0.0),
    leads: int = 0,
    lags: int = 0,
) -> Moments:
    """Theorems 2.1 and 2.2, for ``realized_covariance(leads=, lags=).ordered[0, 1]``.

    With leads or lags the variance is rough, as it takes successive terms to be uncorrelated:
    simulation gives up to 1.4 times as much on a coarse grid, and 0.6 under heavy noise.

    Args:
        steps: the number of returns on the grid.
        rates: the two assets' expected ticks in a window.
        rho: their correlation.
        variances: their integrated variances.
        noise: the variances of their noise.
        leads: how many later returns of the column's asset each return is paired with.
        lags: likewise earlier ones.

    Examples:
        >>> round(float(cg.theory.realized_covariance(78, rates=(500, 500), rho=0.5).bias), 4)
        -0.0779
    """
    m, r = above_zero("steps", steps), bounded("rho", rho, -1, 1)
    leads, lags = arguments.count("leads", leads), arguments.count("lags", lags)
    return grid_moments(np, m, r, *_checked(rates, variances, noise), leads, lags)


def _checked(rates: Pair, variances: Pair, noise: Pair) -> tuple[Both, Both, Both]:
    return pair("rates", rates), pair("variances", variances), pair("noise", noise, zero=True)


def grid_moments(
    xp: Any, m: Array, r: Array, rates: Both, variances: Both, noise: Both, leads: int, lags: int
) -> Moments:
    (l1, l2), (v1, v2), (x1, x2) = rates, variances, noise
    span, share = leads + lags + 1, recovered_share(xp, m, rates, leads, lags)
    mu1, mu2, wide = -xp.expm1(-l1 / m), -xp.expm1(-l2 / m), -xp.expm1(-l1 * span / m)
    overlap = 2 * m * mu2 * _overlap_terms(xp, 1 / m, l1, l2, leads, lags)
    signal = v1 * v2 * (span / m + r**2 * (overlap - share**2 / m))
    mixed = 2 * mu2 * v1 * x2 * (span - (m - 1) * mu2 * (span - 1) / m) + 2 * wide * v2 * x1
    pure = x1 * x2 * (4 * m * wide * mu2 + 2 * (m - 1) * (wide * mu1 + wide - mu1) * mu2**2)
    return Moments(r * (v1 * v2) ** 0.5 * (share - 1), signal + mixed + pure)


def _overlap_terms(xp: Any, step: Array, l1: Array, l2: Array, leads: int, lags: int) -> Array:
    """``μ1* (p1 α1 + p2 α2 + p3 α3)``. The paper's L is our ``leads``, and its U our ``lags``."""
    both, mu1, mu2 = l1 + l2, -xp.expm1(-l1 * step), -xp.expm1(-l2 * step)
    reach = leads * step
    stale1, stale2, back = xp.exp(-l1 * reach), xp.exp(-l2 * reach), xp.exp(-l1 * lags * step)
    lost = 2 * l1 * (step * (leads * mu2 + 1) * both + mu2) / (l2 * both**2 * mu2)
    alpha1 = 2 / l2**2 + step**2 / mu2 - lost * stale2
    shared = mu1 * mu2 / both + l1 / l2**2 * mu2 + l2 / l1**2 * mu1 - step * (l1 / l2 + l2 / l1)
    extra = l1 * both * (mu1 * mu2 + l2 * step) - l1**2 * mu2 - l2**2 * mu1
    numerator = step**2 + 2 * shared / both + 2 * extra / (both * l2) ** 2 * (1 - stale2)
    # The paper omits the last term's factor Δ.
    alpha2 = numerator / (mu1 * mu2) - 2 * l1 / l2 * reach * stale2 / both
    lost = 2 * (reach * l1 * both - l2 * (1 - stale1)) / (l1 * l2 * both)
    alpha3 = 2 * (1 - stale2) / l2**2 - lost * stale2
    return (1 - back) * alpha1 + mu1 * back * alpha2 + l1 / both * back * (1 - mu1) * alpha3


def hayashi_yoshida(
    every: ArrayLike = 1,
    *,
    rates: Pair,
    rho: ArrayLike,
    variances: Pair = (1.0, 1.0),
    noise: Pair = (0.0, 0.0),
) -> Moments:
    """The ``Moments`` of Hayashi–Yoshida under Poisson ticks (Griffin and Oomen, Theorem 2.3).

    Past ``every=1`` it is rough, as thinned ticks are not Poisson.

    Args:
        every: each k-th tick is used.
        rates: the two assets' expected ticks in a window.
        rho: their correlation.
        variances: their integrated variances.
        noise: the variances of their noise.

    Examples:
        >>> round(float(cg.theory.hayashi_yoshida(rates=(1000, 500), rho=0.5).mse), 4)
        0.0068
    """
    k, r = above_zero("every", every), bounded("rho", rho, -1, 1)
    variance = overlap_variance(k, r, *_checked(rates, variances, noise))
    return Moments(np.zeros_like(variance), variance)


def overlap_variance(k: Array, r: Array, rates: Both, variances: Both, noise: Both) -> Array:
    (l1, l2), (v1, v2), (x1, x2) = rates, variances, noise
    signal = 2 * v1 * v2 * (1 / l1 + 1 / l2 + r**2 / (l1 + l2) * (l1 / l2 + l2 / l1))
    return k * signal + 2 * v1 * x2 + 2 * v2 * x1 + 4 * x1 * x2 * l1 * l2 / (l1 + l2) / k


def optimal_every(
    *, rates: Pair, rho: ArrayLike, variances: Pair = (1.0, 1.0), noise: Pair
) -> Ints:
    """The whole thinning that minimises the variance of Hayashi–Yoshida (equation 14).

    Args:
        rates: the two assets' expected ticks in a window.
        rho: their correlation.
        variances: their integrated variances.
        noise: the variances of their noise.

    Examples:
        >>> int(cg.theory.optimal_every(rates=(5000, 5000), rho=0.5, noise=(1e-3, 1e-3)))
        3
    """
    (l1, l2), (v1, v2), (x1, x2) = _checked(rates, variances, noise)
    spread = (1 + np.square(rho)) * (l1**2 + l2**2) + 2 * l1 * l2
    best = l1 * l2 * np.sqrt(2 * x1 * x2 / (v1 * v2 * spread))
    below = np.maximum(np.floor(best), 1)
    # The variance, a k + b / k, is equal at two values whose product is the optimum squared.
    return np.asarray(below + (best**2 > below * (below + 1)), np.int64)
