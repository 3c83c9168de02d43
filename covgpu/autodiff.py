"""Estimators that JAX can differentiate in their tuning parameter, and an optimiser for them.

Each returns the covariance as a JAX array, and works under ``jit``, ``grad`` and ``vmap``. The
work that does not depend on the parameter is done once for each ``Ticks``, and kept while it lives.
"""

import functools
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from covgpu import sampling
from covgpu.errors import InputError, missing_extra, warn
from covgpu.estimators.shortfalls import enough_ticks
from covgpu.support import arguments, matrices
from covgpu.ticks import Ticks, is_batch, panel_of, spectra
from covgpu.ticks.panel import Panel
from covgpu.ticks.sampling import LEAST_TICKS
from covgpu_backends import Array, Arrays, Floats, get_backend

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise missing_extra("cg.autodiff", "JAX", "jax") from error

__all__ = ["Solution", "fourier", "minimize", "mrc"]

_STILL, _ENCLOSED = 1e-6, 1e-3
"""Tuned: a search is over when its loss moves by the first share, or is enclosed to the second."""
_prepared = weakref.WeakKeyDictionary[Ticks, dict[str, tuple[Any, Arrays]]]()
_gram = functools.partial(jnp.einsum, "bif,bjf->bij", precision="highest")


def _once(ticks: Ticks, name: str, key: Any, prepare: Callable[[], Arrays]) -> Arrays:
    """``prepare``'s arrays on JAX, made outside any trace; only the latest ``key`` is kept."""
    get_backend("jax")
    store = _prepared.setdefault(ticks, {})
    if name not in store or store[name][0] != key:
        host = panel_of(ticks).backend.to_host
        with jax.core.eval_context():
            arrays = (a if isinstance(a, np.ndarray | jax.Array) else host(a) for a in prepare())
            store[name] = key, tuple(map(jnp.asarray, arrays))
    return store[name][1]


def _parameter(name: str, value: ArrayLike, shape: tuple[int, ...], by_asset: bool) -> Array:
    array = jnp.asarray(value)
    shapes = [(), shape[:1], *([shape, (1, shape[1])] if by_asset else [])]
    if array.shape not in shapes or array.dtype == bool:
        raise InputError(f"{name} must be real, with a shape of {shapes}; it has {array.shape}.")
    column = array[:, None] if array.ndim == 1 else array
    return jnp.broadcast_to(column, shape if by_asset else (shape[0], 1)).astype(float)


def _result(ticks: Ticks, cov: Array, valid: Array, usable: Array) -> Array:
    """Out of range, the gradient is NaN with the value; a missing asset spoils only its own row."""
    cov = cov * jnp.where(valid.all(axis=1), 1, jnp.nan).astype(cov.dtype)[:, None, None]
    cov = jnp.where(matrices.outer(usable), cov, jnp.nan)
    return cov if is_batch(ticks) else cov[0]


def fourier(
    ticks: Ticks, n_cut: ArrayLike, max_cut: int, *, taper: float = 0.3, stamp: str = "left"
) -> Array:
    """The Fourier estimate at a real ``n_cut``; past the static ``max_cut`` it is NaN.

    Weights fall smoothly over ``n_cut * (1 ± taper)``, so that the derivative averages many
    frequencies. With ``taper=0`` it equals ``cg.fourier`` at whole numbers. ``n_cut`` may be
    ``(B,)``, or ``(B or 1, d)`` for one an asset. A pair's weights are the product of its two
    tapers, scaled to sum to one, so with unequal cutoffs the matrix can be indefinite.

    Args:
        ticks: one window, or a batch, on any backend.
        n_cut: the highest frequency, which JAX may trace.
        max_cut: a fixed upper limit, which sets the arrays' shapes.
        taper: the share of it over which the weights fall.
        stamp: ``"left"`` or ``"mid"``: where a return is placed in its interval.

    Returns:
        A JAX array of covariances.

    Examples:
        >>> import jax
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> slope = jax.grad(lambda n: cg.autodiff.fourier(ticks, n, 200)[0, 0])(100.0)
        >>> bool(slope != 0)
        True
    """
    panel, cap = panel_of(ticks), arguments.count("max_cut", max_cut, 1, arguments.MAX_N_CUT)
    taper = arguments.number("taper", taper, 0, 1)
    stamp = arguments.choice("stamp", stamp, spectra.STAMPS)
    top = math.ceil(cap * (1 + taper)) + 1

    def compute(part: Panel, _: slice) -> Array:
        return spectra.coefficients(part, top, stamp)[:, :, : top + 1, :]

    def prepare() -> Arrays:
        usable = enough_ticks(ticks)
        panel.backend.require_result(64 * top * usable.size, "These Fourier coefficients")
        size = spectra.spectrum_bytes(panel, np.array(top))
        return panel.backend.xp.concat(panel.blockwise(compute, size, "One window")), usable

    spectrum, usable = _once(ticks, "fourier", (top, stamp), prepare)
    cuts = _parameter("n_cut", n_cut, panel.shape, by_asset=True)
    return _result(ticks, _tapered(spectrum, cuts, taper), (cuts >= 0) & (cuts <= cap), usable)


