"""Averaging over windows, and laying matrices out as long tables."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from covgpu_backends import Array, Arrays, Backend, Floats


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
    pairs: Arrays,
    **columns: Sequence[Floats],
) -> pl.DataFrame:
    """A row for each grid value and pair; each column has one array over the pairs a grid value."""
    names = pl.Series(symbols, dtype=pl.Enum(symbols))
    keys = {
        key: names.gather(np.tile(index.astype(np.uint32), len(grid))).cast(pl.String)
        for key, index in zip("ab", pairs, strict=True)
    }
    values = {key: np.concatenate(list(arrays)) for key, arrays in columns.items()}
    return pl.DataFrame({name: np.repeat(grid, pairs[0].size), **keys, **values})
