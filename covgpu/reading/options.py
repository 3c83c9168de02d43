"""The checked options of ``read_ticks``."""

from __future__ import annotations

import codecs
import datetime as dt
import functools
import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl

from covgpu.errors import InputError
from covgpu.reading.time.calendars import Exchange
from covgpu.reading.time.sessions import Session, parse_date
from covgpu.reading.time.zones import DAY, Zone, parse_zone
from covgpu.support import arguments
from covgpu.support.safe_tables import FAILURES, unguarded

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
    "open",
    "type",
)
VALUES = ("prices", "log_prices", "returns", "log_returns", "levels")
TIME_UNITS = ("s", "ms", "us", "ns", "excel")
ZoneName: TypeAlias = str | dt.tzinfo
SourceZones: TypeAlias = ZoneName | Mapping[Any, ZoneName] | Sequence[ZoneName]


@dataclass(frozen=True)
class Splits:
    """Each symbol's first days of trading after a split, with the new shares for each old one."""

    by_symbol: Mapping[str, Mapping[dt.date, float]]
    listed: bool
    """Whether the user named each symbol, so that one which is not in the data is a mistake."""

    @staticmethod
    def parse(given: Any) -> Splits:
        listed = isinstance(given, Mapping | None)
        try:
            rows = (
                [
                    (symbol, *split)
                    for symbol, each in (given or {}).items()
                    for split in each.items()
                ]
                if listed
                else _split_rows(given)
            )
        except (AttributeError, TypeError, ValueError, LookupError, *FAILURES) as error:
            raise InputError(
                "splits must be like {'AAA': {'2024-03-06': 4}}, or a table or CSV file with the "
                "columns symbol, date and ratio."
            ) from error
        table: dict[str, dict[dt.date, float]] = {}
        for symbol, date, ratio in rows:
            day, ratio = parse_date("splits", date), arguments.positive("A split's ratio", ratio)
            table.setdefault(symbol_of(str(symbol)), {})[day] = ratio
        return Splits(table, listed)


def _split_rows(table: Any) -> list[tuple[Any, ...]]:
    if isinstance(table, str | os.PathLike):
        table = unguarded(pl.read_csv(Path(table).read_bytes(), infer_schema=False))
    names = list(getattr(table, "column_names", None) or table.columns)
    place = {str(name).strip().lower(): name for name in names}
    symbols, dates, ratios = (list(table[place[key]]) for key in ("symbol", "date", "ratio"))
    return [(*keys, float(str(ratio))) for *keys, ratio in zip(symbols, dates, ratios, strict=True)]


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
    bar_stamp: str
    values: str
    splits: Splits
    symbols: frozenset[str] | None

    @functools.cached_property
    def recorded(self) -> dict[str, str | None]:
        """What the days of one history must have in common."""
        session = self.session
        hours = ",".join(f"{_clock(start)}-{_clock(end)}" for start, end in session.hours)
        found = {
            "session": hours or session.text,
            "calendar": getattr(session.exchange, "name", None),
        }
        return found | ({"tz": str(self.zone)} if self.zone else {})

    @property
    def are_returns(self) -> bool:
        return self.values.endswith("returns")

    @property
    def is_additive(self) -> bool:
        """Whether the numbers are differenced as they stand, with no logarithm."""
        return self.are_returns or self.values == "levels"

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
        calendar: str | None = None,
        bar_stamp: str = "auto",
        values: str = "prices",
        splits: Any = None,
        symbols: str | Iterable[str] | None = None,
        start: str | dt.date | None = None,
        end: str | dt.date | None = None,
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
        if (
            arguments.choice("values", values, VALUES) not in ("prices", "log_prices")
            and splits is not None
        ):
            raise InputError(f"splits apply to prices, and values={values!r}; leave one out.")
        exchange = None if calendar is None else Exchange.named(calendar)
        return Options(
            Session.parse(session, early_closes, exchange, start, end),
            parse_zone("tz", tz) if tz is not None else getattr(exchange, "zone", None),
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
            arguments.choice("bar_stamp", bar_stamp, ("auto", "start", "end")),
            values,
            Splits.parse(splits),
            None if symbols is None else _symbols(symbols),
        )


def _clock(nanoseconds: int) -> str:
    return str(dt.timedelta(microseconds=nanoseconds % DAY // 1000)).zfill(8).removesuffix(":00")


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


def symbol_of(text: str) -> str:
    """One spelling for texts that differ only in padding or in Unicode normalisation."""
    return unicodedata.normalize("NFC", text.strip())


def _symbols(symbols: Any) -> frozenset[str]:
    names = (
        [symbols]
        if isinstance(symbols, str) or not isinstance(symbols, Iterable)
        else list(symbols)
    )
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"symbols={symbols!r} must be one or more symbols, as text.")
    return frozenset(map(symbol_of, names))
