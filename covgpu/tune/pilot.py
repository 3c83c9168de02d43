"""A quick look at the data, from which every automatic choice is made.

The model is Poisson ticks with i.i.d. noise. Real prices are more sluggish than that, so the
pilot also measures how much faster than the model correlations and variances fade with frequency.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from covgpu.support import matrices
from covgpu.theory.griffin_oomen import epps_factor
from covgpu.ticks import moments, spectra
from covgpu.ticks.panel import Panel
from covgpu.tune.fading import measure_fading
from covgpu.tune.sample import representative, slowest_rate
from covgpu_backends import Array, Floats, Ints, Mask

REACH = 5
"""The highest frequency that is examined, and so ever chosen, in units of √n.

The best cutoff on noiseless Poisson ticks is near 2√n; the rest is room to see the loss grow.
"""

_SPAN = 30
"""Ticks over which lasting noise is measured: real bid-ask bounce has died out by then."""
_MEMORY_LIMIT = 5
"""Standard errors of a second or third autocorrelation at which tick returns are no MA(1)."""
_MA1_VARIANCE = 1.5
"""Bartlett's ``1 + 2ρ₁²`` at its largest: n times the variance of those autocorrelations."""
_MISFIT_LIMIT = 4
"""Standard errors of fading at which the model is rejected; chance does it once in 15,000."""
_LEAST_CORRELATION = 0.3
"""Bias is weighed as if no correlation were below this, so that variances are protected too."""
_MOST_CORRELATION = 0.98
"""Nearer to one, a correlation has almost no sampling error, and any bias at all would decide."""
_TOLERANCE = 0.025
"""How much more bias than five-minute returns have an automatic choice may accept.

It is halved where the data reject the model that predicts the bias.
"""
_FIVE_MINUTES = 78.0
"""Steps in a day of 6.5 hours."""
_BENEFIT_OF_DOUBT = np.array([0.5, 2])
"""Standard errors taken off the two slopes. Variances also fade for harmless reasons."""
_CAUTION = 3
"""Standard errors of fading that count as bias beyond √n."""
_MEAN_FREQUENCY = 0.45
"""The mean frequency that returns on a grid let through, in units of the number of steps."""
_LEAST_SIGNAL = 0.25
"""The share of the measured power that is always taken as signal, as the noise is rough."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """Host summaries of a representative sample of m assets in each of B windows."""

    rates: Floats
    """``(B, m)`` returns a window."""
    noise: Floats
    """``(B, m)`` noise variance over integrated variance."""
    corr: Floats
    """``(B, m, m)``."""
    pairs: Floats
    """``(B, m, m)`` weights that average over the pairs; a lone asset is paired with itself."""
    slowest: Floats
    """``(B,)`` the least of the rates."""
    fading: Floats
    """``(B, 2)``: the relative loss of correlation, and of variance, for each unit of frequency."""
    doubt: Floats
    """``(B, 2)`` standard errors of ``fading``."""
    variance: Floats
    """``(B, m)`` integrated variances."""
    misfit: Mask
    """``(B,)``: whether the data reject the model."""

    @staticmethod
    def of(panel: Panel, pooled: bool = False) -> Pilot:
        sample = representative(panel)
        size = spectra.spectrum_bytes(sample, highest_frequency(slowest_rate(sample)), 5)
        parts = sample.blockwise(lambda part, _: _measure(part), size, "The pilot estimate")
        pilot = Pilot(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Pilot)))
        if not pooled:
            return pilot
        precision = (pilot.doubt**-2).sum(axis=0)
        fading = (pilot.fading * pilot.doubt**-2).sum(axis=0) / precision
        every = np.ones_like(pilot.doubt)
        return replace(pilot, fading=every * fading, doubt=every / np.sqrt(precision))

    @staticmethod
    def of_prices(panel: Panel, pooled: bool = False) -> Pilot:
        """The pilot for methods that sample single prices, and so meet the noise's whole variance.

        Real bid-ask bounce lasts for many ticks, which the first autocovariance misses. Where
        tick returns are no MA(1), the noise is measured over a longer span too.
        """
        pilot, sample = Pilot.of(panel, pooled), representative(panel)
        sums = moments.autocovariances(sample, 3)
        autocorrelations = moments.ratio(sums[2:], sums[0])
        memory = np.abs(autocorrelations) * np.sqrt(pilot.rates / _MA1_VARIANCE)
        misfit = pilot.misfit | (memory > _MEMORY_LIMIT).any(axis=(0, 2))
        excess = moments.ratio(moments.thinned_variance(sample, _SPAN), pilot.variance) - 1
        lasting = np.maximum(pilot.noise, excess * _SPAN / (2 * pilot.rates))
        return replace(pilot, misfit=misfit, noise=np.where(misfit[:, None], lasting, pilot.noise))

    @property
    def strength(self) -> Floats:
        return np.maximum(np.abs(self.corr), _LEAST_CORRELATION)[:, None]

    def both(self, values: Floats) -> tuple[Floats, Floats]:
        """A ``(B, m)`` table for the first and second asset of each pair, on ``(B, K, m, m)``."""
        return values[:, None, :, None], values[:, None, None, :]

    def over_pairs(self, values: Floats) -> Floats:
        """``(B, K)`` means of ``(B, K, m, m)`` values."""
        return np.asarray((values * self.pairs[:, None]).sum(axis=(2, 3)))

    def unexplained(self, frequency: Floats) -> Floats:
        """``(B, K, 1, 1)``: the share of a correlation lost to sluggishness, at a mean frequency.

        Up to √n, where real data have proved safe, only a measured loss counts. Beyond, the
        uncertainty of the measurement counts too, so only data that rule out a loss go further.
        """
        of_corr, of_variance = (self.fading - _BENEFIT_OF_DOUBT * self.doubt).T
        slope = np.maximum(np.maximum(of_corr, of_variance / 2), 0)[:, None]
        beyond = np.maximum(frequency - np.sqrt(self.slowest)[:, None], 0)
        loss = slope * frequency + _CAUTION * self.doubt[:, :1] * beyond
        return np.asarray(-np.expm1(-loss))[..., None, None]

    def kept(self, signal: Floats | float, inflation: Floats, frequency: Floats) -> Floats:
        """The surviving share of each correlation; ``inflation`` of variances is ``(B, K, m)``."""
        deflation = inflation**-0.5
        return np.asarray(signal * matrices.outer(deflation) * (1 - self.unexplained(frequency)))

    def correlation_mse(self, kept: Floats, observations: Floats) -> Floats:
        # In small samples the variance is about (1 - ρ²)² / (n - 4); the floor keeps it finite.
        few = np.maximum(observations - 4, observations / 8)
        variance = (1 - (self.corr[:, None] * kept) ** 2) ** 2 / few[..., None, None]
        return self.over_pairs((self.strength * (1 - kept)) ** 2 + variance)

    def calendar_kept(self, steps: Floats, leads: int = 0, lags: int = 0) -> Floats:
        """``kept`` for realized covariance on ``(B, K)`` numbers of steps."""
        signal = epps_factor(steps[..., None, None], self.both(self.rates), leads, lags)
        stale = np.exp(-self.rates[:, None] / steps[..., None])
        bounce = steps[..., None] * (1 - stale) * (stale**leads + stale**lags) * self.noise[:, None]
        return self.kept(signal, 1 + bounce, _MEAN_FREQUENCY * steps / (1 + leads + lags))

    def tolerable(self, kept: Floats) -> Mask:
        """``(B, K)``: the candidates that lose little more correlation than five-minute returns."""
        benchmark = self.calendar_kept(np.full((len(self.rates), 1), _FIVE_MINUTES))
        excess = self.over_pairs(self.strength * (benchmark - kept))
        tolerance = np.where(self.misfit, _TOLERANCE / 2, _TOLERANCE)[:, None]
        return np.asarray(excess <= np.maximum(tolerance, excess.min(axis=1, keepdims=True)))


def highest_frequency(slowest: Floats) -> Ints:
    return np.asarray(np.maximum(np.minimum(REACH * np.sqrt(slowest), slowest / 2), 1), np.int64)


def _measure(sample: Panel) -> Pilot:
    backend, xp = sample.backend, sample.backend.xp
    rates, slowest = np.maximum(sample.counts - 1.0, 1), slowest_rate(sample)
    top = highest_frequency(slowest)
    spectrum = spectra.coefficients(sample, top[:, None], "mid", rough=True)
    spectrum = backend.cast(spectrum, xp.float64)
    s = np.arange(spectrum.shape[2])
    amplitude, bounce = spectra.poisson_spectrum(s, rates[..., None])

    # A first estimate from the frequencies up to √n, in two halves: the even and the odd.
    low = np.minimum(np.sqrt(slowest), slowest / 2).astype(np.int64)[:, None, None]
    weights = np.where(s > 0, 2, 1) * (s <= low) / (2 * low + 1)
    halves = np.stack([_gram(sample, spectrum, weights * (s % 2 == odd)) for odd in (0, 1)])

    # Take the noise out of its variances, and the Epps effect out of its correlations.
    power, noise = halves.sum(axis=0).diagonal(0, 1, 2), moments.noise_variance(sample)
    variance = np.maximum(power - noise * (weights * bounce).sum(axis=2), _LEAST_SIGNAL * power)
    scale = moments.ratio(np.ones_like(variance), np.sqrt(variance))
    noise_ratio, moving = noise * scale**2, variance > 0
    distinct = matrices.outer(moving) & ~np.eye(sample.shape[1], dtype=bool)
    halves *= matrices.outer(scale / (weights * amplitude).sum(axis=2)) * distinct

    # Under the model, the standard coefficients have unit power at every frequency.
    deviation = np.sqrt(1 + noise_ratio[..., None] * bounce)
    standard = spectrum * backend.asarray((scale[..., None] / deviation)[..., None])
    fading, doubt = measure_fading(sample, standard, amplitude / deviation, 2 * halves, moving, top)
    misfit = np.asarray((fading > _MISFIT_LIMIT * doubt).any(axis=1))

    # A correlation near one from few frequencies is luck, and would ask for fewer still.
    most = np.clip(1 - 2 / np.sqrt(slowest), _LEAST_CORRELATION, _MOST_CORRELATION)[:, None, None]
    corr = np.clip(halves.sum(axis=0), -most, most)
    pairs = _pair_weights(distinct)
    return Pilot(rates, noise_ratio, corr, pairs, slowest, fading, doubt, variance, misfit)


def _gram(sample: Panel, spectrum: Array, weights: Floats) -> Floats:
    backend = sample.backend
    vectors = spectra.weighted(sample, spectrum, backend.asarray(weights))
    return backend.to_host(backend.gram(vectors))


def _pair_weights(distinct: Mask) -> Floats:
    first_alone = np.zeros(distinct.shape[1:], bool)
    first_alone[0, 0] = True
    pairs = np.where(distinct.any(axis=(1, 2), keepdims=True), distinct, first_alone)
    return np.asarray(pairs / pairs.sum(axis=(1, 2), keepdims=True))
