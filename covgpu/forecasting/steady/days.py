"""What each day says of each asset alone, and the variances that follow: (2) to (4), and (13)."""

import math

import numpy as np

from covgpu.forecasting.history import MONTH, History, exponential_average
from covgpu.results.record import endpoints_of
from covgpu_backends import Floats

_LEAST_SESSION = 1 / 50
"""Of a day's variance, since a locked session is not a calm one. It only bounds odd input."""
_FORGOTTEN = 40
"""After so many half-lives a day changes no figure to twelve digits."""
PRIOR_DAYS = 5
"""A correction that rests on so many days is believed by half. It only matters to a newcomer."""


class Days:
    """``(days, d)`` host tables, with zero for an absent asset. A row rests on no later one."""

    def __init__(self, history: History) -> None:
        estimate, settings = history.estimate, history.settings
        self.known = known = history.present
        self.variances = np.nan_to_num(history.variances)
        tables = endpoints_of(estimate)
        scale = history.scales.screened * math.sqrt(estimate.periods)
        self.nights = np.nan_to_num(tables.get("night", 0.0) * scale)
        returns = (tables.get("close", np.nan) - tables.get("open", np.nan)) * scale + self.nights
        # Returns hold the jumps, so they say nothing of matrices that leave them out.
        whole = estimate.params.get("jumps", "keep") == "keep"
        self.priced = ~(np.isnan(returns) & known).any(axis=1) & known.any(axis=1) & whole
        self.returns = np.nan_to_num(returns, copy=False) * self.priced[:, None]
        del scale, returns

        logs = np.maximum(self.variances - self.nights**2, _LEAST_SESSION * self.variances)
        logs = np.log(np.where(known, logs, 1))
        slow = exponential_average(logs, known, settings.usual)
        speeds = zip(settings.speeds, settings.speed_shares, strict=True)
        rise = sum(share * (exponential_average(logs, known, h) - slow) for h, share in speeds)
        listed = history.listed(slice(None))
        self.market_rise = np.sum(rise * listed, axis=1) / np.maximum(listed.sum(axis=1), 1)
        """``(days,)``: the logarithm of the market's variance over its usual one."""
        self.tomorrow: Floats = np.exp(slow + rise)
        del logs, slow, rise

        tested = known & (np.cumsum(known, axis=0, dtype=np.int32) > 1)
        surprise = self.variances / np.roll(self.tomorrow, 1, axis=0) - 1
        self.tomorrow *= 1 + exponential_average(surprise, tested, settings.usual, PRIOR_DAYS)

    def mean(
        self, table: Floats, half_life: float, end: int, scales: Floats | None = None
    ) -> Floats:
        """One row of an exponential average, of each day's ``table`` times its ``scales``."""
        days = slice(max(end - max(int(_FORGOTTEN * half_life), 2 * MONTH), 0), end)
        weights = 0.5 ** (np.arange(days.start - end, 0) / -half_life)
        total = (weights if scales is None else weights * scales[days]) @ table[days]
        return np.asarray(total / np.maximum(weights @ self.known[days], 1e-300))
