"""The reasons for which a row can be dropped, in the order in which they are applied."""

import enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covgpu_backends import Ints, Mask

Flags = NDArray[np.uint8]


class Rule(enum.IntEnum):
    KEPT = 0
    UNREADABLE = enum.auto()
    NOT_SELECTED = enum.auto()
    OTHER_KIND = enum.auto()
    BAD_PRICE = enum.auto()
    OUTSIDE_SESSION = enum.auto()
    OTHER_VENUE = enum.auto()
    CORRECTED = enum.auto()
    ABNORMAL_CONDITION = enum.auto()
    SUSPICIOUS = enum.auto()
    CROSSED = enum.auto()
    WIDE_SPREAD = enum.auto()
    NOT_IMPROVING = enum.auto()
    BAD_PRINT = enum.auto()
    IDLE_BAR = enum.auto()
    FILLED_FORWARD = enum.auto()
    SAME_TIME = enum.auto()


def mark(flags: Flags, rows: Mask, rule: Rule) -> None:
    """Blame these rows on the rule, unless an earlier one has them."""
    if rows.any():
        flags[rows & ((flags == Rule.KEPT) | (flags > rule))] = rule


OCCASIONAL = Rule.NOT_SELECTED, Rule.IDLE_BAR, Rule.FILLED_FORWARD
"""The rules that a report lists only if they took a row."""
NEGATIVE = len(Rule)
"""A tally's last column, which counts negative prices besides the rule that took them."""


def tally(codes: NDArray[Any], flags: Flags | int, width: int) -> Ints:
    """``(symbols, rules + 1)``: how many rows of each symbol have each flag."""
    cells = codes.astype(np.int64) * (NEGATIVE + 1) + flags
    return np.bincount(cells, minlength=width * (NEGATIVE + 1)).reshape(width, NEGATIVE + 1)
