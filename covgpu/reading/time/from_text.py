"""Dates and times written as text.

Each shape of text is turned into a ``strptime`` format, which Polars then applies to a column.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from covgpu.errors import InputError
from covgpu.reading.time.zones import DAY, SECOND
from covgpu_backends import Ints
from covgpu_backends.cpu import tables

MISSING = np.iinfo(np.int64).min
NO_OFFSET = np.iinfo(np.int32).min
EARLIEST, LATEST = -25_567 * DAY, 84_006 * DAY
"""1900 and 2200."""
_MOST_SHAPES, _MANY = 100, 10_000
_ALIKE = 200
"""Tuned: rows of equal length that promise a fixed shape; any other takes the slower way."""

_DATE = (
    r"(?P<iso>\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?)|(?P<compact>\d{8})"
    r"|(?P<either>\d\d?(?P<b>[-/.])\d\d?(?P=b)(?P<y1>\d{4}|\d\d))"
    r"|(?P<named>\d\d?(?P<c>[- ]?)(?P<m2>[A-Za-z]{3,9})(?P=c)(?P<y2>\d{4}|\d\d))"
    r"|(?P<spoken>(?P<m3>[A-Za-z]{3,9}) \d\d?(?P<comma>,?) \d{4})"
)
_TIME = (
    r"(?P<clock>\d\d?:\d\d(?P<seconds>:\d\d(?P<fraction>\.\d+|:\d{3})?)?)(?P<half> ?[AaPp][Mm])?"
    r"|(?P<digits>\d{6}(?P<tail>\d{3}|\d{6}|\d{9}|\.\d+)?)"
)
_ZONE = r"(?: ?(?:Z|z|UTC|GMT))?(?: ?[-+]\d\d(?::?\d\d)?)?"
_STAMP = re.compile(
    rf"(?:(?:{_DATE})(?:(?P<gap>[T D_:-]|, )|$))?(?:{_TIME})?(?P<zone>{_ZONE})", re.ASCII
)
_RESPELT = (
    (r"\s+", " "),
    (r"(:\d\d),(\d)", "${1}.${2}"),
    (r"^(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? |0 days,? )", ""),
    (r" ?(?:\([^()]*\)|\[[\w/+-]*\])$", ""),  # a zone's name, after its offset
    (r"^([A-Z][a-z]{2} \d\d?) (\d\d:\d\d:\d\d(?: [-+]\d{4}| UTC)?) (\d{4})$", "${1} ${3} ${2}"),
    (r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]", "${1}-${2}-${3}"),
    (r" (\d\d?)[- ]?([AaPp][Mm])$", " ${1}:00 ${2}"),
    (r"(\dT\d\d)-(\d\d)-(\d\d)", "${1}:${2}:${3}"),
)
"""Spellings of time that are first put as ones which ``_STAMP`` knows."""
_DIGIT_AND_MORE = re.compile(r"^(?!\d*\.?\d*$).*\d")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.(\d{1,9}))?", re.ASCII)
_OFFSET = r"^(?: ?(?:Z|z|UTC|GMT))?(?: ?(?P<sign>[-+])(?P<hours>[01]\d):?(?P<minutes>[0-5]\d)?)?$"


@dataclass(frozen=True)
class StampFormat:
    format: str
    zone_length: int
    dated: bool
    timed: bool
    ambiguous: bool
    """Whether the day and the month could be either way round."""


def shape_of(text: str, dayfirst: bool = False) -> StampFormat | None:
    match = _STAMP.fullmatch(text) if len(text) < 64 else None
    if not match:
        return None
    date, timed = _date_format(match, dayfirst), bool(match["clock"] or match["digits"])
    if not (date or match["clock"]) or ((match["zone"] or match["gap"]) and not timed):
        return None
    time = ""
    if match["clock"]:
        fraction = ":%3f" if (match["fraction"] or "").startswith(":") else "%.f"
        time = ("%I:%M" if match["half"] else "%H:%M") + (":%S" + fraction) * bool(match["seconds"])
        time += re.sub("[AaPp][Mm]", "%p", match["half"] or "")
    elif timed:
        tail = match["tail"] or "."
        time = "%H%M%S" + ("%.f" if tail[0] == "." else f"%{len(tail)}f")
    form = date + (match["gap"] or "") + time
    return StampFormat(form, len(match["zone"]), bool(date), timed, bool(match["either"]))


def _date_format(match: re.Match[str], dayfirst: bool) -> str:
    year = "%y" if len(match["y1"] or match["y2"] or "") == 2 else "%Y"
    month = "%b" if len(match["m2"] or match["m3"] or "") == 3 else "%B"
    if match["iso"] or match["compact"]:
        return (match["a"] or "").join(["%Y", "%m", "%d"])
    if match["either"]:
        return match["b"].join(["%d", "%m", year] if dayfirst else ["%m", "%d", year])
    if match["named"]:
        return match["c"].join(["%d", month, year])
    return f"{month} %d{match['comma']} %Y" if match["spoken"] else ""


def looks_like_time(text: str) -> bool:
    """A date or a time that could not be a plain number."""
    if len(text) > 99 or not _DIGIT_AND_MORE.search(text):
        return False
    if shape_of(text):
        return True
    for pattern, plain in _RESPELT:
        text = re.sub(pattern, plain.replace("${", r"\g<").replace("}", ">"), text.strip())
    return shape_of(text) is not None


def tidy(text: pl.Series) -> pl.Series:
    text = text.str.strip_chars()
    for pattern, plain in _RESPELT:
        text = text.str.replace_all(pattern, plain)
    return text


def day_comes_first(samples: Iterable[pl.Series], where: str) -> bool:
    """From the first sample that has a day past the twelfth."""
    example, dotted = None, True
    for sample in samples:
        dates = sample.str.extract(r"^\s*(?:[A-Za-z]+,? )?(\d\d?[-/.]\d\d?[-/.]\d+)")
        dates = dates.drop_nulls().unique(maintain_order=True)
        pairs = [re.split("[-/.]", date)[:2] for date in dates if date.isascii()]
        parts = np.array(pairs, np.int64).reshape(-1, 2)
        first, second = (((part > 12) & (part <= 31)).any() for part in parts.T)
        if first and second:
            raise InputError(
                f"{where} mixes day-first and month-first dates; write them one way, or set "
                "dayfirst."
            )
        if first or second:
            return bool(first)
        dotted &= bool(dates.str.contains(".", literal=True).all())
        unclear = (date for date, (a, b) in zip(dates, parts, strict=False) if a != b)
        example = example or next(unclear, None)
    if example is None or dotted:  # no country writes month.day.year
        return dotted
    raise InputError(
        f"In {where}, the date {example} could be day first or month first, and no row settles it. "
        "Set dayfirst=True or dayfirst=False."
    )


def parse_stamps(
    text: pl.Series, dated: bool, dayfirst: bool | None
) -> tuple[Ints, NDArray[Any] | None]:
    """The digits as nanoseconds, or ``MISSING``; and any offsets in seconds, or ``NO_OFFSET``.

    If nothing has settled ``dayfirst``, a date that needs it is left unread.
    """
    times, offsets = np.full(len(text), MISSING), np.full(len(text), NO_OFFSET, np.int32)

    def attempt(rows: Ints | slice, values: pl.Series, quick: bool = False) -> None:
        first = values.head(_ALIKE).drop_nulls()
        shape = shape_of(first[0], bool(dayfirst)) if len(first) else None
        if shape and shape.dated == dated and not (shape.ambiguous and dayfirst is None):
            digits = re.search(r":\d\d\.(\d{3}|\d{6}|\d{9})(?!\d)", first[0])
            if quick and digits and first.str.len_bytes().n_unique() == 1:
                # Polars reads fields at fixed offsets five times as fast, if all are fixed.
                shape = replace(shape, format=shape.format.replace("%.f", f".%{len(digits[1])}f"))
            times[rows], offsets[rows] = _apply(shape, values)

    attempt(slice(None), text, quick=True)
    if (rows := np.flatnonzero(times == MISSING)).size > text.null_count():
        rest = pl.DataFrame({"row": rows, "text": tidy(text.gather(rows))}).drop_nulls()
        zeroed = pl.col("text").str.replace_all("[0-9]", "0").str.replace(r"(:00\.)0+", "${1}0")
        shapes = rest.group_by(shape=zeroed).all()
        shapes = shapes.sort(pl.col("row").list.len(), "shape", descending=True).head(_MOST_SHAPES)
        for group, values in zip(shapes["row"], shapes["text"], strict=True):
            attempt(group.to_numpy(), values)
    return times, offsets if (offsets != NO_OFFSET).any() else None


def _apply(shape: StampFormat, text: pl.Series) -> tuple[Ints, Ints]:
    offsets = np.full(len(text), NO_OFFSET, np.int32)
    if shape.zone_length:
        marks, text = text.str.tail(shape.zone_length), text.str.head(-shape.zone_length)
        known = marks.drop_nulls().unique()
        parts = known.str.extract_groups(_OFFSET).struct.unnest()
        hours, minutes = (parts[name].cast(pl.Int64).fill_null(0) for name in ("hours", "minutes"))
        signs = 1 - 2 * parts["sign"].eq_missing("-").cast(pl.Int64)
        unreadable = ~known.str.contains(_OFFSET) | (known == "")
        seconds = (signs * (3600 * hours + 60 * minutes)).set(unreadable, None)
        if len(known) == seconds.count() == 1:
            offsets = np.full(len(text), seconds[0])
        else:
            each = marks.replace_strict(known, seconds, default=None, return_dtype=pl.Int64)
            offsets = each.fill_null(NO_OFFSET).to_numpy()
    if not shape.dated:
        times = whole_numbers(text.str.to_time(shape.format, strict=False, cache=False))
    else:
        quick = _iso(text) if len(text) > _MANY else None
        times = _datetimes(shape, text) if quick is None else quick
    valid = (times >= EARLIEST) & (times < LATEST)
    valid &= (offsets != NO_OFFSET) | (not shape.zone_length)
    return np.where(valid, times, MISSING), np.where(valid, offsets, NO_OFFSET)


def whole_numbers(column: pl.Series) -> Ints:
    """What stands behind dates or times, with ``MISSING`` for none."""
    return column.to_physical().cast(pl.Int64).fill_null(MISSING).to_numpy()


def _iso(text: pl.Series) -> Ints | None:
    """The commonest spelling, by the places of its digits; ``None`` if any row is otherwise."""
    if text.null_count() or not (match := _ISO.fullmatch(text[0])):
        return None
    width, lengths = match.end(), text.str.len_bytes()
    if lengths.min() != width or lengths.max() != width:
        return None
    return tables.instants(text.str.join("").cast(pl.Binary).item(), match[0])


def _datetimes(shape: StampFormat, text: pl.Series) -> Ints:
    if not shape.timed:
        days = text.str.to_date(shape.format, strict=False).to_physical().cast(pl.Int64)
        return (days.clip(EARLIEST // DAY - 1, LATEST // DAY) * DAY).fill_null(MISSING).to_numpy()
    # A year outside the range of nanoseconds, such as 0024, would wrap round or panic.
    for unit, scale in (("ns", 1), ("us", SECOND // 10**6)):
        try:
            parsed = text.str.to_datetime(shape.format, time_unit=unit, strict=False, cache=False)  # type: ignore[arg-type]
        except pl.exceptions.PolarsError:
            continue
        counts = parsed.to_physical().clip(EARLIEST // scale - 1, LATEST // scale)
        return whole_numbers(counts * scale)
    return np.full(len(text), MISSING)
