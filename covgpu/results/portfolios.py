"""Weights, and the risk that they carry. An absent asset's row is NaN, and takes no part."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from covgpu.errors import GapWarning, InputError, listing, warn
from covgpu.holdings.book import LEVERAGE, Holdings
from covgpu.results.labelled import long_table
from covgpu.results.matrix import Matrix
from covgpu.results.record import Record
from covgpu.support import frames, matrices
from covgpu.ticks import Label, positions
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


def holdings(weights: Any, of: Record, benchmark: Any = None) -> Floats:
    """``(B, d)`` on the host, from an array, or from a mapping, Series or table by symbol.

    A ``benchmark`` is subtracted; if either side was read from a file, at the size of the book.
    """
    if benchmark is not None:
        held, other = holdings(weights, of), holdings(benchmark, of)
        if isinstance(weights, Holdings) or isinstance(benchmark, Holdings):
            other = other * _size(weights, held) / _size(benchmark, other)
        return held - other
    symbols, windows = of.symbols, len(of)
    if hasattr(weights, "columns"):
        rows, days = [str(x)[:10] for x in getattr(weights, "index", ())], [*map(str, of.labels)]
        if sorted(rows) == sorted(days):
            weights = weights.iloc[[*map(rows.index, days)]]
        weights = {name: np.asarray(weights[name]) for name in weights.columns}
    places, is_named = {symbol: at for at, symbol in enumerate(symbols)}, hasattr(weights, "items")
    if is_named and (absent := [name for name, _ in weights.items() if str(name) not in places]):
        raise InputError(
            f"The portfolio holds {listing(absent)}, which the estimate lacks; it has "
            f"{listing(symbols)}. Add those ticks, or mend the names."
        )
    try:
        if is_named:
            table = np.zeros((windows, len(symbols)))
            for name, weight in weights.items():
                table[:, places[str(name)]] += backend_of(weight).to_host(weight)
        else:
            given = np.asarray(backend_of(weights).to_host(weights), float)
            if given.shape not in ((len(symbols),), (windows, len(symbols))):
                raise ValueError(f"their shape is {given.shape}")
            table = np.broadcast_to(given, (windows, len(symbols)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The weights must be {len(symbols)} numbers, or a mapping from symbols to numbers "
            f"({error})."
        ) from error
    if (broken := ~np.isfinite(table).all(axis=0)).any():
        raise InputError(
            f"The weight of {listing(np.array(symbols)[broken])} is not a number. Aligning two "
            "Series, as a - b does, gives NaN where one lacks a symbol; use a.sub(b, "
            "fill_value=0), or pass b as benchmark."
        )
    return table


def _size(given: Any, table: Floats) -> Floats | float:
    gross = np.abs(table).sum(axis=1, keepdims=True)
    return given.total if isinstance(given, Holdings) else np.where(gross > LEVERAGE, gross, 1.0)


def _marginal(estimate: Record, held: Floats) -> tuple[Array, Array]:
    """``w`` and ``Σw``, which is each asset's covariance with the portfolio."""
    matrix, backend = estimate._matrix, estimate._backend
    if (unknown := (held != 0) & np.isnan(backend.to_host(matrix.diagonal()))).any():
        which = marked(estimate.symbols, estimate.labels, unknown)
        text = f"The portfolio holds {which}, with no variance there"
        if unknown.any(axis=1).all():
            raise InputError(f"{text}. Add those ticks, or leave the holding out.")
        warn(f"{text}, so that risk is NaN.", GapWarning)
    weights = backend.asarray(np.where(unknown, np.nan, held), matrix.dtype)
    return weights, matrix.product(weights[..., None])[..., 0]


def contributions(estimate: Record, held: Floats) -> Array:
    """``wᵢ (Σw)ᵢ / √(wᵀΣw)``, which sum to the volatility."""
    backend, xp = estimate._backend, estimate._backend.xp
    weights, marginal = _marginal(estimate, held)
    parts = xp.where(weights != 0, weights * marginal, 0.0)
    variance = xp.sum(parts, axis=1, keepdims=True)
    return xp.where(variance >= 0, parts * matrices.inverse_root(backend, variance), math.nan)


def attribution(estimate: Record, held: Floats, by: Any) -> pl.DataFrame:
    """docs/portfolios.md has the equations."""
    parts = estimate._backend.to_host(contributions(estimate, held)).astype(float)
    risk, (factors, known) = parts.sum(axis=1, keepdims=True), by_symbol(by)
    used = np.flatnonzero(held.any(axis=0))
    if not factors:
        groups = np.array([str(known.get(estimate.symbols[at], "(no group)")) for at in used])
        key, names = "group", sorted(set(groups.tolist()))
        exposures, risks = (x[:, used] @ (groups[:, None] == names) for x in (held, parts))
    else:
        key, names = "factor", [*factors, "specific"]
        exposures, covariances = _on_factors(estimate, held, known)
        risks = exposures * covariances / np.where(risk > 0, risk, 1)
        exposures = np.c_[exposures, np.nan * risk]
        risks = np.c_[risks, risk[:, 0] - risks.sum(axis=1)]
    shares = risks / np.where(risk == 0, 1, risk)
    keys = {"label": estimate.labels, key: names}
    found = long_table(keys, {"exposure": exposures, "risk": risks, "share": shares})
    return found if estimate._batched else found.drop("label")


