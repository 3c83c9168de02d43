"""Band averages of the periodogram, and of what the tick times imply for it.

In band b the coefficients have covariance ``S_b = Σ ∘ H_b + diag(ω² a_b)``. Since
``c_i(s) = ∫ exp(-2πi s τ_i(t)) dX_i(t)``, with τ_i(t) the midpoint of the gap around t, H is the
Gram matrix of those phase factors. It therefore holds for shared stamps and late starts too, and
it keeps S positive semi-definite.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from covgpu import matrices, moments, spectra
from covgpu.panel import Panel
from covgpu_backends import Array, Backend, Floats, Ints

BANDS, PER_OCTAVE = 16, 2
"""They must reach far down, as under heavy noise only the lowest frequencies inform."""
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Bands:
    """Float64 tables over B windows, K bands and d assets, each asset scaled to unit power."""

    backend: Backend
    sizes: Array
    """``(B, K)`` real observations: two a frequency."""
    power: Array
    """``(B, K, d, d)`` mean periodograms."""
    coherence: Array
    """``(B, K, d, d)``: H."""
    bounce: Array
    """``(B, K, d)``: a."""
    scale: Array
    """``(B, d)`` the volatilities that were divided out; zero for an asset that never moves."""

    def spectra(self, cov: Array, noise: Array) -> Array:
        # The floor keeps S invertible when two assets are exact copies.
        own = noise[:, None, :] * self.bounce + 1e-10
        return cov[:, None, ...] * self.coherence + own[..., None] * self.backend.eye(
            cov.shape[-1], cov.dtype
        )


def probe_count(width: int) -> int:
    """Times at which H is sampled. Its error matters most where the assets are few."""
    return 8192 if width <= 8 else 2048


def band_bytes(panel: Panel, n_cut: Ints) -> int:
    width = panel.shape[1]
    return spectra.spectrum_bytes(panel, n_cut, 4) + 8 * width * (
        10 * probe_count(width) + (7 * BANDS + 30) * width
    )


def measure(panel: Panel, n_cut: Ints) -> Bands:
    backend, xp = panel.backend, panel.backend.xp
    spans = end_spans(panel)
    spectrum = spectra.coefficients(_with_quiet_ends(panel, spans), n_cut[:, None], "mid")
    spectrum = backend.cast(spectrum, xp.float64)
    s = np.arange(spectrum.shape[2])
    tops = (n_cut[:, None] + 0.5) * 2.0 ** (-np.arange(BANDS)[::-1] / PER_OCTAVE)
    band = (s[:, None] > tops[:, None, :]).sum(axis=2)
    member = (band[:, None, :] == np.arange(BANDS)[:, None]) * np.where(s > 0, 2.0, 1.0)
    sizes = member.sum(axis=2)
    shares = member / np.maximum(sizes, 1)[..., None]

    powers = []
    for k in range(BANDS):
        # Slicing to the band spares most of the product, but JAX would compile each new shape.
        used = np.flatnonzero(shares[:, k].any(axis=0))
        exact = used.size and backend.padded_axis(3) == 3
        run = slice(int(used[0]), int(used[-1]) + 1) if exact else slice(None)
        powers.append(
            backend.gram(
                spectra.weighted(
                    panel, spectrum[:, :, run, :], backend.asarray(shares[:, k : k + 1, run])
                )
            )
        )
    power = xp.stack(powers, axis=1)
    counts = backend.asarray(sizes)
    variance = (
        xp.sum(backend.diagonal(power) * counts[..., None], axis=1)
        / xp.sum(counts, axis=1)[:, None]
    )
    moving = variance > 0
    inverse = xp.where(moving, 1 / xp.sqrt(xp.where(moving, variance, 1.0)), 0.0)
    # An asset with no moves stands in as independent white noise, which disturbs no other.
    idle = backend.cast(~moving, xp.float64)[:, None, :, None] * backend.eye(
        panel.shape[1], xp.float64
    )
    power = power * matrices.outer(inverse)[:, None, ...] + idle
    coherence = _coherence(panel, tops)
    coherence = matrices.with_diagonal(
        backend,
        coherence * matrices.outer(xp.sign(inverse))[:, None, ...],
        1 + 0 * backend.diagonal(coherence),
    )
    bounce = (
        backend.gram(backend.asarray(shares), _bounce(panel, n_cut, spans))
        * xp.sign(inverse)[:, None, :]
    )
    return Bands(backend, counts, power, coherence, bounce, xp.sqrt(variance))


def end_spans(panel: Panel) -> Ints:
    """``(B, d)``: the ticks to average at each end, to balance their noise and the price's move."""
    gamma = moments.ratio(
        moments.noise_variance(panel) * panel.counts, moments.sparse_variance(panel)
    )
    return np.asarray(np.maximum(np.minimum(np.sqrt(3 * gamma), panel.counts / 20), 1), np.int64)


