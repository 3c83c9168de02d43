"""Moves that are no returns: splits, dividends, and changes of contract.

One inside a window is taken out of the prices before it. One at a window's open belongs to the
night, so it is only noted, with its date, for ``results/nights.py``.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from covgpu.errors import InputError
from covgpu.reading.options import Options
from covgpu.reading.rows.records import Records
from covgpu.reading.rows.rows import Rows, runs_of, starts_of
from covgpu.reading.time.windows import Windows
from covgpu.reading.time.zones import DAY, WallClock
from covgpu.ticks.hours import LONGEST_NIGHT
from covgpu_backends import Floats, Ints

Actions = dict[tuple[str, str, int], float]
"""By kind, symbol and day. A ``"split"`` is a table's, and a ``"stated"`` one is the user's."""


def actions_of(tables: Sequence[Records], clock: WallClock, options: Options) -> Actions:
    found = {
        (kind, symbol, int(clock.wall(np.array(time)) if table.instants else time) // DAY): amount
        for table in tables
        for kind, symbol, time, amount in table.actions
    }
    given = {"stated": options.splits, "dividend": options.dividends}
    named = {(kind, s) for kind, each in given.items() for s, _ in each.amounts}
    return {
        (kind, symbol, day): amount
        for (kind, symbol, day), amount in found.items()
        # What stands beside every day is a yearly rate, and no payment.
        if amount not in [found.get((kind, symbol, day + step)) for step in (-3, -1, 1, 3)]
        and ("stated" if kind == "split" else kind, symbol) not in named
    } | {(kind, *key): x for kind, each in given.items() for key, x in each.amounts.items()}


class Adjustments:
    def __init__(
        self,
        actions: Actions,
        symbols: Sequence[str],
        windows: Windows,
        used: Ints,
        clock: WallClock,
        options: Options,
    ) -> None:
        """``used`` are the windows that have rows."""
        self.symbols, self.whole = symbols, options.session.text == "all"
        self.size, width, days = windows.days.size * len(symbols), len(symbols), windows.days[used]
        self.dated: dict[int, list[tuple[str, str, str, float]]] = defaultdict(list)
        self.due: dict[int, list[tuple[str, int, float]]] = defaultdict(list)
        self.noted: dict[str, Floats] = {}
        self.divisors = np.ones((windows.days.size, width)) if options.splits.amounts else None
        self.by_hand = np.isin(symbols, list({symbol for _, symbol, _ in actions}))
        """The assets that have actions, and so need no adjusted close."""

        codes = {symbol: code for code, symbol in enumerate(symbols)}
        for (kind, symbol, day), amount in actions.items():
            if (code := codes.get(symbol)) is None:
                continue
            if self.whole:
                self.due[code].append((kind, int(clock.earliest(np.array(day * DAY))), amount))
                continue
            if kind == "stated" and self.divisors is not None:
                self.divisors[windows.days < day, code] *= amount
            if days[0] - LONGEST_NIGHT < day <= days[-1]:
                window = int(used[np.searchsorted(days, day)])
                self.dated[window].append((kind, symbol, str(np.datetime64(day, "D")), amount))

    def _note(self, name: str, series: Ints | int, values: Floats | float) -> None:
        table = self.noted.setdefault(name, np.full(self.size, np.nan))
        table[series] = np.nan_to_num(table[series]) + values

    def apply(self, rows: Rows) -> None:
        """To whole series, before bars give their opens."""
        if rows.contract is None and rows.adjusted is None and not self.by_hand.any():
            return
        starts, counts = runs_of(rows.code)
        series, ends = rows.code[starts].astype(np.int64), starts + counts - 1
        if self.divisors is not None:
            _divide(rows, np.repeat(self.divisors.flat[series], counts))
            self._note("rebased", series, -np.log(self.divisors.flat[series]))
        opens = rows.price if rows.open is None else np.where(rows.open > 0, rows.open, rows.price)
        moves, steps = np.log(opens / np.roll(rows.price, 1)), np.zeros(len(rows))

        for own in np.flatnonzero(np.isin(series, list(self.due))).tolist():
            times = rows.time[starts[own] : ends[own] + 1]
            for kind, instant, amount in self.due[series[own]]:
                if (at := starts[own] + np.searchsorted(times, instant)) > ends[own]:
                    continue
                step = math.log1p(amount / opens[at]) if kind == "dividend" else math.log(amount)
                if at == starts[own]:
                    self._note("split" if kind == "split" else "paid", series[own], step)
                elif kind != "split" or abs(moves[at] + step) < abs(moves[at]):
                    steps[at] += step
        if rows.adjusted is not None:
            free = ~self.by_hand[series % self.by_hand.size]
            logs = np.log(np.where(np.repeat(free, counts), rows.adjusted, np.nan))
            self._note("rebased", series, -np.nan_to_num(logs[ends]))
            steps += np.nan_to_num(np.diff(logs, prepend=0)) * self.whole
        if rows.contract is not None:
            rolls = self._rolls(rows.code, rows.contract)
            steps[rolls] = -moves[rolls]
            self._note("first_contract", series, rows.contract[starts])
            self._note("last_contract", series, rows.contract[ends])
        steps[starts], rows.contract, rows.adjusted = 0, None, None
        if steps.any():
            sums = np.cumsum(steps)
            _divide(rows, np.exp(np.repeat(sums[ends], counts) - sums))
            self._note("paid", series, sums[ends] - sums[starts])

    def _rolls(self, series: Ints, contracts: Floats) -> Ints:
        named = np.flatnonzero(~np.isnan(contracts))
        runs = named[starts_of(contracts[named]) | starts_of(series[named])]
        held, uses = np.unique(np.c_[series[runs], contracts[runs]], axis=0, return_counts=True)
        if (uses > 1).any():
            raise InputError(
                f"{self.symbols[int(held[uses.argmax(), 0]) % len(self.symbols)]} has several "
                "contracts trading at once, so it is no one series. To make each an asset, name "
                "their column with columns={'symbol': ...}."
            )
        return np.asarray(runs[~starts_of(series[runs])])

    def events(self, window: int) -> dict[tuple[str, str], float]:
        width = len(self.symbols)
        own = slice(window * width, (window + 1) * width)
        return {
            (name, self.symbols[at]): float(table[own][at])
            for name, table in self.noted.items()
            for at in np.flatnonzero(np.nan_to_num(table[own])).tolist()
        }


def _divide(rows: Rows, divisors: Floats) -> None:
    rows.price = rows.price / divisors
    rows.open = None if rows.open is None else rows.open / divisors
