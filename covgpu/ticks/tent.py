"""Pre-averaging with the tent weight ``g(x) = min(x, 1 - x)``, in O(n) for any window."""

import numpy as np
from numpy.typing import ArrayLike

from covgpu.ticks.sampling import Synchronised
from covgpu_backends import Array, Floats, Ints, stage
from covgpu_backends.portable import Term


def tent_terms(k: Ints, shift: Ints | int = 0, scale: Floats | float = 1.0) -> list[Term]:
    """``Σ_j min(j, k - j) / k * r[i + j]`` as four terms in the running sum of centred prices."""
    at, weight = shift - 1, scale / k
    return [(at + k, weight), (at + (k + 1) // 2, -weight), (at + k // 2, -weight), (at, weight)]


def window_length(theta: ArrayLike, size: ArrayLike, power: float = 0.5) -> Ints:
    """``⌊θ size^power⌋``, safe from a θ that was itself computed from a whole window."""
    exact = np.asarray(theta) * np.asarray(size, np.float64) ** power
    return np.asarray(np.minimum(exact * (1 + 1e-14), 2.0**40)).astype(np.int64)


def psi(k: Ints) -> tuple[Floats, Floats]:
    """The finite-sample constants ``ψ1 = k Σ (Δg)²`` and ``ψ2 = Σ g² / k``."""
    half = (k // 2).astype(np.float64)
    squares = half * (half + 1) * (2 * half + 1) / 3 - (k % 2 == 0) * half**2
    return 2 * half / k, squares / k**3.0


def mrc_weights(n: Ints, k: Ints, corrected: bool) -> tuple[Floats, Floats]:
    """MRC is the first times ``Σ Ȳ Ȳᵀ``, less the second times ``Σ r rᵀ``."""
    psi1, psi2 = psi(k)
    c = psi1 / (2 * k**2.0 * psi2) * corrected
    return n / (np.maximum(n - k + 2, 1) * psi2 * k * (1 - c)), c / (1 - c)


@stage
def preaveraged(prices: Synchronised, k: Ints) -> Array:
    backend, xp = prices.backend, prices.backend.xp
    running = backend.scan(xp.reshape(prices.prices, (-1,)), prices.layout, centre=True)
    stop = (prices.steps - k + 2)[:, None]
    terms, dtype = tent_terms(k[:, None]), prices.prices.dtype
    flat = backend.stencil(running, prices.layout, terms, stop=stop, dtype=dtype)
    return xp.reshape(flat, prices.prices.shape)
