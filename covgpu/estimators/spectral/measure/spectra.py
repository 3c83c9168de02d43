"""The model of the coefficients, (8), and Fejér's weights on them, (9) and (10)."""

from __future__ import annotations

from typing import NamedTuple

from covgpu.support import matrices
from covgpu_backends import Array, Backend

SATURATION = 4
"""Derived: a(s) levels off at so many times the ticks, to match the s⁴ term for Poisson ticks."""
LEAST_SIGNAL = 0.25
"""Tuned: the share of an asset's measured power that is always taken as signal."""


class Spectra(NamedTuple):
    """``(B, d, F)`` tables, by frequency, unless one says otherwise."""

    coefficients: Array
    """``(B, d, F, 2)``: c(s)."""
    power: Array
    """|c(s)|²."""
    amplitude: Array
    """h(s): the share of the efficient price's coefficient that asynchrony leaves in c(s)."""
    noise: Array
    """ω² a(s): the part of the power that is noise."""


def frequencies(on: Backend, table: Array) -> Array:
    return on.cast(on.arange(table.shape[2]), on.xp.float64)


def power(coefficients: Array) -> Array:
    return coefficients[..., 0] ** 2 + coefficients[..., 1] ** 2


def noise_growth(on: Backend, s: Array, bounce: Array, returns: Array) -> Array:
    """a(s) - a(0)."""
    rising = bounce[..., None] * s**2
    return rising / (1 + rising / (SATURATION * on.xp.maximum(returns, 1.0)[..., None]))


def fejer(on: Backend, s: Array, cuts: Array) -> Array:
    """``(B, d or 1, F)``: w(s), summing to one, for real cutoffs; s also stands for -s."""
    xp = on.xp
    shape = xp.maximum(1 - s / (cuts[..., None] + 1), 0.0) * (1 + xp.minimum(s, 1.0))
    return shape / xp.sum(shape, axis=-1, keepdims=True)


def observations(cuts: Array) -> Array:
    """The independent returns that Fejér's weights are worth."""
    return 1.5 * cuts + 1


def signal(on: Backend, total: Array, noise: Array) -> Array:
    return on.xp.maximum(total - noise, LEAST_SIGNAL * total)


def unit_vectors(on: Backend, spectra: Spectra, weights: Array) -> tuple[Array, Array]:
    """``(B, d, 2F)`` weighted coefficients, of length one or zero; and the power that they had."""
    total = on.xp.vecdot(weights, spectra.power)
    scale = matrices.root(on, weights) * matrices.inverse_root(on, total)[..., None]
    return on.xp.reshape(spectra.coefficients * scale[..., None], (*total.shape, -1)), total
