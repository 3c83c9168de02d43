"""The checked options of ``read_ticks``."""

import codecs
import datetime as dt
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from covgpu.errors import InputError
from covgpu.reading.lists import Dated
from covgpu.reading.time.calendars import Exchange
from covgpu.reading.time.sessions import Session, parse_date
from covgpu.reading.time.zones import DAY, Zone, parse_zone
from covgpu.reading.vocabulary import symbol_of
from covgpu.support import arguments

ROLES = (
    *("time", "date", "symbol", "price", "log_price", "size", "bid", "ask", "venue", "condition"),
    *("correction", "open", "type", "dividend", "split", "adjusted_close", "contract"),
)
VALUES = ("prices", "log_prices", "returns", "log_returns", "levels")
TIME_UNITS = ("s", "ms", "us", "ns", "excel", "hhmm", "hhmmss")
ZoneName: TypeAlias = str | dt.tzinfo
SourceZoneNames: TypeAlias = ZoneName | Mapping[Any, ZoneName] | Sequence[ZoneName]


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
    splits: Dated
    dividends: Dated
    symbols: frozenset[str] | None
    is_feed: bool = False
    """A feed goes on, however many of its rows are unreadable."""

    @functools.cached_property
    def recorded(self) -> dict[str, str | None]:
        """What the days of one history must have in common."""
        session = self.session
        hours = ",".join(f"{_clock(start)}-{_clock(end)}" for start, end in session.hours)
        found = {
            "session": hours or session.text,
            "calendar": getattr(session.exchange, "name", None),
            "values": self.values.removeprefix("log_"),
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
    def check(given: Mapping[str, Any]) -> "Options":
        """From all of ``read_ticks``'s options; ``api.options_of`` fills in the rest."""
        standard = arguments.choice("clean", given["clean"], ("standard", "none")) == "standard"
        if not isinstance(columns := given["columns"], Mapping | None):
            raise InputError("columns must map roles to names, like {'time': 'ts', 'price': 'px'}.")
        for role in columns or ():
            arguments.choice("The role in columns", role, ROLES)
        if not isinstance(venue := given["venue"], str | None):
            raise InputError(f"venue={venue!r} must be one exchange's code, as text.")
        values = arguments.choice("values", given["values"], VALUES)
        for name in ("splits", "dividends") * (values not in ("prices", "log_prices")):
            if given[name] is not None:
                raise InputError(f"{name} apply to prices, and values={values!r}; leave one out.")

        def optional(name: str, check: Callable[..., Any], *more: Any) -> Any:
            return None if given[name] is None else check(name, given[name], *more)

        exchange = None if given["calendar"] is None else Exchange.named(given["calendar"])
        hours = given["session"], given["early_closes"], exchange, given["start"], given["end"]
        ties = optional("ties", arguments.choice, ("last", "median", "vwap"))
        return Options(
            session=Session.parse(*hours),
            zone=optional("tz", parse_zone) or getattr(exchange, "zone", None),
            source_zones=_source_zones(given["source_tz"]),
            standard=standard,
            ties=ties or ("vwap" if standard else "last"),
            batch=arguments.flag("batch", given["batch"]),
            columns=dict(columns or {}),
            venue=venue,
            quotes=optional("quotes", arguments.choice, ("all", "improving")),
            date=optional("date", parse_date),
            dayfirst=optional("dayfirst", arguments.flag),
            time_unit=optional("time_unit", arguments.choice, TIME_UNITS),
            decimal=optional("decimal", arguments.choice, (".", ",")),
            encoding=optional("encoding", _encoding),
            bar_stamp=arguments.choice("bar_stamp", given["bar_stamp"], ("auto", "start", "end")),
            values=values,
            splits=Dated.parse("splits", given["splits"]),
            dividends=Dated.parse("dividends", given["dividends"]),
            symbols=optional("symbols", _symbols),
        )


def _encoding(name: str, encoding: Any) -> str | None:
    try:
        "a".encode(encoding or "ascii")  # refuses codecs that are not for text
    except (LookupError, TypeError) as error:
        raise InputError(
            f"{name}={encoding!r} is unknown; try 'utf-8', 'cp1252' or 'shift_jis'."
        ) from error
    return codecs.lookup(encoding).name if encoding else None


def _clock(nanoseconds: int) -> str:
    return str(dt.timedelta(microseconds=nanoseconds % DAY // 1000)).zfill(8).removesuffix(":00")


def _source_zones(zones: SourceZoneNames | None) -> Zone | dict[str, Zone] | list[Zone] | None:
    if isinstance(zones, Mapping):
        return {str(key): parse_zone("source_tz", zone) for key, zone in zones.items()}
    if isinstance(zones, Sequence) and not isinstance(zones, str):
        return [parse_zone("source_tz", zone) for zone in zones]
    return None if zones is None else parse_zone("source_tz", zones)


def _symbols(name: str, symbols: Any) -> frozenset[str]:
    is_one = isinstance(symbols, str) or not isinstance(symbols, Iterable)
    names = [symbols] if is_one else list(symbols)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{name}={symbols!r} must be one or more symbols, as text.")
    return frozenset(map(symbol_of, names))
