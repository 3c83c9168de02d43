"""How much faster than the pilot's model correlations and variances fade with frequency."""

from __future__ import annotations

import numpy as np

from covgpu.ticks.moments import ratio
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Floats, Ints, Mask

_BANDS = 6
"""Enough bands for a slope, and few enough that each one's scatter can be measured."""
_LEAST_A_BAND = 4
"""Frequencies that a band needs for that scatter."""
_CLEAR = 3
"""Standard errors by which the level must stand above zero, for its loss to mean anything."""
_UNKNOWN = 10
"""The doubt, over the whole range, of a slope that cannot be measured: any loss is possible."""


def measure_fading(
    sample: Panel, standard: Array, clarity: Floats, halves: Floats, moving: Mask, top: Ints
) -> tuple[Floats, Floats]:
    """``(B, 2)`` slopes of observed against modelled coherence and power, and their errors.

    ``standard`` coefficients have unit modelled power, of which ``clarity``² is signal. ``halves``
    are the correlations from the even frequencies, and from the odd.
    """
    backend, xp = sample.backend, sample.backend.xp
    batch, width, length, _ = standard.shape
    clear = xp.reshape(standard * backend.asarray(clarity[..., None]), (batch, width, -1))

    # Correlations from the even frequencies weigh the odd ones, and the reverse, so that their
    # sampling error cannot pose as a signal.
    observed, expected = np.zeros((2, batch, length))
    for parity, corr in enumerate(halves):
        others = np.arange(length) % 2 != parity
        products = xp.sum(clear * backend.matmul(backend.asarray(corr), clear), axis=1)
        observed += others * backend.to_host(products).reshape(batch, length, 2).sum(axis=2)
        expected += others * (clarity**2 * (corr**2 @ clarity**2)).sum(axis=1)

    assets = moving.sum(axis=1)[:, None]
    power = backend.to_host(xp.sum(standard * standard, axis=(1, 3))) / np.maximum(assets, 1)
    signal = ratio((clarity**2 * moving[..., None]).sum(axis=1), assets)
    of_corr = _slope(observed, expected * power, top)
    of_variance = _slope(power * signal, signal, top)
    slopes, doubts = np.stack([of_corr, of_variance], axis=-1)
    return slopes, doubts


def _slope(observed: Floats, expected: Floats, top: Ints) -> Floats:
    """Fit ``observed / expected = start · (1 - slope · s)`` on bands of frequencies to ``top``.

    Gives the ``(2, B)`` slopes and their standard errors.
    """
    s = np.arange(observed.shape[1])
    member = (s * _BANDS // (top[:, None] + 1))[..., None] == np.arange(_BANDS)

    def by_band(values: Floats) -> Floats:
        return np.asarray((values[:, None, :] @ member)[:, 0])

    weight = by_band(expected)
    level, centre = ratio(by_band(observed), weight), ratio(by_band(expected * s), weight)
    fitted = (member @ level[..., None])[..., 0] * expected
    level_variance = ratio(by_band((observed - fitted) ** 2), weight**2)

    # Weighted least squares of the bands' levels on their centres.
    share = ratio(weight, weight.sum(axis=1, keepdims=True))
    middle = (share * centre).sum(axis=1)
    offset = middle[:, None] - centre
    contrast = ratio(share * offset, (share * offset**2).sum(axis=1, keepdims=True))
    drop = (contrast * level).sum(axis=1)
    error = np.sqrt((contrast**2 * level_variance).sum(axis=1))
    start = (share * level).sum(axis=1) + drop * middle

    measurable = (top >= _LEAST_A_BAND * _BANDS) & (start > _CLEAR * error * middle) & (error > 0)
    relative = np.stack([drop, error]) / np.where(measurable, start, 1)
    return np.where(measurable, relative, [0 * top, _UNKNOWN / top])
