"""Days that are not like the others: short, locked, frozen or wild. Each is judged by its past."""

from typing import NamedTuple

import numpy as np

from covgpu_backends import Floats

_MEMORY = 0.9
"""The daily decay of an asset's usual log variance, and of its usual hours."""
_WHOLE, _SHORT, _GLIMPSE = 0.85, 0.5, 1 / 3
"""Shares of the usual hours. Below the first, the market's day is scaled up to a whole one; below
the second it is left out; below the third of the market's, so is one calm asset's."""
_FROZEN = -np.log(200)
"""A day's log variance, less the usual. A holiday's seldom falls below it."""
_SETTLED = 5
"""The days that an asset needs before any is called wild or frozen."""


class Scales(NamedTuple):
    """``(days, d)`` factors on each volatility, with NaN for a day that says nothing of it."""

    whole: Floats
    """For plain averages: short days are made whole."""
    screened: Floats
    """For models that one day could lead far: wild days are capped too, and frozen ones dropped."""


def screen(variances: Floats, seen: Floats | None, wild: float) -> Scales:
    logs = np.log(np.where(variances > 0, variances, np.nan))
    hours = np.where(np.isnan(logs), np.nan, np.nan if seen is None else seen)
    whole, screened = np.empty_like(logs), np.empty_like(logs)
    level, usual, days = (np.zeros(logs.shape[1]) for _ in range(3))
    for day, (log, time) in enumerate(zip(logs, hours, strict=True)):
        shares = time / np.where(usual > 0, usual, np.nan)
        known = shares[~np.isnan(shares)]
        market = float(np.median(known)) if known.size else 1.0
        calm = (days > 0) & (log < level)
        dropped = np.isnan(log) | (calm & ((market < _SHORT) | (shares < _GLIMPSE * market)))
        stretch = np.where(calm & (market < _WHOLE), -np.log(max(market, _SHORT)), 0.0)
        whole[day] = np.where(dropped, np.nan, stretch)

        surprise = np.where(days > 0, log + stretch - level, 0.0)
        capped = np.where(days >= _SETTLED, np.clip(surprise, _FROZEN, np.log(wild)), surprise)
        screened[day] = np.where(capped > surprise, np.nan, whole[day] + capped - surprise)

        days += ~np.isnan(log)
        rate = np.where(np.isnan(log), 0.0, np.maximum(1 / np.maximum(days, 1), 1 - _MEMORY))
        level += rate * np.nan_to_num(np.where(days > 1, capped * ~dropped, log))
        usual += np.nan_to_num(np.where(usual > 0, rate, 1.0) * (time - usual))
    return Scales(np.exp(whole / 2), np.exp(screened / 2))
