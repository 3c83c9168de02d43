"""``read_holdings``: each row is an asset, long or short; cash; a total; or passed over."""

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from covgpu.errors import InputError, ReadingWarning, listing, warn
from covgpu.holdings.book import Holdings
from covgpu.holdings.columns import AMOUNTS, MONEY, NAMES, ROUNDING, SCALES, Columns
from covgpu.holdings.sheet import CURRENCY, SHORTS, Sheet, sheets_in
from covgpu_backends import Floats, Mask

_CASH = r"\bcash\b(?!.*\betf)|money (?:market|fund)|\b(?:pending|sweep|liquidit|deposits?\b)|现金"
_CASH += "|^margin (?:balance|loan|debit)"
_TOTAL = r"^(?:sub\W?|\w+ )?totals?\b|^sum(?:me)?$|^gesamt|^net (?:assets|account|liq)|合计"
_OPTION = r"^(?:calls?|puts?|opt|(?:[\w ]* )?options?)$|\d (?:call|put)$|^(?:call|put) .*\d"
_SHORT = r"^(?:s|sh|ss|-1|sell.*|sold|verkauf|vente)$|\bshort(?!\W*term)"
_NO_SIDE = "term|period|duration|tax|gain|rating|recommend|signal|analyst"
_LEFT_OUT = 0.02
"""The share of a book that the history may lack, with a warning. It is a policy, and not tuned."""
_OFF_PAR, _MOST_NAMED = 0.02, 8
"""A fund of cash is priced within cents of 1. A longer list of symbols is too much to type."""

log = logging.getLogger("covgpu.reading")


def read_holdings(
    path: str | os.PathLike[str], *, columns: Mapping[str, Any] | None = None, prices: Any = None
) -> Holdings:
    """Read a portfolio from a CSV file, as a broker, a fund or a spreadsheet wrote it.

    Args:
        path: a table of positions, which may have titles, sections, totals and notices round it.
        columns: settles what the file leaves open. The roles symbol, value, percent, weight,
            shares, price, side, date, account and currency map to a name, a position or ``None``.
            ``"cash"`` lists symbols that carry no risk, or is ``"*"`` for all that the history
            lacks. Any other key is a column, and keeps only the rows that have that value in it.
        prices: a history. Its symbols show which rows are assets, and its last closes value shares.

    Returns:
        A mapping from symbol to amount, with its ``unit`` (``"fraction"`` or ``"money"``), its
        ``cash``, and the ``total`` of which a risk is a share.

    Examples:
        >>> with open("book.csv", "w") as file:
        ...     print("Ticker,Value", "A1,$600", "Cash,$400", "Total,$1000", sep="\\n", file=file)
        >>> book = cg.read_holdings("book.csv")
        >>> dict(book), book.unit, book.cash
        ({'A1': 600.0}, 'money', 400.0)
    """
    if not isinstance(columns, Mapping | None) or not (prices is None or hasattr(prices, "closes")):
        raise InputError("columns must be a mapping, like {'value': 'MV'}, and prices an Estimate.")
    symbols, closes = () if prices is None else prices.symbols, {}
    if prices is not None and (logs := prices.closes) is not None:
        last = len(logs) - 1 - np.isfinite(logs)[::-1].argmax(axis=0)
        closes = dict(zip(symbols, np.exp(logs[last, range(last.size)]), strict=True))
    best, *others = sorted(sheets_in(Path(path), symbols), key=_merit, reverse=True)
    rivals = {s for sheet in others if _merit(sheet)[:2] == _merit(best)[:2] for s in sheet.symbols}
    if missed := sorted(rivals.intersection(symbols).difference(best.symbols)):
        text = f"{path} also has {listing(missed)} under another header, and they are left out."
        warn(text, ReadingWarning)
    return _book(Columns(Path(path), best, columns or {}), closes)


def _merit(sheet: Sheet) -> tuple[int, int, int]:
    """A statement lists trades too, but only its positions have a value."""
    named = [bool(sheet.named(NAMES[role])) for role in AMOUNTS]
    holds = int(sheet.is_asset.any()) * (2 - sheet.has_trades())
    return holds, -[*named, True].index(True), len(sheet.values(sheet.key))


