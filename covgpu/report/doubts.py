"""What a history itself shows to have been doubtful in its data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from covgpu.errors import listing
from covgpu.forecasting.history import History
from covgpu.reading.cleaning.leaps import simple_ratio
from covgpu.results import made_of, nights_of
from covgpu.results.nights import after_missing_days, skipped_days
from covgpu.ticks.symbols import marked

_GREAT_NIGHT = np.log(1.4)


def doubts(history: History) -> Iterator[tuple[str, str]]:
    """A heading for each kind, and where it was found."""
    estimate, (whole, tame) = history.estimate, history.scales
    labels, calendar = estimate.labels, made_of(estimate).get("calendar")
    traded = history.latest == np.arange(history.days)[:, None]
    started, lasts = np.maximum.accumulate(traded), np.maximum.accumulate(traded[::-1])[::-1]
    found = {
        "No estimate, between days that have one": started & lasts & ~traded,
        "No longer trading": started & ~lasts,
        "Short or locked days, left out": traded & np.isnan(whole),
        "Frozen days, left out": ~np.isnan(whole) & np.isnan(tame),
        "Wild days, capped": tame < whole * (1 - 1e-9),
    }
    if history.has_prices:
        nights = np.abs(nights_of(estimate))
        great, splits = nights > _GREAT_NIGHT, np.zeros(nights.shape, bool)
        splits[great] = [simple_ratio(size) is not None for size in nights[great]]
        found["Nights that look like splits; give them with --splits"] = splits
        found["Other nights that move by 40% or more"] = great & ~splits
    for heading, which in found.items():
        if which.any():
            yield heading, marked(estimate.symbols, labels, which)
    skipped = after_missing_days(labels, calendar) | (skipped_days(labels, calendar) > 2)
    if skipped.any():
        yield "Trading days are missing before", listing(np.array(labels[1:])[skipped])
