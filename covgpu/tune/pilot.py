"""A quick look at the data, from which every automatic choice is made.

The model is Poisson ticks with i.i.d. noise. Real prices are more sluggish than that, so the
pilot also measures how much faster than the model correlations and variances fade with frequency.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from covgpu.support import matrices
from covgpu.theory.griffin_oomen import recovered_share
from covgpu.ticks import moments, spectra
from covgpu.ticks.panel import Panel
from covgpu.tune.fading import measure_fading
from covgpu.tune.sample import representative, slowest_rate
from covgpu_backends import Array, Arrays, Backend, Floats, Ints, map_arrays, stage

REACH = 5
"""Tuned: the highest frequency that is examined, and so ever chosen, in units of √n.

The best cutoff on noiseless Poisson ticks is near 2√n; the rest is room to see the loss grow.
"""

_SPAN = 30
"""Tuned: ticks over which lasting noise is measured. Real bid-ask bounce has died out by then."""
_MEMORY_LIMIT = 5
"""Tuned: standard errors of a second or third autocorrelation that rule out an MA(1)."""
_MA1_VARIANCE = 1.5
"""Derived: Bartlett's ``1 + 2ρ₁²`` at its largest, n times those autocorrelations' variance."""
_MISFIT_LIMIT = 4
"""Tuned: standard errors of fading that reject the model; chance does it once in 15,000."""
_LEAST_CORRELATION = 0.3
"""Tuned. Bias is weighed as if no correlation were below this, which protects variances too."""
_MOST_CORRELATION = 0.98
"""Tuned. Nearer to one, a correlation has almost no sampling error, and any bias would decide."""
_TOLERANCE = 0.025
"""Tuned: how much more bias than five-minute returns have an automatic choice may accept.

