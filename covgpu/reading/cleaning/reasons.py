"""The reasons for which a row can be dropped, in the order in which they are applied."""

from __future__ import annotations

import enum

import numpy as np
from numpy.typing import NDArray

from covgpu_backends import Mask

Flags = NDArray[np.uint8]


class Rule(enum.IntEnum):
    KEPT = 0
    UNREADABLE = enum.auto()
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
    SAME_TIME = enum.auto()


def mark(flags: Flags, rows: Mask, rule: Rule) -> None:
    """Blame these rows on the rule, unless an earlier one has them."""
    if rows.any():
        flags[rows & ((flags == Rule.KEPT) | (flags > rule))] = rule
