"""From aligned records to ``Ticks``: windows, order, cleaning and the report."""

from __future__ import annotations

import unicodedata
from collections import Counter

import numpy as np
import polars as pl

from covgpu.errors import InputError, listing, warn
from covgpu.reading.cleaning import filters
from covgpu.reading.cleaning.reasons import Rule, mark
from covgpu.reading.options import Options
from covgpu.reading.records import Arrays, Records, concatenate
from covgpu.reading.time.zones import SECOND, Clock, date_of, show
from covgpu.ticks import Ticks, check_symbols
from covgpu.ticks.panel import Panel
from covgpu.ticks.report import Report
from covgpu_backends import Floats, Ints, Layout, Mask, get_backend


class NoTicks(InputError):
    """Every row was dropped."""

    def __init__(self, message: str, report: Report) -> None:
        super().__init__(message)
        self.report = report


class _Rows:
    """Parallel arrays that shrink together, and a count of what each rule took."""

    def __init__(self, arrays: Arrays, tables: list[Records]) -> None:
        self.arrays, self.dropped = arrays, dict.fromkeys(list(Rule)[1:], 0)
        self.dropped[Rule.UNREADABLE] = sum(table.unreadable for table in tables)
        self.total = arrays["time"].size + self.dropped[Rule.UNREADABLE]
        self.first_unreadable = next(
            filter(None, (table.first_unreadable for table in tables)), None
        )

    def take(self, index: Ints | Mask) -> None:
        for name in self.arrays:
            self.arrays[name] = self.arrays[name][index]

    def drop(self, rows: Mask, rule: Rule) -> None:
        if count := int(np.count_nonzero(rows)):
            self.dropped[rule] += count
            self.take(~rows)
        self.require_some()

    def drop_flagged(self) -> None:
        flags = self.arrays.pop("flag")
        for code, count in enumerate(np.bincount(flags).tolist()[1:], 1):
            self.dropped[Rule(code)] += count
        if flags.any():
            self.take(flags == Rule.KEPT)

    def require_some(
        self, advice: str = "Check the columns and the venue, or try clean='none'."
    ) -> None:
        if not self.arrays["time"].size:
            causes = ", ".join(
                f"{rule} {count:,}" for rule, count in self.report().items() if count
            )
            raise NoTicks(
                f"No ticks are left of {self.total:,} rows (dropped: {causes}). {advice}",
                self.report(),
            )

    def report(self) -> Report:
        return Report(
            self.total,
            {rule.name.lower(): count for rule, count in self.dropped.items()},
            self.first_unreadable,
        )


