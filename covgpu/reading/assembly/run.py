"""From aligned records to ``Ticks``: one list of symbols, windows, cleaning and the report."""

import itertools
from collections.abc import Sequence

import numpy as np

from covgpu.errors import InputError, ReadingWarning, listing, warn
from covgpu.reading.assembly import assets, checks, grouping
from covgpu.reading.cleaning.adjustments import Adjustments, actions_of
from covgpu.reading.cleaning.series import Block, Cleaned
from covgpu.reading.options import Options
from covgpu.reading.rows.reasons import NEGATIVE, OCCASIONAL, Rule, mark, tally
from covgpu.reading.rows.records import Records
from covgpu.reading.rows.returns import accumulate
from covgpu.reading.rows.rows import Rows
from covgpu.reading.time.windows import Windows
from covgpu.reading.time.zones import DAY, SECOND, WallClock, date_of, show
from covgpu.ticks import Label, Ticks, check_symbols
from covgpu.ticks.hours import Hours
from covgpu.ticks.panel import Panel
from covgpu.ticks.report import Report
from covgpu_backends import Ints, Layout, get_backend
from covgpu_backends.cpu.tables import count, lookup
from covgpu_backends.settings import release_memory


class NoTicks(InputError):
    """Every row was dropped."""

    def __init__(self, message: str, report: Report) -> None:
        super().__init__(message)
        self.report = report

    def __reduce__(self) -> tuple[type, tuple[str, Report]]:
        return NoTicks, (str(self), self.report)


