"""Maximising the likelihood over a positive semi-definite Σ and the noise variances.

Σ is ``(L X)(L X)ᵀ`` and each noise variance is a square, so no constraint is needed and a maximum
on the boundary is an ordinary one. L and the scales come from a first guess, and make the Fisher
information near the identity. Steps are scoring steps under that approximation, corrected by the
last few secants (L-BFGS), since the exact information has d⁴ entries.
"""

from typing import Any, NamedTuple

from covgpu.estimators.likelihood.bands import Bands
from covgpu.support import matrices
from covgpu_backends import Array, Backend

MOST_ITERATIONS = 1000
"""A guard: twice the most that was seen, on ten thin assets. Busy ones take about twenty."""
_MEMORY = 10
"""Secants kept, as in most L-BFGS codes."""
_ARMIJO = 1e-4
"""The share of the promised gain that a step must deliver (Nocedal and Wright's value)."""
_RETREAT = 4
"""Tuned: the factor by which a failed step shrinks, and a good one grows back."""
_OWN_ROUNDS = 12
"""Tuned: multiplicative updates of each asset's own fit, which is only a starting point."""
_LEAST_VARIANCE, _LEAST_NOISE = 1e-6, 0.03
"""Guards for that start, in shares of the power and of the variance: a square cannot leave zero."""
_LEAST_DOUBT, _MOST_DOUBT = 0.01, 0.5
"""Guards on the identity's share of the first guess, which must have a Cholesky factor."""
_TOLERANCE = 1e-5
"""Tuned: stop when the root-mean-square step is this share of a standard error. At 1e-3 the search
can stop on the saddle where a direction of Σ is near zero, far from the maximum."""
_ROUNDING = 1e-14
"""Derived: a gain under this share of the likelihood cannot be told from rounding."""


class Maximum(NamedTuple):
    """In the units of the bands."""

    cov: Array
    noise: Array
    iterations: Array
    converged: Array


Secant = tuple[Array, Array, Array]
"""A step, the gradient's change over it, and the inverse of their product, or zero."""


class _Search(NamedTuple):
    """A row for each window. One that has stopped stays so, however long its neighbours take."""

    point: Array
    value: Array
    gradient: Array
    secants: tuple[Secant, ...]
    step: Array
    reach: Array
    """The share of the step that is tried."""
    going: Array
    iterations: Array


class _Objective:
    """Minus the log-likelihood, of a ``(B, d * (d + 1))`` point: rows of X, then the noises."""

    def __init__(self, backend: Backend, bands: Bands) -> None:
        self.backend, self.bands, xp = backend, bands, backend.xp
        self.width = width = bands.power.shape[-1]
        variance, noise = _own_fits(backend, bands)
        level = variance[:, None, :] + noise[:, None, :] * bands.noise_gain
        sizes, clarity = bands.sizes[..., None], variance[:, None, :] / level

        # The first guess: whitened periodograms, weighted by what each band knows.
        mean_coherence = xp.mean(bands.coherence, axis=(2, 3))[..., None]
        trust = sizes * xp.mean(clarity, axis=2, keepdims=True) ** 2 * mean_coherence**2
        observations = xp.sum(trust, axis=1, keepdims=True)
        whitened = bands.power / matrices.outer(xp.sqrt(level))
        guess = xp.sum(whitened * trust[..., None], axis=1) / observations
        doubt = xp.minimum(_LEAST_DOUBT + width / (4 * observations), _MOST_DOUBT)
        guess = (1 - doubt) * guess + doubt * backend.eye(width, xp.float64)
        self.root = backend.cholesky(guess) * xp.sqrt(variance)[..., None]
        self.pace = 1 / xp.sqrt(observations)

        information = xp.sum(sizes * (bands.noise_gain / level) ** 2, axis=1)
        self.noise_root = xp.sqrt(noise)
        self.noise_pace = self.noise_root / xp.sqrt(2 * noise**2 * information + 1)

    def unpack(self, point: Array) -> tuple[Array, Array]:
        backend, width = self.backend, self.width
        table = backend.xp.reshape(point, (-1, width + 1, width))
        turn = backend.eye(width, point.dtype) + self.pace * table[:, :width, :]
        deviation = self.noise_root + self.noise_pace * table[:, width, :]
        return backend.matmul(self.root, turn), deviation

    def __call__(self, point: Array) -> tuple[Array, Array]:
        bands, backend, xp = self.bands, self.backend, self.backend.xp
        factor, deviation = self.unpack(point)
        model = bands.spectra(backend, backend.gram(factor), deviation**2)
        inverse, log_determinant = backend.inverse_and_logdet(model)
        explained = backend.matmul(inverse, bands.power)
        by_band = log_determinant + xp.sum(backend.diagonal(explained), axis=-1)
        value = xp.sum(bands.sizes * by_band, axis=1) / 2

        # The gradient: in each band's S, then by the chain rule in Σ, X and the noises.
        score = (inverse - backend.matmul(explained, inverse)) * bands.sizes[..., None, None]
        by_cov = xp.sum(score * bands.coherence, axis=1)
        by_factor = backend.matmul(by_cov, factor)
        by_turn = self.pace * backend.matmul(xp.matrix_transpose(self.root), by_factor)
        by_variance = xp.sum(backend.diagonal(score) * bands.noise_gain, axis=1)
        by_noise = self.noise_pace * deviation * by_variance
        return value, xp.reshape(xp.concat([by_turn, by_noise[:, None, :]], axis=1), point.shape)


