"""Models of the efficient log price. Their parameters are per window."""

import functools
import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from covgpu.errors import InputError
from covgpu.sim.parameters import by_asset, covariance_root, numbers
from covgpu.sim.protocols import Draws, Latent
from covgpu.support import arguments
from covgpu_backends import Array, Floats


def path_of(draws: Draws, increments: Array) -> Array:
    """Prices from zero, through ``(B, d, steps)`` increments."""
    return draws.accumulate(draws.xp.concat([0 * increments[..., :1], increments], axis=-1))


def volatility_profile(u_shape: float, steps: int) -> Floats:
    """A parabola, ``u_shape`` times as high at the ends as in the middle, of mean square one."""
    parabola = 1 + (u_shape - 1) * (2 * (np.arange(steps) + 0.5) / steps - 1) ** 2
    return np.asarray(parabola / np.sqrt(np.mean(parabola**2)))


def _constant(draws: Draws, increments: Array, cov: ArrayLike, u_shape: float) -> Latent:
    if u_shape != 1:
        increments *= draws.asarray(volatility_profile(u_shape, increments.shape[-1]))
    truth = draws.asarray(np.asarray(cov, np.float64))
    truth = draws.xp.broadcast_to(truth, (draws.paths, *truth.shape))
    return Latent(path_of(draws, increments), truth)


@dataclass(frozen=True, eq=False)
class Brownian:
    """Correlated Brownian motion with covariance ``cov`` over the window.

    Args:
        cov: a positive semi-definite matrix.
        u_shape: the volatility at the open and the close, over that at midday.

    Examples:
        >>> model = cg.sim.Brownian([[1, 0.5], [0.5, 1]])
        >>> cg.simulate(cg.sim.Design(model, cg.sim.Poisson(10))).truth[0].round(2)
        array([[1. , 0.5],
               [0.5, 1. ]])
    """

    cov: ArrayLike
    _: KW_ONLY
    u_shape: float = 1.0

    def __post_init__(self) -> None:
        numbers("u_shape", self.u_shape, 1, dimensions=0)
        arguments.count("the number of assets", self.assets, 1, arguments.MAX_ASSETS)

    @functools.cached_property
    def _root(self) -> Floats:
        return covariance_root("cov", self.cov)

    @property
    def assets(self) -> int:
        return len(self._root)

    def simulate(self, draws: Draws, steps: int) -> Latent:
        increments = draws.asarray(self._root / math.sqrt(steps)) @ draws.normal(self.assets, steps)
        return _constant(draws, increments, self.cov, self.u_shape)


@dataclass(frozen=True, eq=False)
class FactorBrownian:
    """Brownian motion with ``(d, k)`` ``loadings`` on unit factors and ``own`` volatilities.

    Args:
        loadings: each asset's, on each factor. The covariance is ``L Lᵀ + diag(own²)``.
        own: one volatility, or one an asset.
        u_shape: as in ``Brownian``.

    Examples:
        >>> model = cg.sim.FactorBrownian([[0.8], [0.5]], own=0.6)
        >>> cg.simulate(cg.sim.Design(model, cg.sim.Poisson(10))).truth[0].round(2)
        array([[1.  , 0.4 ],
               [0.4 , 0.61]])
    """

    loadings: ArrayLike
    own: ArrayLike
    _: KW_ONLY
    u_shape: float = 1.0

    def __post_init__(self) -> None:
        numbers("u_shape", self.u_shape, 1, dimensions=0)
        if numbers("loadings", self.loadings, dimensions=2).ndim != 2:
            raise InputError("loadings must be a matrix: a row an asset, a column a factor.")
        by_asset("own", numbers("own", self.own, 0), self.assets)

    @property
    def assets(self) -> int:
        return len(np.asarray(self.loadings))

    def simulate(self, draws: Draws, steps: int) -> Latent:
        loadings, root = np.asarray(self.loadings, np.float64), math.sqrt(steps)
        own = by_asset("own", self.own, self.assets)
        increments = draws.asarray(loadings / root) @ draws.normal(loadings.shape[1], steps)
        increments += draws.asarray(own[:, None] / root) * draws.normal(self.assets, steps)
        return _constant(draws, increments, loadings @ loadings.T + np.diag(own**2), self.u_shape)