It is halved where the data reject the model that predicts the bias.
"""
_FIVE_MINUTES = 78.0
"""Derived: steps in a day of 6.5 hours."""
_BENEFIT_OF_DOUBT = 0.5, 2
"""Tuned: standard errors taken off the two slopes. Variances also fade for harmless reasons."""
_CAUTION = 3
"""Tuned: standard errors of fading that count as bias beyond √n."""
_MEAN_FREQUENCY = 0.45
"""The mean frequency that returns on a grid let through, in units of the number of steps."""
_LEAST_SIGNAL = 0.25
"""Tuned: the share of the measured power that always counts as signal, as the noise is rough."""
_CURVE_ARRAYS = 16
"""Counted: the ``(B, K, m, m)`` tables that a rule holds at once."""


class Pilot(NamedTuple):
    """Summaries of a representative sample of m assets in each of B windows.

    They are tables of the host's, except within a rule that ``curve`` runs.
    """

    backend: Backend
    slowest: Array
    """``(B,)``: the least of the rates."""
    rates: Array
    """``(B, m)`` returns a window."""
    noise: Array
    """``(B, m)`` noise variance over integrated variance."""
    corr: Array
    """``(B, m, m)``."""
    pairs: Array
    """``(B, m, m)`` weights that average over the pairs; a lone asset is paired with itself."""
    fading: Array
    """``(B, 2)``: the relative loss of correlation, and of variance, for each unit of frequency."""
    doubt: Array
    """``(B, 2)`` standard errors of ``fading``."""
    misfit: Array
    """``(B,)``: whether the data reject the model."""

    @staticmethod
    def of(panel: Panel, pooled: bool = False, prices: bool = False) -> "Pilot":
        """``prices`` is for methods that sample single prices, and so meet all of the noise."""
        backend, sample = panel.backend, representative(panel)
        slowest = slowest_rate(sample)
        top = highest_frequency(slowest)

        def measure(part: Panel, block: slice) -> Any:
            spectrum = spectra.coefficients(part, top[block, None], "mid", rough=True)
            tables = 1.0 * part.counts, slowest[block], top[block]
            sums, size = _own_sums(part, prices=prices), math.prod(spectrum.shape[:3])
            found = backend.run_on_tables(_summaries, size, spectrum, *sums, *tables)
            return map_arrays(backend.to_host, found)

        parts = sample.blockwise(measure, spectra.spectrum_bytes(sample, top, 5), "The pilot")
        pilot = Pilot(backend, slowest, *map(np.concatenate, zip(*parts, strict=True)))
        if not pooled:
            return pilot
        precision = np.sum(pilot.doubt**-2, axis=0)
        fading = np.sum(pilot.fading * pilot.doubt**-2, axis=0) / precision
        every = np.ones_like(pilot.doubt)
        return pilot._replace(fading=every * fading, doubt=every / np.sqrt(precision))

    def curve(self, rule: Callable[..., Array], grid: Array, *tables: Any, **static: Any) -> Floats:
        """``rule(pilot, grid, *tables, **static)`` as a stage, on runs of windows.

        ``grid`` is ``(B or 1, K)``, and the result ``(B, K)``. Each table has a row a window.
        """
        backend, (batch, width), points = self.backend, self.rates.shape, grid.shape[1]
        grid = np.pad(grid, ((0, 0), (0, backend.padded_axis(points) - points)), "edge")
        cells, options = grid.shape[1] * width**2, tuple(static.items())
        size = 8 * _CURVE_ARRAYS * cells

        def run(block: slice) -> Floats:
            own, more = (tuple(table[block] for table in each) for each in (self[1:], tables))
            rows = grid if len(grid) == 1 else grid[block]
            inputs = len(own[0]) * cells, own, rows, more
            found = backend.run_on_tables(_apply, *inputs, rule=rule, options=options)
            return backend.to_host(found)

        blocks = backend.blocks(batch, size, "A tuning curve", backend.batch_bytes)
        return np.concatenate(list(backend.map_within(run, blocks, size)))[:, :points]

    @property
    def strength(self) -> Array:
        xp = self.backend.xp
        return xp.maximum(xp.abs(self.corr), _LEAST_CORRELATION)[:, None, ...]

    def both(self, values: Array) -> tuple[Array, Array]:
        """A ``(B, m)`` table for the first and second asset of each pair, on ``(B, K, m, m)``."""
        return values[:, None, :, None], values[:, None, None, :]

    def over_pairs(self, values: Array) -> Array:
        """``(B, K)`` means of ``(B, K, m, m)`` values."""
        return self.backend.xp.sum(values * self.pairs[:, None, ...], axis=(2, 3))

    def mean_over_pairs(self, values: Floats) -> Floats:
        """``over_pairs`` on the host."""
        return np.asarray(np.sum(values * self.pairs[:, None], axis=(2, 3)))

    def unexplained(self, frequency: Array) -> Array:
        """``(B, K, 1, 1)``: the share of a correlation lost to sluggishness, at a mean frequency.

        Up to √n, where real data have proved safe, only a measured loss counts. Beyond, the
        uncertainty of the measurement counts too, so only data that rule out a loss go further.
        """
        xp = self.backend.xp
        of_corr, of_variance = (
            self.fading[:, at] - benefit * self.doubt[:, at]
            for at, benefit in enumerate(_BENEFIT_OF_DOUBT)
        )
        slope = xp.maximum(xp.maximum(of_corr, of_variance / 2), 0.0)[:, None]
        beyond = xp.maximum(frequency - xp.sqrt(self.slowest[:, None]), 0.0)
        loss = slope * frequency + _CAUTION * self.doubt[:, :1] * beyond
        return -xp.expm1(-loss)[..., None, None]

    def kept(self, signal: Array, inflation: Array, frequency: Array) -> Array:
        """The surviving share of each correlation; ``inflation`` of variances is ``(B, K, m)``."""
        return signal * matrices.outer(inflation**-0.5) * (1 - self.unexplained(frequency))

    def correlation_mse(self, kept: Array, observations: Array) -> Array:
        # In small samples the variance is about (1 - ρ²)² / (n - 4); the floor keeps it finite.
        few = self.backend.xp.maximum(observations - 4, observations / 8)
        variance = (1 - (self.corr[:, None, ...] * kept) ** 2) ** 2 / few[..., None, None]
        return self.over_pairs((self.strength * (1 - kept)) ** 2 + variance)

    def calendar_kept(self, steps: Array, leads: int = 0, lags: int = 0) -> Array:
        """``kept`` for realized covariance on ``(B, K)`` numbers of steps."""
        xp, m = self.backend.xp, steps[..., None]
        signal = recovered_share(xp, m[..., None], self.both(self.rates), leads, lags)
        stale = xp.exp(-self.rates[:, None, :] / m)
        noise = m * (1 - stale) * (stale**leads + stale**lags) * self.noise[:, None, :]
        return self.kept(signal, 1 + noise, _MEAN_FREQUENCY * steps / (1 + leads + lags))

    def tolerable(self, kept: Array, allowed: Array) -> Array:
        """``(B, K)``: those allowed that lose little more correlation than five-minute returns."""
        backend, xp = self.backend, self.backend.xp
        benchmark = self.calendar_kept(_FIVE_MINUTES + 0 * self.rates[:, :1])
        excess = xp.where(allowed, self.over_pairs(self.strength * (benchmark - kept)), math.inf)
        tolerance = _TOLERANCE / (1 + backend.cast(self.misfit[:, None], xp.float64))
        return allowed & (excess <= xp.maximum(tolerance, xp.min(excess, axis=1, keepdims=True)))


def highest_frequency(slowest: Floats) -> Ints:
    return np.asarray(np.maximum(np.minimum(REACH * np.sqrt(slowest), slowest / 2), 1), np.int64)


def _apply(
    backend: Backend, own: Any, grid: Array, tables: Any, *, rule: Callable[..., Any], options: Any
) -> Array:
    return rule(Pilot(backend, *own), grid, *tables, **dict(options))


@stage
def _own_sums(sample: Panel, *, prices: bool) -> tuple[Array, Array | None]:
    """Each asset's autocovariances; and for ``prices``, its variance over a longer span."""
    if not prices:
        return moments.lagged_sums(sample, lags=1), None
    return moments.lagged_sums(sample, lags=3), moments.thinned_variance(sample, _SPAN)


