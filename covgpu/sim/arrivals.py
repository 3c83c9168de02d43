"""Sampling schemes: when each asset trades. Times are in seconds."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from covgpu.errors import InputError
from covgpu.sim.parameters import by_asset, numbers
from covgpu.sim.protocols import Arrivals, Draws, Sampling
from covgpu.support import arguments
from covgpu_backends import Array, Layout

_SHORTEST = 1e-9


def arrivals_of(sampling: Sampling, draws: Draws, assets: int, steps: int, step: float) -> Arrivals:
    """Run a scheme. Ours may give their times directly, where those lie between grid points."""
    backend, xp = draws._backend, draws.xp
    seen = sampling.observe(draws, assets, steps, step)
    if isinstance(seen, Arrivals):
        return seen
    shape = draws.paths, assets, steps + 1
    if getattr(seen, "shape", None) != shape or seen.dtype != xp.bool:
        raise InputError(f"{type(sampling).__name__}.observe must give booleans of shape {shape}.")
    dense = Layout.dense(shape)
    slots, packed = backend.compress(xp.reshape(seen, (-1,)), dense)
    index = slots - backend.repeat(dense.starts, packed, slots.shape[0])
    return Arrivals(backend.cast(index, xp.float64) * step, index, packed)


def expected_ticks(sampling: Sampling, assets: int, steps: int, step: float) -> float:
    """A generous count for one path, to size blocks of work."""
    if isinstance(sampling, Halted):
        return expected_ticks(sampling.sampling, assets, steps, step)
    if isinstance(sampling, Poisson | Regular):
        wait = sampling.wait if isinstance(sampling, Poisson) else sampling.step
        gaps = by_asset("wait", wait, assets)
        return float((steps * step / gaps + 10).sum())
    return assets * (steps + 1)


def _off_grid(
    draws: Draws, times: Array, layout: Layout, steps: int, step: float, crowded: bool
) -> Arrivals:
    """Each tick reads the last step at or before it."""
    backend, xp = draws._backend, draws.xp
    index = backend.cast(xp.floor(xp.minimum(times / step * (1 + 1e-14), float(steps))), xp.int64)
    return Arrivals(times, index, layout, crowded)


@dataclass(frozen=True, eq=False)
class Poisson:
    """Random ticks. Each step is observed with chance step / wait.

    Args:
        wait: the mean seconds between ticks: one number, or one an asset.
        continuous: make the gaps exponential, so that any number of ticks can fall between steps.
        shared: the share of steps at which all assets consult one random number, so that those with
            equal waits trade together.
        u_shape: the intensity at the open and the close, over that at midday.

    Examples:
        >>> sampling = cg.sim.Poisson((10, 20))
        >>> cg.simulate(cg.sim.Design(cg.sim.FactorSV(), sampling)).ticks.counts
        array([[2284, 1194]])
    """

    wait: ArrayLike
    _: KW_ONLY
    continuous: bool = False
    shared: float = 0.0
    u_shape: float = 1.0

    def __post_init__(self) -> None:
        numbers("wait", self.wait, _SHORTEST)
        numbers("shared", self.shared, 0, 1, dimensions=0)
        numbers("u_shape", self.u_shape, 1, dimensions=0)
        if arguments.flag("continuous", self.continuous) and self.shared:
            raise InputError("Shared arrivals fall on the grid; unset continuous or shared.")

    def _intensity(self, share: Array) -> Array:
        return (1 + (self.u_shape - 1) * (2 * share - 1) ** 2) / (1 + (self.u_shape - 1) / 3)

    def observe(self, draws: Draws, assets: int, steps: int, step: float) -> Array:
        wait, peak = by_asset("wait", self.wait, assets), self._intensity(0.0)
        if self.continuous:
            return self._continuous(draws, wait / peak, steps, step)
        if step * peak > wait.min() * (1 + 1e-12):
            raise InputError(
                f"wait={wait.min():g} s asks for more than one tick in a step of {step:g} s. Use "
                "continuous=True, or a shorter step."
            )
        chance, dice = draws.asarray(step / wait[:, None]), draws.uniform(assets, steps + 1)
        if self.u_shape != 1:
            chance = chance * draws.asarray(self._intensity(np.linspace(0, 1, steps + 1)))
        if self.shared:
            together = draws.uniform(1, steps + 1) < self.shared
            dice = draws.xp.where(together, draws.uniform(1, steps + 1), dice)
        return dice < chance

    def _continuous(self, draws: Draws, wait: Array, steps: int, step: float) -> Arrivals:
        backend, xp, length = draws._backend, draws.xp, steps * step
        # So many gaps fail to reach the end less than once in 10¹⁵.
        room = length / wait + 8 * np.sqrt(length / wait) + 40
        layout = Layout.packed(np.broadcast_to(room, (draws.paths, len(wait))))
        gaps = -xp.log(draws._flat(layout, normal=False))
        means = backend.repeat(layout.each(wait, np.float64), layout, gaps.shape[0])
        times = backend.scan(gaps * means, layout)
        # A gap too short to change a float would repeat a time.
        keep = (times <= length) & (backend.stencil(times, layout, [(1, 1), (0, -1)]) > 0)
        if self.u_shape != 1:
            dice = draws._flat(layout, normal=False)
            keep &= dice * self._intensity(0.0) < self._intensity(times / length)
        return _off_grid(draws, times, layout, steps, step, crowded=True).where(backend, keep)


@dataclass(frozen=True, eq=False)
class Regular:
    """Ticks on a grid, as bars are.

    Args:
        step: the seconds between ticks: one number, or one an asset.
        offset: likewise the first tick's time.

    Examples:
        >>> sampling = cg.sim.Regular((60, 300))
        >>> cg.simulate(cg.sim.Design(cg.sim.FactorSV(), sampling)).ticks.counts
        array([[391,  79]])
    """

    step: ArrayLike = 1.0
    offset: ArrayLike = 0.0

    def __post_init__(self) -> None:
        numbers("step", self.step, _SHORTEST)
        numbers("offset", self.offset, 0)

    def observe(self, draws: Draws, assets: int, steps: int, step: float) -> Array:
        backend, xp = draws._backend, draws.xp
        gaps, first = by_asset("step", self.step, assets), by_asset("offset", self.offset, assets)
        counts = np.maximum(np.floor((steps * step - first) / gaps * (1 + 1e-14)) + 1, 0)
        layout = Layout.packed(np.broadcast_to(counts, (draws.paths, assets)))
        size = backend.padded(layout.total)
        tables = (layout.each(x, np.float64) for x in (layout.starts, gaps, first))
        start, gap, offset = (backend.repeat(table, layout, size) for table in tables)
        number = backend.cast(backend.arange(size), xp.float64) - start
        times = xp.minimum(offset + number * gap, steps * step)
        return _off_grid(draws, times, layout, steps, step, crowded=bool(gaps.min() < step))


@dataclass(frozen=True, eq=False)
class Censored:
    """Sheppard's scheme: each point but the first and last is missed with chance ``stale``.

    Args:
        stale: one chance, or one an asset.

    Examples:
        >>> sampling = cg.sim.Censored(0.5)
        >>> cg.simulate(cg.sim.Design(cg.sim.FactorSV(), sampling)).ticks.counts
        array([[11807, 11672]])
    """

    stale: ArrayLike

    def __post_init__(self) -> None:
        numbers("stale", self.stale, 0, 1)

    def observe(self, draws: Draws, assets: int, steps: int, step: float) -> Array:
        stale = draws.asarray(by_asset("stale", self.stale, assets)[:, None])
        outer = draws.asarray(np.arange(steps + 1) % steps == 0)
        return (draws.uniform(assets, steps + 1) > stale) | outer


@dataclass(frozen=True, eq=False)
class Halted:
    """Another scheme, with no ticks from ``start`` up to ``stop``; from zero, a late start.

    Args:
        sampling: the other scheme.
        start, stop: in seconds from the open.

    Examples:
        >>> sampling = cg.sim.Halted(cg.sim.Regular(60), start=0, stop=3600)
        >>> cg.simulate(cg.sim.Design(cg.sim.FactorSV(), sampling)).ticks.counts
        array([[331, 331]])
    """

    sampling: Sampling
    start: ArrayLike
    stop: ArrayLike

    def __post_init__(self) -> None:
        numbers("start", self.start, 0)
        numbers("stop", self.stop, 0)

    def observe(self, draws: Draws, assets: int, steps: int, step: float) -> Array:
        backend, ticks = draws._backend, arrivals_of(self.sampling, draws, assets, steps, step)
        edges = by_asset("start", self.start, assets), by_asset("stop", self.stop, assets)
        layout, size = ticks.layout, ticks.times.shape[0]
        start, stop = (backend.repeat(layout.each(x, np.float64), layout, size) for x in edges)
        return ticks.where(backend, (ticks.times < start) | (ticks.times >= stop))