def by_symbol(by: Any) -> tuple[list[str], dict[str, Any]]:
    """The factors' names; and each symbol's group, or its row of exposures."""
    if not hasattr(by, "columns"):
        items = list(by.items()) if hasattr(by, "items") else None
        if items is None or any(np.ndim(x) or hasattr(x, "items") for _, x in items):
            raise InputError("by must map symbols to groups, or be a table of their exposures.")
        return [], {str(s): group for s, group in items if group is not None and group == group}
    columns = {str(name): np.asarray(by[name]) for name in by.columns}
    is_indexed = hasattr(by, "index") and by.index.dtype.kind not in "iu"
    symbols = list(map(str, by.index if is_indexed else columns.pop(next(iter(columns)))))
    texts = [column for column in columns.values() if column.dtype.kind not in "biuf"]
    if len(set(symbols)) < len(symbols) or not columns or (texts and len(columns) > 1):
        raise InputError(
            "The table by needs a row for each symbol, named by its index or first column, and "
            "then one column of groups, or else only columns of exposures."
        )
    if texts:
        return by_symbol(dict(zip(symbols, texts[0], strict=True)))
    return list(columns), dict(zip(symbols, np.column_stack([*columns.values()]), strict=True))


def _on_factors(
    estimate: Record, held: Floats, rows: Mapping[str, Floats]
) -> tuple[Floats, Floats]:
    """The portfolio's exposures ``Bᵀw``, and its covariances with the factors, ``B⁺Σw``."""
    blank = np.full(len(next(iter(rows.values()))), np.nan)
    loadings = np.array([rows.get(symbol, blank) for symbol in estimate.symbols], float)
    listed = np.isfinite(loadings).all(axis=1)
    if (lacking := held.any(axis=0) & ~listed).any():
        names = listing(np.array(estimate.symbols)[lacking])
        raise InputError(f"The portfolio holds {names}, with no exposures in by; add their rows.")
    marginal = estimate._backend.to_host(_marginal(estimate, held)[1])
    present = listed & ~np.isnan(estimate._backend.to_host(estimate._matrix.diagonal()))
    windows = zip(present, marginal, strict=True)
    covariances = [np.linalg.pinv(loadings[own]) @ each[own] for own, each in windows]
    return held[:, listed] @ loadings[listed], np.array(covariances)


def hedge(estimate: Record, held: Floats, using: Any) -> dict[str, Any]:
    """``-Σᵤᵤ⁻¹ (Σw)ᵤ``, over the assets ``u`` that may be used."""
    names = list(dict.fromkeys(map(str, [using] if isinstance(using, str) else using)))
    if not names:
        raise InputError("using must name at least one asset to hedge with.")
    backend, places = estimate._backend, positions(estimate.symbols, names)
    tools = estimate._matrix.select(places)
    if (idle := ~(backend.to_host(tools.diagonal()) > 0).any(axis=0)).any():
        raise InputError(f"{listing(np.array(names)[idle])} has no variance, so it cannot hedge.")
    if not tools.invertible(definite=True).all():
        raise InputError(f"No one hedge is best, as some of {listing(names)} are alike; use fewer.")
    wanted = backend.xp.take(_marginal(estimate, held)[1], backend.asarray(places), axis=1)
    amounts = -backend.to_host(tools.solve(wanted[..., None]))[..., 0]
    return dict(zip(names, amounts.T if estimate._batched else amounts[0].tolist(), strict=True))


def as_pandas(estimate: Record, result: Any, name: str) -> Any:
    """Contributions or a hedge by symbol, or an attribution by group; a batch's by window too."""
    if name == "contributions":
        return estimate._by_asset(result, name)
    pd, windows = frames.pandas(), frames.window_index(estimate.labels)
    if name == "hedge":
        return pd.DataFrame(result, windows) if estimate._batched else pd.Series(result, name=name)
    return frames.as_pandas(result, *result.columns[:-3])


def table(estimate: Record, held: Floats, total: float | None = None) -> pl.DataFrame:
    """Of one window: each holding's weight, volatility, and part and share of the risk.

    With the ``total`` of a book of money, those are shares of it, and the money stands beside them.
    """
    to_host, size = estimate._backend.to_host, total or 1.0
    parts = to_host(contributions(estimate, held[None]))[0]
    columns = {
        "weight": held / size,
        "volatility": np.sqrt(to_host(estimate._matrix.diagonal())[0]),
        "contribution": parts / size,
        "share": parts / (parts.sum() or 1),
    }
    money = {"value": held, "contribution_value": parts} if total else {}
    return long_table({"symbol": estimate.symbols}, columns | money).filter(held != 0)