@functools.partial(jax.jit, static_argnums=2)
def _tapered(spectrum: Array, cuts: Array, taper: float) -> Array:
    s, cut = jnp.arange(spectrum.shape[2]), cuts[..., None]
    rise = jnp.clip(0.5 + (cut + 0.5 - s) / (1 + 2 * taper * cut), 0, 1)
    if taper:
        rise = rise**3 * (10 - 15 * rise + 6 * rise**2)
    weights = (rise * jnp.where(s > 0, math.sqrt(2), 1)).astype(spectrum.dtype)
    weighted = (spectrum * weights[..., None]).reshape(*cuts.shape, -1)
    return _gram(weighted, weighted) / _gram(weights, weights)


def mrc(ticks: Ticks, theta: ArrayLike, max_theta: float) -> Array:
    """Bias-corrected MRC on refresh time, with a real window ``k = θ √n``.

    It equals ``cg.mrc`` where k is whole, and has a kink there. It is NaN past the static
    ``max_theta``, and where k is under 3 or over n. ``theta`` may be ``(B,)``.

    Args:
        ticks: one window, or a batch, on any backend.
        theta: θ, which JAX may trace.
        max_theta: a fixed upper limit, which sets the arrays' shapes.

    Returns:
        A JAX array of covariances.

    Examples:
        >>> import jax
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> bool(jax.grad(lambda theta: cg.autodiff.mrc(ticks, theta, 3.0)[0, 0])(0.7) != 0)
        True
    """
    panel, cap = panel_of(ticks), arguments.positive("max_theta", max_theta)

    def prepare() -> Arrays:
        (returns, counts), backend, xp = sampling.refreshed(ticks), panel.backend, panel.backend.xp
        returns = xp.where(xp.isnan(returns), 0.0, returns)
        wide = backend.cast(xp.concat([returns, 0 * returns[..., :1]], axis=-1), xp.float64)
        prices = xp.cumulative_sum(wide, axis=-1, include_initial=True)
        running = xp.cumulative_sum(prices, axis=-1, include_initial=True)
        # Three returns or fewer leave no range of θ, so such a day counts as absent.
        usable = enough_ticks(ticks, LEAST_TICKS) & (counts[:, None] > 3)
        return running, backend.gram(returns), np.maximum(counts, 3)[:, None], usable

    running, realized, n, usable = _once(ticks, "mrc", None, prepare)
    thetas = _parameter("theta", theta, panel.shape, by_asset=False)
    k = jnp.where(n > 3, thetas * jnp.sqrt(n), 3)
    longest = min(math.ceil(cap * math.sqrt(running.shape[-1])), running.shape[-1]) + 2
    valid = (thetas <= cap) & (k >= 3 - 1e-9) & (k <= n + 1e-9)
    return _result(ticks, _modulated(running, realized, n, k, longest), valid, usable)


