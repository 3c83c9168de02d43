"""What each day says of each asset alone, and the variances that follow: (2) to (4)."""

from __future__ import annotations

import math

import numpy as np

from covgpu.forecasting.filters import exponential_average
from covgpu.forecasting.history import History
from covgpu.results import endpoints_of
from covgpu_backends import Floats

_SPEEDS = ((0.5, 0.45), (3, 0.3), (15, 0.15))
"""Half-lives of the log variance's averages, with their weights; the rest is on ``_SLOW``'s."""
_SLOW, _LONG = 100, 150
_LEAST_SESSION = 1 / 50
"""Of a day's variance, since a locked session is not a calm one."""
_MOST_SURPRISE, _PRIOR_DAYS = 30, 5


class Days:
    """``(days, d)`` host tables, with zero for an absent asset. A row rests on no later one."""

    def __init__(self, history: History) -> None:
        estimate, tame = history.estimate, history.scales.tame
        self.known = known = history.present
        self.variances = variances = np.nan_to_num(history.variances)
        tables, scale = endpoints_of(estimate), tame * math.sqrt(estimate.periods)
        self.nights = np.nan_to_num(tables.get("night", 0.0) * scale)
        returns = (tables.get("close", np.nan) - tables.get("open", np.nan)) * scale + self.nights
        # Returns hold the jumps, so they say nothing of matrices that leave them out.
        whole = estimate.params.get("jumps", "keep") == "keep"
        self.priced = ~(np.isnan(returns) & known).any(axis=1) & known.any(axis=1) & whole
        self.returns = np.nan_to_num(returns) * self.priced[:, None]

        session = np.maximum(variances - self.nights**2, _LEAST_SESSION * variances)
        logs = np.log(np.where(known, session, 1))
        slow = exponential_average(logs, known, _SLOW)
        rise = sum(weight * (exponential_average(logs, known, h) - slow) for h, weight in _SPEEDS)
        foreseen = np.exp(slow + rise)
        tested = known & (np.cumsum(known, axis=0) > 1)
        surprise = np.minimum(variances / np.roll(foreseen, 1, axis=0), _MOST_SURPRISE)
        ratio = 1 + exponential_average(surprise - 1, tested, _LONG, _PRIOR_DAYS)

        listed = history.listed(slice(None))
        self.heat = np.sum(rise * listed, axis=1) / np.maximum(listed.sum(axis=1), 1)
        """``(days,)``: the logarithm of the market's variance over its usual one."""
        self.tomorrow: Floats = foreseen * ratio
        self.usual = exponential_average(variances, known, _LONG)
        self.recent = exponential_average(variances, known, 2)
