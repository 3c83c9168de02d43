"""Fourier coefficients of tick returns, with each window mapped to [0, 1]."""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from covgpu.support import matrices
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, Ints, stage

STAMPS = {"left": 0.0, "mid": 0.5}
KERNELS = ("dirichlet", "fejer")
_NODES, _WEIGHTS = (half[3:] for half in legendre.leggauss(6))


def stamps(panel: Panel, stamp: str) -> Array:
    """Where each return is placed, as a share of its window."""
    scale, late = 1 / panel.durations[:, None], STAMPS[stamp]
    terms = [(0, (1 - late) * scale), (1, late * scale)]
    return panel.backend.stencil(panel.times, panel.layout, terms if late else terms[:1])


def coefficients(panel: Panel, n_cut: ArrayLike, stamp: str, *, rough: bool = False) -> Array:
    """``(B, d, F, 2)``: ``Σ r exp(-2πi s τ)``, valid to ``s = n_cut``, a series' own or shared."""
    needed = np.broadcast_to(np.ceil(n_cut).astype(np.int64) + 1, panel.shape)
    length = panel.backend.padded_axis(int(needed.max()))
    return _coefficients(panel, needed, length=length, stamp=stamp, rough=rough)


@stage
def _coefficients(panel: Panel, needed: Ints, *, length: int, stamp: str, rough: bool) -> Array:
    backend, places = panel.backend, stamps(panel, stamp)
    needed = backend.frequencies(needed, length)
    return backend.nufft(places, panel.returns(), panel.steps, needed, rough=rough)


def frequencies(backend: Backend, spectrum: Array) -> Array:
    return backend.cast(backend.arange(spectrum.shape[2]), spectrum.dtype)


def kernel_weights(backend: Backend, spectrum: Array, n_cut: Ints | Floats, kernel: str) -> Array:
    """``(B, 1 or d, F)`` weights that sum to one, each frequency counted with its negative."""
    xp = backend.xp
    s, cut = frequencies(backend, spectrum), backend.asarray(n_cut[..., None], spectrum.dtype)
    if kernel == "fejer":
        shape = xp.maximum(1 - s / (cut + 1), 0.0)
    else:
        shape = matrices.clip(backend, cut + 1 - s, 0.0, 1.0) ** 2
    shape = xp.where(s > 0, 2 * shape, shape)
    return shape / xp.sum(shape, axis=-1, keepdims=True)


def weighted(backend: Backend, spectrum: Array, weights: Array) -> Array:
    """``(B, d, 2F)`` real vectors whose inner products are ``Σ_s weight(s) Re(c_i conj(c_j))``."""
    xp = backend.xp
    roots = xp.sqrt(weights)
    both = xp.reshape(xp.stack([roots, roots], axis=-1), (*roots.shape[:-1], -1))
    return xp.reshape(spectrum, (*spectrum.shape[:2], -1)) * both


def poisson_spectrum(s: Array, rates: Array, stamp: str = "mid") -> tuple[Array, Array]:
    """At frequency s: the signal's amplitude, and the noise gain: unit noise's power."""
    x2 = (np.pi * s / rates) ** 2
    if stamp == "left":
        return 1 / (1 + 4 * x2), 2 + 8 * rates * x2 / (1 + 4 * x2)
    return 1 / (1 + x2), 2 + 2 * rates * x2 * (3 + x2) / (1 + x2) ** 2


def poisson_means(
    backend: Backend, cuts: Array, rates: Array, kernel: str, stamp: str
) -> tuple[Array, Array]:
    """Under Poisson ticks at ``(B, m)`` rates, for K cutoffs, by quadrature over the frequencies:

    the ``(B, K, m, m)`` share of each covariance that survives, and the ``(B, K, m)`` noise gain.
    """
    shares = _WEIGHTS * (1 - _NODES) if kernel == "fejer" else _WEIGHTS
    weights = backend.table(shares / shares.sum())
    s, rates = (cuts[:, None, None] + 0.5) * backend.table(_NODES), rates[:, None, :, None]
    amplitude, noise_gain = poisson_spectrum(s, rates, stamp)
    # With left stamps both assets are placed early, so part of the shift cancels.
    parts = (amplitude, 2 * np.pi * s / rates * amplitude) if stamp == "left" else (amplitude,)
    kept = sum(backend.gram(part * weights, part) for part in parts)
    return kept, backend.xp.vecdot(noise_gain, weights)


def spectrum_bytes(panel: Panel, n_cut: Ints, copies: int = 2) -> int:
    """Memory for one window's stamps, returns, transform and so many copies of its coefficients."""
    cells = panel.shape[1] * panel.backend.padded_axis(int(np.ceil(n_cut.max())) + 1)
    return panel.tick_bytes(2) + (panel.backend.nufft_bytes + 16 * copies) * cells