@dataclass(frozen=True, eq=False)
class FactorSV:
    """Christensen, Kinnebrock and Podolskij's equation 37, with their parameters as defaults.

    ``dX = drift dt + rho σ dB + √(1 - rho²) σ dW``, where W is common to all assets,
    ``σ = exp(beta0 + beta1 ϱ)`` and ``dϱ = alpha ϱ dt + dB``. ϱ starts from its stationary law and
    takes exact steps.

    Args:
        assets: how many.
        drift, beta0, beta1, alpha, rho: as above, for a window of length one.

    Examples:
        >>> model = cg.sim.FactorSV()
        >>> cg.simulate(cg.sim.Design(model, cg.sim.Poisson(10))).truth[0].round(2)
        array([[3.61, 2.8 ],
               [2.8 , 2.62]])
    """

    assets: int = 2
    _: KW_ONLY
    drift: float = 0.03
    beta0: float = -5 / 16
    beta1: float = 1 / 8
    alpha: float = -1 / 40
    rho: float = -0.3

    def __post_init__(self) -> None:
        arguments.count("assets", self.assets, 1, arguments.MAX_ASSETS)
        for name in ("drift", "beta0", "beta1"):
            arguments.number(name, getattr(self, name))
        arguments.number("alpha", self.alpha, below=0)
        numbers("rho", self.rho, -1, 1, dimensions=0)

    def simulate(self, draws: Draws, steps: int) -> Latent:
        xp, dt = draws.xp, 1 / steps
        # The first shock sets the state, and each later one moves both it and the price.
        shocks = draws.normal(self.assets, steps + 1)
        variances = np.full(steps + 1, math.expm1(2 * self.alpha * dt) / (2 * self.alpha))
        variances[0] = -1 / (2 * self.alpha)
        deviations = draws.asarray(self.beta1 * np.sqrt(variances))
        state = draws.accumulate(shocks * deviations, math.exp(self.alpha * dt))
        sigma, level = xp.exp(state[..., :-1]), math.exp(self.beta0)
        increments = shocks[..., 1:] * (self.rho * level * math.sqrt(dt))
        increments += draws.normal(1, steps) * (level * math.sqrt((1 - self.rho**2) * dt))
        increments *= sigma
        increments += self.drift * dt
        products = draws._backend.gram(sigma) * (level**2 * dt)
        correlation = (1 - self.rho**2) + self.rho**2 * np.eye(self.assets)
        sigma *= sigma
        quarticity = xp.vecdot(sigma, sigma) * (level**4 * dt)
        return Latent(path_of(draws, increments), products * draws.asarray(correlation), quarticity)


@dataclass(frozen=True, eq=False, kw_only=True)
class GarchDiffusion:
    """Mancino and Sanfelici's two assets, with their parameters as defaults, by Euler steps.

    ``dp = (beta1 σ1², beta2 σ4²) dt + [[σ1, σ2], [σ3, σ4]] dW``, and each ``dσ² = (omega - theta
    σ²) dt + alpha σ² dB``.

    Args:
        alpha, omega: four numbers each, one for each σ.
        theta: the rate at which variances revert.
        beta: the two drifts.
        initial: the four σ at the start; by default each path draws them half-normal.

    Examples:
        >>> model = cg.sim.GarchDiffusion()
        >>> cg.simulate(cg.sim.Design(model, cg.sim.Poisson(10))).truth[0].round(2)
        array([[4.04, 4.12],
               [4.12, 4.25]])
    """

    alpha: ArrayLike = (0.1, 0.1, 0.2, 0.2)
    omega: ArrayLike = (0.1, 0.1, 0.2, 0.2)
    theta: ArrayLike = 0.1
    beta: ArrayLike = (0.02, 0.01)
    initial: ArrayLike | None = None

    def __post_init__(self) -> None:
        for name in ("alpha", "omega", "theta", "initial"):
            value = getattr(self, name)
            if value is not None and numbers(name, value, 0).size not in (1, 4):
                raise InputError(f"{name}={value!r} must be one number, or four.")
        by_asset("beta", numbers("beta", self.beta), 2)

    @property
    def assets(self) -> int:
        return 2

    def simulate(self, draws: Draws, steps: int) -> Latent:
        xp, dt = draws.xp, 1 / steps

        def column(value: ArrayLike) -> Array:
            return draws.asarray(np.full(4, value, np.float64)[:, None])

        alpha, omega, theta = column(self.alpha), column(self.omega), column(self.theta)
        start = draws.normal(4, 1) ** 2
        if self.initial is not None:
            start = 0 * start + column(self.initial) ** 2
        growth = xp.abs(1 - theta * dt + alpha * math.sqrt(dt) * draws.normal(4, steps))
        inflow = xp.broadcast_to(omega * dt, (draws.paths, 4, steps - 1))
        variance = draws.accumulate(xp.concat([start, inflow], axis=-1), growth)
        sigma = xp.reshape(xp.sqrt(variance), (draws.paths, 2, 2, steps))
        drift = draws.asarray(by_asset("beta", self.beta, 2)[:, None] * dt) * variance[:, ::3, :]
        shocks = xp.sum(sigma * draws.normal(2, steps)[:, None, ...], axis=2) * math.sqrt(dt)
        rows = xp.reshape(sigma, (draws.paths, 2, -1))
        spot = variance[:, ::2, :] + variance[:, 1::2, :]
        truth, quarticity = rows @ xp.matrix_transpose(rows) * dt, xp.vecdot(spot, spot) * dt
        return Latent(path_of(draws, drift + shocks), truth, quarticity)