def _with_quiet_ends(panel: Panel, spans: Ints) -> Panel:
    """The first and last prices as means. Their noise enters every low frequency alike, so it
    would never average out."""
    backend, layout = panel.backend, panel.layout
    stencil = functools.partial(
        backend.stencil, backend.scan(panel.values, layout, centre=True), layout
    )
    first = stencil([(spans - 1, 1 / spans)], stop=1)
    last = stencil([(0, 1 / spans - 1), (-1, 1), (-spans, -1 / spans)], start=panel.counts - 1)
    return replace(panel, values=panel.values + backend.cast(first + last, panel.dtype))


def _bounce(panel: Panel, n_cut: Ints, spans: Ints) -> Array:
    """``(B, d, F)``: ``a(s) = 2 / span + Σ 4 sin²(π s δ)`` over the gaps δ between midpoints."""
    backend, xp = panel.backend, panel.backend.xp
    half = 0.5 / np.where(panel.lengths > 0, panel.lengths, 1)[:, None]
    gaps = backend.stencil(panel.times, panel.layout, [(2, half), (0, -half)])
    inner = panel.layout.resized(np.maximum(panel.counts - 2, 0))
    needed = np.broadcast_to(n_cut[:, None] + 1, panel.shape)
    cosines = backend.nufft(gaps, xp.ones_like(gaps), inner, needed)[..., 0]
    return backend.asarray(2 / spans[..., None]) + 2 * xp.maximum(
        backend.asarray(inner.counts[..., None] * 1.0) - cosines, 0.0
    )


def _coherence(panel: Panel, tops: Floats) -> Array:
    backend, xp = panel.backend, panel.backend.xp
    count = probe_count(panel.shape[1])
    # One probe in each equal stretch, at an offset that no regular grid of ticks can match.
    shares = (np.arange(count) + (np.arange(count) * _GOLDEN + 0.5) % 1) / count
    lengths = backend.asarray(np.where(panel.lengths > 0, panel.lengths, 1)[:, None])
    probes = lengths * backend.asarray(shares)
    passed = backend.search(panel.times, panel.layout, probes)
    slot = passed + backend.asarray(panel.layout.starts[..., None])
    inside = backend.cast(
        (passed > 0) & (passed < backend.asarray(panel.counts[..., None])), xp.float64
    )
    middle = (backend.take(panel.times, slot - 1) + backend.take(panel.times, slot)) / 2
    angle = (middle - probes[:, None, :]) * inside * (2 * math.pi / lengths[..., None])
    inside = inside / xp.sqrt(xp.maximum(xp.sum(inside, axis=-1, keepdims=True), 1.0))

    def gram(cosine: Array, sine: Array) -> Array:
        return backend.gram(cosine * inside) + backend.gram(sine * inside)

    def phases(frequency: Floats) -> tuple[Array, Array]:
        turned = angle * backend.asarray(frequency[:, None, None])
        return xp.cos(turned), xp.sin(turned)

    # Each band is taken at its root-mean-square frequency, and the octave above by doubling.
    ratio = 2 ** (-1 / PER_OCTAVE)
    grams = {0: gram(*phases(tops[:, 0] / math.sqrt(3)))}
    for first in range(1, PER_OCTAVE + 1):
        cosine, sine = phases(tops[:, first] * math.sqrt((1 + ratio + ratio**2) / 3))
        for band in range(first, BANDS, PER_OCTAVE):
            if band > first:
                cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
            grams[band] = gram(cosine, sine)
    return xp.stack([grams[band] for band in range(BANDS)], axis=1)
