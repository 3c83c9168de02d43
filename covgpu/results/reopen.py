"""``read_estimate``: from a stored file back to an ``Estimate``."""

from __future__ import annotations

import datetime as dt
import os
from typing import Any

import numpy as np

from covgpu.results import endpoints, formats
from covgpu.results.estimate import Estimate
from covgpu.results.matrix import Dense
from covgpu.results.tables import Axes, Table, Tables
from covgpu.support import forks
from covgpu.ticks import check_symbols
from covgpu_backends import Floats, get_backend


def read_estimate(path: str | os.PathLike[str]) -> Estimate:
    """Read what ``Estimate.save`` or ``covgpu estimate`` wrote, in any version of its format.

    Args:
        path: a .parquet, .npz, .json or .csv file. CSV holds no ``info``.

    Returns:
        An ``Estimate``, on NumPy.

    Examples:
        >>> est = cg.Estimate.from_matrices([[4.0, 1.0], [1.0, 1.0]], ["A", "B"])
        >>> est.save("est.parquet")
        >>> cg.read_estimate("est.parquet").symbols
        ('A', 'B')
    """
    if forks.polars_is_lost():
        return forks.afresh(read_estimate, path)
    return formats.read(path, _estimate)


def _estimate(header: dict[str, Any], cov: Floats, ordered: Floats | None) -> Estimate:
    labels = tuple(
        label if isinstance(label, int) else dt.date.fromisoformat(label)
        for label in header["labels"]
    )
    if cov.shape != (len(labels), len(header["symbols"]), len(header["symbols"])):
        raise ValueError(f"its matrices have shape {cov.shape}")

    def restored(name: str) -> Tables:
        tables = {
            key: np.array(value) if isinstance(value, list) else value
            for key, value in header.get(name, {}).items()
        }
        for key, value in tables.items():
            if isinstance(value, np.ndarray):
                value = value.astype(np.float64) if value.dtype == object else value
                by_asset = value.ndim == 2 and len(value) == cov.shape[1]
                axes: Axes = ("asset",) if by_asset else ()
                tables[key] = Table(value, axes) if header["method"] == "forecast" else value
        return Tables(tables)

    dtype = header.get("dtype", "float64")
    host = get_backend("numpy")
    return Estimate(
        host,
        bool(header["batched"]),
        check_symbols(header["symbols"], cov.shape[1]),
        labels,
        header["method"],
        restored("params"),
        _matrix=Dense(host, cov.astype(dtype)),
        _observations=np.array(header.get("observations", [None] * len(labels)), np.float64),
        _ordered=None if ordered is None else Dense(host, ordered.astype(dtype)),
        _info=restored("info"),
        periods=float(header["periods"]),
        _source={
            name: np.array(header[name], np.float64).reshape(cov.shape[:2])
            for name in endpoints.NAMES
            if name in header
        },
        _made=header.get("made", {}),
    )
