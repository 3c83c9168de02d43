"""What eigenportfolios of each size turned out to risk, out of sample: (10) to (12).

It is a nonlinear shrinkage that needs no count of observations. A hedge that holds stays small,
and one that chance made does not.
"""

import numpy as np

from covgpu.forecasting.settings import TunedNumbers
from covgpu_backends import Floats

_GRID = np.arange(-80, 49) / 4
"""The log eigenvalues at which trials are pooled."""
_SEEN, _RANGE = 0.05, (0.02, 3)
"""The least weight at a point that counts, and the limits of (12). They only bound odd input."""


class Calibration:
    def __init__(self, settings: TunedNumbers) -> None:
        self.settings, self.sums = settings, np.zeros((5, _GRID.size))

    def age(self, days: int) -> None:
        """Returns are noisier than matrices, and are given longer."""
        self.sums *= 0.5 ** (days / np.c_[[self.settings.trials] * 2 + [self.settings.usual] * 3])

    def learn(self, values: Floats, weights: Floats, found: Floats, earned: Floats | None) -> None:
        """``found`` and ``earned`` are variances over those foreseen: by matrices, by returns."""
        most = self.settings.trial_surprise * np.maximum(self._ratio(values), 1)
        cut = most / np.maximum(found, most) if self.sums.any() else 1.0
        terms = [np.ones_like(found), cut * found]
        if earned is not None:
            terms += [*terms, cut * earned]
        kernel = np.exp(-(((np.log(values)[:, None] - _GRID) / self.settings.pooling) ** 2) / 2)
        self.sums[: len(terms)] += (weights * np.array(terms)) @ kernel

    def __call__(self, values: Floats) -> Floats:
        count, found, earned = (np.interp(np.log(values), _GRID, x) for x in self.sums[2:])
        share = count / (count + self.settings.prior_returns)
        actual = 1 - share + share * np.divide(earned, found, np.ones_like(found), where=found > 0)
        return np.asarray(values * self._ratio(values) * np.clip(actual, *_RANGE))

    def _ratio(self, values: Floats) -> Floats:
        """An eigenvalue smaller than any that was tested is taken to risk as much as the least."""
        weights, found = self.sums[:2]
        if not (seen := (weights > _SEEN) & (found > 0)).any():
            return np.ones_like(values)
        logs, grid = np.log(values), _GRID[seen]
        between = np.interp(logs, grid, np.log(found[seen] / weights[seen]))
        return np.asarray(np.exp(between + np.maximum(grid[0] - logs, 0)))
