"""Running sums of the scores, a few for each chunk of paths."""

from typing import Any

import numpy as np
import polars as pl

from covgpu.support import arguments, frames
from covgpu.sweep.scoring import TARGETS
from covgpu.sweep.store import Manifest, Scored
from covgpu.ticks.moments import ratio
from covgpu_backends import Floats

Ledger = dict[str, list[dict[str, Floats]]]
"""Each scenario's sums, in its chunks' order, so that the order of finishing changes no digit."""


def sums_of(chunk: Scored) -> dict[str, Floats]:
    """Each is ``(targets, estimators)``. The last four have a further axis, of rivals.

    Those are over the paths on which both worked; a and b are the two's squared errors.
    """
    error, square, covered = np.transpose(chunk.scores, (3, 2, 0, 1))
    good = np.isfinite(error) & np.isfinite(square)
    error, a, ones = np.where(good, error, 0), np.where(good, square, 0), 1.0 * good
    judged, done = good & np.isfinite(covered), np.transpose(chunk.known[..., 0], (2, 0, 1))
    own = {"paths": done, "good": good, "error": error, "error²": error**2, "judged": judged}
    own["covered"] = np.where(judged, covered, 0)
    paired = {"both": ones @ ones.mT, "a": a @ ones.mT, "a²": a**2 @ ones.mT, "ab": a @ a.mT}
    return {name: each.sum(axis=2) for name, each in own.items()} | paired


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

    def __init__(self, manifest: Manifest, sums: Ledger, complete: bool = True) -> None:
        self.scenarios, self.estimators = tuple(manifest.scenarios), tuple(manifest.estimators)
        self.targets, self.complete = tuple(manifest.targets), complete
        self._coverage, self._sums = manifest.coverage, {}
        for name in sums[self.scenarios[0]][0]:
            totals = np.array([sum(chunk[name] for chunk in chunks) for chunks in sums.values()])
            self._sums[name] = totals[:, [TARGETS.index(target) for target in self.targets]]

    def summary(self, *, against: str | None = None) -> pl.DataFrame:
        """A row for each scenario, estimator and target.

        bias and rmse are over the target's entries, and the paths that did not fail; each ``_se``
        is a Monte Carlo standard error. Of ``paths`` in all, ``failed`` had a NaN. The target cov
        leaves the variances out, and beta is on the first asset.

        Args:
            against: an estimator. It adds ``rmse_ratio``, each RMSE over that one's on the paths
                where both worked, and ``rmse_ratio_se``, which allows for the paths being the same.
        """
        sums, good = self._sums, self._sums["good"]
        squares, fourths = (sums[name].diagonal(0, 2, 3) for name in ("a", "a²"))
        rmse = np.sqrt(ratio(squares, good, np.nan))
        columns = {
            "bias": ratio(sums["error"], good, np.nan),
            "rmse": rmse,
            "bias_se": _standard_error(sums["error"], sums["error²"], good),
            "rmse_se": _standard_error(squares, fourths, good) / (2 * rmse + (rmse == 0)),
            "paths": sums["paths"],
            "failed": sums["paths"] - good,
        }
        if self._coverage:
            columns["coverage"] = ratio(sums["covered"], sums["judged"], np.nan)
        if against is not None:
            at = self.estimators.index(arguments.choice("against", against, self.estimators))
            n, a, aa, ab = (sums[name][..., at] for name in ("both", "a", "a²", "ab"))
            b, bb = sums["a"][:, :, at], sums["a²"][:, :, at]
            mse_ratio = ratio(a, b, np.nan)
            # By the delta method, on each path's a - b Σa / Σb, whose mean is zero.
            residual = aa - 2 * mse_ratio * ab + mse_ratio**2 * bb
            error = ratio(n * _standard_error(0 * residual, residual, n), b, np.nan)
            columns["rmse_ratio"] = root = np.sqrt(mse_ratio)
            columns["rmse_ratio_se"] = error / (2 * root + (root == 0))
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
