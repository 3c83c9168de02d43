"""Each correlation by itself, with noise, asynchrony and idle time divided out: (21), (22)."""

from __future__ import annotations

from typing import NamedTuple

from covgpu.estimators.spectral.measure.sampling import Sampling
from covgpu.estimators.spectral.measure.spectra import (
    Spectra,
    fejer,
    frequencies,
    signal,
    unit_vectors,
)
from covgpu.support import matrices
from covgpu_backends import Array, Backend

LEAST_KEPT = 0.1
"""Tuned: no correlation is scaled up by more than the inverse of this."""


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
    on: Backend, spectra: Spectra, sampling: Sampling, exposed: Array, cuts: Array
) -> Pairs:
    xp = on.xp
    weights = fejer(on, frequencies(on, spectra.power), cuts)
    roots = matrices.root(on, weights)
    vectors, total = unit_vectors(on, spectra, weights)

    # A pair sees the product of its two tapers, and so must the variances that it is over.
    shares = roots * matrices.reciprocal(on, total)[..., None]
    clear = signal(on, *(on.gram(shares * x, roots) for x in (spectra.power, spectra.noise)))
    lost = 1 - on.gram(roots * spectra.amplitude) / on.gram(roots)
    kept = matrices.root(on, clear * xp.matrix_transpose(clear)) * (1 - sampling.unshared * lost)
    kept = xp.maximum(kept * sampling.common, LEAST_KEPT)

    corr = matrices.with_diagonal(on, on.gram(vectors) / kept, xp.ones_like(total))
    amplitude = 1 - exposed * (1 - xp.vecdot(weights, spectra.amplitude))
    amplitude = amplitude * matrices.root(on, sampling.cover)
    return Pairs(corr, kept, on.diagonal(clear) * total, total, amplitude)
