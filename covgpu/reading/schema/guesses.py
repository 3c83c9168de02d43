"""Roles that no name gives away, from the values. Where two readings remain, both are offered."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from covgpu.errors import InputError, listing
from covgpu.reading.options import Options
from covgpu.reading.schema.evidence import ENOUGH, Sample
from covgpu.reading.time.from_column import time_reader
from covgpu.reading.vocabulary import DATE_PARTS, KNOWN, NO_PRICES, SIDES, TICKER_LIKE, plain
from covgpu_backends import Floats, Ints

Roles = dict[str, int]
"""The position of each role's column."""

_TICKER = re.compile(r"[^a-z]*")
_NO_ASSETS = (KNOWN - TICKER_LIKE) | NO_PRICES | DATE_PARTS
_MOST_FIELDS = 45
"""Tuned: more price-like columns than a ten-level book has can only be assets."""
_MOST_TRIED = 8
"""Tuned: columns whose prices are tried against each possible symbol."""
_TURNS = 0.2
"""The share of rows at which a numeric symbol must change, as assets that trade together do."""
_SPREAD = 0.01
"""Tuned: unnamed columns further apart than this are not taken for a bid and an ask."""


def is_named_otherwise(name: str) -> bool:
    """A number that is known to be no asset's price. In capitals, it might be a ticker."""
    word = plain(name)
    return word in _NO_ASSETS and (len(word) > 5 or not name.isupper())


def _by_time(sample: Sample, roles: Roles, options: Options) -> Ints:
    def read(role: str) -> Ints:
        column, unit = sample.frame[str(roles[role])], options.time_unit if role == "time" else None
        reader = time_reader(column, lambda: [column], role, unit, options.dayfirst, "")
        return reader.read(column)[0]

    try:
        return np.lexsort([read(role) for role in ("time", "date") if role in roles])
    except InputError:  # the whole table may settle it, or else says why not
        return np.arange(sample.frame.height)


def _sort(sample: Sample, roles: Roles, by_time: Ints) -> None:
    sample.order = by_time
    if "symbol" in roles:
        sample.order = by_time[np.argsort(sample.codes(roles["symbol"])[by_time], kind="stable")]


def _could_be_key(sample: Sample, at: int) -> bool:
    if sample.has_fractions(at) or sample.text(at).head(1).to_list() in ([], ["?"]):
        return False
    words = sample.words(at)
    return not words <= SIDES or words in ({"a", "b"}, {"f", "t"}, {"0", "1"})


def find_symbol(
    sample: Sample, roles: Roles, free: list[int], options: Options, prices: Sequence[int] = ()
) -> bool:
    """A column that we would ignore must not be what tells one asset from another."""
    keys = [at for at in free if _could_be_key(sample, at)]
    if not keys:
        return False
    prices = prices or [roles.get("price", roles.get("bid", roles.get("log_price", 0)))]
    by_time = _by_time(sample, roles, options)
    found = [
        key
        for key in sorted(keys, key=sample.is_numeric)
        if _is_label(sample, key, prices, by_time)
        and any(sample.separates(key, at, by_time) for at in prices[:_MOST_TRIED] if at != key)
    ]
    texts = [at for at in keys if not (sample.is_numeric(at) or sample.is_time(at, epochs=False))]
    if not found and not sample.table.headed and len(texts) == 1:
        venues = sample.frame.height >= 2 * ENOUGH and _interleaved(sample, texts[0], by_time)
        found = [] if venues else texts
    if found:
        roles["symbol"] = found[0]
    return bool(found)


def _is_label(sample: Sample, at: int, numbers: Sequence[int], by_time: Ints) -> bool:
    """Text; or a few numbers of one length, that take turns and are at no price's level."""
    if not sample.is_numeric(at):
        return not sample.is_time(at, epochs=False)
    text = sample.text(at, whole=True)
    if len(text) < ENOUGH * text.n_unique() or text.str.len_bytes().n_unique() > 1:
        return False
    apart = all(sample.gap(at, other) > _SPREAD for other in numbers[:_MOST_FIELDS] if other != at)
    return apart and bool(np.mean(np.diff(sample.numbers(at)[by_time]) != 0) > _TURNS)


def _interleaved(sample: Sample, key: int, by_time: Ints) -> bool:
    """Whether a key's values alternate in time at one price, as venues do and assets do not."""
    codes = sample.codes(key)[by_time]
    changes = np.count_nonzero(np.diff(codes))
    return bool(codes.max() <= codes.size / 2 and changes > 2 * codes.max())


def find_plain_time(sample: Sample, free: Sequence[int]) -> Roles:
    """With no header: a compact date and the digits after it, or a first column that only rises."""
    dates = [at for at in free if sample.is_compact_date(at)]
    after = dates[0] + 1 if dates else -1
    if after in free and sample.text(after).str.contains(r"^\d{1,9}$").all():
        return {"date": dates[0], "time": dates[0] + 1}
    numeric = [at for at in free if sample.is_numeric(at)]
    rising = [at for at in numeric if _rises(sample.series(at))]
    return {"time": rising[0]} if rising == numeric[:1] and rising else {}


def _rises(values: Floats) -> bool:
    return bool((steps := np.diff(values)).size >= ENOUGH and (steps >= 0).all() and steps.any())


