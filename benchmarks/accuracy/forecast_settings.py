"""What each of the forecast's tuned numbers buys, and a fit of them that leaves each market out.

Each number is tried at a lower and a higher value, with the rest as they are. A fit takes every
change that lowers the mean loss on its markets.
"""

import dataclasses
import functools

import numpy as np

from benchmarks.accuracy import whole_markets
from benchmarks.accuracy.forecasts import HELD, history
from covgpu.forecasting import scores
from covgpu.forecasting.forecaster import Forecaster
from covgpu.forecasting.history import History
from covgpu.forecasting.settings import TUNED
from tests.accuracy.wide import FILES as WIDE
from tests.conftest import SHARED

NARROW_TRIES = {
    "wild": (15, 1e9),
    "speeds": ((0.25, 1.5, 7.5), (1, 6, 30)),
    "speed_shares": ((0.9, 0, 0), (0, 0.6, 0.3)),
    "usual": (60, 240),
    "auto_half_lives": ((0.5, 4), (2, 16)),
    "auto_shares": ((0, 0.38), (0.22, 0)),
    "slow": (40, 160),
    "nights": ((0, 0, 0.85), (1, 1, 0.5)),
    "returns": (0, 0.75),
    "trials": (12, 120),
    "pooling": (0.25, 1),
    "trial_surprise": (4, 1e9),
    "prior_returns": (10, 1e9),
    "recent": (0, 0.4),
    "recent_half_life": (1, 4),
    "narrow": (0, 12),
    "followed": (0, 0.8),
    "collapse": (0.5, 1e9),
}
WIDE_TRIES = {
    "factors": (50, 150),
    "wide_returns": (0, 0.5),
    "wide_cap": (3, 1e9),
    "faint": (1, 1.5),
    "followed": (0, 0.8),
    "returns": (0, 1),
    "collapse": (0.5, 1e9),
    "unhedged": (0, 0.8),
    "least_link": (0.25, 1),
}
LAST, DAYS = 700, 100
"""To save time, only so many days are used, and about so many of them are scored."""
SKIP = {"US": 1, "Shanghai": 1, "Coins": 3}
"""Likewise, a whole market is scored on every so many days."""
RISK, GAIN = 0.1, 0.001
"""A fit's loss is the log loss plus this times the log of held risk, and must fall by so much."""


@functools.cache
def score(name, changes=()):
    """The log loss; the log of the optimised portfolios' risk; and that of industries' bias."""
    settings = dataclasses.replace(TUNED, **dict(changes))
    if name in WIDE:
        loss, risk, *_, industries, _ = whole_markets.score(name, settings, every=SKIP[name])
        return np.array([loss, np.log(risk), np.log(industries)])
    past = History(history(name)[-LAST:], settings=settings)
    first, rows = min(250, past.days // 2), []
    forecaster = Forecaster(past, "auto", 1, first)
    for day in range(first, past.days, max((past.days - first) // DAYS, 1)):
        given = past.returns[[day]], past.stopped(day)[None], np.zeros(past.width)
        rows.append(scores.held(forecaster.at(day)[0], *given)[0][0])
    earned, _, loss, _ = np.transpose(rows)
    return np.array([np.nanmean(loss), np.log(np.nanmean(earned**2)) / 2, np.nan])


def change(names, changes):
    found = np.ma.masked_invalid([score(name, changes) - score(name) for name in names])
    return found.mean(axis=0).filled(np.nan)


def fitted(names, tries):
    found = []
    for key, values in tries.items():
        losses = [change(names, ((key, value),))[:2] @ [1, RISK] for value in values]
        found += [(key, values[np.argmin(losses)])] * bool(min(losses) < -GAIN)
    return tuple(found)


def shown(found):
    shares = [f"{share:+.1%}" for share in np.expm1(found[1:]) if not np.isnan(share)]
    return ", ".join([f"{1000 * found[0]:+.1f}", *shares])


def tables():
    if not (SHARED / "markets" / "held").is_dir():
        return
    for names, tries in ((HELD, NARROW_TRIES), (WIDE, WIDE_TRIES)):
        rows = [
            [f"`{key}`", getattr(TUNED, key)]
            + [
                f"{x}: {shown(change(names, ((key, x),)))}".replace("1000000000.0", "off")
                for x in xs
            ]
            for key, xs in tries.items()
        ]
        title = "Change in 1,000 × log loss, in held risk, and in any industries' bias"
        yield title, ["Number", "Is", "At", "At"], rows
        fits = {name: fitted([x for x in names if x != name], tries) for name in names}
        rows = [[name, shown(change([name], fit)), dict(fit)] for name, fit in fits.items()]
        yield "Fitted without the market", ["Market", "Change", "The fit"], rows
