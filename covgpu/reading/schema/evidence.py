"""What the values in a sample say that its columns are, whatever they are called."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import polars as pl

from covgpu.reading.formats.chunks import InputTable
from covgpu.reading.formats.numbers import parse_numbers
from covgpu.reading.time.from_text import looks_like_time
from covgpu.support.safe_tables import as_text
from covgpu_backends import Floats, Ints

ENOUGH = 10
"""Tuned: rows, or changes, below which a column's behaviour is no evidence."""

_SMALL_MOVE = 0.05
"""A price's typical change is under this share of its level; a size's is many times as much."""
_CODES = 100
"""Tuned: whole numbers that stay below this, and take few values, are codes or parts of a date."""
_SAME_LEVEL = 0.02
"""Prices of one asset in one row lie within this share of each other, or within a few moves."""
_ALWAYS = 0.97
"""Tuned: the share of rows in which an order must hold; real files have a few crossed ones."""
_LEAST_APART = 0.002
"""Tuned: groups that are closer than this are venues, or the two sides of one market."""
_APART = 4
"""How many times larger the moves between a key's groups are than within, if they are assets."""


class Sample:
    """Some rows of a table, parsed on demand."""

    def __init__(self, table: InputTable) -> None:
        self.table, self.head = table, table.head().frame
        self.order: Ints | slice = slice(None)
        """The rows by symbol, then time, once those are known."""
        self.numbers = functools.cache(self._numbers)

    @functools.cached_property
    def frame(self) -> pl.DataFrame:
        return self.table.sample()

    def text(self, at: int, whole: bool = False) -> pl.Series:
        """The filled cells of the first rows, or of the whole sample."""
        column = (self.frame if whole else self.head)[str(at)]
        if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
            return pl.Series(["?"])
        text = as_text(column.drop_nulls().head(len(column) if whole else 200)).str.strip_chars()
        return text.filter(text != "")

    def codes(self, at: int) -> Ints:
        """Each row's text, as its rank from 1 among the distinct ones."""
        return as_text(self.frame[str(at)]).fill_null("").rank("dense").to_numpy()

    def words(self, at: int) -> set[str]:
        return set(self.text(at, whole=True).str.to_lowercase().unique())

    def is_numeric(self, at: int) -> bool:
        if self.head[str(at)].dtype.is_numeric():
            return True
        text = self.text(at)
        return min(int(parse_numbers(text, mark)[1].sum()) for mark in ".,") <= len(text) // 4

    def has_fractions(self, at: int) -> bool:
        return self.is_numeric(at) and self.text(at).str.contains(r"^\d{1,7}[.,]\d*[1-9]").any()

    def is_time(self, at: int, epochs: bool) -> bool:
        if self.head[str(at)].dtype.is_temporal():
            return True
        text = self.text(at)
        epoch = text.str.contains(r"^1\d{9}(?:\d{3}){0,3}(?:\.\d+)?$").sum() if epochs else 0
        return 2 * max(sum(map(looks_like_time, text)), epoch) > len(text)

    def is_compact_date(self, at: int) -> bool:
        text = self.text(at)
        return len(text) > 0 and bool(text.str.contains(r"^(?:19|20)\d\d[01]\d[0-3]\d$").all())

    def _numbers(self, at: int) -> Floats:
        column = self.frame[str(at)]
        if not column.dtype.is_numeric():
            column = as_text(column) if self.is_numeric(at) else pl.Series([None] * len(column))
        values = min((parse_numbers(column, mark) for mark in ".,"), key=lambda p: p[1].sum())[0]
        return np.where(np.abs(values) < 1e18, values, np.nan)

    def series(self, at: int) -> Floats:
        values = self.numbers(at)[self.order]
        return values[~np.isnan(values)]

    def typical_move(self, at: int) -> float:
        return _typical_move(self.series(at))

    def is_price(self, at: int) -> bool:
        """Positive, with moves that are small against the level; and no counter or code."""
        values = self.series(at)
        values = values[values != 0]
        if not values.size or np.mean(values < 0) > 0.1:
            return False
        return self.typical_move(at) < _SMALL_MOVE and not self.is_count(at)

    def is_count(self, at: int) -> bool:
        """Whole numbers that are plainly no price: sizes, codes, counters and epochs."""
        values = self.series(at)
        if values.size < ENOUGH or (values != np.round(values)).any():
            return False
        steps = np.diff(values)
        changes = np.count_nonzero(steps)
        rarer = min(np.sum(steps > 0), np.sum(steps < 0))
        one_way = changes >= ENOUGH and rarer < min((1 - _ALWAYS) * steps.size, changes / ENOUGH)
        move = self.typical_move(at)
        coded = np.abs(values).max() < _CODES and (not changes or move > _SMALL_MOVE / 5)
        return bool(one_way or coded or move >= _SMALL_MOVE or np.median(values) > 1e11)

    def is_size(self, at: int) -> bool:
        return self.typical_move(at) >= _SMALL_MOVE and not (self.series(at) < 0).any()

    def is_constant(self, at: int) -> bool:
        values = self.series(at)
        return values.size >= ENOUGH and not np.ptp(values)

    def is_returns(self, at: int) -> bool:
        """Numbers about zero that do not follow on from each other, as a spread's would."""
        values = self.series(at)
        values = values[values != 0]
        if values.size < ENOUGH or not 0.15 < np.mean(values < 0) < 0.85:
            return False
        return bool(np.mean(np.sign(values[1:]) != np.sign(values[:-1])) > 0.25)

    def separates(self, key: int, price: int, by_time: Ints) -> bool:
        """Whether a column's values tell several assets' prices apart."""
        codes, values = self.codes(key)[by_time], self.numbers(price)[by_time]
        if not 1 < codes.max() <= codes.size / 2:
            return False
        grouped = values[np.argsort(codes, kind="stable")]
        within = _typical_move(grouped[grouped > 0])
        codes, logs = codes[values > 0], np.log(values[values > 0])
        between = np.abs(np.diff(logs))[np.diff(codes) != 0]
        least = max(_APART * within, _LEAST_APART)
        return bool(0 < within < _SMALL_MOVE and between.size and np.median(between) > least)

    def levels(self, columns: Sequence[int]) -> list[list[int]]:
        """The columns in groups that lie close together in every row, the largest group first."""
        groups: list[list[int]] = []
        for at in columns:
            near = max(_SAME_LEVEL, 3 * self.typical_move(at))
            own = next((group for group in groups if self.gap(at, group[0]) < near), None)
            groups.append([at]) if own is None else own.append(at)
        return sorted(groups, key=len, reverse=True)

    def _both(self, first: int, second: int) -> tuple[Floats, Floats]:
        a, b = self.numbers(first)[self.order], self.numbers(second)[self.order]
        return a[(a > 0) & (b > 0)], b[(a > 0) & (b > 0)]

    def gap(self, first: int, second: int) -> float:
        a, b = self._both(first, second)
        return float(np.median(np.abs(np.log(a) - np.log(b)))) if a.size else np.inf

    def above(self, high: int, low: int, strictly: float = 0.0) -> bool:
        """Whether one is nearly never below another, and above it in such a share of rows."""
        a, b = self._both(high, low)
        return bool(a.size and np.mean(a >= b) >= _ALWAYS and np.mean(a > b) > strictly)

    def has_steady_gap(self, high: int, low: int) -> bool:
        """A spread keeps to a few ticks, or soon returns to its mean; two assets wander apart."""
        gaps = np.subtract(*self._both(high, low))
        distinct = np.unique(gaps.astype(np.float32).round(8)).size
        if gaps.size < ENOUGH or distinct <= gaps.size / ENOUGH:
            return gaps.size >= ENOUGH
        return bool(np.std(np.diff(gaps)) > np.std(gaps) / 2 or np.ptp(gaps) < np.mean(gaps) / 4)

    def bar(self, group: Sequence[int]) -> tuple[int, int] | None:
        """The open and close, if one column is always the highest and one always the lowest."""
        high = [a for a in group if all(self.above(a, b) for b in group if b != a)]
        low = [a for a in group if all(self.above(b, a) for b in group if b != a)]
        inner = [at for at in group if at not in high + low]
        if len(high) != 1 or len(low) != 1 or len(inner) < 2:
            return None

        def leap(pair: tuple[int, ...]) -> float:
            opens, closes = self._both(*pair)
            leaps = np.abs(np.log(opens[1:]) - np.log(closes[:-1]))
            return float(np.minimum(leaps, _SMALL_MOVE).sum())

        first, last = min(itertools.permutations(inner, 2), key=leap)
        ordered = self.above(first, last, 0.5) or self.above(last, first, 0.5)
        return None if ordered and self.series(first).size >= ENOUGH else (first, last)

    def book(self, group: Sequence[int]) -> tuple[int, int, list[int]] | None:
        """The best bid and ask among levels that are always in order; and the columns left over."""
        levels = sorted(group, key=lambda at: float(np.subtract(*self._both(at, group[0])).mean()))
        if len(levels) % 2:  # the one in the middle is the last trade, or the mid
            del levels[len(levels) // 2]
        if not levels or not all(self.above(b, a, 0.5) for a, b in itertools.pairwise(levels)):
            return None
        middle = len(levels) // 2
        return levels[middle - 1], levels[middle], [at for at in group if at not in levels]


def _typical_move(values: Floats) -> float:
    """The median relative change, among those that are not zero."""
    values = np.abs(values[values != 0])
    moves = np.abs(np.diff(np.log(values)))
    return float(np.median(moves[moves > 0])) if moves.any() else 0.0
