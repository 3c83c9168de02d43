"""Making an estimate valid, or well conditioned. All of it works on correlations."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from covgpu.errors import GapWarning, InputError, warn
from covgpu.support import arguments, matrices
from covgpu_backends import Array, Backend, Floats

_MOST_FACTORS = 50
_HIGHAM_ROUNDS = 500
_LEAST_OWN = 0.01
"""The least share of an asset's variance that shrinkage leaves as its own."""

Repaired = tuple[Array, dict[str, Any]]
"""The matrices, and what to report of the repair."""
Repair = Callable[[Backend, Array, Array, Array], Repaired]


def nearest_psd(backend: Backend, cov: Array, method: str) -> Repaired:
    repairs = {"clip": _clip, "higham": _higham}
    repair = repairs[arguments.choice("method", method, repairs)]
    return _on_correlations(backend, cov, np.ones(cov.shape[0]), repair)


def shrink(backend: Backend, cov: Array, observations: Floats, method: str) -> Repaired:
    repairs = {"factor": _factor_model, "ledoit_wolf": _ledoit_wolf, "nonlinear": _nonlinear}
    repair = repairs[arguments.choice("method", method, repairs)]
    if np.isnan(observations).any():
        raise InputError(
            "shrink needs the number of observations, which bare matrices and CSV files lack. "
            "Shrink before saving, save as .parquet, .json or .npz, or use nearest_psd."
        )
    return _on_correlations(backend, cov, np.maximum(observations, 2), repair)


def untouched(method: str, windows: int) -> dict[str, Any]:
    """What ``shrink`` reports of matrices that it leaves as they are."""
    reports = {"factor": ["factors"], "ledoit_wolf": ["intensity"], "nonlinear": []}
    names = "moved", *reports[arguments.choice("method", method, reports)]
    return {name: np.zeros(windows) for name in names}


def _on_correlations(
    backend: Backend, cov: Array, observations: Floats, repair: Repair
) -> Repaired:
    """Assets with no positive variance stand aside as uncorrelated, and come back as they were."""
    xp, width = backend.xp, cov.shape[-1]
    covs, reports = [], []
    for block in backend.blocks(cov.shape[0], 80 * width**2, "Repairing one matrix"):
        part = backend.cast(cov[block, ...], xp.float64)
        variances = backend.diagonal(part)
        present = backend.cast(variances > 0, xp.float64)
        corr = matrices.correlation(backend, part)
        if bool(xp.any(xp.isnan(corr) & (matrices.outer(present) > 0))):
            warn(
                "Some pairs are NaN although their assets are not; they are taken as uncorrelated.",
                GapWarning,
            )
        if bool(xp.any(variances < 0)):
            warn("A negative variance cannot be kept in a valid matrix, so that asset is now NaN.")
        ones, counts = xp.ones_like(variances), backend.asarray(observations[block, None, None])
        corr = backend.with_diagonal(xp.where(xp.isnan(corr), 0.0, corr), ones)
        mended, report = repair(backend, corr, present, counts)
        mended = backend.with_diagonal(matrices.symmetric(backend, mended), ones)
        among = matrices.outer(present)
        size = xp.maximum(xp.sum(corr**2 * among, axis=(1, 2)), 1.0)
        moved = xp.sum(((mended - corr) * among) ** 2, axis=(1, 2)) / size
        kept = xp.where(variances >= 0, variances, math.nan)
        scaled = backend.with_diagonal(mended * matrices.outer(xp.sqrt(kept)), kept)
        covs.append(backend.cast(scaled, cov.dtype))
        reports.append({"moved": xp.sqrt(moved), **report})
    info = {
        name: np.concatenate([backend.to_host(x[name]) for x in reports]) for name in reports[0]
    }
    return xp.concat(covs), info


def _clip(backend: Backend, corr: Array, present: Array, observations: Array) -> Repaired:
    return matrices.correlation(backend, backend.positive_part(corr)), {}


def _higham(backend: Backend, corr: Array, present: Array, observations: Array) -> Repaired:
    """Higham's (2002) alternating projections with Dykstra's correction.

    They amount to adjusting the diagonal until the positive part has a unit one. Momentum on that
    adjustment, dropped whenever it points uphill, saves most of the rounds.
    """
    xp = backend.xp
    diagonal = ahead = xp.ones_like(present)
    for _ in range(_HIGHAM_ROUNDS):
        nearest = backend.positive_part(backend.with_diagonal(corr, ahead))
        gap = 1 - backend.diagonal(nearest)
        going = xp.max(xp.abs(gap), axis=1, keepdims=True) > 1e-9
        if not bool(xp.any(going)):
            break
        previous, diagonal = diagonal, ahead + gap
        downhill = xp.sum(gap * (diagonal - previous), axis=1, keepdims=True) > 0
        momentum = xp.where(downhill, 0.7 * (diagonal - previous), 0.0)
        ahead = xp.where(going, diagonal + momentum, ahead)
    else:
        warn(
            f"Higham's iteration stopped after {_HIGHAM_ROUNDS} rounds; the matrix is valid, but "
            "may not be the nearest."
        )
    return matrices.correlation(backend, nearest), {}


