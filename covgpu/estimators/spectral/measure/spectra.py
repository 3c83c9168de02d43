"""The model of the coefficients, (8), and Fejér's weights on them, (9) and (10)."""

from typing import NamedTuple

from covgpu.estimators.spectral.settings import Settings
from covgpu.support import matrices
from covgpu_backends import Array, Backend

SATURATION = 4
"""Derived: a(s) levels off at so many times the ticks, to match the s⁴ term for Poisson ticks."""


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
    noise_variance: Array
    """``(B, d)``: ω²."""
    asynchrony: Array
    """``(B, d)``: ū, how far an asset's tick times differ from the others'."""
    within: Array
    """One at the frequencies up to an asset's limit, and zero beyond."""

    def unit_vectors(self, backend: Backend, weights: Array) -> tuple[Array, Array]:
        """``(B, d, 2F)`` weighted coefficients, of length one or zero; and their former power."""
        total = backend.xp.vecdot(weights, self.power)
        scale = matrices.root(backend, weights) * matrices.inverse_root(backend, total)[..., None]
        return backend.xp.reshape(self.coefficients * scale[..., None], (*total.shape, -1)), total


def frequencies(backend: Backend, table: Array) -> Array:
    return backend.cast(backend.arange(table.shape[2]), backend.xp.float64)


def power(coefficients: Array) -> Array:
    return coefficients[..., 0] ** 2 + coefficients[..., 1] ** 2


def noise_growth(backend: Backend, s: Array, slope: Array, returns: Array) -> Array:
    """a(s) - a(0)."""
    rising = slope[..., None] * s**2
    return rising / (1 + rising / (SATURATION * backend.xp.maximum(returns, 1.0)[..., None]))


def fejer(backend: Backend, s: Array, cuts: Array) -> Array:
    """``(B, d or 1, F)``: w(s), summing to one, for real cutoffs; s also stands for -s."""
    xp = backend.xp
    shape = xp.maximum(1 - s / (cuts[..., None] + 1), 0.0) * (1 + xp.minimum(s, 1.0))
    return shape / xp.sum(shape, axis=-1, keepdims=True)


def observations(cuts: Array) -> Array:
    """ν of (10): as many independent returns would be as precise as Fejér's weights."""
    return 1.5 * cuts + 1


def signal(backend: Backend, total: Array, noise: Array, settings: Settings) -> Array:
    return backend.xp.maximum(total - noise, settings.least_signal * total)
