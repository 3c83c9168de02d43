"""From what was read of the ticks to an unbiased matrix: the order of (5) to (22)."""

from typing import NamedTuple

from covgpu.estimators.spectral.measure import coefficients, cutoffs, pairs, pilot, spectra, timing
from covgpu.estimators.spectral.measure.reading import TickSummary
from covgpu.estimators.spectral.settings import Settings
from covgpu.support import matrices
from covgpu.ticks import moments
from covgpu_backends import Array, Backend


class Measurement(NamedTuple):
    pairs: pairs.Pairs
    spectra: spectra.Spectra
    pilot: pilot.PilotEstimate
    timing: timing.Timing
    overlap: timing.Overlap
    raw: Array
    """``(B, d, F, 2)``: c(s) of (3), before the end prices are averaged."""
    cuts: Array
    factor_cuts: Array
    """``(B, d)``: N and N′ of (20)."""
    observations: Array
    """``(B, d)``: ν."""


def measure(backend: Backend, reading: TickSummary, settings: Settings) -> Measurement:
    xp, transform, returns = backend.xp, reading.transform, reading.returns
    times = timing.of_assets(backend, reading.probes, reading.limit, returns)
    overlap = timing.of_pairs(backend, times)
    limit = xp.where(transform.squares > 0, reading.limit, 0.0)
    reading = reading._replace(limit=limit)
    s = spectra.frequencies(backend, transform.coefficients)
    # Past an asset's limit, each backend's transform leaves whatever was cheapest.
    within = backend.cast(s <= limit[..., None], xp.float64)
    raw = transform.coefficients * within[..., None]

    noise, gamma = moments.shrunk_noise(backend, transform.squares, transform.lagged, returns)
    rising = spectra.noise_growth(backend, s, times.noise_slope, returns)
    amplitude = 1 / (1 + times.attenuation[..., None] * s**2)
    others = xp.sum(limit, axis=1, keepdims=True) - limit
    unshared = xp.vecdot(overlap.unshared, limit[:, None, :])
    asynchrony = unshared * matrices.reciprocal(backend, others)

    def model(c: Array, noise: Array, at_zero: Array | float) -> tuple[spectra.Spectra, Array]:
        """(8), and κ of (11)."""
        noisy = noise[..., None] * (at_zero + rising)
        found = spectra.Spectra(c, spectra.power(c), amplitude, noisy, noise, asynchrony, within)
        return found, cutoffs.error_growth(backend, found, reading, times, settings)

    rough, growth = model(raw, noise, 2.0)
    cautious = cutoffs.balanced(backend, settings.caution * growth, limit)
    pilot_cut = cutoffs.shared(backend, cautious)
    first = pilot.fit(backend, rough, pilot_cut, cautious, returns, settings)

    gamma = gamma * first.credible
    shifts, at_zero = coefficients.end_shifts(backend, reading.end_prices, gamma)
    c = coefficients.shifted(backend, raw, shifts) * within[..., None]
    final, growth = model(c, noise * first.credible, at_zero[..., None])
    cuts, factor_cuts = cutoffs.choose(backend, final, first, growth, limit, settings)

    found = pairs.measure(backend, final, times, overlap, cuts, settings)
    seen = xp.minimum(spectra.observations(cuts) * times.cover, returns)
    return Measurement(found, final, first, times, overlap, raw, cuts, factor_cuts, seen)