def _own_fits(backend: Backend, bands: Bands) -> tuple[Array, Array]:
    """Each asset's variance and noise variance from its own spectrum, kept clear of zero."""
    xp, power = backend.xp, backend.diagonal(bands.power)
    sizes, gain = bands.sizes[..., None], bands.noise_gain + 1e-30
    typical = xp.sum(sizes * gain, axis=1) / xp.sum(sizes, axis=1)

    def update(state: tuple[Array, Array]) -> tuple[Array, Array]:
        variance, noise = state
        level = variance[:, None, :] + noise[:, None, :] * gain
        weight = sizes / level
        variance = variance * xp.sum(weight * power / level, axis=1) / xp.sum(weight, axis=1)
        weight = weight * gain
        noise = noise * xp.sum(weight * power / level, axis=1) / xp.sum(weight, axis=1)
        return xp.maximum(variance, _LEAST_VARIANCE), noise

    half = 0.5 + 0 * typical
    variance, noise = backend.loop(_OWN_ROUNDS, update, (half, half / xp.maximum(typical, 1.0)))
    return variance, xp.maximum(noise, _LEAST_NOISE * variance / xp.maximum(typical, 1.0))


def maximise(backend: Backend, bands: Bands) -> Maximum:
    """A stage that sees no ticks."""
    xp, objective, (batch, width) = backend.xp, _Objective(backend, bands), bands.scale.shape
    moving = xp.maximum(xp.sum(backend.cast(bands.scale > 0, xp.float64), axis=1), 1.0)
    least_gain = _TOLERANCE**2 * moving * (moving + 3) / 2

    def aimed(now: _Search) -> _Search:
        step = -_curvature_solve(xp, now.secants, now.gradient)
        gain = -xp.vecdot(step, now.gradient)
        going = now.going & (gain > xp.maximum(least_gain, _ROUNDING * xp.abs(now.value)))
        return now._replace(step=step, going=going)

    def advance(now: _Search) -> _Search:
        """A window whose step fails stays put and tries a shorter one, while the others go on."""
        step = now.step * xp.where(now.going, now.reach, 0.0)[:, None]
        trial, turned = objective(now.point + step)
        better = now.going & (trial <= now.value + _ARMIJO * xp.vecdot(step, now.gradient))
        change = xp.where(better[:, None], turned - now.gradient, 0.0)
        secant = step, change, matrices.reciprocal(backend, xp.vecdot(step, change))
        moved = now._replace(
            point=xp.where(better[:, None], now.point + step, now.point),
            value=xp.where(better, trial, now.value),
            gradient=now.gradient + change,
            secants=(*now.secants, secant)[-_MEMORY:],
            reach=xp.where(better, xp.minimum(_RETREAT * now.reach, 1.0), now.reach / _RETREAT),
            iterations=now.iterations + backend.cast(now.going, xp.int64),
        )
        return aimed(moved)

    point = backend.zeros((batch, width * (width + 1)), xp.float64)
    (value, gradient), reach = objective(point), 1 + 0 * moving
    # A compiled loop keeps one shape, so its memory starts full of blanks.
    blanks = ((point, point, 0 * reach),) * _MEMORY * backend.compiles
    iterations = backend.zeros(batch, xp.int64)
    start = _Search(point, value, gradient, blanks, point, reach, reach > 0, iterations)
    end = backend.loop_while(lambda now: now.going, advance, aimed(start), MOST_ITERATIONS)
    factor, deviation = objective.unpack(end.point)
    converged = ~end.going & xp.isfinite(xp.vecdot(end.step, end.gradient))
    return Maximum(backend.gram(factor), deviation**2, end.iterations, converged)


def _curvature_solve(xp: Any, secants: tuple[Secant, ...], vector: Array) -> Array:
    """L-BFGS's two loops. A secant whose third entry is zero is passed over."""
    shares, scale = [], xp.ones_like(vector[:, 0])
    for step, change, inverse in reversed(secants):
        shares.append(inverse * xp.vecdot(step, vector))
        vector = vector - shares[-1][:, None] * change
    for _, change, inverse in secants:
        spread = inverse * xp.vecdot(change, change)
        scale = xp.where(spread > 0, 1 / xp.where(spread > 0, spread, 1.0), scale)
    vector = vector * scale[:, None]
    for (step, change, inverse), share in zip(secants, reversed(shares), strict=True):
        vector = vector + (share - inverse * xp.vecdot(change, vector))[:, None] * step
    return vector
