"""Band averages of the periodogram, and of what the tick times imply for it.

In band b the coefficients have covariance ``S_b = Σ ∘ H_b + diag(ω² a_b)``. Since
``c_i(s) = ∫ exp(-2πi s τ_i(t)) dX_i(t)``, with τ_i(t) the midpoint of the gap around t, H is the
Gram matrix of those phase factors. It therefore holds for shared stamps and late starts too, and
it keeps S positive semi-definite.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from covgpu.support import matrices
from covgpu.ticks import moments, spectra
from covgpu.ticks.gaps import scattered
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, Ints, stage

BANDS, PER_OCTAVE = 16, 2
"""Tuned. They must reach far down, as under heavy noise only the lowest frequencies inform."""
_FLOOR = 1e-10
"""A guard: power added to every asset, which keeps S invertible when two are exact copies."""
_LONGEST_END = 0.05
"""Tuned: the largest share of an asset's ticks that is averaged into its first or last price."""


class Bands(NamedTuple):
    """Float64 tables over B windows, K bands and d assets, each asset scaled to unit power."""

    sizes: Array
    """``(B, K)`` real observations: two a frequency."""
    power: Array
    """``(B, K, d, d)`` mean periodograms."""
    coherence: Array
    """``(B, K, d, d)``: H."""
    noise_gain: Array
    """``(B, K, d)``: a."""
    scale: Array
    """``(B, d)`` the volatilities that were divided out; zero for an asset that never moves."""

    def spectra(self, backend: Backend, cov: Array, noise: Array) -> Array:
        """``(B, K, d, d)``: S."""
        own = noise[:, None, :] * self.noise_gain + _FLOOR
        eye = backend.eye(cov.shape[-1], cov.dtype)
        return cov[:, None, ...] * self.coherence + own[..., None] * eye


def probe_count(width: int) -> int:
    """Times at which H is sampled. Its error matters most where the assets are few."""
    return 8192 if width <= 8 else 2048


def band_bytes(panel: Panel, n_cut: Ints) -> int:
    width = panel.shape[1]
    probes = 10 * width * probe_count(width)  # the phases, and their temporaries
    tables = (7 * BANDS + 30) * width**2  # seven matrices a band; twenty secants, ten more
    return spectra.spectrum_bytes(panel, n_cut, 4) + 8 * (probes + tables)


def measure(panel: Panel, n_cut: Ints) -> Bands:
    length = panel.backend.padded_axis(int(n_cut.max()) + 1)
    return _measure(panel, n_cut, end_spans(panel), length=length)


@stage
def _measure(panel: Panel, n_cut: Ints, spans: Ints, *, length: int) -> Bands:
    backend, xp, quiet = panel.backend, panel.backend.xp, _with_mean_end_prices(panel, spans)
    needed = backend.frequencies(n_cut[:, None] + 1, length)
    spectrum = backend.nufft(spectra.stamps(panel, "mid"), quiet.returns(), panel.steps, needed)
    spectrum = backend.cast(spectrum, xp.float64)

    tops = (n_cut[:, None] + 0.5) * 2.0 ** (-np.arange(BANDS)[::-1] / PER_OCTAVE)
    counts, shares = _membership(panel, spectrum, tops)
    power = _mean_power(panel, spectrum, shares, tops)

    total_power = xp.sum(backend.diagonal(power) * counts[..., None], axis=1)
    variance = total_power / xp.sum(counts, axis=1)[:, None]
    moving = backend.cast(variance > 0, xp.float64)
    inverse = moving / xp.sqrt(variance + (1 - moving))

    # An asset with no moves stands in as independent white noise, which disturbs no other.
    idle = (1 - moving)[:, None, :, None] * backend.eye(panel.shape[1], xp.float64)
    power = power * matrices.outer(inverse)[:, None, ...] + idle
    coherence = _coherence(panel, tops) * matrices.outer(moving)[:, None, ...]
    coherence = xp.where(matrices.on_diagonal(backend, coherence), 1.0, coherence)
    noise_gain = backend.gram(shares, _noise_gain(panel, needed, spans)) * moving[:, None, :]
    return Bands(counts, power, coherence, noise_gain, xp.sqrt(variance))


