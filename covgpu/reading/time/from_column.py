"""Reading a column of times, whatever its type: text, numbers or real datetimes."""

import datetime as dt
import functools
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.reading.time import from_text
from covgpu.reading.time.from_text import EARLIEST, LATEST, MISSING
from covgpu.reading.time.zones import DAY, SECOND, Zone, parse_zone
from covgpu.support.safe_tables import as_text
from covgpu_backends import Floats, Ints

Parsed: TypeAlias = tuple[Ints, Ints | None]
"""Nanoseconds on the file's own clock, and the offsets from UTC that the text states."""
AllRows: TypeAlias = Callable[[], Iterable[pl.Series]]

_UNITS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1, "excel": DAY}
_HINTS = {
    "ms": re.compile("ms|milli.*"),
    "us": re.compile("us|micro.*"),
    "ns": re.compile("ns|nano.*"),
    "s": re.compile("s|secs?|seconds"),
}
_NUMBER = r"^[-+]?[0-9]+(?:[.,][0-9]*)?(?:[eE][-+]?[0-9]+)?$"
_EPOCH_RANGE = 3.15e8, 4.2e9
"""Seconds from 1980 to 2103, within which the four units cannot be confused."""
_UNIT_BOUNDS = 10**11, 10**14, 10**17
_FEW_TIMES = 10
_EXCEL_ZERO = 25_569
_CALENDAR_DIGITS = {8: "", 12: "00", 14: "", 17: ""}


@dataclass(frozen=True)
class TimeReader:
    read: Callable[[pl.Series], Parsed]
    dated: bool
    zone: Zone | None = None
    """Set when the values are instants, as nanoseconds in UTC, to be shown on this zone's clock."""
    is_whole: bool = False
    """Whether the text is whole numbers, which may as well be decoded as such."""


def time_reader(
    sample: pl.Series,
    everything: AllRows,
    name: str,
    unit: str | None,
    dayfirst: bool | None,
    where: str,
) -> TimeReader:
    """Choose from the first rows; ``everything`` gives all rows, should those leave a doubt."""
    if sample.dtype.is_temporal():
        zone = getattr(sample.dtype, "time_zone", None)
        zone = parse_zone("The column's zone", zone) if zone else None
        return TimeReader(_typed, sample.dtype in (pl.Datetime, pl.Date), zone)
    text = from_text.tidy(as_text(sample).drop_nulls().head(200))
    text = text.filter(text != "")
    if sample.dtype.is_numeric() or 2 * text.str.contains(_NUMBER).sum() > len(text):
        return _numeric_reader(sample, everything, name, unit, where)
    shapes = [shape for value in text if (shape := from_text.shape_of(value))]
    if not shapes:
        raise InputError(
            f"In {where}, the column {name!r} holds no times that can be read (it starts "
            f"{text.first()!r}). Write them like 2024-03-04 09:30:00.123, with any zone as an "
            "offset, or name another with columns={'time': ...}."
        )
    dated = Counter(shape.dated for shape in shapes).most_common(1)[0][0]
    if dayfirst is None and any(shape.ambiguous for shape in shapes):
        dayfirst = from_text.day_comes_first(map(as_text, everything()), where)
    return TimeReader(lambda own: from_text.parse_stamps(as_text(own), dated, dayfirst), dated)


def _typed(column: pl.Series) -> Parsed:
    units = {pl.Date: DAY, pl.Time: 1}
    scale = units.get(column.dtype.base_type()) or _UNITS[column.dtype.time_unit]  # type: ignore[attr-defined, arg-type]
    return _scaled(from_text.whole_numbers(column), None, scale), None


