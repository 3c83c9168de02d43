"""What a study takes and gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from covgpu.results.estimate import Estimate, host_cov
from covgpu.sim.design import Design, simulate, tick_count
from covgpu.sweep import run_sweep
from covgpu.sweep.scoring import Estimator
from covgpu.ticks import Ticks
from covgpu_backends import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BATCH_TICKS = 5e6
"""A convention: about how many ticks are simulated at a time."""


@dataclass(frozen=True)
class Run:
    """How to simulate: each field is the argument of ``run_sweep`` of that name."""

    paths: int
    seed: int = 0
    backend: str = "numpy"
    client: Any = None
    store: Path | None = None

    def sweep(
        self, scenarios: Mapping[str, Design], estimators: Mapping[str, Estimator]
    ) -> pl.DataFrame:
        return run_sweep(scenarios, estimators, **vars(self)).summary()

    def errors(
        self, design: Design, estimators: Sequence[Estimator], target: str = "cov"
    ) -> tuple[Floats, Floats]:
        """Each estimator's bias and MSE."""
        named = {str(at): each for at, each in enumerate(estimators)}
        table = self.sweep({"design": design}, named).filter(target=target)
        return table["bias"].to_numpy(), table["rmse"].to_numpy() ** 2

    def batches(self, design: Design) -> Iterator[Ticks]:
        size = max(int(_BATCH_TICKS // tick_count(design)), 1)
        for start in range(0, self.paths, size):
            paths = range(self.paths)[start : start + size]
            yield simulate(design, paths=paths, seed=self.seed, backend=self.backend).ticks

    def estimates(self, design: Design, estimator: Callable[[Ticks], Estimate]) -> Floats:
        """Every path's matrix."""
        return np.concatenate([host_cov(estimator(ticks)) for ticks in self.batches(design)])


@dataclass(frozen=True)
class Reproduction:
    tables: dict[str, pl.DataFrame]
    """In full, by the name of the CSV file that each is saved as."""
    shown: dict[str, pl.DataFrame]
    """As the terminal shows them, by title."""
    notes: list[str]
    figures: dict[str, Figure] = field(default_factory=dict)


def printed(study: str) -> list[dict[str, Any]]:
    """The rows of a paper's published table, from the CSV file beside its study."""
    return pl.read_csv(Path(__file__).with_name(f"{study}.csv"), comment_prefix="#").to_dicts()


def unit_pair(rho: float) -> list[list[float]]:
    return [[1, rho], [rho, 1]]
