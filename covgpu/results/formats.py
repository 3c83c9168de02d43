"""The four single files, which hold every entry of every matrix.

Format 3. JSON holds the header and the matrices; NPZ and Parquet hold the header as JSON text
beside theirs. CSV is the long table, with the method, unit and version on every row, and the
header's single values as JSON on the first. ``(B, d)`` tables are arrays in JSON and NPZ, and
columns of the diagonal's rows in CSV and Parquet. They are the windows' endpoints, and what was
measured if that is in factor form: ``measured_specific``, and loadings from ``measured_0`` on.
Else that is the matrix ``measured``. Of ``info``, CSV has only a forecast's ``freedom`` and
``stopped``, as two more such columns. Format 2 lacks what was measured, and the header's ``axes``.
Format 1 also lacks the endpoints, ``made``, and the CSV's header.
"""

import contextlib
import datetime as dt
import io
import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.reading.lists import are_serial, resaved_table
from covgpu.results import headers
from covgpu.results.endpoints import NAMES, Endpoints
from covgpu.results.factored import Factored, Factors
from covgpu.results.headers import KIND, VERSION, checked, plain
from covgpu.results.labelled import long_table
from covgpu.results.matrix import Dense
from covgpu.results.record import AnyRecord, Record
from covgpu.support import atomic, safe_tables
from covgpu_backends import Floats, get_backend
from covgpu_backends.settings import format_size

_CSV_ROWS = 1 << 18
"""Rows turned into text at a time."""
_MATRICES = ("cov", "measured", "ordered")
_OF_FORECAST = ("freedom", "stopped")
_SINCE_FORMAT_3 = "^(measured.*|covered|freedom|stopped)$"
"""These columns of a CSV come last, so that the others keep their places."""
_COPIES = 4
"""Of the matrices, while they are written: the correlations, and a long table's keys."""

Read = tuple[dict[str, Any], dict[str, Any]]
"""A header, and the arrays by name."""


@dataclass(frozen=True)
class Stored:
    """What a file holds: a header in JSON's types, ``(B, d, d)`` tables, and ``(B, d)`` ones."""

    header: dict[str, Any]
    labels: Sequence[Any]
    tables: Mapping[str, Floats]
    endpoints: Endpoints


def require_room(estimate: Record) -> None:
    (count, width), host = estimate._matrix.shape, get_backend("numpy")
    size = 8 * _COPIES * count * width**2
    if not estimate._matrix.is_dense and size > 1 << 20 and size > host.working_memory():
        raise InputError(
            f"A single file holds every entry, and writing those of {count:,} window(s) of "
            f"{width:,} assets takes {format_size(size)}; the working memory is "
            f"{format_size(host.working_memory())}. Use a folder, such as history/, which keeps "
            "the factors."
        )


def stored(estimate: Record, tables: Mapping[str, Floats]) -> Stored:
    """``tables`` are its ``(B, d, d)`` covariances, and any others to go beside them."""
    host, tables, by_asset = estimate._backend.to_host, dict(tables), dict(estimate._endpoints)
    for name, matrix in (("measured", estimate._measured), ("ordered", estimate._ordered)):
        if isinstance(matrix, Factored):
            loadings, by_asset[f"{name}_specific"] = map(host, matrix.factors[:2])
            by_asset |= {f"{name}_{k}": loadings[..., k] for k in range(loadings.shape[2])}
        elif matrix is not None:
            tables[name] = host(matrix.dense())
    return Stored(headers.header_of(estimate), estimate.labels, tables, by_asset)


def _by_asset(names: Iterable[str]) -> list[str]:
    fixed = *NAMES, *_OF_FORECAST, "measured_specific"
    return [name for name in names if name in fixed or re.fullmatch(r"measured_\d+", name)]