def _scaled(whole: Ints, fraction: Floats | None, scale: int | Ints) -> Ints:
    is_plain = fraction is None and isinstance(scale, int) and whole.size
    if is_plain and EARLIEST // scale <= whole.min() and whole.max() < LATEST // scale:
        return whole * scale
    valid = (whole >= EARLIEST // scale) & (whole < LATEST // scale)
    parts = 0 if fraction is None else np.round(fraction * scale).astype(np.int64)
    return np.where(valid, whole * scale + parts, MISSING)


def _split(column: pl.Series) -> tuple[Ints, Floats | None]:
    """Whole parts, exactly, and any fractions."""
    if column.dtype.is_float():
        values = column.cast(pl.Float64).to_numpy()
        valid = np.abs(values) < 9e18
        values = np.where(valid, values, 0)
        fraction = values - np.floor(values)
        # Epoch seconds in a float are good to a quarter of a microsecond, and no further.
        fraction = np.where(values > _EPOCH_RANGE[0], np.round(fraction, 6), fraction)
        return np.where(valid, np.floor(values).astype(np.int64), MISSING), fraction
    source = column if column.dtype.is_integer() else as_text(column)
    whole = source.cast(pl.Int64, strict=False)
    if whole.null_count() == source.null_count() or column.dtype.is_integer():
        return whole.fill_null(MISSING).to_numpy(), None
    text = source.str.strip_chars().str.replace(",", ".", literal=True)
    parts = text.str.split_exact(".", 1).struct.unnest().get_columns()
    fractions = ("0." + parts[1].fill_null("")).cast(pl.Float64, strict=False)
    is_odd = fractions.is_null() | text.str.contains("[-eE]").fill_null(True)
    whole = parts[0].cast(pl.Int64, strict=False).set(is_odd, None)
    exact = whole.fill_null(MISSING).to_numpy(), fractions.fill_null(0).to_numpy()
    # A spreadsheet's 1.70955E+12 has lost the time; 1.709551800123e+12 and 5e-05 have not.
    precise = text.str.contains(r"^\d\.\d{9,}[eE]|[eE]-").fill_null(False).to_numpy()
    if not precise.any():
        return exact
    rough = _split(text.cast(pl.Float64, strict=False))
    return np.where(precise, rough[0], exact[0]), np.where(precise, rough[1], exact[1])  # type: ignore[arg-type]


def _numeric_reader(
    sample: pl.Series, everything: AllRows, name: str, unit: str | None, where: str
) -> TimeReader:
    whole, fraction = _split(sample)
    if not (values := whole[whole != MISSING]).size:
        raise InputError(
            f"In {where}, the times in {name!r} are empty or have lost their digits (as in "
            f"{sample.drop_nulls().first()!r}). Export them again in full."
        )
    typical = float(np.median(values))
    if unit == "excel":
        return TimeReader(_excel, typical > 1)
    if unit is None:
        digits = len(str(int(typical)))
        may_be_dates = digits in _CALENDAR_DIGITS and fraction is None
        if may_be_dates and _is_calendar(sample, values, digits, name):
            return TimeReader(functools.partial(_calendar, digits=digits), True)
        if any(_EPOCH_RANGE[0] <= typical / 1000**power < _EPOCH_RANGE[1] for power in range(4)):
            return TimeReader(_epoch, True, dt.UTC, fraction is None)
        words = re.findall("[a-z]+", name.lower())
        unit = next((key for key, hint in _HINTS.items() if any(map(hint.fullmatch, words))), None)
    unit = unit or _unit_of_day(everything(), name, where)
    if unit == "hhmm":
        return TimeReader(lambda own: _packed(pl.Series(_split(own)[0].clip(-1)) * 100, 1), False)
    if unit.startswith("hhmmss"):
        return TimeReader(functools.partial(_packed, scale=10 ** (len(unit) - 6)), False)
    scale = _UNITS[unit]
    dated = typical * scale > 365 * DAY
    zone, is_whole = dt.UTC if dated else None, fraction is None
    return TimeReader(lambda own: (_scaled(*_split(own), scale), None), dated, zone, is_whole)


def _is_calendar(sample: pl.Series, values: Ints, digits: int, name: str) -> bool:
    readable = np.count_nonzero(_calendar(sample, digits)[0] != MISSING) >= 0.99 * values.size
    # Eight digits might be milliseconds since midnight, but those would not keep to a few values.
    may_be_times = digits == 8 and "time" in name.lower()
    return bool(readable and not (may_be_times and np.unique(values).size >= values.size / 2))


def _calendar(column: pl.Series, digits: int) -> Parsed:
    text = as_text(column).str.strip_chars()
    if digits > 8:
        text = text.str.head(8) + " " + text.str.slice(8) + _CALENDAR_DIGITS[digits]
    return from_text.parse_stamps(text, True, False)


def _epoch(column: pl.Series) -> Parsed:
    """Each row by its own size, since a vendor may change the unit within a file."""
    whole, fraction = _split(column)
    ends = whole.min(initial=10**18), whole.max(initial=0)
    least, most = np.searchsorted(_UNIT_BOUNDS, ends, side="right")
    power = least if least == most else np.searchsorted(_UNIT_BOUNDS, whole, side="right")
    scale = np.array([SECOND, 10**6, 10**3, 1])[power]
    times = _scaled(whole, fraction, int(scale) if least == most else scale)
    inside = (times >= _EPOCH_RANGE[0] * SECOND) & (times < _EPOCH_RANGE[1] * SECOND)
    return np.where(inside, times, MISSING), None


def _excel(column: pl.Series) -> Parsed:
    whole, fraction = _split(column)
    times = _scaled(np.where(whole > 0, whole - _EXCEL_ZERO, whole), fraction, DAY)
    rounded = (times + 500_000) // 10**6 * 10**6  # spreadsheets keep milliseconds
    return np.where(times == MISSING, MISSING, rounded), None


def _packed(column: pl.Series, scale: int) -> Parsed:
    whole, fraction = _split(column)
    clock = whole // scale
    seconds = clock // 10_000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    counts = np.where(whole < 0, MISSING, seconds * scale + whole % scale)
    return _scaled(counts, fraction, SECOND // scale), None


def _unit_of_day(columns: Iterable[pl.Series], name: str, where: str) -> str:
    """The unit of numbers too small to be epochs, where only one reading fits a day."""
    low, high, fine = np.inf, -np.inf, False
    seen: set[int] = set()
    packed = dict.fromkeys((1, 10, 100, 10**3, 10**6, 10**9), True)
    for column in columns:
        whole, fraction = _split(column)
        if (values := whole[whole != MISSING]).size:
            low, high = min(low, values.min()), max(high, values.max())
            parts = np.zeros(1) if fraction is None else fraction * 1e4
            fine |= bool((np.abs(parts - np.round(parts)) > 1e-3).any())
            seen.update(() if parts.any() else values[: 100 * _FEW_TIMES].tolist())
            for scale in packed:
                clock = values // scale
                is_clock = (clock % 100 < 60) & (clock // 100 % 100 < 60) & (clock < 240_000)
                packed[scale] &= bool(is_clock.all())
    serial = low >= 36_526 and high < min(low + 40, 50_000) and fine
    # Seconds would not keep clear of 60 to 99 in their last two digits, over so many values.
    varied = len(seen) >= _FEW_TIMES and (low >= 100 or any(time % 100 for time in seen))
    if packed[1] and varied and high - low >= 100 and high <= 86_400 and any(t % 60 for t in seen):
        return "hhmm" if high < 2400 else "hhmmss"
    if high <= 86_400 and not serial:
        return "s"
    for scale, fits in packed.items():
        # Below a day's milliseconds, only many times that cross a minute show the packing.
        shown = high > DAY // 10**6 or scale == 1 or (varied and high - low >= 100 * scale)
        if fits and shown and high > 86_400 * scale:
            return "hhmmss" + "f" * (len(str(scale)) - 1)
    for unit in ("ms", "us", "ns"):
        if DAY / 24 < high * _UNITS[unit] <= DAY and low * _UNITS[unit] >= 0:
            return unit
    raise InputError(
        f"In {where}, the numbers in {name!r} run from {low:.0f} to {high:.0f}, which does not "
        "show their unit. Set time_unit to 's', 'ms', 'us', 'ns', or 'excel' for spreadsheet "
        "dates."
    )
