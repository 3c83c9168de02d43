"""Saving an estimate, and reading it back.

Format 1. JSON holds ``header`` and the matrices; NPZ and Parquet hold the header as JSON text
beside theirs. CSV is the long table alone, with the method, unit and version on every row.
"""

from __future__ import annotations

import datetime as dt
import json
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.ingest import check_symbols
from covgpu.io import cells
from covgpu.io.atomic import check_target, replacing
from covgpu.io.tables import FAILURES
from covgpu.result import Estimate, host_corr, host_cov, unit_text
from covgpu_backends import Floats, get_backend

VERSION = 1
_KIND = "covgpu.estimate"
Extras = Mapping[str, Floats]
"""Further ``(B, d, d)`` tables to write, such as the ends of confidence intervals."""
Stored = tuple[dict[str, Any], Floats, Floats | None]


def _plain(value: Any) -> Any:
    """JSON's own types, with null for NaN."""
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    array = np.asarray(value)
    return (
        np.where(np.isfinite(array), array, np.array(None)).tolist()
        if array.dtype.kind == "f"
        else array.tolist()
    )


def _unit(estimate: Estimate) -> str:
    return f"covariance of log returns {unit_text(estimate.periods)}"


def _header(estimate: Estimate) -> dict[str, Any]:
    return {
        "format": _KIND,
        "version": VERSION,
        "symbols": list(estimate.symbols),
        "labels": [label if isinstance(label, int) else str(label) for label in estimate.labels],
        "method": estimate.method,
        "params": _plain(estimate.params),
        "unit": _unit(estimate),
        "periods": estimate.periods,
        "batched": estimate._batched,
        "dtype": str(estimate._backend.to_host(estimate._cov[:1, :1, :1]).dtype),
        "observations": _plain(estimate._observations),
        "info": _plain(estimate.info),
    }


def _matrices(estimate: Estimate, extras: Extras) -> dict[str, Floats]:
    tables = {"cov": host_cov(estimate), "corr": host_corr(estimate), **extras}
    return (
        tables
        if estimate._ordered is None
        else tables | {"ordered": estimate._backend.to_host(estimate._ordered)}
    )


def _long(estimate: Estimate, extras: Extras) -> pl.DataFrame:
    more = {
        name: table.ravel()
        for name, table in _matrices(estimate, extras).items()
        if name not in ("cov", "corr")
    }
    return estimate.to_polars().with_columns(**more)


def _write_json(estimate: Estimate, extras: Extras, stream: IO[bytes]) -> None:
    stream.write(json.dumps(_header(estimate), ensure_ascii=False)[:-1].encode())
    for name, table in _matrices(estimate, extras).items():
        stream.write(f', "{name}": ['.encode())
        for window, matrix in enumerate(table):  # a row at a time, as Python floats are bulky
            stream.write(b", [" if window else b"[")
            stream.writelines(
                (", " * bool(at) + json.dumps(_plain(row))).encode()
                for at, row in enumerate(matrix)
            )
            stream.write(b"]")
        stream.write(b"]")
    stream.write(b"}\n")


def _write_csv(estimate: Estimate, extras: Extras, stream: IO[bytes]) -> None:
    table = _long(estimate, extras).fill_nan(None)
    table = table.with_columns(
        method=pl.lit(estimate.method), unit=pl.lit(_unit(estimate)), version=VERSION
    )
    for start in range(0, table.height, 1 << 18):
        stream.write(
            cells.guarded(table.slice(start, 1 << 18)).write_csv(include_header=not start).encode()
        )


def _write_parquet(estimate: Estimate, extras: Extras, stream: IO[bytes]) -> None:
    _long(estimate, extras).write_parquet(stream, metadata={_KIND: json.dumps(_header(estimate))})


def _write_npz(estimate: Estimate, extras: Extras, stream: IO[bytes]) -> None:
    header = _header(estimate)
    tables: dict[str, Any] = {name: header[name] for name in ("symbols", "labels")} | _matrices(
        estimate, extras
    )
    np.savez(stream, header=json.dumps(header), **tables)


def _read_json(path: Path) -> Stored:
    header = _checked(json.loads(path.read_bytes()), path)
    ordered = np.array(header["ordered"], np.float64) if "ordered" in header else None
    return header, np.array(header["cov"], np.float64), ordered


def _read_npz(path: Path) -> Stored:
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        return (
            _checked(json.loads(str(archive["header"])), path),
            archive["cov"],
            archive.get("ordered"),
        )


def _read_parquet(path: Path) -> Stored:
    with path.open("rb") as stream:
        header = _checked(json.loads(pl.read_parquet_metadata(stream)[_KIND]), path)
    return _from_long(header, pl.read_parquet(path.absolute(), glob=False))