def _summaries(
    backend: Backend,
    spectrum: Array,
    sums: Array,
    thinned: Array | None,
    counts: Array,
    slowest: Array,
    top: Array,
) -> Arrays:
    """The fields of a ``Pilot``, from ``rates`` on."""
    xp, spectrum = backend.xp, backend.cast(spectrum, backend.xp.float64)
    rates, least = xp.maximum(counts - 1, 1.0), slowest[:, None, None]
    s = spectra.frequencies(backend, spectrum)
    amplitude, noise_gain = spectra.poisson_spectrum(s, rates[..., None])

    # A first estimate from the frequencies up to √n, in two halves: the even and the odd.
    low = xp.floor(xp.minimum(xp.sqrt(least), least / 2))
    weights = xp.where(s <= low, (1 + matrices.indicator(backend, s)) / (2 * low + 1), 0.0)
    parts = (spectra.weighted(backend, spectrum, weights * odd) for odd in (1 - s % 2, s % 2))
    halves = xp.stack([backend.gram(part) for part in parts])

    # Take the noise out of its variances, and the Epps effect out of its correlations.
    power = backend.diagonal(xp.sum(halves, axis=0))
    noise = xp.maximum(-sums[1, ...], 0.0) * matrices.reciprocal(backend, counts - 2)
    variance = xp.maximum(power - noise * xp.vecdot(weights, noise_gain), _LEAST_SIGNAL * power)
    scale = xp.sqrt(matrices.reciprocal(backend, variance))
    noise, moving = noise * scale**2, matrices.indicator(backend, variance)
    distinct = backend.with_diagonal(matrices.outer(moving), 0 * moving)
    halves *= matrices.outer(scale / xp.vecdot(weights, amplitude)) * distinct

    # Under the model, the standard coefficients have unit power at every frequency.
    deviation = xp.sqrt(1 + noise[..., None] * noise_gain)
    standard = spectrum * (scale[..., None] / deviation)[..., None]
    clarity = amplitude / deviation
    fading, doubt = measure_fading(backend, standard, clarity, 2 * halves, moving, top)
    misfit = xp.any(fading > _MISFIT_LIMIT * doubt, axis=1)

    if thinned is not None:
        # Bid-ask bounce lasts many ticks, which the first autocovariance misses. So where tick
        # returns are no MA(1), the noise is measured over a longer span too.
        memory = xp.abs(sums[2:, ...]) * matrices.reciprocal(backend, sums[0, ...])
        misfit |= xp.any(memory * xp.sqrt(rates / _MA1_VARIANCE) > _MEMORY_LIMIT, axis=(0, 2))
        excess = thinned * scale**2 - 1
        noise = xp.where(misfit[:, None], xp.maximum(noise, excess * _SPAN / (2 * rates)), noise)

    # Few frequencies can give a correlation near one by chance, which would lower the cutoff.
    most = xp.minimum(xp.maximum(1 - 2 / xp.sqrt(least), _LEAST_CORRELATION), _MOST_CORRELATION)
    corr = xp.minimum(xp.maximum(xp.sum(halves, axis=0), -most), most)
    return rates, noise, corr, _pair_weights(backend, distinct), fading, doubt, misfit


def _pair_weights(backend: Backend, distinct: Array) -> Array:
    xp = backend.xp
    first = backend.cast(backend.arange(distinct.shape[-1]) == 0, xp.float64)
    count = xp.sum(distinct, axis=(1, 2), keepdims=True)
    return xp.where(count > 0, distinct / xp.maximum(count, 1.0), matrices.outer(first))
