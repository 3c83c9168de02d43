"""Simulating a chunk of paths, and scoring every estimator on them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from covgpu import errors
from covgpu.estimators.own import as_matrices
from covgpu.results import Estimate
from covgpu.sim.design import Design, Simulation, simulate, tick_count
from covgpu.support import matrices
from covgpu.sweep.describe import is_users
from covgpu.ticks import Ticks
from covgpu_backends import Array, Backend, Floats, get_backend

Estimator: TypeAlias = Callable[[Ticks], Any]
"""Takes a batch of paths, and gives an ``Estimate`` or a ``(B, d, d)`` array."""
TARGETS = ("cov", "corr", "beta", "variance")
SCORES = ("error", "square", "covered")
"""A path's means over a target's entries. The last is NaN if there are no intervals."""
_RUN_BYTES = 24 << 20
"""Tuned: on a CPU, smaller runs of paths spend their time in Python."""


@dataclass(frozen=True)
class Scoring:
    """It is sent to workers, so it must pickle."""

    seed: int
    backend: str
    truth: str
    coverage: float | None

    def __call__(self, design: Design, estimators: Mapping[str, Estimator], paths: range) -> Floats:
        """``(estimators, paths, targets, scores)``."""
        backend = get_backend(self.backend)
        size = 80 * (tick_count(design) + design.model.assets**2)  # tuned: ten float64 of each

        def run(block: slice) -> Floats:
            days = simulate(design, paths=paths[block], seed=self.seed, backend=backend)
            with errors.withheld(keep=False):  # failures are counted instead
                return np.stack([self._of(backend, days, *each) for each in estimators.items()])

        blocks = backend.blocks(len(paths), size, "One path", max(backend.batch_bytes, _RUN_BYTES))
        # The user's code may not be safe for threads.
        ours = all(map(_is_ours, estimators.values()))
        parts = backend.map_within(run, blocks, size) if ours else map(run, blocks)
        return np.concatenate(list(parts), axis=1)

    def _of(self, backend: Backend, days: Simulation, name: str, estimator: Estimator) -> Floats:
        result = estimator(days.ticks)
        cov, symbols = as_matrices(backend, name, result, days.ticks), days.ticks.symbols
        level = isinstance(result, Estimate) and self.coverage
        limits = _intervals(result, symbols, level) if level else []
        truth = days.continuous if self.truth == "continuous" else days.truth
        return backend.to_host(backend.run(_scores, cov, truth, limits))


def _is_ours(estimator: Estimator) -> bool:
    is_imported = ":" in str(getattr(estimator, "keywords", {}).get("method"))
    return not (is_imported or is_users(estimator))


def _intervals(result: Estimate, symbols: tuple[str, ...], level: float) -> list[list[Array]]:
    """The low and the high ends for cov, corr and beta, in the order of those symbols."""
    markets = {"cov": None, "corr": None, "beta": symbols[0]}
    try:
        limits = [result.confint(target, level=level, market=m) for target, m in markets.items()]
    except errors.InputError:  # the method has none
        return []
    at = np.array([result.symbols.index(name) for name in symbols])
    ends = zip(*limits, strict=True)
    return [[cov[:, at][..., at], corr[:, at][..., at], beta[:, at]] for cov, corr, beta in ends]


def _scores(backend: Backend, cov: Array, truth: Array, limits: list[list[Array]]) -> Array:
    """``(B, targets, scores)``. An interval that is NaN has not covered."""
    xp, cov = backend.xp, backend.cast(cov, backend.xp.float64)

    def targets(matrix: Array) -> list[Array]:
        beta = matrix[:, 0, :] / matrices.positive_or_nan(backend, matrix[:, 0, :1])
        return _entries(backend, matrix, matrices.correlation(backend, matrix), beta)

    ours, true = targets(xp.where(xp.isfinite(cov), cov, math.nan)), targets(truth)
    covered = [math.nan * each for each in true]
    if limits:
        low, high = (_entries(backend, *end) for end in limits)
        within = ((a <= x) & (x <= b) for a, x, b in zip(low, true, high, strict=True))
        covered = [backend.cast(each, xp.float64) for each in within]
    rows = zip(ours, true, covered, strict=True)
    means = [xp.mean(xp.stack([a - b, (a - b) ** 2, hit], axis=1), axis=2) for a, b, hit in rows]
    return xp.stack(means, axis=1)


def _entries(backend: Backend, cov: Array, corr: Array, beta: Array) -> list[Array]:
    """Each target's ``(B, n)`` entries: distinct pairs, or a lone asset with itself."""
    xp, width = backend.xp, cov.shape[-1]
    rows, columns = np.triu_indices(width, int(width > 1))
    upper = backend.table(rows * width + columns)
    pairs = (xp.take(xp.reshape(table, (-1, width**2)), upper, axis=1) for table in (cov, corr))
    return [*pairs, beta[:, int(width > 1) :], backend.diagonal(cov)]
