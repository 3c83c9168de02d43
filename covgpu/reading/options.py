"""The checked options of ``read_ticks``."""

from __future__ import annotations

import codecs
import datetime as dt
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from covgpu.errors import InputError
from covgpu.reading.time.sessions import Session, parse_date
from covgpu.reading.time.zones import Zone, parse_zone
from covgpu.support import arguments

ROLES = (
    "time",
    "date",
    "symbol",
    "price",
    "log_price",
    "size",
    "bid",
    "ask",
    "venue",
    "condition",
    "correction",
)
TIME_UNITS = ("s", "ms", "us", "ns", "excel")
ZoneName: TypeAlias = str | dt.tzinfo
SourceZones: TypeAlias = ZoneName | Mapping[Any, ZoneName] | Sequence[ZoneName]


@dataclass(frozen=True)
class Options:
    session: Session
    zone: Zone | None
    source_zones: Zone | dict[str, Zone] | list[Zone] | None
    standard: bool
    ties: str
    batch: bool
    columns: Mapping[str, Any]
    venue: str | None
    quotes: str | None
    date: dt.date | None
    dayfirst: bool | None
    time_unit: str | None
    decimal: str | None
    encoding: str | None

    @staticmethod
    def check(
        *,
        session: str | None = None,
        tz: ZoneName | None = None,
        clean: str = "standard",
        ties: str | None = None,
        batch: bool = False,
        columns: Mapping[str, Any] | None = None,
        source_tz: SourceZones | None = None,
        early_closes: Mapping[Any, str] | None = None,
        venue: str | None = None,
        quotes: str | None = None,
        date: str | dt.date | None = None,
        dayfirst: bool | None = None,
        time_unit: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        **unknown: Any,
    ) -> Options:
        for name in unknown:
            raise InputError(f"There is no reading option {name!r}; see help(cg.read_ticks).")
        standard = arguments.choice("clean", clean, ("standard", "none")) == "standard"
        if not isinstance(columns, Mapping | None):
            raise InputError("columns must map roles to names, like {'time': 'ts', 'price': 'px'}.")
        for role in columns or ():
            arguments.choice("The role in columns", role, ROLES)
        if not isinstance(venue, str | None):
            raise InputError(f"venue={venue!r} must be one exchange's code, as text.")
        try:
            encoding = encoding and codecs.lookup(encoding).name
            "a".encode(encoding or "ascii")  # refuses codecs that are not for text
        except (LookupError, TypeError) as error:
            raise InputError(
                f"encoding={encoding!r} is unknown; try 'utf-8', 'cp1252' or 'shift_jis'."
            ) from error
        return Options(
            Session.parse(session, early_closes),
            None if tz is None else parse_zone("tz", tz),
            _source_zones(source_tz),
            standard,
            _optional("ties", ties, ("last", "median", "vwap")) or ("vwap" if standard else "last"),
            arguments.flag("batch", batch),
            dict(columns or {}),
            venue,
            _optional("quotes", quotes, ("all", "improving")),
            None if date is None else parse_date("date", date),
            None if dayfirst is None else arguments.flag("dayfirst", dayfirst),
            _optional("time_unit", time_unit, TIME_UNITS),
            _optional("decimal", decimal, (".", ",")),
            encoding,
        )


def _optional(name: str, value: str | None, options: tuple[str, ...]) -> str | None:
    return None if value is None else arguments.choice(name, value, options)


def _source_zones(zones: SourceZones | None) -> Zone | dict[str, Zone] | list[Zone] | None:
    if isinstance(zones, Mapping):
        return {
            os.fspath(key) if isinstance(key, os.PathLike) else str(key): parse_zone(
                "source_tz", zone
            )
            for key, zone in zones.items()
        }
    if isinstance(zones, Sequence) and not isinstance(zones, str):
        return [parse_zone("source_tz", zone) for zone in zones]
    return None if zones is None else parse_zone("source_tz", zones)
