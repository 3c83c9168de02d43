"""Weights, and the risk that they carry. An absent asset's row is NaN, and takes no part."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covgpu.errors import GapWarning, InputError, listing, warn
from covgpu.support import matrices
from covgpu.ticks import Label
from covgpu.ticks.symbols import marked
from covgpu_backends import Array, Backend, Floats, backend_of

if TYPE_CHECKING:
    import polars as pl

    from covgpu.results.estimate import Estimate

_SINGULAR = 100
"""A correlation matrix is singular if an eigenvalue is within so many roundings of zero."""


def minimum_variance(backend: Backend, cov: Array, labels: Sequence[Label]) -> Array:
    xp, parts = backend.xp, []
    for block in backend.blocks(cov.shape[0], 64 * cov.shape[1] ** 2, "One matrix"):
        part = backend.cast(cov[block, ...], xp.float64)
        scales = matrices.inverse_root(backend, backend.diagonal(part))
        corr = xp.where(matrices.outer(scales) > 0, part * matrices.outer(scales), 0.0)
        corr = matrices.with_diagonal(backend, corr, xp.ones_like(scales))
        least = backend.to_host(matrices.min_eigenvalue(backend, corr))
        if (singular := ~(least > _SINGULAR * float(xp.finfo(cov.dtype).eps))).any():
            raise InputError(
                f"The matrix of window {listing(np.array(labels[block])[singular])} is not "
                "positive definite, so no portfolio has the least variance. Use .shrink() first."
            )
        weights = xp.vecdot(backend.inv(corr), scales[:, None, :]) * scales
        total = matrices.positive_or_nan(backend, xp.sum(weights, axis=1, keepdims=True))
        parts.append(backend.cast(weights / total, cov.dtype))
    return xp.concat(parts)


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
    backend: Backend, cov: Array, held: Floats, symbols: Sequence[str], labels: Sequence[Label]
) -> Array:
    """``wᵢ (Σw)ᵢ / √(wᵀΣw)``, which sum to the volatility."""
    xp = backend.xp
    if (unknown := (held != 0) & np.isnan(backend.to_host(backend.diagonal(cov)))).any():
        text = f"The portfolio holds {marked(symbols, labels, unknown)}, with no variance there"
        if unknown.any(axis=1).all():
            raise InputError(f"{text}. Add those ticks, or leave the holding out.")
        warn(f"{text}, so that risk is NaN.", GapWarning)
    weights = backend.asarray(held, cov.dtype)
    parts = weights * xp.vecdot(
        xp.where(matrices.outer(weights) != 0, cov, 0.0), weights[:, None, :]
    )
    variance = xp.sum(parts, axis=1, keepdims=True)
    return xp.where(variance >= 0, parts * matrices.inverse_root(backend, variance), math.nan)


def table(estimate: Estimate, held: Floats) -> pl.DataFrame:
    """Of one window on the host: each holding's weight, volatility, and part and share of risk."""
    import polars as pl

    parts = estimate.contributions(held)
    columns = {"weight": held, "volatility": estimate.volatility, "contribution": parts}
    found = pl.DataFrame(
        {"symbol": estimate.symbols, **columns, "share": parts / (parts.sum() or 1)}
    )
    return found.filter(held != 0)
