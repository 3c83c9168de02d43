"""Finding the frequency at which the likelihood's model stops fitting."""

import numpy as np

from covgpu.estimators.likelihood import bands as banded
from covgpu.estimators.likelihood.bands import Bands
from covgpu.estimators.likelihood.fit import maximise
from covgpu.support import matrices
from covgpu.ticks.panel import Panel
from covgpu.tune.cutoff import safe_cutoff
from covgpu.tune.pilot import Pilot
from covgpu.tune.sample import representative, slowest_rate
from covgpu_backends import Array, Backend, Floats, Ints

_SAMPLE = 8
"""Tuned: assets in the test of fit, whose cost is cubic in them."""
_SHARES = 3, 9
"""Tuned: the trial cutoffs are the slowest asset's returns over these. Nyquist's would be 2."""
_EMPTY = 1e-9
"""A guard: information below this is rounding error, from an octave with no frequencies."""
_CRITICAL = 34.5
"""Derived: under the model the misfit, about χ² on 13 degrees, passes this once in 10³."""


def automatic(panel: Panel) -> Ints:
    """A third of the slowest asset's returns if the model fits that far, else a ninth.

    If it fits at neither, the cutoff is the one that is safe from the Epps effect with no model.
    """
    sample = representative(panel, _SAMPLE)
    slowest, cuts = slowest_rate(sample), np.zeros(panel.shape[0], np.int64)
    undecided = np.arange(panel.shape[0])
    for share in _SHARES:
        trial = np.maximum(slowest[undecided] // share, 1).astype(np.int64)
        size = _padded(panel, undecided)
        misfits = _misfits(sample.windows(np.resize(undecided, size)), np.resize(trial, size))
        fits = misfits[: undecided.size] < _CRITICAL
        cuts[undecided[fits]], undecided = trial[fits], undecided[~fits]
        if not undecided.size:
            return cuts
    safe = safe_cutoff(Pilot.of(panel.windows(np.resize(undecided, _padded(panel, undecided)))))
    cuts[undecided] = np.minimum(safe[: undecided.size], trial[~fits])
    return cuts


def _padded(panel: Panel, windows: Ints) -> int:
    """How many to take, with repeats, so that a compiler meets few shapes."""
    return min(panel.backend.padded_axis(windows.size), panel.shape[0])


def _misfits(sample: Panel, cuts: Ints) -> Floats:
    def compute(part: Panel, block: slice) -> Floats:
        bands = banded.measure(part, cuts[block])
        return part.backend.to_host(part.backend.run_on_tables(_misfit, bands.power.size, bands))

    size = banded.band_bytes(sample, cuts)
    return np.concatenate(sample.blockwise(compute, size, "Tuning n_cut"))


def _misfit(backend: Backend, bands: Bands) -> Array:
    """``(B,)``: score tests, octave by octave, of the spectra's level and coherence."""
    xp, fit = backend.xp, maximise(backend, bands)
    model = bands.spectra(backend, fit.cov, fit.noise)
    inverse = backend.inverse_and_logdet(model)[0]
    eye = backend.eye(model.shape[-1], model.dtype)
    moving = matrices.indicator(backend, bands.scale)[:, None, :, None] * eye
    surprise = backend.matmul(inverse, bands.power) - eye

    # Two ways to be wrong: all levels together, and all coherences at the same level.
    coherent = backend.matmul(inverse, backend.with_diagonal(model, 0 * backend.diagonal(model)))
    count = xp.maximum(xp.sum(moving, axis=(2, 3)), 1.0)
    coherent = coherent - (xp.sum(coherent * eye, axis=(2, 3)) / count)[..., None, None] * moving

    def by_octave(direction: Array, other: Array) -> Array:
        traces = xp.sum(direction * xp.matrix_transpose(other), axis=(2, 3))
        by_band = xp.reshape(bands.sizes * traces / 2, (model.shape[0], -1, banded.PER_OCTAVE))
        return xp.sum(by_band, axis=2)

    total = 0.0
    for direction in (moving, coherent):
        score, information = by_octave(direction, surprise), by_octave(direction, direction)
        known = xp.where(information > _EMPTY, information, 0.0)
        total += xp.vecdot(score**2, matrices.reciprocal(backend, known))
    return total
