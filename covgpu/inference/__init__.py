"""Confidence intervals, by the delta method on each pair's own three entries."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import stdtrit

from covgpu import arguments, matrices
from covgpu.errors import InputError, warn
from covgpu.inference import fisher, preaveraged
from covgpu.inference.pairs import PairVariances
from covgpu.result import Estimate
from covgpu.ticks import positions
from covgpu_backends import Array

_THEORIES = {"mrc": preaveraged.variances, "whittle": fisher.variances}


def check_available(method: str, pairwise: bool, overnight: bool) -> None:
    if method not in _THEORIES or pairwise:
        name = "pairwise mrc" if pairwise else method
        raise InputError(
            f"There is no theory of confidence intervals for {name}; use mrc or whittle."
        )
    if overnight:
        raise InputError("One overnight return has no confidence interval; leave overnight off.")


def confint(
    estimate: Estimate, target: str, level: float, market: str | None
) -> tuple[Array, Array]:
    arguments.choice("target", target, ("cov", "corr", "beta"))
    level = arguments.number("level", arguments.positive("level", level), 0, 1)
    if (market is None) == (target == "beta"):
        raise InputError("market names the regressor: give it with target='beta', and only then.")
    if estimate.ticks is None:
        raise InputError(
            "Confidence intervals need the ticks, which a saved estimate does not hold. Estimate "
            "again."
        )
    check_available(
        estimate.method, estimate.params.get("pairwise", False), "overnight" in estimate.params
    )
    if "moved" in estimate.info:
        raise InputError(
            "The theory does not cover a repaired or shrunk matrix; call confint on the original."
        )

    backend, xp = estimate._backend, estimate._backend.xp
    cov = backend.cast(estimate._cov, xp.float64) / estimate.periods
    spread = _THEORIES[estimate.method](estimate, estimate.ticks, cov)
    centre, variance = _delta(estimate, cov, spread, target)
    if target == "cov":
        centre, variance = centre * estimate.periods, variance * estimate.periods**2
    else:
        variance = xp.where(matrices.on_diagonal(backend, cov) & ~xp.isnan(centre), 0.0, variance)
    if market is not None:
        row = int(positions(estimate.symbols, [market])[0])
        centre, variance = centre[:, row, :], variance[:, row, :]
    if failed := int(xp.count_nonzero(~(variance >= 0) & ~xp.isnan(centre))):
        warn(
            f"{failed:,} variance estimate(s) are negative or undefined, so those intervals are "
            "NaN."
        )
    # MRC's variance is itself estimated, from fourth moments. For m normal returns that has a
    # relative variance of 14 / m, as a χ² on m / 7 degrees of freedom does.
    freedom = np.maximum(estimate._observations / 7, 1) if estimate.method == "mrc" else np.inf
    quantile = backend.asarray(
        np.reshape(stdtrit(freedom, (1 + level) / 2), (-1, *[1] * (centre.ndim - 1)))
    )
    half = quantile * xp.sqrt(xp.where(variance >= 0, variance, math.nan))
    return backend.cast(centre - half, estimate._cov.dtype), backend.cast(
        centre + half, estimate._cov.dtype
    )


def _delta(
    estimate: Estimate, cov: Array, spread: PairVariances, target: str
) -> tuple[Array, Array]:
    """The statistic and its variance; a beta is of the column on the row."""
    if target == "cov":
        return cov, spread.ij_ij
    backend, flip = estimate._backend, estimate._backend.xp.matrix_transpose
    own = matrices.positive_or_nan(backend, backend.diagonal(cov))
    beta = cov / own[..., None]
    if target == "beta":
        return beta, (spread.ij_ij - 2 * beta * spread.ii_ij + beta**2 * spread.ii_ii) / own[
            ..., None
        ] ** 2
    one_side = beta**2 * spread.ii_ii / 4 - beta * spread.ii_ij
    variance = spread.ij_ij + one_side + flip(one_side) + beta * flip(beta) * spread.ii_jj / 2
    return matrices.correlation(backend, cov), variance / matrices.outer(own)