def _read_csv(path: Path) -> Stored:
    table = cells.unguarded(pl.read_csv(path.read_bytes(), infer_schema=False).drop_nulls("label"))
    year = re.search(r"per year of (\S+) windows", table["unit"][0])
    labels = [
        int(text) if text.isdecimal() else text
        for text in table["label"].unique(maintain_order=True)
    ]
    header = {
        "format": _KIND,
        "version": int(table["version"][0]),
        "symbols": table["a"].unique(maintain_order=True).to_list(),
        "labels": labels,
        "method": table["method"][0],
        "periods": float(year[1]) if year else 1.0,
        "batched": len(labels) > 1,
    }
    return _from_long(_checked(header, path), table)


def _from_long(header: dict[str, Any], table: pl.DataFrame) -> Stored:
    """Rows may have been sorted anew, but each cell must be there once."""
    keys = {
        "label": list(map(str, header["labels"])),
        "a": header["symbols"],
        "b": header["symbols"],
    }
    shape = tuple(map(len, keys.values()))
    if table.height != np.prod(shape):
        raise ValueError(
            f"it has {table.height:,} rows, and its labels and symbols make {np.prod(shape):,}"
        )
    if len(set(keys["label"])) < shape[0]:  # a stack of days can repeat a label
        order = np.arange(table.height)
    else:
        index = [
            table[key].cast(pl.String).cast(pl.Enum(names)).to_physical().to_numpy()
            for key, names in keys.items()
        ]
        order = np.argsort(cell := np.ravel_multi_index(index, shape))
        if not np.array_equal(cell[order], np.arange(table.height)):
            raise ValueError("some cells are repeated")
    cov, *ordered = (
        table[name].cast(pl.Float64).to_numpy()[order].reshape(shape)
        for name in ("cov", "ordered")
        if name in table
    )
    return header, cov, ordered[0] if ordered else None


def _checked(header: Any, path: Path) -> dict[str, Any]:
    if header["format"] != _KIND:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] != VERSION:
        raise InputError(
            f"{path} is in format {header['version']}, and this covgpu reads format {VERSION}. "
            "Upgrade covgpu."
        )
    return dict(header)


WRITERS: dict[str, Callable[[Estimate, Extras, IO[bytes]], None]] = {
    ".csv": _write_csv, ".parquet": _write_parquet, ".json": _write_json, ".npz": _write_npz,
}  # fmt: skip
_READERS = {".csv": _read_csv, ".parquet": _read_parquet, ".json": _read_json, ".npz": _read_npz}


def write_estimate(
    estimate: Estimate, path: str | os.PathLike[str], extras: Extras | None = None
) -> None:
    target = check_target(path, WRITERS, estimate.ticks.report.files if estimate.ticks else ())
    with replacing(target) as stream:
        WRITERS[target.suffix.lower()](estimate, extras or {}, stream)


def read_estimate(path: str | os.PathLike[str]) -> Estimate:
    """Read what ``Estimate.save`` or ``covgpu estimate`` wrote. CSV does not hold ``params``."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"There is no file {source}; check the path.")
    if source.suffix.lower() not in _READERS:
        raise InputError(
            f"Cannot tell a format from the name {source.name!r}; it should end with "
            f"{', '.join(_READERS)}."
        )
    try:
        return _estimate(*_READERS[source.suffix.lower()](source))
    except InputError:
        raise
    except (
        *FAILURES,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        cause = (
            f"it lacks {error}"
            if isinstance(error, KeyError)
            else (str(error).splitlines() or ["empty"])[0]
        )
        raise InputError(
            f"{source} is not a whole estimate saved by covgpu ({cause}). For ticks, use "
            "read_ticks."
        ) from error


def _estimate(header: dict[str, Any], cov: Floats, ordered: Floats | None) -> Estimate:
    labels = tuple(
        label if isinstance(label, int) else dt.date.fromisoformat(label)
        for label in header["labels"]
    )
    if cov.shape != (len(labels), len(header["symbols"]), len(header["symbols"])):
        raise ValueError(f"its matrices have shape {cov.shape}")

    def restored(name: str) -> dict[str, Any]:
        tables = {
            key: np.array(value) if isinstance(value, list) else value
            for key, value in header.get(name, {}).items()
        }
        return {
            key: value.astype(np.float64)
            if getattr(value, "dtype", None) == np.dtype(object)
            else value
            for key, value in tables.items()
        }

    dtype = header.get("dtype", "float64")
    return Estimate(
        get_backend("numpy"),
        bool(header["batched"]),
        check_symbols(header["symbols"], cov.shape[1]),
        labels,
        header["method"],
        restored("params"),
        _cov=cov.astype(dtype),
        _observations=np.array(header.get("observations", [None] * len(labels)), np.float64),
        _ordered=None if ordered is None else ordered.astype(dtype),
        _info=restored("info"),
        periods=float(header["periods"]),
    )
