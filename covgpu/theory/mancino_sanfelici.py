"""The Fourier estimator under regular non-synchronous trading (Mancino and Sanfelici).

The fast asset has ``returns`` equal steps. The slow one trades half as often, starting half a
fast step later. Stamps are left ends, the kernel is Dirichlet's, and end effects are ignored.
"""

import numpy as np
from numpy.typing import ArrayLike

from covgpu.theory.inputs import Pair, above_zero, bounded, pair
from covgpu_backends import Floats


def _dirichlet(n_cut: Floats, share: Floats) -> Floats:
    """The kernel, scaled to one at zero, at a distance given as a share of the window."""
    return np.asarray(np.sinc((2 * n_cut + 1) * share) / np.sinc(share))


def fourier_bias(n_cut: ArrayLike, *, returns: ArrayLike, cov: ArrayLike = 1.0) -> Floats:
    """Theorem 4.1 for a constant covariance; i.i.d. noise adds no bias.

    Each fast return is weighted by its overlap with the slow one. The paper prints its whole
    length, which counts the two outer returns twice.

    Args:
        n_cut: the highest frequency.
        returns: of the fast asset; the slow one has half as many.
        cov: their integrated covariance.

    Examples:
        >>> round(float(cg.theory.fourier_bias(50, returns=1000)), 4)
        -0.0125
    """
    cut, step = bounded("n_cut", n_cut), 1 / above_zero("returns", returns)
    kept = 0.75 * _dirichlet(cut, step / 2) + 0.25 * _dirichlet(cut, 1.5 * step)
    return np.asarray(np.asarray(cov) * (kept - 1))


def fourier_mse_bound(
    n_cut: ArrayLike,
    *,
    returns: ArrayLike,
    cov: ArrayLike,
    variances: Pair = (1.0, 1.0),
    noise: Pair = (0.0, 0.0),
    quarticities: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
) -> Floats:
    """The upper bound of Proposition 5.1 and Theorem 5.2. It is loose, but its minimum is useful.

    Args:
        n_cut: the highest frequency.
        returns: of the fast asset; the slow one has half as many.
        cov: their integrated covariance.
        variances: their integrated variances.
        noise: the variances of their noise.
        quarticities: the integrals of Σ11², Σ22² and Σ12² over a window of length one; by default,
            those of a constant covariance.

    Examples:
        >>> round(float(cg.theory.fourier_mse_bound(50, returns=1000, cov=0.5)), 4)
        0.9403
    """
    cut, step = bounded("n_cut", n_cut), 1 / above_zero("returns", returns)
    (v1, v2), (x1, x2) = pair("variances", variances), pair("noise", noise, zero=True)
    c = np.asarray(cov)
    integrals = quarticities or (v1**2, v2**2, c**2)
    q1, q2, q12 = (bounded("quarticities", q) / (2 * np.pi) for q in integrals)
    mesh, root, modes = 4 * np.pi * step, np.sqrt(2 * np.pi), 2 * cut + 1
    asynchrony = (mesh * (cut + 1) * c) ** 2 / 4
    discreteness = np.sqrt(mesh) * (4 * root * np.sqrt(q1 * q2) + 2 * np.sqrt(q1) * v2 + root * q12)
    truncation = 16 * root * np.sqrt(q1 * q2 / modes)
    friction = 2 * (x2 * v1 + x1 * v2) / modes + 4 * x1 * x2 * _dirichlet(cut, 1.5 * step) ** 2
    return np.asarray(asynchrony + discreteness + truncation + friction)
