"""A last look at what was read, as a trader would take it. Each doubt is a warning."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from covgpu.errors import ReadingWarning, listing, warn
from covgpu.reading.cleaning import leaps
from covgpu.reading.rows.reasons import NEGATIVE, Rule
from covgpu.ticks import Ticks, panel_of
from covgpu_backends import Floats, Ints

_LARGE_SHARE, _MANY = 0.3, 10
_FILLED_SHARE = 0.05
"""Tuned: fewer repeats are only counted in the report."""
_FEW_NEGATIVE = 3
"""Tuned: fewer negative prices are sentinels or typing errors."""
_MOST_NAMED = 5
_ADVICE = {
    Rule.BAD_PRICE: "have an empty, zero or negative price. If they are returns or log "
    "prices, set values",
    Rule.ABNORMAL_CONDITION: "have a condition that is not a normal TAQ one. If the codes are "
    "another vendor's, set columns={'condition': None}",
    Rule.CORRECTED: "are marked as corrected. If that column means something else, set "
    "columns={'correction': None}",
    Rule.SUSPICIOUS: "are marked as suspicious. To keep them, set clean='none'",
    Rule.CROSSED: "have a bid above the ask. Check that the two are not swapped",
    Rule.WIDE_SPREAD: "have a very wide spread. To keep them, set clean='none'",
    Rule.BAD_PRINT: "are far from their neighbours. Check that the column holds one asset",
}
_ROUND_THE_CLOCK, _STEP, _SHIFT = 12 * 3600, 60, 30
"""The shortest window, and the grid in seconds and the shift in its steps, for comparing clocks."""
_FEEDS, _DAYS = 12, 3
"""Tuned: the busiest assets, and the first windows, that are so compared."""


def spelling(symbols: Sequence[str]) -> None:
    """They are not merged, as some exchanges do tell BCpC from BCPC."""
    plain = [unicodedata.normalize("NFKC", symbol).casefold().strip(".\0") for symbol in symbols]
    uses = Counter(plain)
    if alike := sorted((key, s) for key, s in zip(plain, symbols, strict=True) if uses[key] > 1):
        warn(
            f"The symbols {listing(repr(symbol) for _, symbol in alike)} look alike, and are kept "
            "as separate assets. If they are one, spell it one way.",
            ReadingWarning,
        )


def losses(tally: Ints, symbols: Sequence[str], advice: str) -> None:
    """A rule that takes a large share of an asset's rows may have misread them."""
    names, missed = np.array(symbols), tally[:, Rule.OUTSIDE_SESSION]
    caught = tally[:, Rule.KEPT] + tally[:, Rule.OUTSIDE_SESSION + 1 : NEGATIVE].sum(axis=1)
    if (few := (missed > caught) & ((missed >= 2 * _MANY) | (missed.sum() > caught.sum()))).any():
        share = caught[few].sum() / (caught + missed)[few].sum()
        warn(
            f"The session holds only {share:.0%} of the ticks of {listing(names[few])}, so the "
            f"clock may be wrong. {advice}",
            ReadingWarning,
        )
    if (negative := tally[:, NEGATIVE] >= _FEW_NEGATIVE).any():
        warn(
            f"{tally[negative, NEGATIVE].sum():,} negative prices of {listing(names[negative])} "
            "were dropped. For a spread or a rate that crosses zero, set values='levels'.",
            ReadingWarning,
        )
    if (filled := tally[:, Rule.FILLED_FORWARD] > _FILLED_SHARE * caught).any():
        warn(
            f"The prices of {listing(names[filled])} look filled forward, which would shrink "
            f"correlations, so {tally[filled, Rule.FILLED_FORWARD].sum():,} repeats were dropped. "
            "If each was a trade, set clean='none'.",
            ReadingWarning,
        )
    relevant = caught + missed + tally[:, Rule.BAD_PRICE]
    for rule, text in _ADVICE.items():
        taken = (tally[:, rule] > np.maximum(_LARGE_SHARE * relevant, _MANY)) & ~negative
        if taken.any():
            share = tally[taken, rule].sum() / relevant[taken].sum()
            warn(f"{share:.0%} of the rows of {listing(names[taken])} {text}.", ReadingWarning)


