"""What a table's columns are, which of its rows are one book, and the unit of its amounts."""

import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from covgpu.errors import InputError, listing
from covgpu.holdings.book import LEVERAGE
from covgpu.holdings.sheet import CURRENCY, Sheet
from covgpu.reading.lists import days_of
from covgpu_backends import Floats

_PERCENT = "%|percent|pct"
NAMES = {
    "value": r"val(?:ue|eur|or|ore)?\b|val(?:u|oris)ation$|^mv|wert|市值",
    "percent": "(?!)",
    "weight": rf"weight|\bwg?t\b|alloc|(?:{_PERCENT})(?:age)?\W*(?:of|port|net|nav)|gewicht|poids"
    rf"|^(?:{_PERCENT})(?:age)?$|(?:portfolio|assets|nav)\W*%|anteil\b|权重",
    "shares": r"shares|quantity|qty|units|^position$|stück|anzahl|数量",
    "amount": r"exposure|notional|amount|balance",
    "price": r"price|^last$|^close$|^kurs",
    "date": r"^(?:as ?of|(?:as ?of|report\w*|position|holdings?|valuation|snapshot|business|nav"
    r"|effective|statement|rebalance)? ?date|datum|stichtag|snapshot|timestamp|period|month)$",
    "account": r"^(?:account|portfolio|fund|investor|client|strategy|book) ?(?:id|n\w+|#|code)?$",
    "currency": r"(?:^|local |trading |value |price )(?:currency|ccy|währung)(?: primary| code)?$"
    "|^(?:curr?|devise|divisa|valuta|moneda)$",
    "side": r"\bside|direction|(?:long\W*short|short\W*long)(?!.*term)|^action$|richtung"
    r"|position type|^[lb]\W?s$|^buy\W*sell$",
}
AMOUNTS = ("value", "percent", "weight", "shares", "amount")
"""In order of preference. The last is money by a name that may mean other things."""
_NOT_HELD = "cost|gain|loss|change|begin|prior|prev|book val|realiz|purchase|buy|invested|dividend"
_NOT_HELD += r"|enterprise|p\W?l\b|av(?:g|er)|^(?:face|par)\b|score|factor|rank|ratio\b|target"
_NOT_HELD += r"|outstanding|company|plus.val|\+/-"
_CONVERTED = "base", r"\b(?:usd|eur|gbp)\b"
_PREFERRED = *_CONVERTED, "market|mkt", "current|end", "portfolio|fund", "^weight"
MONEY = {"money": 1, "thousands": 1e-3, "millions": 1e-6}
SCALES = {**MONEY, "fraction": 1, "percent": 100, "basis points": 10_000}
_UNITS_BY_NAME = {
    "basis points": r"\bbps?\b|basis points",
    "thousands": r"(?<![\d,.])000s?\b|thousands",
    "millions": r"\b(?:mm|mn|mio)\b|\$m\b|millions",
}
_ALL_HELD, _NEAR_TOTAL, _NEAR_CLOSE = 0.02, 0.05, 0.5
"""Weights miss 1 by their rounding, or by unlisted cash; prices miss the closes by their age."""
ROUNDING, _PRINTED, _SAME_DAY = 1e-3, 0.01, 0.02
"""Printed sums are off by rounding, products and fractions by more, and values by an old price."""
_MOST_NUMERIC, _MOST_BOOKS, _MOST_OFFERS = 12, 50, 3
"""These bound a cubic search, a search over each value of a column, and a message's length."""


