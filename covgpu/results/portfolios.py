"""Weights, and the risk that they carry. An absent asset's row is NaN, and takes no part."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covgpu.errors import GapWarning, InputError, listing, warn
from covgpu.results.matrix import Matrix
from covgpu.results.record import Record
from covgpu.support import matrices
from covgpu.ticks import Label
from covgpu.ticks.symbols import marked
from covgpu_backends import Array, Floats, backend_of

if TYPE_CHECKING:
    import polars as pl


def minimum_variance(matrix: Matrix, labels: Sequence[Label]) -> Array:
    backend, xp = matrix.backend, matrix.backend.xp
    if not (sound := matrix.invertible(definite=True)).all():
        raise InputError(
            f"The matrix of window {listing(np.array(labels)[~sound])} is not positive definite, "
            "so no portfolio has the least variance. Use .shrink() first."
        )
    weights = matrix.solve(backend.zeros((*matrix.shape, 1), xp.float64) + 1)[..., 0]
    total = matrices.positive_or_nan(backend, xp.sum(weights, axis=1, keepdims=True))
    return backend.cast(weights / total, matrix.dtype)


def holdings(weights: Any, symbols: Sequence[str], windows: int) -> Floats:
    """``(B, d)`` on the host, from an array, or from a mapping or Series by symbol."""
    if hasattr(weights, "columns"):
        weights = {name: np.asarray(weights[name]) for name in weights.columns}
    try:
        if hasattr(weights, "items"):
            places, table = (
                {s: at for at, s in enumerate(symbols)},
                np.zeros((windows, len(symbols))),
            )
            if absent := [name for name, _ in weights.items() if str(name) not in places]:
                raise InputError(
                    f"The portfolio holds {listing(absent)}, which the estimate lacks; it has "
                    f"{listing(symbols)}. Add those ticks, or mend the names."
                )
            for name, weight in weights.items():
                table[:, places[str(name)]] += np.asarray(weight, np.float64)
        else:
            source = backend_of(weights)
            given = np.asarray(
                weights if source.name == "numpy" else source.to_host(weights), float
            )
            if given.shape not in ((len(symbols),), (windows, len(symbols))):
                raise ValueError(f"their shape is {given.shape}")
            table = np.broadcast_to(given, (windows, len(symbols)))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The weights must be {len(symbols)} numbers, or a mapping from symbols to numbers "
            f"({error})."
        ) from error
    if (broken := ~np.isfinite(table).all(axis=0)).any():
        raise InputError(f"The weight of {listing(np.array(symbols)[broken])} is not a number.")
    return table


def contributions(
    matrix: Matrix, held: Floats, symbols: Sequence[str], labels: Sequence[Label]
) -> Array:
    """``wᵢ (Σw)ᵢ / √(wᵀΣw)``, which sum to the volatility."""
    backend, xp = matrix.backend, matrix.backend.xp
    if (unknown := (held != 0) & np.isnan(backend.to_host(matrix.diagonal()))).any():
        text = f"The portfolio holds {marked(symbols, labels, unknown)}, with no variance there"
        if unknown.any(axis=1).all():
            raise InputError(f"{text}. Add those ticks, or leave the holding out.")
        warn(f"{text}, so that risk is NaN.", GapWarning)
    weights = backend.asarray(np.where(unknown, np.nan, held), matrix.dtype)
    parts = xp.where(weights != 0, weights * matrix.product(weights[..., None])[..., 0], 0.0)
    variance = xp.sum(parts, axis=1, keepdims=True)
    return xp.where(variance >= 0, parts * matrices.inverse_root(backend, variance), math.nan)


def table(estimate: Record, held: Floats) -> pl.DataFrame:
    """Of one window on the host: each holding's weight, volatility, and part and share of risk."""
    import polars as pl

    matrix = estimate._matrix
    parts = contributions(matrix, held[None], estimate.symbols, estimate.labels)[0]
    columns = {"weight": held, "volatility": np.sqrt(matrix.diagonal()[0]), "contribution": parts}
    found = pl.DataFrame(
        {"symbol": estimate.symbols, **columns, "share": parts / (parts.sum() or 1)}
    )
    return found.filter(held != 0)