def _membership(panel: Panel, spectrum: Array, tops: Floats) -> tuple[Array, Array]:
    """Each band's ``(B, K)`` real observations, and ``(B, K, F)`` weights that average over it."""
    backend, xp, s = panel.backend, panel.backend.xp, spectra.frequencies(panel.backend, spectrum)
    below = backend.cast(s <= backend.table(tops[..., None]), xp.float64)
    paired = 1 + matrices.indicator(backend, s)
    member = xp.diff(below, axis=1, prepend=0 * below[:, :1, :]) * paired
    sizes = xp.sum(member, axis=2)
    return sizes, member / xp.maximum(sizes, 1.0)[..., None]


def _mean_power(panel: Panel, spectrum: Array, shares: Array, tops: Floats) -> Array:
    backend, powers, length = panel.backend, [], spectrum.shape[2]
    for band in range(BANDS):
        run = slice(None)
        if not backend.compiles:  # a compiler cannot slice by a traced value
            low = int(tops[:, band - 1].min()) if band else 0
            run = slice(low, min(int(tops[:, band].max()) + 1, length))
        weights = shares[:, band : band + 1, run]
        powers.append(backend.gram(spectra.weighted(backend, spectrum[:, :, run, :], weights)))
    return backend.xp.stack(powers, axis=1)


def end_spans(panel: Panel) -> Ints:
    """``(B, d)``: the ticks to average at each end, to balance their noise and the price's move."""
    tick_variance = moments.ratio(moments.sparse_variance(panel), panel.counts)
    gamma = moments.ratio(moments.noise_variance(panel), tick_variance)
    # A mean of k ticks has an error of γ / k + k / 3 tick variances, which is least at √(3γ).
    best = np.minimum(np.sqrt(3 * gamma), _LONGEST_END * panel.counts)
    return np.asarray(np.maximum(best, 1), np.int64)


def _with_mean_end_prices(panel: Panel, spans: Ints) -> Panel:
    """The first and last prices as means. Their noise enters every low frequency alike, so it
    would never average out."""
    backend, layout = panel.backend, panel.layout
    running = backend.scan(panel.values, layout, centre=True)
    stencil = functools.partial(backend.stencil, running, layout)
    first = stencil([(spans - 1, 1 / spans)], stop=1)
    last = stencil([(0, 1 / spans - 1), (-1, 1), (-spans, -1 / spans)], start=panel.counts - 1)
    return replace(panel, values=panel.values + backend.cast(first + last, panel.dtype))


def _noise_gain(panel: Panel, needed: Ints, spans: Ints) -> Array:
    """``(B, d, F)``: ``a(s) = 2 / span + Σ 4 sin²(π s δ)`` over the gaps δ between midpoints."""
    backend, xp = panel.backend, panel.backend.xp
    half = 0.5 / panel.durations[:, None]
    gaps = backend.stencil(panel.times, panel.layout, [(2, half), (0, -half)])
    inner = panel.layout.resized(panel.layout.xp.maximum(panel.counts - 2, 0))
    cosines = backend.nufft(gaps, xp.ones_like(gaps), inner, needed)[..., 0]
    sines = 2 * xp.maximum(backend.table(inner.counts[..., None] * 1.0) - cosines, 0.0)
    return backend.table(2 / spans[..., None]) + sines


def _coherence(panel: Panel, tops: Floats) -> Array:
    backend, xp = panel.backend, panel.backend.xp
    count = probe_count(panel.shape[1])
    lengths = backend.table(panel.durations[:, None])
    probes = lengths * backend.table(scattered(count))
    passed = backend.search(panel.times, panel.layout, probes)
    slot = passed + backend.table(panel.layout.starts[..., None])
    between_ticks = (passed > 0) & (passed < backend.table(panel.counts[..., None]))
    inside = backend.cast(between_ticks, xp.float64)
    middle = (backend.take(panel.times, slot - 1) + backend.take(panel.times, slot)) / 2
    angle = (middle - probes[:, None, :]) * inside * (2 * math.pi / lengths[..., None])
    inside = inside / xp.sqrt(xp.maximum(xp.sum(inside, axis=-1, keepdims=True), 1.0))

    def gram(cosine: Array, sine: Array) -> Array:
        return backend.gram(cosine * inside) + backend.gram(sine * inside)

    def phases(frequency: Floats) -> tuple[Array, Array]:
        turned = angle * backend.table(frequency[:, None, None])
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
