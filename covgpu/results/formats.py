"""Saving an estimate, and reading it back.

Format 2. JSON holds ``header`` and the matrices; NPZ and Parquet hold the header as JSON text
beside theirs. CSV is the long table, with the method, unit and version on every row, and the
header's single values as JSON on the first. The windows' endpoints are tables in JSON and NPZ, and
columns of the diagonal's rows in CSV and Parquet. Format 1 is the same without the endpoints,
``made``, and the CSV's header.
"""

from __future__ import annotations

import contextlib
import datetime as dt
import json
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.reading.lists import are_serial, resaved_table
from covgpu.results.endpoints import NAMES, Endpoints
from covgpu.results.labelled import long_table
from covgpu.support import safe_tables
from covgpu.support.safe_tables import FAILURES
from covgpu_backends import Floats

VERSION = 2
KIND = "covgpu.estimate"
_MISREAD = (*FAILURES, ValueError, LookupError, TypeError, AttributeError)
_CSV_ROWS = 1 << 18
"""Rows turned into text at a time."""

Read = tuple[dict[str, Any], Floats, Floats | None]
"""A header with the endpoints, the covariances, and the ordered statistic if there is one."""
Built = TypeVar("Built")


@dataclass(frozen=True)
class Stored:
    """What a file holds: a header of JSON's own types, and ``(B, d, d)`` tables."""

    header: dict[str, Any]
    labels: Sequence[Any]
    tables: Mapping[str, Floats]
    endpoints: Endpoints


def plain(value: Any) -> Any:
    """JSON's own types, with null for NaN."""
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    array = np.asarray(value)
    return (
        np.where(np.isfinite(array), array, np.array(None)).tolist()
        if array.dtype.kind == "f"
        else array.tolist()
    )


