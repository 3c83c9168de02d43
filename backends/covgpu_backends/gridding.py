"""The non-uniform FFT's kernel and grid, shared by the tuned backends.

Points are spread onto a regular grid with the "exponential of semicircle" kernel of Barnett,
Magland and af Klinteberg (2019), the grid is transformed, and the kernel is divided out.
"""

import functools

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike

from covgpu_backends.layout import Floats, Ints

FINE, COARSE = 12, 8
"""Kernel widths, in grid cells, for relative errors near 1e-11 and 1e-7."""


def kernel_width(rough: bool, itemsize: int) -> int:
    return COARSE if rough or itemsize < 8 else FINE


_SIZES = np.sort([odd << power for odd in (4, 5, 6) for power in range(3, 32)])


def grid_size(frequencies: ArrayLike) -> Ints:
    """A size that the FFT likes, at least twice the number of positive and negative modes."""
    return np.asarray(_SIZES[np.searchsorted(_SIZES, 4 * np.asarray(frequencies))])


def _kernel(z: Floats, width: int) -> Floats:
    return np.asarray(np.exp(2.3 * width * (np.sqrt(np.maximum(1 - z * z, 0)) - 1)))


@functools.cache
def polynomials(width: int) -> Floats:
    """Row j, highest power first, gives the weight on cell ``floor(x) - width/2 + 1 + j``.

    The polynomial's argument is ``2 * (x - floor(x)) - 1``. Row ``width - 1 - j`` is row j
    mirrored, which halves the work of evaluating them all.
    """
    u = chebyshev.chebpts1(FINE)
    pieces = (_kernel((j + 1 - width / 2 - (u + 1) / 2) / (width / 2), width) for j in range(width))
    fits = [chebyshev.chebfit(u, piece, FINE - 1) for piece in pieces]
    return np.array([chebyshev.cheb2poly(fit)[::-1] for fit in fits])


@functools.lru_cache(maxsize=64)
def correction(size: int, width: int) -> Floats:
    """One over the kernel's Fourier transform, at the ``size / 4`` frequencies of a grid."""
    nodes, weights = legendre.leggauss(4 * width)
    nodes, weights = nodes[2 * width :], weights[2 * width :]
    phase = np.outer(np.arange(size // 4), nodes * (np.pi * width / size))
    return np.asarray(1 / (width * np.cos(phase) @ (weights * _kernel(nodes, width))))