def _long(stored: Stored) -> pl.LazyFrame:
    """Symbols stay codes until their rows are written, as text would double the memory."""
    symbols = pl.Series(stored.header["symbols"], dtype=pl.Enum(stored.header["symbols"]))
    keys: dict[str, Any] = {"label": stored.labels, "a": symbols, "b": symbols}
    row, width = pl.int_range(pl.len()), len(symbols)
    own = pl.when(pl.col("a") == pl.col("b"))
    endpoints = {
        name: own.then(pl.lit(pl.Series(table.ravel())).gather(row // width))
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
            for at, row in enumerate(matrix):
                stream.write((", " * bool(at) + json.dumps(plain(row))).encode())
            stream.write(b"]")
        stream.write(b"]")
    stream.write(b"}\n")


def _write_csv(stored: Stored, stream: IO[bytes]) -> None:
    header, cells = stored.header, len(stored.header["symbols"]) ** 2
    # A setting that is the same for every window is a single value too.
    values = {name: {*np.ravel(value).tolist()} for name, value in header["params"].items()}
    params = {name: value.pop() for name, value in values.items() if len(value) == 1}
    brief = {"params": params, "made": header["made"], "batched": header["batched"]}
    by_asset, shape = dict(stored.endpoints), stored.tables["cov"].shape[:2]
    for name in (name for name in _OF_FORECAST if name in header["info"]):
        by_asset[name] = np.reshape(header["info"][name], (shape[0], -1)) * np.ones(shape)
    for start in range(0, len(stored.labels), step := max(_CSV_ROWS // cells, 1)):
        run = slice(start, start + step)
        tables = {name: table[run] for name, table in stored.tables.items()}
        endpoints = {name: table[run] for name, table in by_asset.items()}
        cells_of_run = _long(Stored(header, stored.labels[run], tables, endpoints)).fill_nan(None)
        first = pl.when(pl.int_range(pl.len()) + start == 0).then(pl.lit(json.dumps(brief)))
        method, unit = pl.lit(header["method"]), pl.lit(header["unit"])
        table = cells_of_run.with_columns(method=method, unit=unit, version=VERSION, header=first)
        table = table.select(pl.exclude(_SINCE_FORMAT_3), pl.col(_SINCE_FORMAT_3))
        for at, rows in enumerate(table.collect().iter_slices(_CSV_ROWS)):
            text = safe_tables.guarded(rows).write_csv(include_header=not start + at)
            stream.write(text.encode())


def _write_parquet(stored: Stored, stream: IO[bytes]) -> None:
    """By way of memory, as Polars does not pass on the error of a full disk."""
    _long(stored).sink_parquet(content := io.BytesIO(), metadata={KIND: json.dumps(stored.header)})
    stream.write(content.getbuffer())


def _write_npz(stored: Stored, stream: IO[bytes]) -> None:
    header = stored.header
    tables: dict[str, Any] = {name: header[name] for name in ("symbols", "labels")}
    tables.update({**stored.tables, **stored.endpoints})
    np.savez(stream, header=json.dumps(header), **tables)


def _read_json(path: Path) -> Read:
    header = checked(json.loads(path.read_bytes()), path)
    return header, header


def _read_npz(path: Path) -> Read:
    with atomic.PARSING, path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        header = checked(json.loads(str(archive["header"])), path)
        return header, {x: archive[x] for x in (*_MATRICES, *_by_asset(archive)) if x in archive}


def _read_parquet(path: Path) -> Read:
    """The file is opened once, so that a writer who replaces it cannot mix two histories."""
    content = path.read_bytes()
    header = checked(json.loads(pl.read_parquet_metadata(content)[KIND]), path)
    return _from_long(header, pl.scan_parquet(content))


def _read_csv(path: Path) -> Read:
    with contextlib.suppress(*headers.MISREAD):
        table = pl.read_csv(path.read_bytes(), infer_schema=False)
        if not are_serial(table["label"]):
            return _from_text(table, path)
    loadings = map("measured_{}".format, ("specific", *range(99)))
    numbers = *_MATRICES, *NAMES, *_OF_FORECAST, *loadings
    return _from_text(resaved_table(path, ("label", "a", "b"), numbers), path)


def _from_text(table: pl.DataFrame, path: Path) -> Read:
    table = safe_tables.unguarded(table.drop_nulls("label"))
    if table["version"].is_null().any() or table["version"].cast(pl.Float64).is_nan().any():
        raise ValueError("a row is cut short")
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
    return _from_long(checked(header, path), table.lazy())


def _from_long(header: dict[str, Any], table: pl.LazyFrame) -> Read:
    """Rows may have been sorted anew, but each cell must be there once."""
    symbols = header["symbols"]
    keys = {"label": list(map(str, header["labels"])), "a": symbols, "b": symbols}
    shape = tuple(map(len, keys.values()))
    kinds = {key: pl.Enum(list(dict.fromkeys(names))) for key, names in keys.items()}
    coded = (pl.col(key).cast(pl.String).cast(kind) for key, kind in kinds.items())
    label, a, b = (each.to_physical().cast(pl.Int64) for each in coded)
    names = [name for name in _MATRICES if name in table.collect_schema()]
    cells = table.select(pl.col(names).cast(pl.Float64), cell=(label * shape[1] + a) * shape[1] + b)
    rows = cells.collect(engine="streaming")
    if rows.height != np.prod(shape):
        raise ValueError(
            f"it has {rows.height:,} rows, and its labels and symbols make {np.prod(shape):,}"
        )
    if distinct := len(set(keys["label"])) == shape[0]:  # a stack of days can repeat a label
        rows = rows if rows["cell"].is_sorted() else rows.sort("cell")
        in_place = pl.col("cell") == pl.int_range(pl.len())
        if not rows.select(in_place.all(ignore_nulls=False)).item():
            raise ValueError("some cells are repeated")
    arrays = {name: rows[name].to_numpy().reshape(shape) for name in names}
    if endpoints := _by_asset(table.collect_schema()):
        values = pl.col(endpoints).cast(pl.Float64)
        own = table.filter(a == b).select(values, at=label * shape[1] + a)
        found = (own.sort("at") if distinct else own).collect(engine="streaming")
        arrays |= {name: found[name].to_numpy().reshape(shape[:2]) for name in endpoints}
    return header, arrays


WRITERS: dict[str, Callable[[Stored, IO[bytes]], None]] = {
    ".csv": _write_csv, ".parquet": _write_parquet, ".json": _write_json, ".npz": _write_npz,
}  # fmt: skip
_READERS = {".csv": _read_csv, ".parquet": _read_parquet, ".json": _read_json, ".npz": _read_npz}


def read(source: Path, kind: type[AnyRecord]) -> AnyRecord:
    if not source.is_file():
        raise InputError(f"There is no file {source}; check the path.")
    if source.suffix.lower() not in _READERS:
        raise InputError(
            f"Cannot tell a format from the name {source.name!r}; it should end with "
            f"{', '.join(_READERS)}."
        )
    with headers.blamed(source):
        header, arrays = _READERS[source.suffix.lower()](source)
        host, dtype = get_backend("numpy"), header.get("dtype", "float64")
        shape = len(header["labels"]), len(header["symbols"])
        tables = {x: np.array(arrays[x], np.float64).reshape(shape) for x in _by_asset(arrays)}
        matrices: dict[str, Any] = {
            name: Dense(host, np.asarray(arrays[name], dtype).reshape(*shape, shape[1]))
            for name in _MATRICES
            if name in arrays or name == "cov"
        }
        if (specific := tables.pop("measured_specific", None)) is not None:
            rank = sum(name.startswith("measured_") for name in tables)
            loadings = np.stack([tables.pop(f"measured_{k}") for k in range(rank)], axis=2)
            factors = Factors.unlinked(host, loadings.astype(dtype), specific.astype(dtype))
            matrices["measured"] = Factored(host, factors)
        info: dict[str, Any] = {"stopped": tables.pop("stopped") > 0} if "stopped" in tables else {}
        info |= {"freedom": tables.pop("freedom")[:, 0]} if "freedom" in tables else {}
        found = headers.restored(kind, header, tables, *map(matrices.get, _MATRICES))
        return replace(found, _info=found._info.updated(info, batched=found._batched))
