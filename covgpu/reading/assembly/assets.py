"""Whether the assets are really assets, whatever layout they came in."""

import itertools
import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from covgpu.errors import InputError, ReadingWarning, listing, warn
from covgpu.reading.vocabulary import SYNONYMS
from covgpu.ticks import Ticks, panel_of
from covgpu_backends import Floats

_ROLES = ("bid", "ask", "open", "high", "low", "close", "price")
_FIELDS = {name for role in _ROLES for name in SYNONYMS[role]}
_ENOUGH, _NEAR, _ALWAYS, _TOUCHING = 20, 0.02, 0.97, 0.05
_WILD = 0.25
"""Tuned: a typical change of logarithm that no price has from one tick to the next."""


def check_levels(ticks: Ticks) -> None:
    """On the fullest window. Fields and sides share their times, and never drift apart."""
    panel = panel_of(ticks)
    window = int(panel.counts.sum(axis=1).argmax())
    starts, counts = panel.layout[window].flat()
    full = np.flatnonzero(counts >= _ENOUGH)
    starts, ends, symbols = starts[full], (starts + counts)[full], np.array(ticks.symbols)[full]
    heads = panel.values[starts[:, None] + np.arange(_ENOUGH)]
    if (wild := np.median(np.abs(np.diff(heads)), axis=1) > _WILD).any():
        warn(
            f"{listing(symbols[wild])} change by over a quarter at most ticks, as "
            "volumes do and prices do not. Name the prices with columns={'price': ...}.",
            ReadingWarning,
        )
    order = np.argsort(levels := heads.mean(axis=1), kind="stable")
    near = (np.diff(levels[order]) < _NEAR) & (np.diff((ends - starts)[order]) == 0)
    for pair in np.c_[order[:-1], order[1:]][near & (np.diff(panel.times[starts[order]]) == 0)]:
        runs = [slice(starts[at], ends[at]) for at in pair]
        if np.array_equal(*(panel.times[run] for run in runs)):
            _compare(*symbols[pair].tolist(), *(panel.values[run] for run in runs))


def _compare(low: str, high: str, lows: Floats, highs: Floats) -> None:
    gaps = highs - lows
    # Two assets' gap wanders by several of their moves; a spread's or a range's by under one.
    middle = np.partition(gaps, gaps.size // 2)[gaps.size // 2]  # far quicker than np.median
    wander, move = np.abs(gaps - middle).mean(), np.abs(np.diff(lows)).mean()
    if wander > 0.7 * move or 3 * np.abs(gaps).mean() > np.ptp(lows):
        return
    ordered = (gaps >= 0).mean() >= _ALWAYS and (gaps > 0).mean() > 0.3
    words = [set(re.findall(r"[a-z]+|[A-Z][a-z]+|[A-Z]+(?![a-z])", name)) for name in (low, high)]
    apart = {word.lower() for word in words[0] ^ words[1]}
    text = f"{low} and {high} all but coincide, as the fields or the two sides of one asset do."
    if (apart and apart <= _FIELDS) or (ordered and (gaps == 0).mean() > _TOUCHING):
        raise InputError(
            f"{text} Keep one, or name their roles with columns. If they are assets, say so with "
            "columns={'symbol': ...}, or a list as the price."
        )
    if ordered:
        warn(f"{text} They are kept as two assets; if they are one, keep one.", ReadingWarning)


def check_names(spans: Mapping[str, tuple[int, int]]) -> None:
    """From the first and last time of each asset that was named after its file."""
    stems = defaultdict(list)
    for symbol in spans:
        stems[re.sub(r"[-_ .(]+[A-Za-z]?\d[-_.\d]*\)?", "", symbol)].append(symbol)
    for stem, symbols in stems.items():
        ordered = sorted(spans[symbol] for symbol in symbols)
        if len(symbols) > 1 and all(a[1] < b[0] for a, b in itertools.pairwise(ordered)):
            warn(
                f"{listing(symbols)} differ only by a number and never trade together, so they "
                f"may be one asset. If so, put them in a folder named symbol={stem}.",
                ReadingWarning,
            )
