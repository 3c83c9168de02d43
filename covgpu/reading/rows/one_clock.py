"""Putting every table's times on one clock."""

import datetime as dt
import fnmatch
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from covgpu.errors import InputError, listing
from covgpu.reading.options import Options
from covgpu.reading.rows.records import Records
from covgpu.reading.rows.rows import Rows, starts_of
from covgpu.reading.time.from_text import NO_OFFSET
from covgpu.reading.time.zones import DAY, HOUR, SECOND, WallClock, Zone, days_in
from covgpu_backends import Ints


class SourceZones:
    """Which of the user's ``source_tz`` entries applies to each file and symbol."""

    def __init__(self, options: Options, groups: list[list[Path]]) -> None:
        zones, files = options.source_zones, [file for group in groups for file in group]
        self.everywhere = zones if isinstance(zones, dt.tzinfo) else None
        self.keyed = zones if isinstance(zones, dict) else {}
        self.by_file: dict[Path | None, Zone] = {}
        self.unused = set(self.keyed)
        if isinstance(zones, list):
            if len(zones) not in (len(groups), len(files)):
                raise InputError(
                    f"source_tz lists {len(zones)} zones for {len(files)} file(s); give one for "
                    "each."
                )
            each = groups if len(zones) == len(groups) else [[file] for file in files]
            self.by_file = {file: zones[at] for at, group in enumerate(each) for file in group}
        for key, zone in self.keyed.items():
            for file in files:
                whole = file.absolute()
                is_named = key in (*whole.parts, file.stem) or fnmatch.fnmatch(str(whole), key)
                if is_named or whole.is_relative_to(Path(key).absolute()):
                    self.by_file[file] = zone
                    self.unused.discard(key)

    def of(self, file: Path | None, symbols: list[str]) -> list[Zone | None]:
        self.unused -= set(symbols)
        usual = self.by_file.get(file) or self.everywhere
        return [self.keyed.get(symbol, usual) for symbol in symbols]

    def check_all_used(self) -> None:
        if self.unused:
            raise InputError(
                f"source_tz names {listing(sorted(self.unused))}, which is no file, folder or "
                "symbol here."
            )


@dataclass(frozen=True, eq=False)
class Clocks:
    """The clocks that a table's rows were on, before they became instants."""

    zones: frozenset[Zone | None]
    """``None`` stands for rows with no zone, whose times are still bare digits."""
    marks: Ints
    """``(n, 2)``: quarter hours, with the offsets that the text stated in them."""


def to_instants(records: Records, overrides: list[Zone | None], options: Options) -> Clocks:
    """Turn ``time`` into UTC, in place, for every row whose clock is known."""
    zones = {zone for zone in (*overrides, records.zone, options.zone) if zone}
    digits = records.times() if not records.instants or any(overrides) else []
    near = (WallClock.of(zone, own).near_a_change(own).any() for zone in zones for own in digits)
    if len(digits) > 1 and any(near):
        records.whole()  # only the order of all rows tells the runs of a repeated hour apart
    each = [_part_to_instants(records, part, overrides, options) for part in records.parts if part]
    marks = np.concatenate([np.empty((0, 2), np.int64), *(clocks.marks for clocks in each)])
    return Clocks(frozenset().union(*(clocks.zones for clocks in each)), marks)


def _part_to_instants(
    records: Records, part: Rows, overrides: list[Zone | None], options: Options
) -> Clocks:
    groups, offsets, part.offset = list(dict.fromkeys(overrides)), part.offset, None
    zones, marks = set[Zone | None](), [np.empty((0, 2), np.int64)]
    is_settled = records.instants or not (records.zone or options.zone)
    if groups == [None] and offsets is None and is_settled:
        return Clocks(frozenset({records.zone}), marks[0])
    part.time = times = part.time.copy()
    group_of = np.array([groups.index(zone) for zone in overrides] if len(groups) > 1 else [])
    for number, override in enumerate(groups):
        rows = slice(None) if len(groups) == 1 else group_of[part.code] == number
        digits, zone = times[rows], override or records.zone
        if not digits.size:
            continue
        if records.instants and records.zone and override:
            digits = WallClock.of(records.zone, digits).wall(digits)
        elif records.instants:
            zones.add(zone)
            continue
        if offsets is not None and not override:
            if (offsets[rows] == NO_OFFSET).any():
                raise InputError(
                    f"In {records.where} only some times have a zone offset. Mend the rest, or "
                    "override all with source_tz."
                )
            stated = offsets[rows].astype(np.int64) * SECOND
            times[rows] = instants = digits - stated
            if stated.any():
                quarters = instants // (HOUR // 4)
                new = starts_of(quarters) | starts_of(stated)
                marks.append(np.unique(np.column_stack([quarters[new], stated[new]]), axis=0))
            else:
                zones.add(dt.UTC)
            continue
        zones.add(zone := zone or options.zone)
        if not records.dated and options.zone not in (None, zone):
            raise InputError(
                f"{records.where} has no dates, so its times cannot move between zones. Set date=."
            )
        if zone is not None:
            clock = WallClock.of(zone, digits)
            times[rows] = clock.instants(digits, part.code[rows], records.where)
    return Clocks(frozenset(zones), np.concatenate(marks))


def common_clock(clocks: list[Clocks], times: list[Ints], options: Options) -> WallClock:
    """The clock of the session and of dates: ``tz``, else the one that all the data are on."""
    around = np.unique(np.concatenate([days_in(each) for each in times])) * DAY + DAY // 2
    if options.zone:
        return WallClock.of(options.zone, around)
    zones = frozenset().union(*(each.zones for each in clocks))
    marks = np.unique(np.concatenate([each.marks for each in clocks]), axis=0)
    known = [WallClock.of(zone, around) for zone in zones if zone is not None]
    quarters = marks[:, 0] * (HOUR // 4)
    if marks.size and not known and np.unique(quarters).size == quarters.size:
        known = [WallClock.from_samples(quarters, marks[:, 1])]
    probes = around[:: max(around.size // 1000, 1)]
    agreed = all(
        np.array_equal(clock.wall(probes), known[0].wall(probes))
        and np.array_equal(clock.wall(quarters), quarters + marks[:, 1])
        for clock in known
    ) and bool(known or not marks.size)
    if None in zones and not (agreed and all(not clock.offsets.any() for clock in known)):
        raise InputError(
            "Some of these times carry a zone and others do not, so they cannot be lined up. Set "
            "tz to the zone of those that do not, or give source_tz for each file."
        )
    if not agreed and options.session.is_fixed:
        raise InputError("These times are on different clocks; set tz to the session's zone.")
    return known[0] if known and agreed else WallClock.of(dt.UTC, around)
