"""Each correlation by itself, with noise, asynchrony and idle time divided out: (21), (22)."""

from typing import NamedTuple

from covgpu.estimators.spectral.measure.spectra import Spectra, fejer, frequencies, signal
from covgpu.estimators.spectral.measure.timing import Overlap, Timing
from covgpu.estimators.spectral.settings import LEAST_KEPT, Settings
from covgpu.support import matrices
from covgpu_backends import Array, Backend


class Pairs(NamedTuple):
    corr: Array
    """``(B, d, d)``: T, which is unbiased, but need not be a correlation matrix."""
    kept: Array
    """``(B, d, d)``: k, the share of each true correlation that the coefficients show."""
    variance: Array
    """``(B, d)``: v, the power less its noise."""
    power: Array
    amplitude: Array
    """``(B, d)``: the share that each keeps of its covariance with an asset that is always seen."""


def measure(
    backend: Backend,
    spectra: Spectra,
    timing: Timing,
    overlap: Overlap,
    cuts: Array,
    settings: Settings,
) -> Pairs:
    xp, (common, unshared) = backend.xp, overlap
    weights = fejer(backend, frequencies(backend, spectra.power), cuts)
    roots = matrices.root(backend, weights)
    vectors, total = spectra.unit_vectors(backend, weights)

    # A pair sees the product of its two tapers, and so must the variances that it is over.
    shares = roots * matrices.reciprocal(backend, total)[..., None]
    power, noise = (backend.gram(shares * x, roots) for x in (spectra.power, spectra.noise))
    clear = signal(backend, power, noise, settings)
    lost = 1 - backend.gram(roots * spectra.amplitude) / backend.gram(roots)
    kept = matrices.root(backend, clear * xp.matrix_transpose(clear)) * (1 - unshared * lost)
    kept = xp.maximum(kept * common, LEAST_KEPT)

    corr = backend.with_diagonal(backend.gram(vectors) / kept, xp.ones_like(total))
    amplitude = 1 - spectra.asynchrony * (1 - xp.vecdot(weights, spectra.amplitude))
    amplitude = amplitude * matrices.root(backend, timing.cover)
    return Pairs(corr, kept, backend.diagonal(clear) * total, total, amplitude)
