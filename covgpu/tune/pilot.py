"""A quick look at the data, from which every automatic choice is made.

The model is Poisson ticks with i.i.d. noise. Real prices are more sluggish than that, so the
pilot also measures how much faster than the model correlations and variances fade with frequency.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from covgpu import moments, spectra
from covgpu.panel import Panel
from covgpu.theory.griffin_oomen import epps_factor
from covgpu_backends import Array, Floats, Ints, Mask

SAMPLE = 24
"""The most assets that a rule looks at."""
REACH = 5
"""The highest frequency that is examined, and so ever chosen, in units of √n."""
_BANDS = 6
_SPAN = 30
_LEAST_CORRELATION = 0.3
"""Bias is weighed as if no correlation were below this, so that variances are protected too."""
_TOLERANCE = 0.025
"""How much more bias than five-minute returns have an automatic choice may accept.

It is halved where the data reject the model that predicts the bias.
"""


def representative(panel: Panel, most: int = SAMPLE) -> Panel:
    """Assets spread evenly over the liquidity ranks, busiest first.

    Those with under a fiftieth of the median count, and the slowest twentieth of a wide universe,
    are passed over, so that a nearly dead asset decides nothing.
    """
    order = np.argsort(-panel.counts, axis=1, kind="stable")
    ranked = np.take_along_axis(panel.counts, order, axis=1)
    present = (ranked > 2).sum(axis=1, keepdims=True)
    median = np.take_along_axis(ranked, present // 2 * (present > 1), axis=1)
    alive = ((ranked > 2) & (50 * ranked >= median)).sum(axis=1, keepdims=True)
    alive -= alive // 20
    slots = np.arange(min(most, panel.shape[1]))
    ranks = np.where(alive > most, slots * (alive - 1) // (most - 1), slots)
    return panel.pick(np.take_along_axis(order, ranks, axis=1), slots < alive)


def slowest_rate(sample: Panel) -> Floats:
    """``(B,)``: the returns of the slowest asset in a representative sample."""
    return np.asarray(
        np.where(sample.counts > 0, sample.counts - 1.0, np.inf)
        .min(axis=1)
        .clip(max=sample.counts[:, 0].clip(2))
    )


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
        memory = np.abs(moments.ratio(sums[2:], sums[0])) * np.sqrt(pilot.rates / 1.5)
        misfit = pilot.misfit | (memory > 5).any(axis=(0, 2))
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
        of_corr, of_variance = (self.fading - np.array([0.5, 2]) * self.doubt).T
        slope = np.maximum(np.maximum(of_corr, of_variance / 2), 0)[:, None]
        beyond = np.maximum(frequency - np.sqrt(self.slowest)[:, None], 0)
        return np.asarray(-np.expm1(-slope * frequency - 3 * self.doubt[:, :1] * beyond))[
            ..., None, None
        ]

    def kept(self, signal: Floats | float, inflation: Floats, frequency: Floats) -> Floats:
        """The surviving share of each correlation; ``inflation`` of variances is ``(B, K, m)``."""
        deflation = inflation**-0.5
        return np.asarray(
            signal
            * deflation[..., None]
            * deflation[..., None, :]
            * (1 - self.unexplained(frequency))
        )

    def correlation_mse(self, kept: Floats, observations: Floats) -> Floats:
        few = np.maximum(observations - 4, observations / 8)  # small samples have heavier tails
        variance = (1 - (self.corr[:, None] * kept) ** 2) ** 2 / few[..., None, None]
        return self.over_pairs((self.strength * (1 - kept)) ** 2 + variance)

    def calendar_kept(self, steps: Floats, leads: int = 0, lags: int = 0) -> Floats:
        """``kept`` for realized covariance on ``(B, K)`` numbers of steps."""
        signal = epps_factor(steps[..., None, None], self.both(self.rates), leads, lags)
        stale = np.exp(-self.rates[:, None] / steps[..., None])
        bounce = steps[..., None] * (1 - stale) * (stale**leads + stale**lags) * self.noise[:, None]
        return self.kept(signal, 1 + bounce, 0.45 * steps / (1 + leads + lags))

    def tolerable(self, kept: Floats) -> Mask:
        """``(B, K)``: the candidates that lose little more correlation than a grid of 78 steps."""
        benchmark = self.calendar_kept(np.full((len(self.rates), 1), 78.0))
        excess = self.over_pairs(self.strength * (benchmark - kept))
        tolerance = np.where(self.misfit, _TOLERANCE / 2, _TOLERANCE)[:, None]
        return np.asarray(excess <= np.maximum(tolerance, excess.min(axis=1, keepdims=True)))


def highest_frequency(slowest: Floats) -> Ints:
    return np.asarray(np.maximum(np.minimum(REACH * np.sqrt(slowest), slowest / 2), 1), np.int64)


def _measure(sample: Panel) -> Pilot:
    backend, xp = sample.backend, sample.backend.xp
    rates, slowest = np.maximum(sample.counts - 1.0, 1), slowest_rate(sample)
    low, top = (
        np.minimum(np.sqrt(slowest), slowest / 2).astype(np.int64),
        highest_frequency(slowest),
    )
    spectrum = backend.cast(
        spectra.coefficients(sample, top[:, None], "mid", rough=True), xp.float64
    )
    s = np.arange(spectrum.shape[2])
    weights = np.where(s > 0, 2, 1) * (s <= low[:, None, None]) / (2 * low[:, None, None] + 1)
    halves = np.stack(
        [
            backend.to_host(
                backend.gram(
                    spectra.weighted(sample, spectrum, backend.asarray(weights * (s % 2 == parity)))
                )
            )
            for parity in (0, 1)
        ]
    )

    amplitude, bounce = spectra.poisson_spectrum(s, rates[..., None])
    total, noise = halves.sum(axis=0).diagonal(0, 1, 2), moments.noise_variance(sample)
    variance = np.maximum(total - noise * (weights * bounce).sum(axis=2), total / 4)
    scale = moments.ratio(np.ones_like(variance), np.sqrt(variance))
    ratio, unbiasing = noise * scale**2, scale / (weights * amplitude).sum(axis=2)
    halves *= unbiasing[:, :, None] * unbiasing[:, None, :]
    moving, own = variance > 0, np.eye(sample.shape[1], dtype=bool)
    distinct = moving[:, :, None] & moving[:, None, :] & ~own
    pairs = np.where(
        distinct.any(axis=(1, 2), keepdims=True), distinct, own & (np.arange(len(own)) == 0)
    )

    power = 1 + ratio[..., None] * bounce
    standard = spectrum * backend.asarray((scale[..., None] / np.sqrt(power))[..., None])
    fading, doubt = _fading(
        sample, standard, amplitude / np.sqrt(power), 2 * halves * distinct, moving, top
    )
    # A correlation near one from few frequencies is luck, and would ask for fewer still.
    most = np.clip(1 - 2 / np.sqrt(slowest), _LEAST_CORRELATION, 0.98)[:, None, None]
    corr = np.clip(halves.sum(axis=0), -most, most) * distinct
    shares = pairs / pairs.sum(axis=(1, 2), keepdims=True)
    misfit = np.asarray((fading > 4 * doubt).any(axis=1))
    return Pilot(rates, ratio, corr, shares, slowest, fading, doubt, variance, misfit)


def _fading(
    sample: Panel, standard: Array, clarity: Floats, halves: Floats, moving: Mask, top: Ints
) -> tuple[Floats, Floats]:
    """Slopes, over frequency, of observed against modelled coherence and power."""
    backend, xp = sample.backend, sample.backend.xp
    batch, width, length, _ = standard.shape
    s = np.arange(length)
    clear = xp.reshape(standard * backend.asarray(clarity[..., None]), (batch, width, -1))
    # Correlations from the even frequencies weigh the odd ones, and the reverse, so that their
    # sampling error cannot pose as a signal.
    observed, expected = np.zeros((2, batch, length))
    for parity, corr in enumerate(halves):
        products = xp.sum(clear * backend.matmul(backend.asarray(corr), clear), axis=1)
        observed += backend.to_host(products).reshape(batch, length, 2).sum(axis=2) * (
            s % 2 != parity
        )
        expected += (clarity**2 * (corr**2 @ clarity**2)).sum(axis=1) * (s % 2 != parity)
    power = (
        backend.to_host(xp.sum(standard * standard, axis=(1, 3)))
        / np.maximum(moving.sum(axis=1), 1)[:, None]
    )
    signal = moments.ratio(
        (clarity**2 * moving[..., None]).sum(axis=1), moving.sum(axis=1)[:, None]
    )
    slopes = [_slope(observed, expected * power, top), _slope(power * signal, signal, top)]
    return np.stack([slope for slope, _ in slopes], axis=1), np.stack(
        [doubt for _, doubt in slopes], axis=1
    )


def _slope(observed: Floats, expected: Floats, top: Ints) -> tuple[Floats, Floats]:
    """Fit ``observed / expected = a (1 - slope · s)`` on bands of the frequencies up to ``top``."""
    s = np.arange(observed.shape[1])
    band = (
        np.minimum(s * _BANDS // (top[:, None] + 1), _BANDS)
        + (_BANDS + 1) * np.arange(len(top))[:, None]
    )

    def sums(values: Floats) -> Floats:
        flat = np.bincount(band.ravel(), values.ravel(), (_BANDS + 1) * len(top))
        return np.asarray(flat, np.float64).reshape(len(top), -1)

    weight = sums(expected)
    level, centre = moments.ratio(sums(observed), weight), moments.ratio(sums(expected * s), weight)
    scatter = sums((observed - level.ravel()[band] * expected) ** 2)[:, :_BANDS]
    weight, level, centre = weight[:, :_BANDS], level[:, :_BANDS], centre[:, :_BANDS]
    share = moments.ratio(weight, weight.sum(axis=1, keepdims=True))
    middle = (share * centre).sum(axis=1, keepdims=True)
    contrast = moments.ratio(
        share * (middle - centre), (share * (centre - middle) ** 2).sum(axis=1, keepdims=True)
    )
    drop, spread = (
        (contrast * level).sum(axis=1),
        np.sqrt((contrast**2 * moments.ratio(scatter, weight**2)).sum(axis=1)),
    )
    start = (share * level).sum(axis=1) + drop * middle[:, 0]
    measurable = (top >= 4 * _BANDS) & (start > 3 * spread * middle[:, 0]) & (spread > 0)
    start = np.where(measurable, start, 1)
    return np.where(measurable, drop / start, 0), np.where(measurable, spread / start, 10 / top)
