"""Working out a text file's delimiter, header and first data line."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import polars as pl

from covgpu.errors import InputError
from covgpu.reading.formats.chunks import no_rows
from covgpu.reading.time.from_text import looks_like_time
from covgpu.reading.vocabulary import KNOWN, SYNONYMS, plain

_DELIMITERS = "\t|;,"
_LINES, _SAMPLE = 300, 20
_MOST_LEVELS, _MOST_FIELDS = 3, 100_000
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    skip: int
    """Lines before the data."""
    names: tuple[str, ...]
    """A name for each field; empty where there is none."""
    headed: bool
    ragged: bool
    """Whether rows habitually leave out their last, empty fields."""
    sample: list[list[str]]
    """The first rows, split into fields."""


def fields_of(line: str, delimiter: str) -> list[str]:
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [field.strip() for field in fields]


def _delimiter(lines: list[str], where: str) -> str:
    """The first that splits most lines; the comma comes last, as it may be a decimal mark."""
    body = [line for line in lines if line.strip()][-50:]
    shares = {mark: sum(len(fields_of(line, mark)) > 1 for line in body) for mark in _DELIMITERS}
    if not (most := max(shares.values())):
        raise InputError(
            f"{where} has no commas, semicolons, tabs or pipes between fields (it starts "
            f"{body[0][:60]!r}). Save it as CSV, with at least a time and a price."
        )
    return next(mark for mark, share in shares.items() if share >= 0.7 * most)


def sniff(head: str, wanted: Collection[str], where: str) -> Dialect:
    """``wanted`` holds the column names that the user gave."""
    if not head.strip():
        raise no_rows(where, "is empty")
    if head.count("\0") > len(head) // 100 or head.lstrip().startswith(("{", "<?", "<!", "<html")):
        raise InputError(
            f"{where} is not delimited text, JSON, Parquet or Arrow; convert it to one of those."
        )
    lines = head.split("\n", _LINES)[:_LINES]
    if not any(line.strip() for line in lines):
        raise InputError(f"{where} starts with {_LINES} empty lines; remove them.")
    if max(map(lines[0].count, _DELIMITERS)) > _MOST_FIELDS:
        raise InputError(f"{where} has over {_MOST_FIELDS:,} columns; give it a row for each time.")
    delimiter = _delimiter(lines, where)
    rows = [fields_of(line, delimiter) for line in lines]
    filled = [at for at, row in enumerate(rows) if sum(map(bool, row)) > 1]
    if not filled:
        raise InputError(f"{where} has no row with both a time and a price.")
    header = _header_line(rows, filled, KNOWN | set(map(plain, wanted)))
    last = header if header is None else _header_end(rows, header)
    body = [rows[at] for at in filled if last is None or at > last]
    if not body:
        raise no_rows(where, "has a header but no rows with a time and a price")
    widths = Counter(map(len, body))
    width = widths.most_common(1)[0][0]
    if header is None:
        starts = (at for at in filled if len(rows[at]) == width or _is_data(rows[at]))
        first = next(starts, filled[0])
        return Dialect(delimiter, first, ("",) * width, False, False, body[:_SAMPLE])
    names = _aligned(rows[header], body, width, where)
    assert last is not None
    names = _with_levels(names, rows[max(header - 1, 0) : header] + rows[header + 1 : last + 1])
    short = sum(count for size, count in widths.items() if size < len(names))
    ragged = short > max(2, len(body) // 10)
    return Dialect(delimiter, last + 1, names, True, ragged, body[:_SAMPLE])


def _is_data(row: list[str]) -> bool:
    return bool(_NUMBER.fullmatch(row[0])) or any(map(looks_like_time, row[:8]))


def _header_line(rows: list[list[str]], filled: list[int], known: frozenset[str]) -> int | None:
    """The line before the data with the most names that we know, or else the last such line."""
    width = Counter(len(rows[at]) for at in filled[-50:]).most_common(1)[0][0]
    candidates: list[int] = []
    for at, following in zip(filled, [*filled[1:], filled[-1]], strict=True):
        if not _is_data(rows[at]):
            candidates.append(at)
        elif len(rows[at]) >= width and _is_data(rows[following]):
            break
    else:
        # No line has a time or a leading number, as in "AAPL,34200,101.5": only names can tell.
        candidates = [at for at in candidates if not any(map(_NUMBER.fullmatch, rows[at]))]
    scores = {at: len(set(map(plain, rows[at])) & known) for at in candidates[:100]}
    best = max(scores, key=lambda at: (scores[at], at), default=None)
    if best is None or (not scores[best] and len(rows[best]) < width - 1):
        return None
    return best


def _header_end(rows: list[list[str]], header: int) -> int:
    """The header's last line: tickers, units or the index's name may follow the column names."""
    last = header
    for row in rows[header + 1 : header + _MOST_LEVELS]:
        if not any(row) or _is_data(row) or len(row) != len(rows[header]):
            break
        if any(_NUMBER.fullmatch(cell) for cell in row) and row[0] and plain(row[0]) not in KNOWN:
            break
        last += 1
    return last


def _with_levels(names: tuple[str, ...], others: list[list[str]]) -> tuple[str, ...]:
    """Names as pairs, the way pandas writes them, if another header line holds the tickers."""
    others = [row for row in others if len(row) == len(names) and not _is_data(row)]
    first = next((row[0] for row in reversed(others) if row[0] and not any(row[1:])), None)
    repeats = len(set(names[1:])) < len(names[1:])
    for row in others:
        labelled = plain(row[0]) in SYNONYMS["symbol"] and all(row[1:]) and len(set(row[1:])) == 1
        if any(row[1:]) and (repeats or labelled):
            filled = pl.Series(row).replace("", None).forward_fill().fill_null("").to_list()
            pairs = map(str, zip(names[1:], filled[1:], strict=True))
            return (first or names[0], *pairs)
    return (first or names[0], *names[1:])


def _aligned(header: list[str], body: list[list[str]], width: int, where: str) -> tuple[str, ...]:
    """The header, with blanks for an unnamed row number or for trailing delimiters."""
    full = [row for row in body if len(row) == width]
    if width <= len(header) or not any(any(row[len(header) :]) for row in full):
        while len(header) > width and not header[-1]:
            header = header[:-1]
        return (*header, *[""] * (width - len(header)))
    firsts = [row[0] for row in full]
    numbered = len({text for text in firsts if text.isdecimal() and len(text) < 9}) == len(firsts)
    stamped = any(looks_like_time(text) or len(text) > 9 for text in full[0][1:])
    names_time = set(map(plain, header)) & {*SYNONYMS["time"], *SYNONYMS["date"]}
    timed = all(map(looks_like_time, firsts)) and not names_time
    if width == len(header) + 1 and (timed or (numbered and stamped)):
        return ("", *header)
    raise InputError(
        f"The header of {where} has {len(header)} fields and its rows have {width}. If numbers "
        "hold commas, quote them or use semicolons between fields."
    )