def _long(stored: Stored) -> pl.LazyFrame:
    """Symbols stay codes until their rows are written, as text would double the memory."""
    symbols = pl.Series(stored.header["symbols"], dtype=pl.Enum(stored.header["symbols"]))
    keys: dict[str, Any] = {"label": stored.labels, "a": symbols, "b": symbols}
    row, width = pl.int_range(pl.len()), len(symbols)
    endpoints = {
        name: pl.when(pl.col("a") == pl.col("b")).then(
            pl.lit(pl.Series(table.ravel())).gather(row // width)
        )
        for name, table in stored.endpoints.items()
    }
    table = long_table(keys, stored.tables).lazy().with_columns(**endpoints)
    return table.cast({"a": pl.String, "b": pl.String})


def _write_json(stored: Stored, stream: IO[bytes]) -> None:
    header = stored.header | plain(stored.endpoints)
    stream.write(json.dumps(header, ensure_ascii=False)[:-1].encode())
    for name, table in stored.tables.items():
        stream.write(f', "{name}": ['.encode())
        for window, matrix in enumerate(table):  # a row at a time, as Python floats are bulky
            stream.write(b", [" if window else b"[")
            stream.writelines(
                (", " * bool(at) + json.dumps(plain(row))).encode() for at, row in enumerate(matrix)
            )
            stream.write(b"]")
        stream.write(b"]")
    stream.write(b"}\n")


def _write_csv(stored: Stored, stream: IO[bytes]) -> None:
    header, cells = stored.header, len(stored.header["symbols"]) ** 2
    params = {
        name: value for name, value in header["params"].items() if not isinstance(value, list)
    }
    brief = {"params": params, "made": header["made"], "batched": header["batched"]}
    for start in range(0, len(stored.labels), step := max(_CSV_ROWS // cells, 1)):
        run = slice(start, start + step)
        tables, endpoints = (
            {k: v[run] for k, v in x.items()} for x in (stored.tables, stored.endpoints)
        )
        table = (
            _long(Stored(header, stored.labels[run], tables, endpoints))
            .fill_nan(None)
            .with_columns(
                method=pl.lit(header["method"]),
                unit=pl.lit(header["unit"]),
                version=VERSION,
                header=pl.when(pl.int_range(pl.len()) + start == 0).then(pl.lit(json.dumps(brief))),
            )
        )
        for at, rows in enumerate(table.collect().iter_slices(_CSV_ROWS)):
            text = safe_tables.guarded(rows).write_csv(include_header=not start + at)
            stream.write(text.encode())


def _write_parquet(stored: Stored, stream: IO[bytes]) -> None:
    _long(stored).sink_parquet(stream, metadata={KIND: json.dumps(stored.header)})


def _write_npz(stored: Stored, stream: IO[bytes]) -> None:
    header = stored.header
    tables: dict[str, Any] = {name: header[name] for name in ("symbols", "labels")}
    tables.update({**stored.tables, **stored.endpoints})
    np.savez(stream, header=json.dumps(header), **tables)


def _read_json(path: Path) -> Read:
    header = _checked(json.loads(path.read_bytes()), path)
    ordered = np.array(header["ordered"], np.float64) if "ordered" in header else None
    return header, np.array(header["cov"], np.float64), ordered


def _read_npz(path: Path) -> Read:
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in ("header", "cov", "ordered") if name in archive}
        endpoints = {name: archive[name] for name in NAMES if name in archive}
    header = _checked(json.loads(str(arrays["header"])), path)
    return header | endpoints, arrays["cov"], arrays.get("ordered")


def _read_parquet(path: Path) -> Read:
    with path.open("rb") as stream:
        header = _checked(json.loads(pl.read_parquet_metadata(stream)[KIND]), path)
    return _from_long(header, pl.scan_parquet(path.absolute(), glob=False))


def _read_csv(path: Path) -> Read:
    with contextlib.suppress(*_MISREAD):
        table = pl.read_csv(path.read_bytes(), infer_schema=False)
        if not are_serial(table["label"]):
            return _from_text(table, path)
    return _from_text(resaved_table(path, ("label", "a", "b"), ("cov", "ordered", *NAMES)), path)


def _from_text(table: pl.DataFrame, path: Path) -> Read:
    table = safe_tables.unguarded(table.drop_nulls("label"))
    year = re.search(r"(?:per year of|over) (\S+) windows", table["unit"][0])
    labels = [
        int(text) if text.isdecimal() else str(dt.date.fromisoformat(text))
        for text in table["label"].unique(maintain_order=True)
    ]
    header = {
        "format": KIND,
        "version": int(float(table["version"][0])),
        "symbols": table["a"].unique(maintain_order=True).to_list(),
        "labels": labels,
        "method": table["method"][0],
        "periods": float(year[1]) if year else 1.0,
        "batched": len(labels) > 1,
    }
    for text in table["header"].drop_nulls() if "header" in table.columns else ():
        header |= json.loads(text) | ({"batched": True} if len(labels) > 1 else {})
    return _from_long(_checked(header, path), table.lazy())


def _from_long(header: dict[str, Any], table: pl.LazyFrame) -> Read:
    """Rows may have been sorted anew, but each cell must be there once."""
    keys = {
        "label": list(map(str, header["labels"])),
        "a": header["symbols"],
        "b": header["symbols"],
    }
    shape = tuple(map(len, keys.values()))
    label, a, b = (
        pl.col(key)
        .cast(pl.String)
        .cast(pl.Enum(list(dict.fromkeys(names))))
        .to_physical()
        .cast(pl.Int64)
        for key, names in keys.items()
    )
    names = ["cov", "ordered"] if "ordered" in table.collect_schema() else ["cov"]
    cells = table.select(pl.col(names).cast(pl.Float64), cell=(label * shape[1] + a) * shape[1] + b)
    rows = cells.collect(engine="streaming")
    if rows.height != np.prod(shape):
        raise ValueError(
            f"it has {rows.height:,} rows, and its labels and symbols make {np.prod(shape):,}"
        )
    if distinct := len(set(keys["label"])) == shape[0]:  # a stack of days can repeat a label
        rows = rows if rows["cell"].is_sorted() else rows.sort("cell")
        if not rows.select(
            (pl.col("cell") == pl.int_range(pl.len())).all(ignore_nulls=False)
        ).item():
            raise ValueError("some cells are repeated")
    if endpoints := [name for name in NAMES if name in table.collect_schema()]:
        own = table.filter(a == b).select(
            pl.col(endpoints).cast(pl.Float64), at=label * shape[1] + a
        )
        found = (own.sort("at") if distinct else own).collect(engine="streaming")
        header = header | {name: found[name].to_numpy().reshape(shape[:2]) for name in endpoints}
    cov, *ordered = (rows[name].to_numpy().reshape(shape) for name in names)
    return header, cov, ordered[0] if ordered else None


def _checked(header: Any, path: Path) -> dict[str, Any]:
    if header["format"] != KIND:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] not in range(1, VERSION + 1):
        raise InputError(
            f"{path} is in format {header['version']}, and this covgpu reads up to {VERSION}. "
            "Upgrade covgpu."
        )
    return dict(header)


WRITERS: dict[str, Callable[[Stored, IO[bytes]], None]] = {
    ".csv": _write_csv, ".parquet": _write_parquet, ".json": _write_json, ".npz": _write_npz,
}  # fmt: skip
_READERS = {".csv": _read_csv, ".parquet": _read_parquet, ".json": _read_json, ".npz": _read_npz}


def read(path: str | os.PathLike[str], build: Callable[..., Built]) -> Built:
    """``build`` applied to the file's parts; its failures, too, are blamed on the file."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"There is no file {source}; check the path.")
    if source.suffix.lower() not in _READERS:
        raise InputError(
            f"Cannot tell a format from the name {source.name!r}; it should end with "
            f"{', '.join(_READERS)}."
        )
    try:
        return build(*_READERS[source.suffix.lower()](source))
    except InputError:
        raise
    except (*_MISREAD, EOFError, zipfile.BadZipFile, zlib.error) as error:
        cause = (
            f"it lacks {error}"
            if isinstance(error, KeyError)
            else (str(error).splitlines() or ["empty"])[0]
        )
        raise InputError(
            f"{source} is not a whole estimate saved by covgpu ({cause}). For ticks, use "
            "read_ticks, and for matrices made elsewhere, Estimate.from_matrices."
        ) from error