def find_prices(
    sample: Sample, names: list[str], roles: Roles, free: list[int], options: Options
) -> list[int]:
    """Add the prices' roles; or, for a wide table, give its assets' columns."""
    headed, thin = sample.table.headed, sample.table.headed and sample.frame.height < ENOUGH
    numeric = [at for at in free if sample.is_numeric(at) and (headed or sample.series(at).size)]
    named = [at for at in numeric if not is_named_otherwise(names[at])]
    tickers = headed and all(_TICKER.fullmatch(names[at]) for at in named)
    only_tickers = tickers and len(numeric) == len(free)
    if "symbol" not in roles | dict(options.columns) and not only_tickers:
        find_symbol(sample, roles, free, options, numeric)
    _sort(sample, roles, _by_time(sample, roles, options))
    numeric = [at for at in named if at != roles.get("symbol")]
    may_be_wide = headed and not roles.keys() & {"symbol", "type"}
    if may_be_wide and tickers:  # EX or VOL is a ticker, among tickers and with a price's values
        claimed = [at for role, at in roles.items() if role not in ("time", "date", "millisecond")]
        capitals = [at for at in claimed if names[at].isupper()]
        numeric += [at for at in capitals if sample.has_fractions(at) and sample.is_price(at)]

    prices = _like_prices(sample, sorted(numeric), tickers, options)
    if not thin and not options.is_additive and _find_shape(sample, roles, prices, tickers):
        return []
    # Fractions that are neither counts nor like prices may be a wild asset, or a coin's size.
    others = [at for at in numeric if at not in prices]
    odd = [at for at in others if not sample.is_count(at) and not sample.is_constant(at)]
    assets = sorted(prices + odd)
    unmixed = not any(map(sample.is_size, odd)) and (len(assets) == len(numeric) or len(prices) > 2)
    are_assets = tickers or (unmixed and (len(assets) > 1 or "size" not in roles))
    if may_be_wide and assets and are_assets:
        return assets
    if len(prices) > 1 and sum(map(sample.has_fractions, prices)) == 1 and not may_be_wide:
        prices = [at for at in prices if sample.has_fractions(at)]
    if len(prices) == 1 and not thin:
        roles["price"] = prices[0]
        others = [at for at in numeric if at != prices[0]]
        sizes = others if len(others) == 1 and not headed else list(filter(sample.is_size, others))
        if len(sizes) == 1 and "size" not in roles:
            roles["size"] = sizes[0]
        return []
    offers: list[dict[str, Any]] = [{"price": at} for at in (prices or numeric)[:2]]
    offers += [{"price": assets}] * (len(assets) > 1 and "symbol" not in roles)
    raise unclear(sample, "price", offers)


def _like_prices(sample: Sample, numeric: list[int], tickers: bool, options: Options) -> list[int]:
    fractions = [at for at in numeric if not sample.is_count(at)]
    if options.values != "prices":
        return fractions
    if fractions and all(map(sample.is_returns, fractions)):
        raise returns_as_prices(sample.table.where)
    prices = [at for at in numeric if sample.is_price(at)]
    return [at for at in prices if tickers or not sample.is_constant(at)] or prices


def _find_shape(sample: Sample, roles: Roles, prices: list[int], tickers: bool) -> bool:
    """Bars, bid and ask bars, or quotes, from columns at one level that keep an order."""
    groups = sample.levels(prices) if len(prices) <= _MOST_FIELDS else []
    group, second, *_ = [*groups, list[int](), list[int]()]
    if len(group) < 2 or (second and (tickers or len(second) > 1)):
        return False
    if len(group) == 8:
        for halves in ((group[:4], group[4:]), (group[::2], group[1::2])):
            one, other = map(sample.bar, halves)
            if one and other:
                low, high = (one, other) if sample.above(other[1], one[1]) else (other, one)
                roles |= {"bid_open": low[0], "bid": low[1], "ask_open": high[0], "ask": high[1]}
                return True
    # Four assets may keep an order too; but a bar's extremes are often its open or its close.
    for candidates in (group, group[:4]) if 4 <= len(group) <= 6 else ():
        bar = sample.bar(candidates)
        if bar and not (tickers and sample.gap(*bar) > 3 * sample.typical_move(bar[1])):
            roles["open"], roles["price"] = bar
            return True
    if tickers or not (book := sample.book(group)):
        return False
    bid, ask, rest = book
    if sample.gap(bid, ask) > _SPREAD or not sample.has_steady_gap(ask, bid):
        return False
    roles |= {"bid": bid, "ask": ask} | ({"price": rest[0]} if rest else {})
    return True


def returns_as_prices(where: str) -> InputError:
    return InputError(
        f"The numbers in {where} lie about zero, as returns do and prices cannot. Set "
        "values='log_returns' or values='returns'; or values='levels' for spreads and rates."
    )


def advice(sample: Sample, offers: Sequence[dict[str, Any]]) -> str:
    """Options that work on this table, with columns by name where that is unambiguous."""
    names = list(sample.table.names)

    def spelt(at: Any) -> Any:
        if isinstance(at, list):
            return list(map(spelt, at))
        is_unique = sample.table.headed and names[at] and names.count(names[at]) == 1
        return names[at] if is_unique else at

    texts = [f"columns={ {role: spelt(at) for role, at in offer.items()} }" for offer in offers]
    return f"Set {', or '.join(texts)}."


def unclear(sample: Sample, role: str, offers: Sequence[dict[str, Any]]) -> InputError:
    table = sample.table
    among = f"among {listing(map(repr, table.names), 20)}"
    among = among if table.headed else f"in rows like {listing(sample.head.row(0), 12)}"
    fix = f"If it has one, name it with columns={{{role!r}: ...}}."
    fix = advice(sample, offers) if offers else fix
    return InputError(f"{table.where} has no column that is clearly the {role}, {among}. {fix}")
