"""What a history itself shows to have been doubtful in its data."""

from collections.abc import Iterator

import numpy as np

from covgpu.errors import DataWarning, GapWarning, MethodWarning, ReadingWarning, listing
from covgpu.forecasting.history import MONTH, History
from covgpu.results.nights import Nights, after_missing_days
from covgpu.results.record import endpoints_of, made_of
from covgpu.ticks.symbols import marked
from covgpu_backends import Mask

_SHORTER = 0.5
"""Under this share of the market's hours, an asset's night is mostly the others' day."""

Doubt = tuple[str, str, type[DataWarning] | None]
"""A heading, where it was found, and the kind of warning that it is worth, if any."""


def doubts(history: History, days: int, among: Mask | bool = True) -> Iterator[Doubt]:
    """In the last ``days``. Those of single days are only ``among`` some assets."""
    recent = slice(max(history.days - days, 0), history.days)
    estimate, (whole, screened) = history.estimate, (table[recent] for table in history.scales)
    labels, symbols, made = estimate.labels[recent], np.array(estimate.symbols), made_of(estimate)
    latest, today = history.latest[recent], np.arange(history.days)[recent, None]
    if (stopped := history.stopped(history.days) & (latest[-1] >= recent.start)).any():
        yield "No longer trading", listing(symbols[stopped]), GapWarning
    absent, short = (latest >= 0) & (latest < today), (latest == today) & np.isnan(whole)
    frozen = ~np.isnan(whole) & np.isnan(screened)
    found: list[tuple[str, Mask, type[DataWarning] | None]] = [
        ("No estimate, between days that have one", absent & (today < latest[-1]), None),
        ("Short or locked days, not taken for a calm day", short, GapWarning),
        ("Frozen days, not taken for a calm day", frozen, GapWarning),
        ("Wild days, capped", screened < whole * (1 - 1e-9), MethodWarning),
    ]
    if history.has_prices:
        more = slice(max(recent.start - MONTH, 0), history.days)  # for the closes before them
        prices = {name: table[more] for name, table in endpoints_of(estimate).items()}
        nights = Nights(prices, estimate.labels[more], estimate.symbols, made)
        kind: type[DataWarning] | None = ReadingWarning if "night" in prices else None
        found += [
            ("Nights that look like splits; if they are, set splits", nights.suspect, kind),
            ("Stated splits or dividends that the prices contradict", nights.contradicted, kind),
        ]
    for heading, which, category in found:
        if (which := which[-len(labels) :] & among).any():
            yield heading, marked(estimate.symbols, labels, which), category
    kind = GapWarning if "night" in endpoints_of(estimate) else None
    if (gaps := after_missing_days(labels, made.get("calendar"))).any():
        yield "Trading days are missing before", listing(np.array(labels[1:])[gaps]), kind
    opens, closes = history.hours(history.days)
    hours = np.where(np.isfinite(opens), closes - opens, np.nan)
    if kind and (few := (hours < _SHORTER * np.nan_to_num(hours).max()) & among).any():
        heading = "Far shorter hours than others, so hedges seem to risk the night; give a session"
        yield f"{heading} that all share", listing(symbols[few]), kind
