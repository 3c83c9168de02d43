"""Times of day that run through midnight under one date."""

import numpy as np

from covgpu.reading.time.zones import DAY, HOUR
from covgpu_backends import Ints

FALL = 9 * HOUR
"""Tuned: a step back of more is no mere disorder, nor an afternoon pasted before its morning."""
_EVENING = 15 * HOUR
"""Tuned: the earliest that a session which runs overnight opens."""
_NIGHT, _PAUSE = 20 * HOUR, 5 * HOUR
"""Tuned: a part that opens so late, and ends so long before the morning, is a night session."""
_MONDAY = 4
"""Day numbers modulo seven; 1 January 1970 was a Thursday."""


def unwrapped(times: Ints, codes: Ints, endless: bool) -> Ints:
    """Where a date's times fall back once, in file order, the first are the evening before.

    The date is that of the morning, as exchanges label it. Monday's night session is Friday's.
    If the rows have no dates of their own, they are ``endless``: each other fall starts a day.
    """
    times = times.copy()
    order = np.argsort(codes, kind="stable")
    own = times[order]
    date = own // DAY
    starts = np.flatnonzero(np.r_[True, (np.diff(date) != 0) | (np.diff(codes[order]) != 0)])
    falls = np.setdiff1d(np.flatnonzero(np.diff(own) < -FALL) + 1, starts)
    runs = np.searchsorted(starts, falls, side="right") - 1
    ends = np.append(starts[1:], own.size)
    once = np.bincount(runs, minlength=starts.size)[runs] == 1
    for fall, run in zip(falls[once].tolist(), runs[once].tolist(), strict=True):
        rows, day = slice(starts[run], ends[run]), int(date[fall])
        series, turn = own[rows].copy(), fall - starts[run]
        if series[0] % DAY < _EVENING or series[-1] > series[0]:
            continue
        series[:turn] -= DAY
        steps = np.diff(series)
        if steps.min() < -HOUR:
            continue
        if day % 7 == _MONDAY and series[0] % DAY >= _NIGHT and steps.max() >= _PAUSE:
            series[: steps.argmax() + 1] -= 2 * DAY
        times[order[rows]] = series
    own = times[order]
    steps = np.diff(own, prepend=0)
    steps[starts] = 0
    if endless and not ((steps < -HOUR) & (steps >= -FALL)).any():
        days = np.cumsum(steps < -FALL)
        in_order = np.count_nonzero(steps < 0) <= max(own.size // 10, 1)
        times[order] += in_order * DAY * (days - np.repeat(days[starts], ends - starts))
    return times