@functools.partial(jax.jit, static_argnums=4)
def _modulated(running: Array, realized: Array, n: Array, k: Array, longest: int) -> Array:
    """A tent is three ramps, and a ramp's sum is the running sum of prices, interpolated."""
    index = jnp.arange(running.shape[-1])

    def shifted(by: Array) -> Array:
        whole = jnp.floor(by)
        at = (index + whole.astype(int))[:, None, :]
        low, high = (jnp.take_along_axis(running, at + up, axis=-1, mode="clip") for up in (0, 1))
        return low + (by - whole)[..., None] * (high - low)

    averaged = (running - 2 * shifted(k / 2) + shifted(k)) / k[..., None]
    x = jnp.arange(longest) / k
    g = jnp.maximum(jnp.minimum(x, 1 - x), 0)
    psi1 = k * (jnp.diff(g) ** 2).sum(axis=1, keepdims=True)
    psi2 = (g**2).sum(axis=1, keepdims=True) / k
    share, terms = jnp.clip(n - k + 2 - index, 0, 1)[:, None, :], n - k + 2
    raw = _gram(averaged * share, averaged) * (n / (terms * psi2 * k))[..., None]
    c = (psi1 / (2 * k**2 * psi2))[..., None]
    return ((raw - c * realized) / (1 - c)).astype(realized.dtype)


@dataclass(frozen=True, eq=False)
class Solution:
    """The best point met, its loss, and every ``(point, loss)`` that was tried.

    Attributes:
        value, loss: the best point, and the loss there.
        history: all that were tried.
        converged, message: whether it is a local minimum, and what SciPy said.

    Examples:
        >>> cg.autodiff.minimize(lambda x: (x - 2) ** 2 + 1, 1.0, bounds=(0.1, 9)).converged
        True
    """

    value: Any
    loss: float
    history: tuple[tuple[Any, float], ...] = field(repr=False)
    converged: bool
    message: str = field(repr=False)


def minimize(
    loss: Callable[[Array], Array],
    x0: ArrayLike,
    *,
    bounds: tuple[ArrayLike, ArrayLike],
    max_steps: int = 100,
) -> Solution:
    """Minimise a scalar JAX function of a number or an array, by SciPy's L-BFGS-B.

    Positive bounds are searched on a log scale. Failure to converge is warned of, and recorded.

    Args:
        loss: it must be differentiable.
        x0: where to start.
        bounds: the least and the most value.
        max_steps: a limit on the iterations.

    Examples:
        >>> found = cg.autodiff.minimize(lambda x: (x - 2) ** 2 + 1, 1.0, bounds=(0.1, 9))
        >>> round(found.value, 2)
        2.0
    """
    get_backend("jax")
    start, max_steps = np.asarray(x0, np.float64), arguments.count("max_steps", max_steps, 1)
    try:
        low, high = (np.broadcast_to(np.asarray(edge, np.float64), start.shape) for edge in bounds)
    except (TypeError, ValueError) as error:
        raise InputError("bounds must be (low, high), each a number or shaped like x0.") from error
    within = (low <= start) & (start <= high) & (low < high)
    if not (np.isfinite([low, high]).all() and within.all()):
        raise InputError(f"x0={x0!r} must lie within finite bounds, low below high: {bounds!r}.")
    logarithmic, both = bool((low > 0).all()), jax.value_and_grad(loss)
    history: list[tuple[Any, float]] = []

    def inward(x: Floats) -> Floats:
        return np.ravel(np.log(x) if logarithmic else x / (high - low))

    def objective(u: Floats) -> tuple[float, Floats]:
        u = u.reshape(start.shape)
        x = np.clip(np.exp(u) if logarithmic else u * (high - low), low, high)
        value, gradient = map(np.asarray, both(jnp.asarray(x)))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise InputError(
                f"The loss or its gradient is not finite at {x}. Keep the bounds within max_cut or "
                "max_theta, keep MRC's window at 3 or more, and leave out assets that are NaN."
            )
        history.append((x.item() if start.ndim == 0 else x, float(value)))
        scale = abs(history[0][1]) or 1.0  # the optimiser's tolerances suit a loss near one
        return float(value) / scale, np.ravel(gradient * (x if logarithmic else high - low)) / scale

    limits = scipy.optimize.Bounds(inward(low), inward(high))
    options = {"maxiter": max_steps, "ftol": _STILL, "gtol": _STILL}
    result = scipy.optimize.minimize(
        objective, inward(start), jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    value, least = min(history, key=lambda tried: tried[1])
    # On a kink SciPy's line search gives up, but worse points on both sides enclose a minimum.
    nearby = [x for x, _ in history if np.allclose(x, value, rtol=_ENCLOSED, atol=0)]
    converged = result.success or (start.ndim == 0 and min(nearby) < value < max(nearby))
    if not converged:
        warn(f"minimize did not converge ({result.message}); it gives the best point that it met.")
    return Solution(value, least, tuple(history), bool(converged), str(result.message))
