"""What an estimate keeps of each window's two ends, and the nights that lie between windows."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from covgpu.errors import GapWarning, listing, warn
from covgpu.reading.time.calendars import Exchange
from covgpu.ticks import Label, Ticks, origins_of, panel_of
from covgpu.ticks.panel import Panel
from covgpu.ticks.symbols import marked
from covgpu_backends import Floats, Ints

Ends: TypeAlias = Mapping[str, Floats]
"""``(B, d)`` host tables, of which any may be missing; NaN is unknown.

``open`` and ``close`` are log prices. The price moved between the seconds ``since`` and ``until``,
which count from the midnight (UTC) of the window's date. ``night`` is the return that the matrix
has been given. The rest come from reading, and let a night be found between parts that were read
apart: ``rebased`` was added to the window's quoted log prices, for splits and dividends to come;
``paid`` is for those since the window before, and ``split`` for one that only a table lists;
``first_contract`` and ``last_contract`` are codes.
"""
NAMES = (
    *("open", "close", "since", "until", "night"),
    *("rebased", "paid", "split", "first_contract", "last_contract"),
)

NO_NIGHT = "There is no close before window"

_PROBES = 64
"""The parts of a window in which a price is checked for movement."""
_WEEKEND, _HOLIDAY = 2, 7
"""With no calendar: so many weekdays pass for a holiday in silence, and so many with a warning."""


def measure(ticks: Ticks) -> Ends:
    panel = panel_of(ticks)
    backend, xp = panel.backend, panel.backend.xp

    def work(part: Panel, _: slice) -> Floats:
        edges = np.outer(part.lengths, np.arange(_PROBES + 1) / _PROBES * (1 + 1e-12))
        prices = backend.sample(part.times, part.values, part.layout, backend.table(edges))
        moved = backend.cast(xp.diff(prices, axis=-1) != 0, xp.float64)
        place = backend.cast(backend.arange(_PROBES), xp.float64)
        spans = [xp.max(moved * weight, axis=-1) for weight in (_PROBES - place, place + 1)]
        ends = [backend.cast(end, xp.float64) for end in part.end_values()]
        return backend.to_host(xp.stack([*ends, *spans]))

    with backend.staged():
        parts = panel.blockwise(work, 40 * _PROBES * panel.shape[1], "One window's ends")
    first, last, rest, until = np.where(panel.counts > 0, np.concatenate(parts, axis=1), np.nan)
    hours, step = [ticks._hours.get(label) for label in ticks.labels], panel.lengths / _PROBES
    start = [
        (each.opens[0] - np.datetime64(label, "ns").astype(np.int64)) / 1e9 if each else 0.0
        for each, label in zip(hours, ticks.labels, strict=True)
    ]
    since, until = (
        np.c_[start] + x * step[:, None] for x in (np.minimum(_PROBES - rest, until), until)
    )
    origins = origins_of(ticks)
    tables = {"open": first + origins, "close": last + origins, "since": since, "until": until}
    places = {symbol: asset for asset, symbol in enumerate(ticks.symbols)}
    for window, each in enumerate(hours):
        for (name, symbol), value in each.events.items() if each else ():
            if symbol in places:
                tables.setdefault(name, np.full(panel.shape, np.nan))[window, places[symbol]] = (
                    value
                )
    return tables


def skipped_days(labels: Sequence[Label], calendar: str | None) -> Ints:
    """``(B - 1,)``: the trading days, or else weekdays, that lie between each two windows."""
    if not isinstance(labels[0], dt.date):
        return np.zeros(len(labels) - 1, np.int64)
    days = np.array(labels, "datetime64[D]")
    if calendar is None:
        return np.asarray(np.busday_count(days[:-1] + 1, days[1:]))
    numbers = days.astype(np.int64)
    sessions = Exchange.named(calendar).schedule(int(numbers.min()), int(numbers.max())).days
    return np.searchsorted(sessions, numbers[1:]) - np.searchsorted(sessions, numbers[:-1] + 1)


def next_label(labels: Sequence[Label], calendar: str | None) -> Label:
    """The calendar's next day; else the next weekday, or day if weekends have lately traded."""
    last = labels[-1]
    if isinstance(last, int):
        return last + 1
    if calendar is not None:
        today = int(np.datetime64(last, "D").astype(np.int64))
        days = Exchange.named(calendar).schedule(today, today + 31).days
        if (days > today).any():
            return last + dt.timedelta(int(days[days > today][0]) - today)
    traded = {day.weekday() for day in labels[-22:] if isinstance(day, dt.date)}
    # Three weeks show which days a market keeps, such as Sunday to Thursday.
    kept = traded if len(labels) >= 15 and len(traded) >= 5 else {*range(5), *traded}
    return last + dt.timedelta(next(n for n in range(1, 8) if (last.weekday() + n) % 7 in kept))


def nights(ends: Ends, labels: Sequence[Label], calendar: str | None) -> Floats:
    """``(B, d)``: the return from the close before each window to its open; NaN if unknown."""
    rebased, paid = (np.nan_to_num(ends.get(name, 0.0)) for name in ("rebased", "paid"))
    opens, closes = ends["open"] - rebased + paid, ends["close"] - rebased
    found = np.full(opens.shape, np.nan)
    found[1:] = opens[1:] - closes[:-1]
    if "split" in ends:  # a table may list a split that its prices already allow for
        found = np.where(
            np.abs(found + ends["split"]) < np.abs(found), found + ends["split"], found
        )
    if "first_contract" in ends:
        found[1:][np.abs(ends["first_contract"][1:] - ends["last_contract"][:-1]) > 0] = 0
    found[1:][skipped_days(labels, calendar) > (0 if calendar else _HOLIDAY)] = np.nan
    return found


def warn_of_nights(
    ends: Ends, labels: Sequence[Label], symbols: Sequence[str], calendar: str | None, new: Ints
) -> None:
    """Say which of the ``new`` windows' nights are unknown, or doubtful."""
    skipped, fresh = np.append(0, skipped_days(labels, calendar)), np.zeros(len(labels), bool)
    fresh[new] = True
    missing, days = fresh & (skipped > (0 if calendar else _HOLIDAY)), np.array(labels)
    if len(labels) == 1:
        warn(
            f"{NO_NIGHT} {labels[0]}, so it has no night. Give the day before too, or join the "
            "estimates with Estimate.concat or --append.",
            GapWarning,
        )
    if missing.any():
        warn(
            f"Trading days are missing before {listing(days[missing])}. The move across them is "
            "no night's, so it is left out.",
            GapWarning,
        )
    if (long := fresh & ~missing & (skipped > _WEEKEND)).any():
        warn(
            f"Several weekdays pass before {listing(days[long])}, and are taken for a holiday. If "
            "they are missing days, set calendar, and their move will be left out.",
            GapWarning,
        )
    traded = ~np.isnan(ends["open"])
    unknown = traded & np.isnan(np.vstack([ends["open"][:1], ends["close"][:-1]]))
    if (unknown := unknown & (fresh & ~missing)[:, None]).any():
        warn(
            f"There is no close before {marked(symbols, labels, unknown)}, so that overnight "
            "return is taken as zero.",
            GapWarning,
        )
