"""Jumps, added to any model of the efficient price."""

import math
from dataclasses import KW_ONLY, dataclass

from covgpu.errors import InputError
from covgpu.sim.models import path_of
from covgpu.sim.protocols import Draws, Latent, Model
from covgpu.support import arguments, matrices

_MOST = 1000


@dataclass(frozen=True, eq=False)
class WithJumps:
    """Another model, with jumps at uniform times, up or down.

    Args:
        model: the continuous part.
        own: each asset's jumps in a window. A fraction is the chance of one more.
        common: likewise those that all share.
        size: of each, over the asset's continuous volatility in the window.
        truth: what a sweep scores against: the ``"total"`` variation, or the ``"continuous"`` part.

    Examples:
        >>> model = cg.sim.WithJumps(cg.sim.Brownian([[1.0]]), own=1, common=0)
        >>> cg.simulate(cg.sim.Design(model, cg.sim.Poisson(10))).truth[0].round(2)
        array([[1.36]])
    """

    model: Model
    _: KW_ONLY
    own: float = 1
    common: float = 1
    size: float = 0.6
    truth: str = "total"

    def __post_init__(self) -> None:
        if isinstance(self.model, type | WithJumps) or not isinstance(self.model, Model):
            raise InputError(f"model={self.model!r} must be one without jumps, like FactorSV().")
        for name in ("own", "common"):
            arguments.number(name, getattr(self, name), 0, _MOST)
        arguments.number("size", self.size, 0)
        arguments.choice("truth", self.truth, ("total", "continuous"))

    @property
    def assets(self) -> int:
        return self.model.assets

    def simulate(self, draws: Draws, steps: int) -> Latent:
        backend, xp, smooth = draws._backend, draws.xp, self.model.simulate(draws, steps)
        variances, index = backend.diagonal(smooth.truth), backend.arange(steps)
        moves = backend.zeros((draws.paths, self.assets, steps), xp.float64)
        for count, series in ((self.own, self.assets), (self.common, 1)):
            for number in range(math.ceil(count)):
                when, sign, luck = (draws.uniform(series, 1) for _ in range(3))
                size = xp.where(luck < count - number, matrices.sign(backend, sign - 0.5), 0.0)
                moves += xp.where(index == backend.cast(when * steps, xp.int64), size, 0.0)
        moves *= self.size * xp.sqrt(variances)[..., None]
        variation = backend.gram(moves)
        return Latent(
            smooth.prices + path_of(draws, moves),
            smooth.truth + variation * float(self.truth == "total"),
            variances**2 if smooth.quarticity is None else smooth.quarticity,
            (smooth.truth, variation),
        )
