"""Realized covariance and beta on synchronous, noisy prices (Bandi and Russell).

Asset u is the first, and the market for a beta; l is the second. ε is the noise in a return.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from covgpu.errors import InputError
from covgpu.theory.inputs import Pair, above_zero, pair
from covgpu_backends import Floats


@dataclass(frozen=True)
class NoiseMoments:
    """Moments of the noise in returns, at one sampling frequency.

    The fourth moments have the lag, from 0, on their first axis; past the last lag given, products
    are taken to be uncorrelated. Lags 0 and 1 alone are the paper's MA(1) case.

    Args:
        uu, ul, ll: ``E ε_u²``, ``E ε_u ε_l`` and ``E ε_l²``, for the noise ε in returns of u and l.
        ul_ul, uu_uu: ``E ε_u ε_l · ε_u ε_l`` and ``E ε_u² · ε_u²``, with the second product lagged.
        uu_ul: ``E ε_u² · ε_u ε_l``, as the mean over the two directions of the lag.

    Examples:
        >>> noise = cg.theory.NoiseMoments.gaussian([[1e-3, 5e-4], [5e-4, 1e-3]])
        >>> float(noise.ul)
        0.001
    """

    uu: Floats
    ul: Floats
    ll: Floats
    ul_ul: Floats
    uu_uu: Floats
    uu_ul: Floats

    @staticmethod
    def gaussian(autocovariances: ArrayLike) -> NoiseMoments:
        """From the 2 × 2 covariance of the noise in prices, or a stack of them at lags 0, 1, ..."""
        levels = np.asarray(autocovariances, np.float64)
        if levels.shape[-2:] != (2, 2) or levels.ndim > 3:
            raise InputError("autocovariances must have shape (2, 2), or (lags + 1, 2, 2).")
        levels = np.concatenate([levels.reshape(-1, 2, 2), np.zeros((2, 2, 2))])
        before = np.concatenate([levels[1].T[None], levels[:-2]])
        g = 2 * levels[:-1] - before - levels[1:]
        uu, ul, lu, ll = g[:, 0, 0], g[:, 0, 1], g[:, 1, 0], g[:, 1, 1]
        fourth = ul[0] ** 2 + uu * ll + ul * lu, uu[0] ** 2 + 2 * uu**2
        return NoiseMoments(uu[0], ul[0], ll[0], *fourth, uu[0] * ul[0] + uu * (ul + lu))


def _double_sum(steps: Floats, by_lag: Floats, distant: Floats) -> Floats:
    """``Σ_j Σ_g`` of a fourth moment that depends on ``|j - g|``."""
    total = steps**2 * distant
    for lag, moment in enumerate(by_lag):
        total = total + (2 if lag else 1) * np.maximum(steps - lag, 0) * (moment - distant)
    return total


def noisy_covariance_mse(
    steps: ArrayLike,
    *,
    noise: NoiseMoments,
    cov: ArrayLike,
    variances: Pair = (1.0, 1.0),
    quarticity: ArrayLike | None = None,
) -> Floats:
    """The MSE of realized covariance from ``steps`` returns (equations 11 and 15).

    Args:
        steps: the number of returns on the grid.
        noise: its ``NoiseMoments``.
        cov: their integrated covariance.
        variances: their integrated variances.
        quarticity: the integral of ``Σ_uu Σ_ll + Σ_ul²``; by default, for a constant covariance.

    Examples:
        >>> noise = cg.theory.NoiseMoments.gaussian([[1e-3, 5e-4], [5e-4, 1e-3]])
        >>> round(float(cg.theory.noisy_covariance_mse(78, noise=noise, cov=0.5)), 4)
        0.0277
    """
    m, (vu, vl), c = above_zero("steps", steps), pair("variances", variances), np.asarray(cov)
    q = vu * vl + c**2 if quarticity is None else np.asarray(quarticity)
    mixed = noise.ll * vu + 2 * noise.ul * c + noise.uu * vl
    return np.asarray(mixed + _double_sum(m, noise.ul_ul, noise.ul**2) + q / m)


def noisy_beta_mse(
    steps: ArrayLike,
    *,
    noise: NoiseMoments,
    cov: ArrayLike,
    variances: Pair = (1.0, 1.0),
    quarticities: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
) -> Floats:
    """The MSE of the realized beta of l on u (equations 22 to 25).

    It is a first-order expansion, so it overstates the MSE once noise is a sizeable part of the
    market's realized variance.

    Args:
        steps: the number of returns on the grid.
        noise: its ``NoiseMoments``.
        cov: their integrated covariance.
        variances: their integrated variances.
        quarticities: the integrals of ``Σ_uu Σ_ll + Σ_ul²``, ``2 Σ_uu²`` and ``2 Σ_uu Σ_ul``.

    Examples:
        >>> noise = cg.theory.NoiseMoments.gaussian([[1e-3, 5e-4], [5e-4, 1e-3]])
        >>> round(float(cg.theory.noisy_beta_mse(78, noise=noise, cov=0.5)), 4)
        0.013
    """
    m, (vu, vl), c = above_zero("steps", steps), pair("variances", variances), np.asarray(cov)
    q_cov, q_var, q_both = map(np.asarray, quarticities or (vu * vl + c**2, 2 * vu**2, 2 * vu * c))
    of_cov = noisy_covariance_mse(m, noise=noise, cov=c, variances=variances, quarticity=q_cov)
    of_variance = 4 * noise.uu * vu + _double_sum(m, noise.uu_uu, noise.uu**2) + q_var / m
    mixed = 2 * (noise.ul * vu + noise.uu * c)
    joint = mixed + _double_sum(m, noise.uu_ul, noise.uu * noise.ul) + q_both / m
    beta = c / vu
    return np.asarray((of_cov + beta**2 * of_variance - 2 * beta * joint) / vu**2)


def optimal_steps(*, noise: NoiseMoments, quarticity: ArrayLike) -> Floats:
    """The large-sample optimum for the covariance (equation 16); infinite at zero ``noise.ul``.

    Args:
        noise: its ``NoiseMoments``.
        quarticity: the integral of ``Σ_uu Σ_ll + Σ_ul²``.

    Examples:
        >>> noise = cg.theory.NoiseMoments.gaussian([[1e-3, 5e-4], [5e-4, 1e-3]])
        >>> round(float(cg.theory.optimal_steps(noise=noise, quarticity=1.25)), 4)
        85.4988
    """
    with np.errstate(divide="ignore"):
        return np.asarray(np.cbrt(above_zero("quarticity", quarticity) / (2 * np.square(noise.ul))))