def _book(columns: Columns, last_closes: Mapping[str, float]) -> Holdings:
    columns.select_rows()
    sheet, path = columns.sheet, columns.path
    rows = zip(sheet.symbols, sheet.rows, strict=True)
    labels = np.array([symbol or next(filter(None, row)) for symbol, row in rows])
    long = np.array([len(row) > len(sheet.names) for row in sheet.rows])
    _refuse_line(columns, long & sheet.is_asset, "is longer than the header; quote any commas")

    closes = np.array([last_closes.get(symbol, np.nan) for symbol in sheet.symbols])
    role, at = columns.amount(closes)
    sums, others = _of_one_symbol(sheet, labels, amounts := columns.net(at))
    sums |= sheet.has("^closed$", sheet.named(r"\bstat(?:us|e)\b"))  # held no more
    labels = np.char.add(labels, np.where(others & sheet.is_asset, " (not its shares)", ""))
    cash = _are_cash(columns, labels, amounts)
    totals = _are_totals(sheet, labels, amounts, cash) | sums
    assets, cash = sheet.is_asset & ~cash & ~others & ~sums, cash & ~totals
    _refuse_line(columns, assets & np.isnan(amounts), f"has no {role}; mend it")
    amounts = np.where(_are_short(columns) & ~cash, -np.abs(amounts), amounts) * ~totals
    if role == "shares":
        prices = np.where(np.isnan(closes) | cash, columns.numbers("price"), closes)
        prices[cash & np.isnan(prices)] = 1
        fault = "counts shares, but there is no price; give a history with their closes, or values"
        _refuse_line(columns, np.isnan(prices) & (np.abs(amounts) > 0), fault)
        amounts = amounts * prices
    columns.check_one_book(role, amounts := np.nan_to_num(amounts))
    unit = columns.unit(role, at, amounts)
    amounts /= SCALES[unit]

    if (unknown := (amounts != 0) & ~assets & ~cash).any():
        share, names = np.abs(amounts[unknown]).sum() / np.abs(amounts).sum(), labels[unknown]
        fault = f"holds {listing(names)}, {share:.1%} of the book, which the history lacks"
        if share > _LEFT_OUT and "*" not in (columns.given.get("cash") or ()):
            fault += ". Add those ticks, or mend the names; or take them to have no risk"
            offer = names.tolist() if names.size <= _MOST_NAMED else "*"
            raise columns.refusal(fault, {"cash": offer})
        warn(f"{path} {fault}, so that risk is left out.", ReadingWarning)
    held: dict[str, float] = {}
    for symbol, amount in zip(labels[assets].tolist(), amounts[assets].tolist(), strict=True):
        held[symbol] = held.get(symbol, 0.0) + amount
    if not any(held.values()):
        raise InputError(f"{path} holds nothing; give it a symbol and an amount on each line.")

    kind = "shares at their last prices" if role == "shares" else unit
    notes = [f"{len(held):,} holdings, as {kind} from {sheet.names[at]!r}", *columns.notes]
    kinds = {"short": assets & (amounts < 0), "as cash": cash}
    for what, found in (kinds | {"passed over": ~assets & ~cash & ~unknown}).items():
        names = [repr(label[:30]) for label in labels[found].tolist()]
        notes += [f"{what}, {listing(names, 20)}"] * bool(names)
    log.warning(f"{path}: {'; '.join(notes)}.")
    return Holdings(held, "money" if unit in MONEY else "fraction", float(amounts[~assets].sum()))


def _refuse_line(columns: Columns, faulty: Mask, fault: str) -> None:
    if faulty.any():
        line = columns.sheet.delimiter.join(columns.sheet.rows[int(faulty.argmax())])
        raise InputError(f"In {columns.path}, the line {line!r} {fault}.")