def _ledoit_wolf(backend: Backend, corr: Array, present: Array, observations: Array) -> Repaired:
    """Ledoit and Wolf's (2004) constant-correlation target, with normal sampling variances."""
    xp = backend.xp
    corr = _clip(backend, corr, present, observations)[0]
    pairs = backend.with_diagonal(matrices.outer(present), 0 * present)

    def total(values: Array) -> Array:
        return xp.sum(values * pairs, axis=(1, 2), keepdims=True)

    mean = xp.minimum(xp.maximum(total(corr) / xp.maximum(total(pairs), 1.0), 0.0), 1 - _LEAST_OWN)
    distance = xp.maximum(total((corr - mean) ** 2), 1e-300)
    intensity = total((1 - corr**2) ** 2) / observations / distance
    intensity = xp.minimum(xp.maximum(intensity, 1 / observations), 1.0)
    return (1 - intensity) * corr + intensity * mean * pairs, {"intensity": intensity[:, 0, 0]}


def _nonlinear(backend: Backend, corr: Array, present: Array, observations: Array) -> Repaired:
    """Each eigenvalue is corrected. Absent assets stand aside, with eigenvalues below the rest."""
    aside = -2.0 * corr.shape[-1] * (1 - present)
    values, vectors = backend.eigh(backend.with_diagonal(corr, present + aside))
    tables = (backend.to_host(x) for x in (values, present, observations))
    new = np.ones(values.shape)
    for row, old, flags, count in zip(new, *tables, strict=True):
        if (width := int(flags.sum())) > 1:
            row[-width:] = _quadratic_inverse(old[-width:], count.item())
    shrunk = matrices.rebuilt(backend, backend.asarray(new), vectors)
    return matrices.correlation(backend, shrunk), {}


def _quadratic_inverse(values: Floats, observations: float) -> Floats:
    """Ledoit and Wolf's (2022) shrinkage of rising eigenvalues, up to a common factor."""
    width = values.size
    # Copies of an asset leave null directions that are real, unless the observations are too few.
    values = np.maximum(values, 1e-8 * values[-1])
    rank = width
    if observations < width + 1:
        rank = min(int((values > values[-1] * 1e-8).sum()), round(observations), width - 1)
    ratio = width / (observations if rank == width else rank)
    inverses = 1 / values[width - rank :]
    others = inverses[:, None]
    band = (min(ratio, 1 / ratio) ** 2 / width) ** 0.35
    kernel = others / ((others - inverses) ** 2 + (band * others) ** 2)
    stein = np.mean(kernel * (others - inverses), axis=0)
    power = stein**2 + np.mean(kernel * band * others, axis=0) ** 2
    if rank == width:
        spread = (1 - ratio) ** 2 + 2 * ratio * (1 - ratio) * stein + ratio**2 * power
        return np.asarray(1 / (inverses * spread))
    null = np.full(width - rank, 1 / ((ratio - 1) * inverses.mean()))
    return np.concatenate([null, 1 / (inverses * power)])


def _factor_model(backend: Backend, corr: Array, present: Array, observations: Array) -> Repaired:
    """Principal components plus a thresholded residual (Fan, Liao and Mincheva 2013)."""
    xp, width = backend.xp, corr.shape[-1]
    count = xp.maximum(xp.sum(present, axis=1, keepdims=True), 1.0)
    values, vectors = backend.eigh(corr * matrices.outer(present))
    most = min(_MOST_FACTORS, width)
    values, vectors = values[:, width - most :], vectors[:, :, width - most :]
    left = xp.maximum(1 - values[:, -1:] / count, _LEAST_OWN)
    edge = left * (1 + xp.sqrt(count / observations[:, 0, :])) ** 2
    strong = values > xp.maximum(edge, 1.0)
    # Each sample eigenvalue holds a share of the noise, which belongs to the residual.
    rest = xp.maximum(count - xp.sum(xp.where(strong, values, 0.0), axis=1, keepdims=True), 0.0)
    factors = xp.sum(backend.cast(strong, xp.float64), axis=1, keepdims=True)
    floor = rest / xp.maximum(count - factors, 1.0) * (1 + count / observations[:, 0, :])
    signal = xp.where(strong, xp.maximum(values - floor, 0.0), 0.0)
    common = matrices.rebuilt(backend, signal, vectors)
    explained = backend.diagonal(common)
    common = common / matrices.outer(xp.sqrt(xp.maximum(explained / (1 - _LEAST_OWN), 1.0)))
    own = matrices.outer(xp.sqrt(1 - backend.diagonal(common)))
    residual = backend.with_diagonal((corr - common) / own, 0 * present)
    threshold = xp.sqrt(2 * xp.log(xp.maximum(count, 2.0))[..., None] / observations)
    residual = matrices.sign(backend, residual) * xp.maximum(xp.abs(residual) - threshold, 0.0)
    # Thresholding need not leave the residual definite; pull it in until it safely is.
    depth = -backend.eigvalsh(residual)[:, :1, None]
    residual = residual / xp.maximum(depth / 0.5, 1.0)
    return common + residual * own, {"factors": backend.cast(factors[:, 0], xp.int64)}