def sudden_moves(found: Sequence[tuple[str, str, float]]) -> None:
    """From each one's symbol, time and size; an asset is named once."""
    first = {symbol: (when, size) for symbol, when, size in reversed(found)}
    for symbol, (when, size) in sorted(first.items())[:_MOST_NAMED]:
        warn(f"At {when}, {symbol} {leaps.explain(size)}.", ReadingWarning)
    if rest := sorted(first)[_MOST_NAMED:]:
        warn(f"There are such moves in {listing(rest)} too.", ReadingWarning)


def nights(ticks: Ticks, closes: dict[str, float]) -> list[tuple[str, str, float]]:
    """Suspect moves from each close to the next open. ``closes`` carries on from call to call."""
    panel, found = panel_of(ticks), []
    first, last = panel.end_values()
    latest = np.array([closes.get(symbol, np.nan) for symbol in ticks.symbols])
    days = zip(ticks.labels, panel.counts > 0, first, last, strict=True)
    for label, traded, opening, closing in days:
        sizes = np.where(traded, opening - latest, np.nan)
        for asset in np.flatnonzero(np.abs(sizes) > np.log(1.4)):
            symbol, hours = ticks.symbols[asset], ticks._hours.get(label)
            explained = hours and (
                ("first_contract", symbol) in hours.events
                or any(action[:2] == ("split", symbol) for action in hours.actions)
            )
            if leaps.is_suspect_overnight(sizes[asset]) and not explained:
                found.append((symbol, f"the open of {label}", float(sizes[asset])))
        latest = np.where(traded, closing, latest)
    closes.update(zip(ticks.symbols, latest.tolist(), strict=True))
    return found


def hours(ticks: Ticks) -> None:
    panel, symbols = panel_of(ticks), ticks.symbols
    starts, counts = panel.layout.starts, panel.counts
    first, last = (panel.times.take(slots, mode="clip") for slots in (starts, starts + counts - 1))
    busiest = counts.argmax(axis=1)[:, None]

    def of_busiest(values: Floats) -> Floats:
        return np.take_along_axis(values, busiest, axis=1)

    overlap = np.minimum(last, of_busiest(last)) - np.maximum(first, of_busiest(first))
    apart = (counts >= 20) & (overlap < np.minimum(last - first, of_busiest(last - first)) / 2)
    if apart.any():
        other = symbols[int(busiest[apart.any(axis=1)][0, 0])]
        warn(
            f"The hours of {listing(np.array(symbols)[apart.any(axis=0)])} barely overlap those "
            f"of {other}, so a clock may be wrong. Check source_tz.",
            ReadingWarning,
        )
    long = np.flatnonzero((panel.lengths >= _ROUND_THE_CLOCK) & ((counts > 20).sum(axis=1) > 1))
    for window in long[:_DAYS]:
        if _shifted_feeds(ticks, int(window)):
            return


def _shifted_feeds(ticks: Ticks, window: int) -> bool:
    """Warn of two assets whose moves agree at a lag of whole half hours, and not at none."""
    panel = panel_of(ticks)
    assets = np.argsort(-panel.counts[window], kind="stable")[:_FEEDS]
    assets = assets[panel.counts[window, assets] > 20]
    grid = np.arange(0, min(panel.lengths[window], 7 * 86400), _STEP)
    signs = np.zeros((assets.size, grid.size - 1))
    for row, start, count in zip(signs, *panel.layout[window, assets].flat(), strict=True):
        slots = np.searchsorted(panel.times[start : start + count], grid, side="right")
        row[:] = np.sign(np.diff(panel.values[start + np.maximum(slots - 1, 0)]))

    def agreement(lag: int) -> Floats:
        """Standard scores; signs have no heavy tails to fool them."""
        early, late = signs[:, : signs.shape[1] - lag], signs[:, lag:]
        return np.asarray(np.abs(early @ late.T) / np.sqrt(np.maximum(early**2 @ late.T**2, 1)))

    lags = range(_SHIFT, min(15 * 60, signs.shape[1]), _SHIFT)
    scores = np.array([agreement(lag) for lag in lags]) * (1 - np.eye(assets.size))
    scores = np.where(scores > 2 * agreement(0), scores, 0)
    lag, first, second = np.unravel_index(scores.argmax(), scores.shape)
    # The largest of some thousands of normal scores is near four.
    if found := bool(scores.max() > 6):
        warn(
            f"{ticks.symbols[assets[second]]} repeats the moves of {ticks.symbols[assets[first]]} "
            f"{lags[lag] / 60:g} hours later, so their clocks differ. Set source_tz for each.",
            ReadingWarning,
        )
    return found