def _are_cash(columns: Columns, labels: Any, amounts: Floats) -> Mask:
    """By words that no asset has in that column.

    CASH and NOK are tickers too. One that the history knows is cash only if it lacks the shares
    that others have; or, with no column of shares, if it says so and is the first row or the last.
    """
    sheet, named = columns.sheet, columns.given.get("cash") or ()
    like = sheet.has(f"{_CASH}|^(?-i:{CURRENCY.pattern})$", [sheet.key])
    assets, shares = sheet.is_asset & ~like, columns.numbers("shares")
    others = (at for at in sheet.columns if at != sheet.key)
    telling = [at for at in others if not sheet.has(_CASH, [at])[assets].any()]
    uncounted = np.isnan(shares + amounts) | (shares == amounts)
    if np.isnan(shares).all():
        rows = np.flatnonzero(sheet.is_asset)
        at_an_end = np.isin(np.arange(like.size), [*rows[:1], *rows[-1:]])
        uncounted = at_an_end & sheet.has(f"{_CASH}|^USD$", [sheet.key])
        uncounted |= sheet.has("(?-i:[a-z])", [sheet.key]) | (not sheet.known)
    described = sheet.has(_CASH, telling) & ~(np.abs(columns.numbers("price") - 1) > _OFF_PAR)
    found = ~assets & (described | (like & (uncounted | ~sheet.is_asset)))
    return np.asarray(found | np.isin(labels, named))


def _of_one_symbol(sheet: Sheet, labels: Any, amounts: Floats) -> tuple[Mask, Mask]:
    """Rows that sum a symbol's lots, as a word or a blank shows; and its options and bonds."""
    same, rest = np.unique(labels, return_inverse=True)[1], {*sheet.columns} - {sheet.key}

    def summed(values: Any) -> Any:
        return np.bincount(same, np.nan_to_num(values))[same]

    count, filled = np.bincount(same)[same], np.array([sum(map(bool, x)) for x in sheet.rows])
    adds_up = sheet.is_asset & np.isclose(2 * amounts, summed(amounts), ROUNDING) & (count > 1)
    blank = adds_up & (filled * count < summed(filled))
    sums = adds_up & sheet.has(r"^all\b|total|summary|combined", rest)
    sums |= blank & (blank & (count > 2)).any()  # two equal rows alone may be two lots
    bonds = sheet.has("^(?:(?:corporate )?bonds?|fixed income)$", rest)
    return sums & (summed(sums) == 1), sheet.has(_OPTION, rest) | (bonds & (summed(bonds) < count))


def _are_totals(sheet: Sheet, labels: Any, amounts: Floats, cash: Mask) -> Mask:
    """Rows that are called so; or that are no ticker, and equal the sum of those beside them."""
    unnamed = ~sheet.has(".", [sheet.key])
    called = sheet.has(_TOTAL, [sheet.key]) | (unnamed & sheet.has(_TOTAL, [0, 1]))
    tickers = np.char.isupper(labels) | (np.char.isdigit(labels) & ~unnamed)
    items = sheet.is_asset | ((cash | tickers) & ~called)
    sums, ends = np.r_[0, np.cumsum(np.nan_to_num(amounts) * items)], np.r_[True, ~sheet.is_asset]
    runs = np.abs(sums[1:][~items, None] - sums[ends | np.roll(ends, -1)])
    called[~items] |= np.isclose(runs, np.abs(amounts[~items, None]), ROUNDING).any(axis=1)
    return np.asarray(called & ~items)


def _are_short(columns: Columns) -> Mask:
    """By a column of sides, a negative number of shares, or the heading of a section."""
    sheet, side = columns.sheet, columns.find("side")
    short = sheet.has(_SHORT, [] if side is None else [side])
    short |= sheet.has("^(?:true|yes|y|1)$", sheet.named(r"^(?:is )?short\W*$"))
    if "side" not in columns.given and not short.any():
        for at in sorted(set(sheet.columns) - {sheet.key, *sheet.named(_NO_SIDE)}):
            words = "S" if set(sheet.values(at)) in ({*"LS"}, {*"BS"}) else r"\bshort$|^sell$"
            short |= (found := sheet.has(words, [at]) & sheet.is_asset)
            if found.any() and at not in sheet.named("type|position|book"):
                fault = f"may or may not mark its shorts in the column {sheet.names[at]!r}"
                raise columns.refusal(fault, {"side": sheet.names[at]}, {"side": None})
    began, has_parts = None, False
    for number, row in enumerate(sheet.rows):
        if len(row) == 1 and SHORTS.fullmatch(row[0]):
            began, has_parts = number, False
        elif len(row) == 1:  # a section that opens with a subheading goes on through others
            has_parts |= began == number - 1
            began = began if has_parts and not re.search("(?i)long|account", row[0]) else None
        short[number] |= began is not None
    return np.asarray(short | (columns.numbers("shares") < 0))
