"""A design, and simulating paths from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from covgpu.errors import InputError
from covgpu.sim.arrivals import arrivals_of, expected_ticks
from covgpu.sim.noise import at_ticks
from covgpu.sim.protocols import Draws, Model, Noise, Observed, Sampling
from covgpu.support import arguments
from covgpu.support.arguments import MAX_GRID_POINTS, Duration
from covgpu.ticks import Ticks, check_symbols
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, get_backend


@dataclass(frozen=True, eq=False)
class Design:
    """A model seen through a sampling scheme and noise.

    Args:
        model: the efficient prices, such as ``Brownian``.
        sampling: who trades when, such as ``Poisson``.
        noise: one, or several that apply in the order given.
        length: of the window, in seconds.
        step: the seconds between moves of the efficient price.

    Examples:
        >>> design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Regular(60), length=3600)
        >>> cg.simulate(design).ticks.counts
        array([[61, 61]])
    """

    model: Model
    sampling: Sampling
    noise: Noise | Sequence[Noise] | None = None
    length: Duration = 23400
    step: Duration = 1

    def __post_init__(self) -> None:
        parts = [
            ("model", self.model, Model, "assets and simulate"),
            ("sampling", self.sampling, Sampling, "observe"),
            *(("noise", each, Noise, "apply") for each in self._noises),
        ]
        for name, part, protocol, needs in parts:
            if isinstance(part, type) or not isinstance(part, protocol):
                raise InputError(
                    f"{name}={part!r} is not a {name}; use an instance from cg.sim, or one with "
                    f"{needs}."
                )
        for name in ("length", "step"):
            object.__setattr__(self, name, arguments.duration(name, getattr(self, name)))
        length, step = self._seconds
        is_bounded = 1 <= length / step <= MAX_GRID_POINTS
        if not is_bounded or not math.isclose(self._steps * step, length):
            raise InputError(
                f"length={length:g} must be a whole number of steps of {step:g} s, and at most "
                f"{MAX_GRID_POINTS:,} of them."
            )

    @property
    def _noises(self) -> Sequence[Noise]:
        if self.noise is None:
            return ()
        return self.noise if isinstance(self.noise, Sequence) else (self.noise,)

    @property
    def _seconds(self) -> tuple[float, float]:
        return arguments.duration("length", self.length), arguments.duration("step", self.step)

    @property
    def _steps(self) -> int:
        return round(self._seconds[0] / self._seconds[1])


@dataclass(frozen=True, eq=False)
class Simulation:
    """A batch of ``ticks``, and each path's own integrated covariance, ``(B, d, d)``.

    Attributes:
        ticks: always a batch, even of one path.
        truth: what an estimator should find.

    Examples:
        >>> design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson(60))
        >>> paths = cg.simulate(design, paths=5)
        >>> (cg.estimate(paths.ticks).cov - paths.truth).shape
        (5, 2, 2)
    """

    ticks: Ticks
    truth: Array
    _parts: tuple[Array, ...] | None = None

    @property
    def continuous(self) -> Array:
        """The part of the variation that is not from jumps."""
        return self._parts[0] if self._parts else self.truth

    @property
    def jumps(self) -> Array:
        """The sum of the jumps' outer products."""
        return self._parts[1] if self._parts else 0 * self.truth


def path_range(paths: int | range) -> range:
    numbers = paths if isinstance(paths, range) else range(arguments.count("paths", paths, 1))
    if not numbers or min(numbers[0], numbers[-1]) < 0 or max(numbers[0], numbers[-1]) >= 2**32:
        raise InputError(f"paths={paths!r} must hold at least one number, from 0 to 2**32 - 1.")
    return numbers


def check_seed(seed: int) -> int:
    return arguments.count("seed", seed, 0, 2**63 - 1)


def tick_count(design: Design) -> float:
    return expected_ticks(design.sampling, design.model.assets, design._steps, design._seconds[1])


def path_bytes(design: Design) -> int:
    """About the most memory that simulating one path takes."""
    assets = design.model.assets
    return int(8 * (5 * assets * (design._steps + 1) + 7 * tick_count(design) + 2 * assets**2))


def simulate(
    design: Design, *, paths: int | range = 1, seed: int = 0, backend: str | Backend = "numpy"
) -> Simulation:
    """Simulate on the backend's device. Path p depends only on the seed, p and the backend.

    Args:
        design: a ``sim.Design``.
        paths: how many windows.
        seed: the same seed gives the same draws.
        backend: ``"numpy"``, ``"jax"``, ``"cupy"`` or ``"auto"``.

    Returns:
        A ``sim.Simulation``, with ``ticks`` and ``truth``.

    Examples:
        >>> design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson(60))
        >>> cg.simulate(design, paths=100).truth.shape
        (100, 2, 2)
    """
    if not isinstance(design, Design):
        raise InputError(f"Expected a cg.sim.Design, and got {type(design).__name__}.")
    numbers, seed, backend = path_range(paths), check_seed(seed), get_backend(backend)
    held, size = 32 * tick_count(design) * len(numbers), path_bytes(design)
    backend.require_result(held, f"A simulation of {len(numbers):,} paths")
    blocks = backend.blocks(len(numbers), size, "One simulated path", backend.batch_bytes)

    def run(block: slice) -> Simulation:
        return simulate_run(design, numbers[block], seed, backend)

    with backend.active():
        parts = list(backend.map_within(run, blocks, size))
        if len(parts) == 1:
            return parts[0]
        tables = zip(*((part.truth, *(part._parts or ())) for part in parts), strict=True)
        truth, *split = (backend.xp.concat(list(each)) for each in tables)
        return Simulation(Ticks.stack(part.ticks for part in parts), truth, tuple(split))


def simulate_run(design: Design, numbers: range, seed: int, backend: Backend) -> Simulation:
    """Paths few enough to hold at once. Each component draws from streams of its own."""
    paths, assets, steps = np.array(numbers), design.model.assets, design._steps
    latent = design.model.simulate(Draws(backend, seed, paths, 0), steps)
    rows = len(paths), assets
    if latent.prices.shape != (*rows, steps + 1) or latent.truth.shape != (*rows, assets):
        raise InputError(
            f"{type(design.model).__name__}.simulate must give prices of shape (paths, assets, "
            "steps + 1) and a truth of shape (paths, assets, assets)."
        )
    length, step = design._seconds
    draws = Draws(backend, seed, paths, 1)
    arrivals = arrivals_of(design.sampling, draws, assets, steps, step)
    seen = Observed(at_ticks(draws, latent.prices, arrivals), latent, arrivals, draws)
    for number, noise in enumerate(design._noises):
        draws = Draws(backend, seed, paths, 2 + number)
        prices = noise.apply(draws, replace(seen, _draws=draws))
        if getattr(prices, "shape", None) != seen.prices.shape:
            raise InputError(f"{type(noise).__name__}.apply must give an array like ticks.prices.")
        seen = replace(seen, prices=prices)
    lengths = np.full(len(paths), max(length, steps * step))
    panel = Panel(backend, arrivals.times, seen.prices, arrivals.layout, lengths)
    ticks = Ticks(panel, check_symbols(None, assets), tuple(numbers), True)
    return Simulation(ticks, latent.truth, latent.parts)