class Assembly:
    """One run of tables, whose arrays it uses up."""

    def __init__(self, tables: list[Records], clock: WallClock, options: Options) -> None:
        self.tables, self.clock, self.options, self.added = tables, clock, options, 0
        self.leaps: list[tuple[str, str, float]] = []
        self.unselected = sum(table.skipped for table in tables)
        self.kinds = [(symbol, table.quotes) for table in tables for symbol in _present(table)]
        self.symbols = _all_symbols(tables, self.kinds, options)
        self.tally = np.zeros((len(self.symbols), NEGATIVE + 1), np.int64)
        spans = [table.extent for table in tables if table.extent.size]
        self.extent = np.concatenate(spans) if spans else np.zeros(1, np.int64)

    def ticks(self, closes: dict[str, float] | None) -> Ticks:
        """``closes`` holds each asset's last log price before these tables, and then after.

        Without it the nights go unchecked.
        """
        options, parts = self.options, self._recoded()
        if not parts:
            raise self._nothing_left()
        if options.are_returns:
            parts = [accumulate(Rows.joined(parts), options.values)]
        windows = options.session.windows([part.time for part in parts], self.clock)
        counts = self._place(parts, windows)
        if not counts.any():
            raise self._nothing_left()
        ticks = self._cleaned(parts, counts, windows)
        del parts
        release_memory()

        if not options.is_additive and not options.columns.keys() & {"symbol", "price"}:
            assets.check_levels(ticks)
        checks.spelling(self.symbols)
        checks.losses(self.tally, self.symbols, self._advice())
        checks.hours(ticks)
        nights = [] if options.is_additive or closes is None else checks.nights(ticks, closes)
        checks.sudden_moves(self.leaps + nights)
        return ticks

    def _recoded(self) -> list[Rows]:
        """All parts, under one list of symbols. One with both trades and quotes uses one kind."""
        wanted = bool(self.options.quotes)
        place = {symbol: code for code, symbol in enumerate(self.symbols)}
        preferred = {symbol for symbol, quoted in self.kinds if quoted == wanted}
        displaced, parts = set[str](), []
        for table in self.tables:
            codes = np.array([place.get(symbol, -1) for symbol in table.symbols], np.int32)
            other = table.quotes != wanted
            beaten = np.array([other and s in preferred for s in table.symbols], bool)
            gone = table.tally.copy()
            if beaten.any():
                displaced.update(np.array(table.symbols)[beaten])
                lost = gone[beaten, Rule.OTHER_KIND : NEGATIVE].sum(axis=1)
                gone[beaten, Rule.OTHER_KIND :] = 0
                gone[beaten, Rule.OTHER_KIND] = lost
            self.tally[codes[codes >= 0]] += gone[codes >= 0]
            self.unselected += int(gone[codes < 0, :NEGATIVE].sum())
            for part in filter(None, table.parts):
                if beaten.any():
                    mark(part.flag, beaten[part.code], Rule.OTHER_KIND)
                part.code = lookup(codes, part.code)
                parts.append(part)
            table.parts = []
        if displaced and not wanted:
            warn(
                f"There are both trades and quotes for {listing(sorted(displaced))}. The trades "
                "are used; set quotes='all' for the quotes.",
                ReadingWarning,
            )
        return parts

    def _place(self, parts: list[Rows], windows: Windows) -> Ints:
        """Give each row its series, drop those that are flagged, and count each series' rows."""
        session, width = self.options.session, len(self.symbols)
        wanted, size = session.wanted(windows.days), windows.days.size * width
        # Rows in no part look up the last entry.
        firsts = np.append(windows.owner * width, 0).astype(np.int32 if size < 2**31 else np.int64)
        unwanted = np.append(~wanted[windows.owner], False)

        def place(number: int) -> tuple[Ints, int, Ints]:
            part, gone = parts[number], np.zeros(1, np.int64)
            flags, codes, at = part.flag, part.code, windows.locate_at_once(part.time)
            mark(flags, np.broadcast_to(at < 0, flags.shape), Rule.OUTSIDE_SESSION)
            if not wanted.all():
                days = self.clock.wall(part.time) // DAY
                others = np.where(at < 0, ~session.wanted(days), unwanted[at])
                mark(flags, others, Rule.NOT_SELECTED)
            part.code, part.flag = firsts.take(at) + codes, flags[:0]
            if flags.any():
                gone = tally(codes[flags > 0], flags[flags > 0], width)
                parts[number] = part = part[np.flatnonzero(flags == 0)]
            least = int(part.code.min(initial=size))
            held = max(int(part.code.max(initial=0)) + 1 - least, 0)
            return gone, least, count(part.code, least, held)

        counts = np.zeros(max(size, 1), np.int64)
        for gone, least, held in get_backend("numpy").map(place, range(len(parts))):
            self.tally += gone
            counts[least : least + held.size] += held
        return counts

    def _cleaned(self, parts: list[Rows], rows: Ints, windows: Windows) -> Ticks:
        options, width = self.options, len(self.symbols)
        # The ends of a window with no session are known only at the end, so times are first kept
        # as whole nanoseconds, in the very memory that will hold their seconds.
        # Pages past those that are written are never touched, and so hold no memory.
        room = int(rows.sum()) + sum(len(part) for part in parts if part.open is not None)
        times, logs, size = np.empty(room), np.empty(room), 0
        stamps, counts, blocks = times.view(np.int64), np.zeros_like(rows), list[Cleaned]()
        held = np.flatnonzero(rows.reshape(-1, width).any(axis=1))
        actions = actions_of(self.tables, self.clock, options)
        adjustments = Adjustments(actions, self.symbols, windows, held, self.clock, options)
        full = np.isin(self.symbols, [s for each in self.tables if each.full for s in each.symbols])
        for block in grouping.by_block(
            parts, rows, lambda own: Block(own, windows, options).cleaned(adjustments, full)
        ):
            run = slice(size, size := size + block.stamps.size)
            stamps[run], logs[run], counts[block.series] = block.stamps, block.values, block.counts
            block.stamps, block.values = stamps[run], logs[run]
            blocks.append(block)
            self._note(block)
        if not size:
            raise self._nothing_left()

        table = counts.reshape(-1, width)
        used = np.flatnonzero(table.any(axis=1))
        layout, origins = Layout.packed(table[used]), np.zeros(len(table), np.int64)
        self.tally[:, Rule.KEPT] = table.sum(axis=0)
        origins[used], lengths = windows.first_opens(used), windows.lengths[used]
        if not options.session.is_fixed:
            empty, last = layout.counts == 0, np.maximum(layout.starts + layout.counts - 1, 0)
            firsts, limits = stamps.take(layout.starts, mode="clip"), np.iinfo(np.int64)
            origins[used] = np.where(empty, limits.max, firsts).min(axis=1)
            lengths = np.where(empty, limits.min, stamps[last]).max(axis=1) - origins[used]

        def to_seconds(block: Cleaned) -> None:
            block.seconds(origins[block.series // width], block.stamps.view(np.float64))

        list(get_backend("numpy").map(to_seconds, blocks))
        panel = Panel(get_backend("numpy"), times[:size], logs[:size], layout, lengths / SECOND)
        days = windows.days[used].tolist()
        dated = self.tables[0].dated
        labels: tuple[Label, ...] = tuple(map(date_of, days) if dated else range(len(days)))
        timed = zip(labels, used.tolist(), strict=True) if dated or windows.has_breaks else ()
        hours = {label: self._hours(windows, at, origins[at], adjustments) for label, at in timed}
        batched = options.batch or len(days) > 1
        return Ticks(panel, self.symbols, labels, batched, self.report(), _hours=hours)

    def _hours(self, windows: Windows, number: int, origin: int, adjustments: Adjustments) -> Hours:
        parts = slice(*np.searchsorted(windows.owner, [number, number + 1]))
        opens = np.append(origin, windows.opens[parts][1:])
        starts = (windows.opens[parts] - windows.origins[parts]) / SECOND
        noted = adjustments.events(number), adjustments.dated[number]
        return Hours(starts, opens, self.clock.wall, self.options.recorded, *noted)

    def _note(self, block: Cleaned) -> None:
        width = len(self.symbols)
        for rule, series in block.dropped:
            self.tally[:, rule] += np.bincount(series % width, minlength=width)
        self.added += block.added
        block.dropped = []
        for number, time, size in block.leaps:
            when = show(int(self.clock.wall(np.array(time))))
            self.leaps.append((self.symbols[number % width], when, size))

    def report(self) -> Report:
        dropped = {rule: int(self.tally[:, rule].sum()) for rule in list(Rule)[1:]}
        dropped[Rule.UNREADABLE] = sum(table.unreadable for table in self.tables)
        dropped[Rule.NOT_SELECTED] += self.unselected
        shown = {rule.name.lower(): n for rule, n in dropped.items() if n or rule not in OCCASIONAL}
        rows = int(self.tally[:, Rule.KEPT].sum()) + sum(shown.values()) - self.added
        first = next(filter(None, (table.first_unreadable for table in self.tables)), None)
        return Report(rows, shown, first, added=self.added)

    def _advice(self) -> str:
        ends = np.array([self.extent.min(), self.extent.max()])
        ends = self.clock.wall(ends) if self.tables[0].instants else ends
        session, (first, last) = self.options.session, (ends // DAY).tolist()
        span = f"the ticks run from {show(ends[0])} to {show(ends[1])}"
        if (exchange := session.exchange) and not exchange.opens_between(first, last):
            return f"{exchange.name} is closed while {span}. If it traded, give session and tz."
        return f"The session is {session.description}, and {span}. Check session, tz and source_tz."

    def _nothing_left(self) -> NoTicks:
        report = self.report()
        causes = ", ".join(f"{rule} {lost:,}" for rule, lost in report.items() if lost)
        if report["outside_session"]:
            advice = self._advice()
        elif "not_selected" in report:
            advice = "Check symbols, start and end."
        else:
            advice = "Check the columns, the venue and values, or try clean='none'."
        message = f"No ticks are left of {report.rows:,} rows (dropped: {causes}). {advice}"
        return NoTicks(message, report)


def _present(table: Records) -> Sequence[str]:
    """A symbol that only unreadable rows name is no asset; a wide table's columns all are."""
    seen = table.tally.sum(axis=1) > 0
    for step in (64, 1):  # a few rows of each part show most symbols
        for part in table.parts:
            if not seen.all():
                seen[part.code[::step]] = True
    return table.symbols if table.meaning.assets else list(itertools.compress(table.symbols, seen))


def _all_symbols(
    tables: list[Records], kinds: list[tuple[str, bool]], options: Options
) -> tuple[str, ...]:
    if len({table.dated for table in tables}) > 1:
        undated = next(table.where for table in tables if not table.dated)
        raise InputError(
            f"{undated} has no dates and the other files do; put the date in its name, or set "
            "date=."
        )
    if not tables[0].dated and len(set(kinds)) < len(kinds):
        raise InputError(
            "Several files with no dates hold the same symbol, so their days would be mixed. Put "
            "the date in each name."
        )
    if options.quotes and not any(table.quotes for table in tables):
        raise InputError(
            f"quotes={options.quotes!r} is set, and no file has a bid and an ask; leave it out."
        )
    named = (symbol for symbol, _ in kinds if options.symbols is None or symbol in options.symbols)
    distinct = list(dict.fromkeys(named))
    distinct = distinct if all(table.meaning.assets for table in tables) else sorted(distinct)
    return check_symbols(distinct, len(distinct)) if distinct else ()
