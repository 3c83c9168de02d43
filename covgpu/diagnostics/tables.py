"""Averaging over windows, and laying matrices out as long tables."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from covgpu_backends import Array, Backend, Floats, Ints

PairPlaces = tuple[Ints, ...]
"""The rows and the columns of some entries of a matrix."""


def window_mean(backend: Backend, matrices: Array) -> Floats:
    """The mean over the windows in which each entry is known, on the host."""
    if matrices.shape[0] == 1:
        return backend.to_host(matrices[0, ...])
    xp, known = backend.xp, ~backend.xp.isnan(matrices)
    count = xp.sum(backend.cast(known, matrices.dtype), axis=0)
    total = xp.sum(xp.where(known, matrices, 0.0), axis=0)
    return backend.to_host(total / xp.where(count > 0, count, math.nan))


def pair_table(
    name: str,
    grid: NDArray[Any],
    symbols: Sequence[str],
    pairs: PairPlaces,
    **columns: list[Floats],
) -> pl.DataFrame:
    """A row for each grid value and pair; each column has one array over the pairs a grid value."""
    a, b = (pl.Series(symbols).gather(np.tile(assets, len(grid))) for assets in pairs)
    values = {key: np.concatenate(arrays) for key, arrays in columns.items()}
    return pl.DataFrame({name: np.repeat(grid, pairs[0].size), "a": a, "b": b, **values})
