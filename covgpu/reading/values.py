"""Turning what a row holds into a level at an instant: bars, returns and splits."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence

import numpy as np

from covgpu.errors import InputError
from covgpu.reading.cleaning.filters import starts_of
from covgpu.reading.cleaning.series import Arrays
from covgpu.reading.options import Options
from covgpu.reading.records import Records, concatenate
from covgpu.reading.time.windows import Windows
from covgpu.reading.time.zones import DAY, Clock, day_number
from covgpu_backends import Ints

_LARGEST_TYPICAL_RETURN = 0.15


def place_bars(records: Records) -> str:
    """Time each bar by the last instant inside it, and give it a span. Says how they were taken."""
    if not (bars := records.bars):
        return ""
    stamp = bars.stamp if isinstance(bars.stamp, str) else bars.stamp.decide()
    for part in records.parts:
        part["span"] = np.full(part["time"].size, bars.width)
        part.setdefault("open", np.full(part["time"].size, np.nan))
        if bars.width:
            part["time"] = part["time"] + (bars.width * (stamp == "start") - 1)
    if not bars.width:
        return "; the bars have no regular length, so each close is a tick at its stamp"
    length = dt.timedelta(microseconds=bars.width // 1000)
    return f"; bars of {length}, stamped at their {stamp}"


def accumulate(parts: list[Arrays], options: Options) -> list[Arrays]:
    """Returns as log levels. Each has as its open the level before it, one usual step earlier."""
    arrays = concatenate(parts)
    order = np.lexsort((arrays["time"], arrays["code"]))
    arrays = {name: values[order] for name, values in arrays.items()}
    returns = arrays["price"] if options.values == "log_returns" else np.log1p(arrays["price"])
    if np.median(np.abs(returns)) > _LARGEST_TYPICAL_RETURN:
        raise InputError(
            f"Half of these {options.values.replace('_', ' ')} are over 15%, so they look like "
            "percentages or prices. Divide them by 100, or set values='prices'."
        )
    starts = np.flatnonzero(starts_of(arrays["code"]))
    levels, spans = np.empty_like(returns), np.empty_like(arrays["time"])
    for low, high in zip(starts.tolist(), [*starts[1:].tolist(), returns.size], strict=True):
        steps = np.diff(np.unique(arrays["time"][low:high]))
        levels[low:high], spans[low:high] = (
            np.cumsum(returns[low:high]),
            np.median(steps) if steps.size else 0,
        )
    return [arrays | {"price": levels, "open": levels - returns, "span": spans}]


class Adjustments:
    """Each asset's prices before a split, in the shares that there are after it."""

    def __init__(
        self, symbols: Sequence[str], windows: Windows, clock: Clock, options: Options
    ) -> None:
        self.splits: list[tuple[int, int, float]] = []
        for code, symbol in enumerate(symbols if options.splits.by_symbol else ()):
            for date, ratio in options.splits.by_symbol.get(symbol, {}).items():
                day = day_number(date)
                later = np.flatnonzero(windows.days[windows.owner] >= day)
                midnight = int(clock.earliest(np.array(day * DAY)))
                by_window = later.size and options.session.text != "all"
                self.splits.append(
                    (code, int(windows.opens[later[0]]) if by_window else midnight, ratio)
                )
        self.codes: Ints = np.array([code for code, *_ in self.splits], np.int64)

    def apply(self, part: Arrays) -> None:
        if not self.splits or not (rows := np.flatnonzero(np.isin(part["code"], self.codes))).size:
            return
        divisors, codes, times = np.ones(part["code"].size), part["code"][rows], part["time"][rows]
        for code, instant, ratio in self.splits:
            divisors[rows[(codes == code) & (times < instant)]] *= ratio
        for name in part.keys() & {"price", "ask", "open"}:
            part[name] = part[name] / divisors
