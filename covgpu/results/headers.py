"""The header that every stored estimate has, in JSON's own types, and the way back from it."""

import contextlib
import datetime as dt
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from covgpu.errors import InputError
from covgpu.results.endpoints import Endpoints
from covgpu.results.matrix import Matrix
from covgpu.results.record import AnyRecord, Record, unit_of
from covgpu.results.tables import Table, Tables
from covgpu.support.safe_tables import FAILURES
from covgpu.ticks import Label, check_symbols

KIND, VERSION = "covgpu.estimate", 3
MISREAD = (*FAILURES, ValueError, LookupError, TypeError, AttributeError)


def plain(value: Any) -> Any:
    """JSON's own types, with null for NaN."""
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    array = np.asarray(value)
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array, np.array(None))
    return array.tolist()


def plain_label(label: Label) -> int | str:
    return label if isinstance(label, int) else str(label)


def label_of(stored: int | str) -> Label:
    return stored if isinstance(stored, int) else dt.date.fromisoformat(stored)


def header_of(estimate: Record, *, arrays: bool = True) -> dict[str, Any]:
    """Without ``arrays``, the tables that run over the windows are left for the caller to store."""
    groups = {"params": estimate._params, "info": estimate._info}
    return {
        "format": KIND,
        "version": VERSION,
        "symbols": list(estimate.symbols),
        "labels": list(map(plain_label, estimate.labels)),
        "method": estimate.method,
        "unit": f"covariance of log returns {unit_of(estimate)}",
        "periods": estimate.periods,
        "batched": estimate._batched,
        "dtype": str(np.dtype(f"f{estimate._backend.xp.finfo(estimate._matrix.dtype).bits // 8}")),
        "observations": plain(estimate._observations),
        **{name: plain(x if arrays else x.without_windows()) for name, x in groups.items()},
        "axes": {name: tables.axes for name, tables in groups.items()},
        "made": dict(estimate._made),
    }


def checked(header: Any, path: Path, kind: str = KIND, version: int = VERSION) -> dict[str, Any]:
    if header["format"] != kind:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] not in range(1, version + 1):
        raise InputError(
            f"{path} is in format {header['version']}, and this covgpu reads up to {version}. "
            "Upgrade covgpu."
        )
    return dict(header)


def restored(
    kind: type[AnyRecord], header: Mapping[str, Any], prices: Endpoints, *matrices: Any
) -> AnyRecord:
    """``matrices`` are the covariances, the measured ones and the ordered ones, or ``None``."""
    cov: Matrix = matrices[0]
    labels, width = tuple(map(label_of, header["labels"])), len(header["symbols"])
    if any(x is not None and x.shape != (len(labels), width) for x in matrices):
        raise ValueError(f"its matrices are not those of {len(labels)} windows and {width} assets")

    def table(group: str, name: str, value: Any) -> Any:
        if not isinstance(value, list | np.ndarray):
            return value
        value = np.asarray(value)
        value = value.astype(np.float64) if value.dtype == object else value
        if "axes" in header:
            return Table(value, tuple(header["axes"][group][name]))
        if header["method"] != "forecast":  # before version 3, only a forecast had other axes
            return value
        return Table(value, ("asset",) if value.ndim == 2 and len(value) == width else ())

    params, info = (
        Tables({name: table(group, name, x) for name, x in header.get(group, {}).items()})
        for group in ("params", "info")
    )
    return kind(
        cov.backend,
        bool(header["batched"]),
        check_symbols(header["symbols"], width),
        labels,
        header["method"],
        params,
        _matrix=cov,
        _measured=matrices[1],
        _ordered=matrices[2],
        _observations=np.array(header.get("observations", [None] * len(labels)), np.float64),
        _info=info,
        periods=float(header["periods"]),
        _source=prices,
        _made=header.get("made", {}),
    )


@contextlib.contextmanager
def blamed(path: Path) -> Iterator[None]:
    """Whatever goes wrong in making sense of a file is the file's fault."""
    try:
        yield
    except (InputError, FileNotFoundError):
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}); check its owner.") from error
    except (*MISREAD, EOFError, zipfile.BadZipFile, zlib.error) as error:
        text = (str(error).splitlines() or ["empty"])[0]
        raise InputError(
            f"{path} is not a whole estimate saved by covgpu "
            f"({f'it lacks {error}' if isinstance(error, KeyError) else text}). For ticks, use "
            "read_ticks, and for matrices made elsewhere, Estimate.from_matrices."
        ) from error
