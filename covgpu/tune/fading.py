"""How much faster than the pilot's model correlations and variances fade with frequency."""

from covgpu.support import matrices
from covgpu_backends import Array, Backend

_BANDS = 6
"""Tuned: enough bands for a slope, and few enough that each one's scatter can be measured."""
_LEAST_A_BAND = 4
"""Tuned: frequencies that a band needs for that scatter."""
_CLEAR = 3
"""Tuned: standard errors by which the level must stand above zero for a slope to be measured."""
_UNKNOWN = 10
"""A guard: the standard error of a slope that cannot be measured, over the whole range."""


def measure_fading(
    backend: Backend, standard: Array, clarity: Array, halves: Array, moving: Array, top: Array
) -> tuple[Array, Array]:
    """``(B, 2)`` slopes of observed against modelled coherence and power, and their errors.

    ``standard`` coefficients have unit modelled power, of which ``clarity``² is signal. ``halves``
    are the correlations from the even frequencies, and from the odd.
    """
    xp, (batch, width, length, _) = backend.xp, standard.shape
    clear, share = xp.reshape(standard * clarity[..., None], (batch, width, -1)), clarity**2

    # Correlations from the even frequencies weigh the odd ones, and the reverse, so that their
    # sampling error cannot pose as a signal.
    observed = expected = 0.0
    for parity in (0, 1):
        corr, others = halves[parity, ...], backend.arange(length) % 2 != parity
        products = xp.sum(clear * backend.matmul(corr, clear), axis=1)
        observed += xp.where(others, products[:, ::2] + products[:, 1::2], 0.0)
        expected += xp.where(others, xp.sum(share * backend.matmul(corr**2, share), axis=1), 0.0)

    each = matrices.reciprocal(backend, xp.sum(moving, axis=1, keepdims=True))
    power = xp.sum(standard * standard, axis=(1, 3)) * each
    signal = xp.sum(share * moving[..., None], axis=1) * each
    observed = xp.stack([observed, power * signal], axis=1)
    expected = xp.stack([expected * power, signal], axis=1)
    return _slope(backend, observed, expected, backend.cast(top[:, None], xp.float64))


def _slope(backend: Backend, observed: Array, expected: Array, top: Array) -> tuple[Array, Array]:
    """Fit ``observed / expected = start · (1 - slope · s)`` on bands of frequencies to ``top``.

    Each is ``(B, 2, F)``. Gives the slopes and their standard errors.
    """
    xp = backend.xp
    s, bands = (backend.cast(backend.arange(n), xp.float64) for n in (observed.shape[-1], _BANDS))
    member = backend.cast((s * _BANDS // (top + 1))[..., None] == bands, xp.float64)

    def by_band(values: Array) -> Array:
        return backend.matmul(values, member)

    def over(values: Array, total: Array) -> Array:
        return values * matrices.reciprocal(backend, total)

    weight = by_band(expected)
    level, centre = over(by_band(observed), weight), over(by_band(expected * s), weight)
    fitted = backend.gram(level, member) * expected
    level_variance = over(by_band((observed - fitted) ** 2), weight**2)

    # Weighted least squares of the bands' levels on their centres.
    share = over(weight, xp.sum(weight, axis=-1, keepdims=True))
    middle = xp.vecdot(share, centre)
    offset = middle[..., None] - centre
    contrast = over(share * offset, xp.vecdot(share, offset**2)[..., None])
    drop, error = xp.vecdot(contrast, level), xp.sqrt(xp.vecdot(contrast**2, level_variance))
    start = xp.vecdot(share, level) + drop * middle

    measurable = (top >= _LEAST_A_BAND * _BANDS) & (start > _CLEAR * error * middle) & (error > 0)
    slope = xp.where(measurable, over(drop, start), 0.0)
    return slope, xp.where(measurable, over(error, start), _UNKNOWN / top)
