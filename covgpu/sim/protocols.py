"""What a model, a sampling scheme or a noise must do, and what each is handed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from covgpu_backends import Array, Backend, Ints, Layout


class Draws:
    """Random numbers for a run of paths, made on the backend's device.

    A path's draws depend only on the seed, its number and the order of the calls, so take all
    randomness from here and make the same calls for every run.

    Attributes:
        xp: the backend's array namespace.
        paths: how many are in the run.

    Examples:
        >>> class Coin:
        ...     def observe(self, draws, assets, steps, step):
        ...         return draws.uniform(assets, steps + 1) < 0.5
        >>> cg.simulate(cg.sim.Design(cg.sim.FactorSV(), Coin())).ticks.counts
        array([[11596, 11730]])
    """

    def __init__(self, backend: Backend, seed: int, paths: Ints, component: int) -> None:
        self._backend, self._seed, self._paths = backend, seed, paths
        self._stream = component << 16

    @property
    def xp(self) -> Any:
        """The backend's array API namespace."""
        return self._backend.xp

    @property
    def paths(self) -> int:
        return len(self._paths)

    def asarray(self, values: ArrayLike) -> Array:
        """Host values on the device."""
        return self._backend.asarray(values)

    def normal(self, series: int, length: int) -> Array:
        """``(paths, series, length)`` standard normals."""
        return self._dense((self.paths, series, length), normal=True)

    def uniform(self, series: int, length: int) -> Array:
        """``(paths, series, length)`` uniforms on (0, 1)."""
        return self._dense((self.paths, series, length), normal=False)

    def accumulate(self, x: Array, decay: Any = 1.0) -> Array:
        """``out[..., m] = decay * out[..., m - 1] + x[..., m]``; ``decay`` may be like x."""
        return self._backend.accumulate(x, decay)

    def _dense(self, shape: tuple[int, int, int], normal: bool) -> Array:
        return self.xp.reshape(self._flat(Layout.dense(shape), normal)[: math.prod(shape)], shape)

    def _flat(self, packed: Layout, normal: bool) -> Array:
        self._stream += 1
        return self._backend.random(self._seed, self._stream, self._paths, packed, normal=normal)


@dataclass(frozen=True, eq=False)
class Latent:
    """What a ``Model`` gives: efficient prices, and the truth about them.

    Args:
        prices: ``(B, d, steps + 1)`` log prices.
        truth: ``(B, d, d)``: each path's integrated covariance.
        quarticity: ``(B, d)``: the integral of each variance squared; by default, the square of its
            integral.
        parts: for a model with jumps, the continuous and the jump parts of its variation.

    Examples:
        >>> cg.sim.Latent(np.zeros((1, 2, 11)), np.zeros((1, 2, 2))).truth.shape
        (1, 2, 2)
    """

    prices: Array
    truth: Array
    quarticity: Array | None = None
    parts: tuple[Array, Array] | None = None


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Flat tick times in seconds, and the step of the latent path that each one reads."""

    times: Array
    steps: Array
    layout: Layout
    crowded: bool = False
    """Whether a step can hold several ticks of one asset."""

    def where(self, backend: Backend, keep: Array) -> Arrivals:
        used = backend.arange(keep.shape[0]) < self.layout.total
        slots, packed = backend.compress(keep & used, self.layout)
        times, steps = backend.take(self.times, slots), backend.take(self.steps, slots)
        return Arrivals(times, steps, packed, self.crowded)


@dataclass(frozen=True, eq=False)
class Observed:
    """Every tick of a run of paths, end to end. ``prices`` has the earlier noises applied.

    Attributes:
        prices, times: flat arrays, with an entry for each tick.
        latent: the efficient prices behind them.

    Examples:
        >>> class Lagging:
        ...     def apply(self, draws, ticks):
        ...         return ticks.prices - ticks.change(ticks.prices) / 2
        >>> design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Regular(60), Lagging())
        >>> cg.simulate(design).ticks.counts
        array([[391, 391]])
    """

    prices: Array
    latent: Latent
    _arrivals: Arrivals
    _draws: Draws

    @property
    def times(self) -> Array:
        return self._arrivals.times

    def normal(self) -> Array:
        """A standard normal for each tick."""
        return self._draws._flat(self._arrivals.layout, normal=True)

    def per_tick(self, values: Any) -> Array:
        """Each tick's entry of a ``(B, d)`` table, or of values that broadcast to one."""
        backend, layout = self._draws._backend, self._arrivals.layout
        if isinstance(values, np.ndarray | tuple | list | float):
            values = backend.asarray(values)
        table = backend.xp.broadcast_to(values, layout.shape)
        return backend.repeat(table, layout, self.prices.shape[0])

    def change(self, flat: Array) -> Array:
        """Each tick's value less that of the asset's previous tick; zero at its first."""
        return self._draws._backend.stencil(flat, self._arrivals.layout, [(0, 1), (-1, -1)])


@runtime_checkable
class Model(Protocol):
    """Anything with ``assets`` and ``simulate`` can be a ``Design``'s efficient prices.

    Examples:
        >>> class Walk:
        ...     assets = 1
        ...     def simulate(self, draws, steps):
        ...         prices = draws.accumulate(draws.normal(1, steps + 1)) / steps**0.5
        ...         return cg.sim.Latent(prices, draws.asarray(np.ones((draws.paths, 1, 1))))
        >>> cg.simulate(cg.sim.Design(Walk(), cg.sim.Regular(60))).truth
        array([[[1.]]])
    """

    @property
    def assets(self) -> int: ...

    def simulate(self, draws: Draws, steps: int) -> Latent:
        """Paths over a window of length one, in so many equal steps."""


@runtime_checkable
class Sampling(Protocol):
    """Anything with ``observe`` can be a ``Design``'s sampling scheme.

    Examples:
        >>> class Morning:
        ...     def observe(self, draws, assets, steps, step):
        ...         times = draws.asarray(step * np.arange(steps + 1))
        ...         return draws.xp.broadcast_to(times < 600, (draws.paths, assets, steps + 1))
        >>> cg.simulate(cg.sim.Design(cg.sim.FactorSV(), Morning())).ticks.counts
        array([[600, 600]])
    """

    def observe(self, draws: Draws, assets: int, steps: int, step: float) -> Array:
        """Booleans, ``(B, assets, steps + 1)``: who trades at each point, ``step`` s apart."""


@runtime_checkable
class Noise(Protocol):
    """Anything with ``apply`` can be a ``Design``'s noise.

    Examples:
        >>> class Bounce:
        ...     def apply(self, draws, ticks):
        ...         return ticks.prices + 1e-4 * draws.xp.sign(ticks.normal())
        >>> design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Regular(60), Bounce())
        >>> cg.simulate(design).ticks.counts
        array([[391, 391]])
    """

    def apply(self, draws: Draws, ticks: Observed) -> Array:
        """The ticks' new log prices."""
