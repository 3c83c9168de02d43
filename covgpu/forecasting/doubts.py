"""What a history itself shows to have been doubtful in its data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from covgpu.errors import DataWarning, GapWarning, ReadingWarning, listing
from covgpu.forecasting.history import MONTH, History
from covgpu.results import endpoints_of, made_of
from covgpu.results.nights import Nights, after_missing_days
from covgpu.ticks.symbols import marked

_SHORTER = 0.5
"""Under this share of the market's hours, an asset's night is mostly the others' day."""

Doubt = tuple[str, str, type[DataWarning]]
"""A heading, where it was found, and the kind of warning that it is."""


def doubts(history: History, days: int) -> Iterator[Doubt]:
    """Among the last ``days``."""
    recent = slice(max(history.days - days, 0), history.days)
    estimate, (whole, tame) = history.estimate, (table[recent] for table in history.scales)
    labels, symbols = estimate.labels[recent], np.array(estimate.symbols)
    traded = history.latest[recent] == np.arange(history.days)[recent, None]
    if (stopped := history.stopped(history.days)).any():
        yield "No longer trading, and so given no weight", listing(symbols[stopped]), GapWarning
    found = [
        ("Short or locked days, not taken for a calm day", traded & np.isnan(whole), GapWarning),
        ("Frozen days, not taken for a calm day", ~np.isnan(whole) & np.isnan(tame), GapWarning),
        ("Wild days, capped", tame < whole * (1 - 1e-9), ReadingWarning),
    ]
    if history.has_prices:
        more = slice(max(recent.start - MONTH, 0), history.days)  # for the closes before them
        prices = {name: table[more] for name, table in endpoints_of(estimate).items()}
        nights = Nights(prices, estimate.labels[more], estimate.symbols, made_of(estimate))
        for heading, which in (
            ("Nights that look like splits; if they are, set splits", nights.suspect),
            ("Stated splits or dividends that the prices contradict", nights.contradicted),
        ):
            found += [(heading, which[-len(labels) :], ReadingWarning)] * ("night" in prices)
    for heading, which, kind in found:
        if which.any():
            yield heading, marked(estimate.symbols, labels, which), kind
    if "night" in endpoints_of(estimate):
        if (skipped := after_missing_days(labels, made_of(estimate).get("calendar"))).any():
            yield (
                "Trading days are missing before",
                listing(np.array(labels[1:])[skipped]),
                GapWarning,
            )
        opens, closes = history.hours(history.days)
        hours = np.where(np.isfinite(opens), closes - opens, np.nan)
        if (short := hours < _SHORTER * np.nan_to_num(hours).max()).any():
            heading = (
                "Far shorter hours than others, so a hedge across the two seems to risk the night; "
                "give a session that all share"
            )
            yield heading, listing(symbols[short]), GapWarning
