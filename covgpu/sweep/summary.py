"""Running sums of the scores, whose size does not grow with the paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from covgpu.support import arguments, frames
from covgpu.sweep.scoring import TARGETS
from covgpu.ticks.moments import ratio
from covgpu_backends import Floats, Mask

_OWN = 6
"""An estimator's own sums: its paths, errors, squared errors, coverage, and those that have it."""


def sums_of(scores: Floats, done: Mask) -> Floats:
    """``(targets, estimators, 6 + 4 × estimators)``, of ``(estimators, paths, targets, 3)``.

    After each estimator's own sums come four with each other, over the paths on which both worked.
    With a and b their squared errors, those are of 1, a, a² and ab.
    """
    error, square, covered = np.transpose(scores, (3, 2, 0, 1))
    good = np.isfinite(error) & np.isfinite(square)
    error, square, ones = np.where(good, error, 0), np.where(good, square, 0), 1.0 * good
    judged = good & np.isfinite(covered)
    own = [done + 0 * ones, ones, error, error**2, np.where(judged, covered, 0), judged]
    paired = [ones @ ones.mT, square @ ones.mT, square**2 @ ones.mT, square @ square.mT]
    return np.concatenate([np.stack(own, axis=-1).sum(axis=2), *paired], axis=-1)


def _standard_error(total: Floats, squares: Floats, count: Floats) -> Floats:
    """Of a mean."""
    spread = np.maximum(ratio(squares, count) - ratio(total, count) ** 2, 0)
    return np.sqrt(ratio(spread, count - 1, np.nan))


class SweepResult:
    """What ``run_sweep`` and ``read_sweep`` return. ``summary`` gives biases and RMSEs.

    Attributes:
        scenarios, estimators, targets: their names.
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
        targets: Sequence[str] = TARGETS[:3],
        coverage: float | None = None,
    ) -> None:
        self.scenarios, self.estimators, self.targets = map(tuple, (scenarios, estimators, targets))
        self.complete, self._coverage = complete, coverage
        self._sums = sums[:, [TARGETS.index(target) for target in targets]]

    def summary(self, *, against: str | None = None) -> pl.DataFrame:
        """A row for each scenario, estimator and target.

        bias and rmse are over the target's entries, and the paths that did not fail; each ``_se``
        is a Monte Carlo standard error. Of ``paths`` in all, ``failed`` had a NaN. The target cov
        leaves the variances out, and beta is on the first asset.

        Args:
            against: an estimator. It adds ``rmse_ratio``, each RMSE over that one's on the paths
                where both worked, and ``rmse_ratio_se``, which allows for the paths being the same.
        """
        paths, good, errors, squares, covered, judged = np.moveaxis(self._sums[..., :_OWN], -1, 0)
        both, a, aa, ab = np.split(self._sums[..., _OWN:], 4, axis=-1)
        fourths, rmse = aa.diagonal(0, 2, 3), np.sqrt(ratio(a.diagonal(0, 2, 3), good, np.nan))
        spread = _standard_error(a.diagonal(0, 2, 3), fourths, good)
        columns = {
            "bias": ratio(errors, good, np.nan),
            "rmse": rmse,
            "bias_se": _standard_error(errors, squares, good),
            "rmse_se": spread / np.maximum(2 * rmse, 1e-300),
            "paths": paths.astype(np.int64),
            "failed": (paths - good).astype(np.int64),
        }
        if self._coverage:
            columns["coverage"] = ratio(covered, judged, np.nan)
        if against is not None:
            at = self.estimators.index(arguments.choice("against", against, self.estimators))
            n, mse_ratio = both[..., at], ratio(a[..., at], (b := a[:, :, at]), np.nan)
            # By the delta method, on the paths' a - b Σa / Σb, whose mean is zero.
            left = aa[..., at] - 2 * mse_ratio * ab[..., at] + mse_ratio**2 * aa[:, :, at]
            error = ratio(n * _standard_error(0 * left, left, n), b, np.nan)
            columns["rmse_ratio"] = root = np.sqrt(mse_ratio)
            columns["rmse_ratio_se"] = error / np.maximum(2 * root, 1e-300)
        keys = [(s, e, t) for s in self.scenarios for e in self.estimators for t in self.targets]
        table = pl.DataFrame(keys, schema=["scenario", "estimator", "target"], orient="row")
        return table.with_columns(**{name: x.swapaxes(1, 2).ravel() for name, x in columns.items()})

    def to_pandas(self) -> Any:
        """The summary, indexed by scenario, estimator and target."""
        return frames.as_pandas(self.summary(), "scenario", "estimator", "target")

    def _repr_html_(self) -> str:
        return frames.head_as_html("Sweep" + " (unfinished)" * (not self.complete), self.summary())

    def __repr__(self) -> str:
        return f"SweepResult{'' if self.complete else ' (unfinished)'}\n{self.summary()}"