def assemble(tables: list[Records], clock: Clock, options: Options) -> Ticks:
    """The tables' arrays are used up."""
    symbols = _share_symbols(tables, options)
    rows = _Rows(concatenate([table.arrays for table in tables]), tables)
    arrays, width = rows.arrays, len(symbols)
    windows = options.session.windows(arrays["time"], clock)
    series = windows.locate(arrays["time"])
    mark(arrays["flag"], series < 0, Rule.OUTSIDE_SESSION)
    advice = _check_session(arrays, symbols, clock, options)
    series *= width
    series += arrays.pop("code")
    arrays["series"] = series.astype(np.min_scalar_type(-windows.days.size * width - 1))
    del series
    rows.drop_flagged()
    rows.require_some(*advice)
    _sort(rows)
    if "ask" in arrays:
        _quotes_to_mids(rows, options)
    if options.standard:
        rows.drop(filters.bad_prints(arrays["price"], arrays["series"]), Rule.BAD_PRINT)

    times, series = arrays.pop("time"), arrays.pop("series")
    window_starts = np.flatnonzero(filters.starts_of(series // width))
    used = series[window_starts].astype(np.int64) // width
    opens, closes = windows.opens[used], windows.closes[used]
    if not options.session.hours:
        opens, closes = (
            np.minimum.reduceat(times, window_starts),
            np.maximum.reduceat(times, window_starts),
        )
    seconds = (times - np.repeat(opens, np.diff(window_starts, append=times.size))) / SECOND
    del times
    first = filters.starts_of(series) | filters.starts_of(seconds)
    prices = filters.merge_ties(arrays.pop("price"), arrays.pop("size", None), first, options.ties)
    rows.dropped[Rule.SAME_TIME] = first.size - prices.size
    counts = np.bincount(series[first], minlength=windows.days.size * width).reshape(-1, width)[
        used
    ]
    panel = Panel(
        get_backend("numpy"),
        seconds[first],
        np.log(prices),
        Layout.packed(counts),
        (closes - opens) / SECOND,
    )
    _check_overlap(panel, symbols)
    _check_losses(rows)
    days = windows.days[used].tolist()
    labels = map(date_of, days) if tables[0].dated else range(len(days))
    return Ticks(panel, symbols, tuple(labels), options.batch or len(days) > 1, rows.report())


def _share_symbols(tables: list[Records], options: Options) -> tuple[str, ...]:
    """Recode every table to one list. A symbol with both trades and quotes uses one kind only."""
    if len({table.dated for table in tables}) > 1:
        undated = next(table.where for table in tables if not table.dated)
        raise InputError(
            f"{undated} has no dates and the other files do; put the date in its name, or set "
            "date=."
        )
    named = [symbol for table in tables for symbol in table.symbols]
    kinds = [(symbol, table.quotes) for table in tables for symbol in table.symbols]
    if not tables[0].dated and len(set(kinds)) < len(kinds):
        raise InputError(
            "Several files with no dates hold the same symbol, so their days would be mixed. Put "
            "the date in each name."
        )
    if options.quotes and not any(table.quotes for table in tables):
        raise InputError(
            f"quotes={options.quotes!r} is set, and no file has a bid and an ask; leave it out."
        )
    distinct = list(dict.fromkeys(named))
    symbols = check_symbols(
        distinct if all(table.wide for table in tables) else sorted(distinct), len(distinct)
    )
    _check_spelling(symbols)
    place = {symbol: code for code, symbol in enumerate(symbols)}
    preferred = {symbol for symbol, quotes in kinds if quotes == bool(options.quotes)}
    displaced = set()
    for table in tables:
        if table.quotes != bool(options.quotes):
            displaced |= preferred.intersection(table.symbols)
            mark(
                table.arrays["flag"],
                np.array([s in preferred for s in table.symbols])[table.arrays["code"]],
                Rule.OTHER_KIND,
            )
        table.arrays["code"] = np.array([place[symbol] for symbol in table.symbols], np.int32)[
            table.arrays["code"]
        ]
    if displaced and not options.quotes:
        warn(
            f"There are both trades and quotes for {listing(sorted(displaced))}. The trades are "
            "used; set quotes='all' for the quotes."
        )
    return symbols


def _check_spelling(symbols: tuple[str, ...]) -> None:
    """They are not merged, as some exchanges do tell BCpC from BCPC."""
    plain = [unicodedata.normalize("NFKC", symbol).casefold().strip(".\0") for symbol in symbols]
    uses = Counter(plain)
    if alike := sorted((key, s) for key, s in zip(plain, symbols, strict=True) if uses[key] > 1):
        warn(
            f"The symbols {listing(repr(symbol) for _, symbol in alike)} look alike, and are kept "
            "as separate assets. If they are one, spell it one way."
        )


def _sort(rows: _Rows) -> None:
    """By series, then time, keeping the file's order among equals."""
    series = rows.arrays["series"]
    if (series[1:] < series[:-1]).any():
        rows.take(
            np.argsort(series, kind="stable")
            if series.itemsize <= 2
            else _stable_order(series=series)
        )
    series, times = rows.arrays["series"], rows.arrays["time"]
    if ((times[1:] < times[:-1]) & (series[1:] == series[:-1])).any():
        rows.take(_stable_order(series=series, time=times))


def _stable_order(**keys: Ints) -> Ints:
    order = pl.arg_sort_by(list(keys), maintain_order=True)
    return pl.DataFrame(keys).select(order).to_series().to_numpy()


def _quotes_to_mids(rows: _Rows, options: Options) -> None:
    """Rows of trades have no ask throughout their series, and pass untouched."""
    arrays = rows.arrays
    starts = np.flatnonzero(filters.starts_of(arrays["series"]))
    quoted = np.logical_or.reduceat(~np.isnan(arrays["ask"]), starts)
    quoted = np.repeat(quoted, np.diff(starts, append=arrays["ask"].size))
    for side in ("price", "ask"):
        arrays[side] = filters.carried(arrays[side], arrays["series"])
    rows.drop(quoted & np.isnan(arrays["price"] + arrays["ask"]), Rule.BAD_PRICE)
    if options.standard:
        rows.drop(arrays["ask"] < arrays["price"], Rule.CROSSED)
        rows.drop(
            filters.too_wide(arrays["ask"] - arrays["price"], arrays["series"]), Rule.WIDE_SPREAD
        )
    if options.quotes == "improving":
        rows.drop(
            filters.not_improving(arrays["price"], arrays["ask"], arrays["series"]),
            Rule.NOT_IMPROVING,
        )
    ask = arrays.pop("ask")
    arrays["price"] = np.where(np.isnan(ask), arrays["price"], arrays["price"] / 2 + ask / 2)


def _check_session(
    arrays: Arrays, symbols: tuple[str, ...], clock: Clock, options: Options
) -> tuple[str, ...]:
    """Warn if the session misses most of an asset's ticks. If it misses all, return advice."""
    outside = arrays["flag"] == Rule.OUTSIDE_SESSION
    if not outside.any():
        return ()
    missed = np.bincount(arrays["code"][outside], minlength=len(symbols))
    caught = np.bincount(
        arrays["code"][
            ~outside & (arrays["flag"] > Rule.BAD_PRICE) | (arrays["flag"] == Rule.KEPT)
        ],
        minlength=len(symbols),
    )
    first, last = map(show, clock.wall(np.array([arrays["time"].min(), arrays["time"].max()])))
    advice = (
        f"The session is {options.session.text}, and the ticks run from {first} to {last}. Check "
        "session, tz and source_tz."
    )
    if not caught.any():
        return (advice,)
    if (few := (missed > caught) & ((missed >= 20) | (missed.sum() > caught.sum()))).any():
        share = caught[few].sum() / (caught + missed)[few].sum()
        warn(
            f"The session holds only {share:.0%} of the ticks of "
            f"{listing(np.array(symbols)[few])}, so the clock may be wrong. {advice}"
        )
    return ()


def _check_overlap(panel: Panel, symbols: tuple[str, ...]) -> None:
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
            f"of {other}, so a clock may be wrong. Check source_tz."
        )


def _check_losses(rows: _Rows) -> None:
    advice = {
        Rule.BAD_PRICE: "have an empty, zero or negative price. If they are returns or log "
        "prices, give prices",
        Rule.ABNORMAL_CONDITION: "have a condition that is not a normal TAQ one. If the codes "
        "are another vendor's, set columns={'condition': None}",
        Rule.CORRECTED: "are marked as corrected. If that column means something else, set "
        "columns={'correction': None}",
        Rule.CROSSED: "have a bid above the ask. Check that the two are not swapped",
    }
    relevant = rows.total - rows.dropped[Rule.OTHER_KIND]
    for rule, text in advice.items():
        if rows.dropped[rule] > max(0.3 * relevant, 10):
            warn(f"{rows.dropped[rule] / relevant:.0%} of the rows {text}.")
