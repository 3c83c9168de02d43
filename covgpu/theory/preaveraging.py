"""The asymptotic variance of MRC with the tent weight (Christensen, Kinnebrock and Podolskij)."""

import numpy as np
from numpy.typing import ArrayLike

from covgpu.theory.inputs import Pair, above_zero, bounded, pair
from covgpu_backends import Floats

PSI2, PHI11, PHI12, PHI22 = 1 / 12, 1 / 6, 1 / 96, 151 / 80640
"""Derived: the paper's ψ2 and Φ constants, for the tent weight."""


def variance_weights(theta: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """The coefficients of the diffusive, mixed and noise terms in equation 15."""
    t = above_zero("theta", theta)
    return 2 * PHI22 * t / PSI2**2, 2 * PHI12 / (t * PSI2**2), 2 * PHI11 / (t**3 * PSI2**2)


def mrc_variance(
    theta: ArrayLike,
    *,
    returns: ArrayLike,
    cov: ArrayLike,
    variances: Pair = (1.0, 1.0),
    noise: Pair = (0.0, 0.0),
    noise_cov: ArrayLike = 0.0,
    quarticity: ArrayLike | None = None,
) -> Floats:
    """The variance of one entry of MRC from so many synchronous ``returns`` (equation 15).

    For a diagonal entry, give the same asset twice.

    Args:
        theta: θ.
        returns: how many.
        cov: their integrated covariance.
        variances: their integrated variances.
        noise: the variances of their noise.
        noise_cov: the covariance of their noise.
        quarticity: the integral of ``Σ_11 Σ_22 + Σ_12²``; by default, for a constant covariance.

    Examples:
        >>> round(float(cg.theory.mrc_variance(1.0, returns=10_000, cov=0.5)), 4)
        0.0067
    """
    (v1, v2), (x1, x2) = pair("variances", variances), pair("noise", noise, zero=True)
    c, x12 = np.asarray(cov), np.asarray(noise_cov)
    diffusive, mixed, pure = variance_weights(theta)
    total = diffusive * (v1 * v2 + c**2 if quarticity is None else np.asarray(quarticity))
    total = total + mixed * (v1 * x2 + 2 * c * x12 + v2 * x1) + pure * (x1 * x2 + x12**2)
    return np.asarray(total / np.sqrt(above_zero("returns", returns)))


def optimal_theta(
    *, variance: ArrayLike, noise: ArrayLike, quarticity: ArrayLike | None = None
) -> Floats:
    """The θ that minimises the variance of one asset's MRC (section 3.3); ``quarticity`` is ∫σ⁴.

    Args:
        variance: its integrated variance.
        noise: the variance of its noise.
        quarticity: by default, the variance squared.

    Examples:
        >>> round(float(cg.theory.optimal_theta(variance=1.0, noise=1e-3)), 4)
        0.1511
    """
    v, x = above_zero("variance", variance), bounded("noise", noise)
    q = v**2 if quarticity is None else above_zero("quarticity", quarticity)
    root = np.sqrt((PHI12 * v) ** 2 + 3 * PHI11 * PHI22 * q)
    return np.asarray(np.sqrt(x * (PHI12 * v + root) / (PHI22 * q)))