class Columns:
    """``given`` is the user's option. What it says overrides the evidence."""

    def __init__(self, path: Path, sheet: Sheet, given: Mapping[str, Any]) -> None:
        self.path, self.sheet, self.given, self.notes = path, sheet, given, list[str]()
        self.chosen = {k: at for k, v in given.items() if (at := self._position(v)) is not None}
        self.off = {role for role, name in given.items() if name is None}
        sheet.key = self.chosen.get("symbol", sheet.key)
        sheet.keep(np.ones(len(sheet.rows), bool))

    def _position(self, name: Any) -> int | None:
        names = [*map(str.lower, self.sheet.names), *map(str, self.sheet.columns)]
        text = str(name).strip().lower()
        return names.index(text) % len(self.sheet.names) if text in names else None

    def refusal(self, fault: str, *offers: dict[str, Any]) -> InputError:
        advice = ", or ".join(f"columns={offer}" for offer in offers)
        return InputError(f"{self.path} {fault}. Set {advice}.")

    def find(self, role: str) -> int | None:
        """By its name. Of several, a current amount beats a past one, and a tie is refused."""
        sheet = self.sheet
        if role in self.chosen or role in self.off:
            return self.chosen.get(role)
        found = [at for at in sheet.named(NAMES[role]) if at != sheet.key]
        if role not in (*AMOUNTS, "price"):
            return max(found, key=self._divides, default=None)
        barred = sheet.named(_NOT_HELD if role == "weight" else f"{_NOT_HELD}|{_PERCENT}")
        barred += [x for at in found for x in self._shorts(at)]
        found = [at for at in found if at not in barred and self._is_numeric(at)]
        for words in _PREFERRED:
            found = [at for at in found if at in sheet.named(words)] or found
        if role != "price" and len({tuple(sheet.values(at)) for at in found}) > 1:
            offers = [{role: sheet.names[at]} for at in found[:_MOST_OFFERS]]
            raise self.refusal(f"has several columns that could be the {role}", *offers)
        return found[0] if found else None

    def numbers(self, role: str) -> Floats:
        at = self.find(role)
        return np.full(len(self.sheet.rows), np.nan) if at is None else self.net(at)

    def net(self, at: int) -> Floats:
        """A column's numbers; if they are the longs, less the column of shorts."""
        sides = [self.sheet.numbers(at), *(-abs(self.sheet.numbers(x)) for x in self._shorts(at))]
        return np.where(np.isnan(sides).all(axis=0), np.nan, np.nansum(sides, axis=0))

    def _shorts(self, at: int) -> list[int]:
        twin, count = re.subn("long", "short", self.sheet.names[at].lower())
        return [x for x, name in enumerate(self.sheet.names) if count and name.lower() == twin]

    def _is_numeric(self, at: int) -> bool:
        rows = self.sheet.is_asset | ~self.sheet.is_asset.any()
        return at != self.sheet.key and bool(np.isfinite(self.sheet.numbers(at)[rows]).any())

    def _divides(self, at: int) -> bool:
        """Whether a column parts the assets into books, and does not just describe each."""
        rows = self.sheet.is_asset.sum() + (at in self.sheet.named(r"\bid$|^account"))
        return 1 < len(self.sheet.values(at)) < rows

    def select_rows(self) -> None:
        """Those that the user asks for, and of the last date."""
        sheet, roles = self.sheet, {"symbol", *NAMES}
        settled = roles & {*self.chosen, *self.off}
        for key in sorted(self.given.keys() - {"cash"} - settled):
            at, value = self._position(key), str(self.given[key])
            if at is None or value not in sheet.text(at):
                have = listing(map(repr, sheet.names), 20)
                raise InputError(f"{self.path} has no {key} {value!r}. Its columns are {have}.")
            self.notes.append(f"only where {sheet.names[at]!r} is {value}")
            sheet.keep(np.array(sheet.text(at)) == value)
        for row in np.flatnonzero(sheet.has(r"^(?:\w+ )?as (?:of|at)\b.*\d", [0])):
            repeated = set(sheet.symbols[:row]) & set(sheet.symbols[row:]) & sheet.known
            if repeated and "date" not in self.off:
                raise self.refusal("may have tables of several dates; keep one", {"date": None})
        if sheet.has_trades() and "date" not in self.off:
            count = {} if (at := self.find("shares")) is None else {"shares": sheet.names[at]}
            fault = "lists trades, which add up to a book only if it has them all"
            raise self.refusal(fault, {**count, "date": None})
        if (at := self.find("date")) is not None and len(sheet.values(at)) > 1:
            self._keep_last_date(at)

    def _keep_last_date(self, at: int) -> None:
        """Of each account, as their statements may be of different days."""
        sheet, account = self.sheet, self.find("account")
        name, dates, rows = sheet.names[at], sheet.values(at), sheet.is_asset.sum()
        width, is_guess = len(sheet.values(sheet.key)), "date" not in self.chosen
        if is_guess and rows == width:  # the dates are of prices or purchases, not of books
            self.notes.append(f"from all {len(dates):,} dates, as no symbol repeats")
            return
        try:
            ordered = [dates[n] for n in np.argsort(days_of(dates, str(self.path)))]
        except InputError as error:
            raise self.refusal("has dates in no clear order", {name: dates[-1]}) from error
        rank = {date: n for n, date in enumerate(ordered)}
        ages = np.array([rank.get(date, -1) for date in sheet.text(at)])
        has_accounts = account is not None and self._divides(account)
        owners = np.array(sheet.text(account) if has_accounts and account is not None else 0 * ages)
        last = {owner: ages[owners == owner].max() for owner in set(owners)}
        kept = (ages == [last[owner] for owner in owners]) & (ages >= 0)
        held = len(set(itertools.compress(sheet.symbols, kept & sheet.is_asset)))
        is_sparse = not has_accounts and 2 * rows <= len(dates) * width
        if is_guess and (is_sparse or 2 * held <= width):
            fault = "has several dates, which may be those of books or of purchases"
            raise self.refusal(fault, {"date": name}, {"date": None})
        self.notes.append(f"only where {name!r} is {listing(ordered[n] for n in set(ages[kept]))}")
        sheet.keep(kept)

    def amount(self, closes: Floats) -> tuple[str, int]:
        """Money if the file has it, else a weight, else shares; else its only numbers."""
        counters = self.sheet.named(r"^(?:|#|index|rank|unnamed.*)$")
        numeric = [at for at in self.sheet.columns if self._is_numeric(at) and at not in counters]
        for role in [role for role in AMOUNTS if role in self.chosen] or AMOUNTS:
            if (at := self.find(role)) is None and role == "value" and role not in self.off:
                at = self._product(numeric, closes)
            if at in self.sheet.named("^position$") and role not in self.chosen:
                sizes = np.abs(self.sheet.numbers(at))
                role = "number" if np.nansum(sizes) <= LEVERAGE and (sizes % 1 > 0).any() else role
            if role == "amount":  # beside a price, it may well count shares
                role = "number" if self.sheet.named("price|cost") else "value"
            if at is not None:
                return self._in_one_currency(role, at)
        if len(numeric) != 1:
            names = [self.sheet.names[at] for at in numeric[:_MOST_OFFERS]] or ["NAME"]
            offers = [*({"value": name} for name in names), {"shares": names[0]}]
            raise self.refusal("has no column that is clearly the amount", *offers)
        return self._in_one_currency("number", numeric[0])

    def _product(self, numeric: list[int], closes: Floats) -> int | None:
        """The product of two other columns, of which one is nearest to the last closes."""
        rows, misses = np.isfinite(closes), dict[int, float]()
        free = [at for at in numeric if rows.any() and at not in self.sheet.named(_NOT_HELD)]
        numbers = {at: np.abs(self.sheet.numbers(at)[rows]) for at in free[:_MOST_NUMERIC]}
        for shares, price, value in itertools.permutations(numbers, 3):
            miss = np.median(np.abs(numbers[price] / closes[rows] - 1))
            is_product = np.allclose(numbers[shares] * numbers[price], numbers[value], _PRINTED)
            if miss < _NEAR_CLOSE and is_product:
                misses[value] = miss
        return min(misses, key=misses.__getitem__, default=None)

    def _in_one_currency(self, role: str, at: int) -> tuple[str, int]:
        """Values in several currencies add up only if they were converted; else weights must do."""
        sheet, column, values = self.sheet, self.find("currency"), self.sheet.numbers(at)
        signs = ["".join(CURRENCY.findall(cell)) for cell in sheet.text(at)]
        signs = signs if column is None else sheet.text(column)
        held = sorted(set(itertools.compress(signs, np.isfinite(values))) - {"", "-", "--"})
        if len(held) < 2 or role in ("weight", "percent") or "currency" in self.off:
            return role, at
        implied = np.abs(self.numbers("shares") * self.numbers("price"))
        miss = np.where(sheet.is_asset, abs(implied - abs(values)) - _SAME_DAY * implied, np.nan)
        converted = (miss > 0).any() and len(set(itertools.compress(signs, miss <= 0))) < 2
        stated = CURRENCY.search(sheet.names[at]) or at in sheet.named("base")
        if role == "value" and column is not None and (stated or converted):
            return role, at
        if (weight := self.find("weight")) is not None:
            return "weight", weight
        offers = [] if column is None else [{sheet.names[column]: held[0]}]
        fault = f"has amounts in {listing(held)}, which add up only once they are converted"
        raise self.refusal(fault, *offers, {"currency": None})

    def check_one_book(self, role: str, amounts: Floats) -> None:
        """One holder's accounts add up as money. Weights of several books never do."""
        sheet, at = self.sheet, self.find("account")
        parts = [at] if at is not None and self._divides(at) else []
        if role in ("value", "shares") and at in sheet.named("account"):
            self.notes += [f"adding up {len(sheet.values(at))} accounts" for at in parts]
            return
        if role not in ("value", "shares"):
            if np.isclose(amounts.sum(), [1, 100], _NEAR_TOTAL).any():
                return
            # A column of any name parts books, if the weights in each part sum to 1 or 100.
            for other in set(sheet.columns) - {sheet.key}:
                cells, books = np.array(sheet.text(other)), sheet.values(other)[:_MOST_BOOKS]
                sums = [amounts[cells == book].sum() for book in books]
                is_whole = len(sums) > 1 and np.allclose(sums, 100 if sums[0] > 2 else 1, _ALL_HELD)
                parts += [other] * (is_whole and 2 * len(sums) <= len(cells) + 1)
        if parts and "account" not in self.off:
            name, values = sheet.names[parts[0]], sheet.values(parts[0])
            fault = f"has a book for each {name!r}: {listing(values)}"
            raise self.refusal(fault, {name: values[0]}, {"account": None})

    def unit(self, role: str, at: int, amounts: Floats) -> str:
        """One of ``SCALES``, from the signs, the name and the sum."""
        name, text = self.sheet.names[at], " ".join(self.sheet.text(at))
        gross, net, longs = np.abs(amounts).sum(), amounts.sum(), amounts.clip(0).sum()
        for unit, words in _UNITS_BY_NAME.items():
            if at in self.sheet.named(words):
                return unit
        if role == "percent" or "%" in text:
            return "percent"
        is_money = gross > LEVERAGE or role in self.chosen or CURRENCY.search(name)
        if role == "shares" or CURRENCY.search(text) or (role == "value" and is_money):
            return "money"
        is_stated = re.search(_PERCENT, name.lower()) and abs(net - 1) > _PRINTED
        if is_stated or np.isclose([gross, net, longs], 100, _NEAR_TOTAL).any():
            return "percent"
        if gross <= LEVERAGE or role in self.chosen:
            return "fraction"
        if role == "weight" and not 100 < gross < 100 * LEVERAGE:
            return "percent" if gross < 100 else "money"
        fault = f"does not say what its column {name!r} counts, which sums to {net:,.6g}"
        raise self.refusal(fault, {"value": name}, {"percent": name}, {"shares": name})
