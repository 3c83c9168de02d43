"""What comes between the efficient price and the printed one."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from covgpu.errors import InputError
from covgpu.sim.parameters import by_asset, covariance_root, numbers
from covgpu.sim.protocols import Arrivals, Draws, Observed
from covgpu.support import arguments
from covgpu_backends import Array, Layout


def at_ticks(draws: Draws, dense: Array, arrivals: Arrivals) -> Array:
    """A ``(B, d, steps + 1)`` array, read at each tick's step."""
    backend, starts = draws._backend, Layout.dense(dense.shape).starts
    rows = backend.repeat(starts, arrivals.layout, arrivals.steps.shape[0])
    return backend.take(draws.xp.reshape(dense, (-1,)), rows + arrivals.steps)


def _width(ticks: Observed) -> int:
    return int(ticks.latent.prices.shape[1])


@dataclass(frozen=True, eq=False)
class IIDNoise:
    """Normal errors in log prices, independent over time.

    Args:
        cov: a variance, one an asset, or a matrix, whose covariances link ticks in the same step.

    Examples:
        >>> model, sampling = cg.sim.Brownian([[1e-4]]), cg.sim.Regular(1)
        >>> day = cg.simulate(cg.sim.Design(model, sampling, cg.sim.IIDNoise(1e-8)))
        >>> (cg.hayashi_yoshida(day.ticks).cov / day.truth).round(1)  # the variance over the truth
        array([[[5.8]]])
    """

    cov: ArrayLike

    def __post_init__(self) -> None:
        if numbers("cov", self.cov, dimensions=2).ndim == 2:
            covariance_root("cov", self.cov)
        else:
            numbers("cov", self.cov, 0)

    def apply(self, draws: Draws, ticks: Observed) -> Array:
        cov = np.asarray(self.cov, np.float64)
        own = cov.diagonal() if cov.ndim == 2 else cov
        variances = by_asset("The noise's cov", own, _width(ticks))
        if cov.ndim < 2 or np.array_equal(cov, np.diag(variances)):
            return ticks.prices + ticks.per_tick(np.sqrt(variances)) * ticks.normal()
        if ticks._arrivals.crowded:
            raise InputError(
                "Cross-correlated noise needs at most one tick of an asset in a step. Leave "
                "continuous off, or give variances alone."
            )
        root = draws.asarray(covariance_root("cov", cov))
        errors = root @ draws.normal(*ticks.latent.prices.shape[1:])
        return ticks.prices + at_ticks(draws, errors, ticks._arrivals)


@dataclass(frozen=True, eq=False)
class DependentNoise(IIDNoise):
    """``IIDNoise`` plus ``alpha`` times the return since the last tick (Mancino and Sanfelici).

    Args:
        cov: as for ``IIDNoise``.
        alpha: the share of the return that is added.

    Examples:
        >>> model, sampling = cg.sim.Brownian([[1e-4]]), cg.sim.Regular(1)
        >>> day = cg.simulate(cg.sim.Design(model, sampling, cg.sim.DependentNoise(1e-8)))
        >>> (cg.hayashi_yoshida(day.ticks).cov / day.truth).round(1)  # the variance over the truth
        array([[[6.]]])
    """

    alpha: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.number("alpha", self.alpha)

    def apply(self, draws: Draws, ticks: Observed) -> Array:
        return super().apply(draws, ticks) + self.alpha * ticks.change(ticks.prices)


@dataclass(frozen=True, eq=False)
class ScaledNoise:
    """Normal errors with variance ``ratio * √∫σ⁴`` (Christensen, Kinnebrock and Podolskij 38).

    Args:
        ratio: the paper's γ².

    Examples:
        >>> model, sampling = cg.sim.Brownian([[1e-4]]), cg.sim.Regular(1)
        >>> day = cg.simulate(cg.sim.Design(model, sampling, cg.sim.ScaledNoise(1e-4)))
        >>> (cg.hayashi_yoshida(day.ticks).cov / day.truth).round(1)  # the variance over the truth
        array([[[5.8]]])
    """

    ratio: ArrayLike

    def __post_init__(self) -> None:
        numbers("ratio", self.ratio, 0)

    def apply(self, draws: Draws, ticks: Observed) -> Array:
        xp, truth, quarticity = draws.xp, ticks.latent.truth, ticks.latent.quarticity
        level = draws._backend.diagonal(truth) if quarticity is None else xp.sqrt(quarticity)
        variances = level * draws.asarray(by_asset("ratio", self.ratio, _width(ticks)))
        return ticks.prices + ticks.per_tick(xp.sqrt(variances)) * ticks.normal()


@dataclass(frozen=True, eq=False)
class Rounding:
    """Prices rounded to ``tick``, for assets that start at ``price``; none falls below one tick.

    Args:
        tick: the least change of price.
        price: the price at the open.

    Examples:
        >>> model, sampling = cg.sim.Brownian([[1e-4]]), cg.sim.Regular(1)
        >>> day = cg.simulate(cg.sim.Design(model, sampling, cg.sim.Rounding(0.01, price=20)))
        >>> (cg.hayashi_yoshida(day.ticks).cov / day.truth).round(1)  # the variance over the truth
        array([[[6.]]])
    """

    tick: ArrayLike = 0.01
    price: ArrayLike = 100.0

    def __post_init__(self) -> None:
        numbers("tick", self.tick, 1e-12)
        numbers("price", self.price, 1e-12)

    def apply(self, draws: Draws, ticks: Observed) -> Array:
        xp, width = draws.xp, _width(ticks)
        price, tick = by_asset("price", self.price, width), by_asset("tick", self.tick, width)
        start = ticks.per_tick(price / tick)
        return xp.log(xp.maximum(xp.round(start * xp.exp(ticks.prices)), 1.0) / start)


@dataclass(frozen=True, eq=False)
class Sluggish:
    """Prices that close half of their distance to the efficient price in ``half_life`` seconds.

    Args:
        half_life: one number, or one an asset.

    Examples:
        >>> model, sampling = cg.sim.Brownian([[1e-4]]), cg.sim.Regular(1)
        >>> day = cg.simulate(cg.sim.Design(model, sampling, cg.sim.Sluggish(half_life=5)))
        >>> (cg.hayashi_yoshida(day.ticks).cov / day.truth).round(1)  # the variance over the truth
        array([[[0.1]]])
    """

    half_life: ArrayLike

    def __post_init__(self) -> None:
        numbers("half_life", self.half_life, 0)

    def apply(self, draws: Draws, ticks: Observed) -> Array:
        half_lives = np.maximum(by_asset("half_life", self.half_life, _width(ticks)), 1e-12)
        decays = draws.xp.exp(-ticks.change(ticks.times) * ticks.per_tick(math.log(2) / half_lives))
        moves = decays * ticks.change(ticks.prices)
        return ticks.prices - draws._backend.scan(moves, ticks._arrivals.layout, decays=decays)
