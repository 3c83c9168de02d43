"""JSON and JSON lines: records, lists of rows or columns, or one such table inside an object."""

import contextlib
import itertools
import json
import re
from typing import Any

import polars as pl

from covgpu.errors import InputError
from covgpu.reading.formats.chunks import no_rows
from covgpu.reading.vocabulary import SYNONYMS, plain
from covgpu.support.safe_tables import FAILURES
from covgpu_backends import get_backend

_GROWTH = 12
"""Bytes of Python objects for each byte of JSON."""
_DEPTH, _MOST_FIELDS = 4, 60_000


def is_json(start: str) -> bool:
    return bool(re.match(r'\s*(?:\{\s*["}]|\[\s*[\[{\]\d"])', start))


def json_frame(text: bytes, where: str) -> tuple[pl.DataFrame, bool]:
    """The table, and whether its columns have names. A broken line is an empty row."""
    get_backend("numpy").require(_GROWTH * len(text), f"Reading {where} as JSON")
    if re.fullmatch(rb"\s*(?:\[\s*\]|\{\s*\})\s*", text):
        raise no_rows(where, "is empty")
    first, _, rest = text.strip().partition(b"\n")
    try:
        in_lines = rest and _parsed(first) is not None
        found = json_lines(text) if in_lines else _inside(json.loads(text), _DEPTH)
    except (ValueError, TypeError, OverflowError, RecursionError, *FAILURES) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{where} is broken or irregular JSON ({cause}); fetch it again."
        ) from error
    if not found:
        raise InputError(
            f"{where} is JSON, but not one list of records or of rows. Load it with json.load, "
            "make a table of the ticks, and use cg.Ticks.from_frame."
        )
    return found


def json_lines(text: bytes) -> tuple[pl.DataFrame, bool]:
    with contextlib.suppress(*FAILURES):
        return _flat(pl.read_ndjson(text, infer_schema_length=None)), True
    rows = [_parsed(line) for line in text.splitlines() if line.strip()]
    return _table(rows) or (pl.DataFrame(), True)


def _parsed(line: bytes) -> Any:
    with contextlib.suppress(ValueError):
        return json.loads(line)
    return None


def _table(rows: list[Any]) -> tuple[pl.DataFrame, bool] | None:
    if isinstance(first := next(filter(None, rows), None), dict):
        rows = [row if isinstance(row, dict) else {} for row in rows]
        names = list(dict.fromkeys(itertools.chain.from_iterable(rows)))
        columns = {name: [row.get(name) for row in rows] for name in names[:_MOST_FIELDS]}
    elif isinstance(first, list) and len(first) <= _MOST_FIELDS:
        rows = [row if isinstance(row, list) and len(row) == len(first) else [] for row in rows]
        columns = {str(at): list(own) for at, own in enumerate(itertools.zip_longest(*rows))}
    else:
        return None
    return _flat(pl.DataFrame(columns, strict=False)), isinstance(first, dict)


def _inside(value: Any, depth: int) -> tuple[pl.DataFrame, bool] | None:
    if not isinstance(value, dict):
        return _table(value) if isinstance(value, list) else None
    if value.keys() >= {"columns", "data"} and (found := _table(value["data"])):  # as pandas splits
        index = {"": value["index"]} if "index" in value else {}
        frame = found[0]
        frame.columns = list(map(str, value["columns"]))
        return frame.with_columns(pl.Series(*item) for item in index.items()), True
    if len(value) > 1 and all(isinstance(own, dict) and own for own in value.values()):
        inner = list(value.values())  # pandas' own way: each column, by its index
        if all(own.keys() == inner[0].keys() for own in inner) and len(inner[0]) > len(inner):
            value = {"": list(inner[0])} | {name: list(own.values()) for name, own in value.items()}
    lists = {name: own for name, own in value.items() if isinstance(own, list) and own}
    plain_lists = not any(isinstance(own[0], list | dict) for own in lists.values())
    are_columns = len(lists) > 1 and plain_lists
    tables: list[Any] = [(pl.DataFrame(lists, strict=False), True)] if are_columns else []
    if depth and not tables:
        parts = (_inside(own, depth - 1) for key, own in value.items() if key != "schema")
        tables = list(filter(None, parts))
    tables = [table for table in tables if table[0].height > 1] or tables
    if len(tables) != 1:
        return None
    frame, headed = tables[0]
    named = {plain(name): own for name, own in value.items() if isinstance(own, str)}
    symbol = next(filter(None, map(named.get, SYNONYMS["symbol"][:-2])), None)
    if headed and symbol and not set(map(plain, frame.columns)) & set(SYNONYMS["symbol"]):
        frame = frame.with_columns(symbol=pl.lit(symbol))
    return frame, headed


def _flat(frame: pl.DataFrame) -> pl.DataFrame:
    """The fields of inner objects become columns, under their own names where those are free."""
    while nested := [column for column in frame if column.dtype == pl.Struct]:
        names = [*frame.columns, *(name for column in nested for name in column.struct.fields)]
        frame = frame.drop(column.name for column in nested).with_columns(
            field.alias(f"{column.name}_{field.name}") if names.count(field.name) > 1 else field
            for column in nested
            for field in column.struct.unnest()
        )
    return frame
