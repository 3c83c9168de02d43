"""Running sums of the errors, whose size does not grow with the paths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from covgpu.support import frames
from covgpu.sweep.scoring import TARGETS
from covgpu.ticks import moments
from covgpu_backends import Floats


def sums_of(scores: Floats) -> Floats:
    """``(estimators, targets, 6)``: paths, good paths, and sums of both scores and squares."""
    good = np.isfinite(scores).all(axis=-1, keepdims=True)
    kept = np.where(good, scores, 0)
    return np.asarray(
        np.concatenate([np.ones_like(good), good, kept, kept**2], axis=-1).sum(axis=1)
    )


class SweepResult:
    """What ``run_sweep`` and ``read_sweep`` return. ``summary`` gives biases and RMSEs.

    Attributes:
        scenarios, estimators: their names.
        complete: whether every path was run.

    Examples:
        >>> design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson(60))
        >>> cg.run_sweep({"slow": design}, {"rc": "realized_covariance"}, paths=9).complete
        True
    """

    def __init__(
        self,
        scenarios: Sequence[str],
        estimators: Sequence[str],
        sums: Floats,
        complete: bool = True,
    ) -> None:
        self.scenarios, self.estimators, self._sums = tuple(scenarios), tuple(estimators), sums
        self.complete = complete
        """False for a store whose sweep has not finished."""

    def summary(self) -> pl.DataFrame:
        """A row for each scenario, estimator and target (cov, corr, and beta on the first asset).

        bias and rmse are over all pairs of assets and the paths that did not fail; bias_se and
        rmse_se are their Monte Carlo standard errors. Of ``paths`` in all, ``failed`` had a NaN.
        """
        sums = self._sums.reshape(-1, 6).T
        means = moments.ratio(sums[2:], sums[1], np.nan)
        errors = np.sqrt(
            moments.ratio(np.maximum(means[2:] - means[:2] ** 2, 0), sums[1] - 1, np.nan)
        )
        rmse = np.sqrt(means[1])
        keys = [(s, e, t) for s in self.scenarios for e in self.estimators for t in TARGETS]
        return pl.DataFrame(
            keys, schema=["scenario", "estimator", "target"], orient="row"
        ).with_columns(
            bias=means[0],
            rmse=rmse,
            bias_se=errors[0],
            rmse_se=errors[1] / np.maximum(2 * rmse, 1e-300),
            paths=sums[0].astype(np.int64),
            failed=(sums[0] - sums[1]).astype(np.int64),
        )

    def to_pandas(self) -> Any:
        """The summary, indexed by scenario, estimator and target."""
        return frames.as_pandas(self.summary(), "scenario", "estimator", "target")

    def _repr_html_(self) -> str:
        return frames.head_as_html("Sweep" + " (unfinished)" * (not self.complete), self.summary())

    def __repr__(self) -> str:
        return f"SweepResult{'' if self.complete else ' (unfinished)'}\n{self.summary()}"
