"""Logs of several kinds of event, of which only the trades are prices."""

from collections.abc import Collection, Sequence

import numpy as np

from covgpu.errors import InputError, listing
from covgpu.reading.schema.evidence import Sample
from covgpu.reading.vocabulary import BOOK_LEVELS, EVENT_NAMES, FILLS, ORDERS, TRADES, plain

_MOST_KINDS = 16
_LETTERS = frozenset("acmrdxueptfnq")
"""Add, cancel, modify, execute, trade and so on, as Databento and ITCH have them."""
_NUMBERS, _EXECUTIONS = frozenset("1234567"), ("4", "5")
"""LOBSTER's codes, for a table that also has order numbers."""


def find_kinds(sample: Sample, names: Sequence[str], free: Collection[int]) -> int | None:
    """The column that tells trades from other events, if there is one."""
    for at in sorted(free, key=lambda at: plain(names[at]) not in EVENT_NAMES):
        named = plain(names[at]) in EVENT_NAMES
        if not named and sample.is_numeric(at):
            continue
        kinds = set(map(plain, sample.words(at)))
        if not kinds or len(kinds) > _MOST_KINDS:
            continue
        orders = kinds & ORDERS - ({"bid", "ask"} if not named else set())
        numbered = kinds <= _NUMBERS and any("order" in plain(name) for name in names)
        if named and (kinds & TRADES or orders - {"bid", "ask"} or numbered or kinds <= _LETTERS):
            return at
        if len(orders) + len(kinds & TRADES) > 1 or (kinds & TRADES and kinds & {"bid", "ask"}):
            return at
    return None


def trade_codes(sample: Sample, at: int) -> frozenset[str]:
    """A fill repeats its trade, and an execution likewise, unless the log has nothing else."""
    kinds = set(map(plain, sample.words(at)))
    if kinds <= _NUMBERS:
        return frozenset(_EXECUTIONS)
    if kinds <= _LETTERS:
        return frozenset("ep" if kinds & {"e", "p"} and "t" not in kinds else "t")
    return TRADES if kinds & TRADES else TRADES | FILLS


def refuse_book_updates(sample: Sample, names: Sequence[str], roles: dict[str, int]) -> None:
    """Rows that set a level of the book have a price, but not one at which anything traded."""
    sides = [at for at, name in enumerate(names) if plain(name) in ("side", "type", "bidask", "")]
    words = {"bid", "ask", "bids", "asks", "a", "b"}
    sided = any(set() < sample.words(at) <= words for at in sides)
    emptied = sided and "size" in roles and np.mean(sample.numbers(roles["size"]) == 0) > 0.02
    quoted = any(plain(names[at]) == "type" for at in sides) and sided and "size" not in roles
    if sided and (emptied or quoted or BOOK_LEVELS & set(map(plain, names))):
        raise no_trades(sample.table.where, ["bid and ask levels"])


def no_trades(where: str, kinds: Sequence[str]) -> InputError:
    return InputError(
        f"{where} holds updates to an order book ({listing(kinds)}) and no trades, so its prices "
        "are those of resting orders. Give the vendor's file of trades, or of best bids and asks."
    )
