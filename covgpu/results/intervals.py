"""Confidence intervals, by the delta method on each pair's own three entries."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from covgpu.errors import InputError, warn
from covgpu.support import arguments, matrices
from covgpu.ticks import Ticks, panel_of, positions
from covgpu_backends import Array, Backend, Floats

METHODS = ("spectral", "factor_model", "mrc", "whittle")
"""Those whose plans bring a ``Theory``, so that a command can refuse before it reads any file."""


class PairVariances(NamedTuple):
    """The part of an estimate's d² × d² sampling covariance that intervals need.

    Each is a ``(B, d, d)`` covariance between the entries named, for row i and column j.
    """

    ij_ij: Array
    ii_ij: Array
    ii_ii: Array
    ii_jj: Array


class Fitted(NamedTuple):
    """What a theory is told of an estimate. ``cov`` is in float64, and per window."""

    ticks: Ticks
    params: Mapping[str, Any]
    info: Mapping[str, Any]
    cov: Array
    observations: Floats


@dataclass(frozen=True)
class Theory:
    """An estimator's sampling variances."""

    variances: Callable[[Fitted], PairVariances]
    freedom: float = math.inf
    """Student's degrees of freedom for each observation, if the variances are themselves rough."""
    skewed: bool = False
    """Whether the estimate is a mean of few products, whose intervals should not be centred."""


def joined(backend: Backend, parts: list[PairVariances]) -> PairVariances:
    return PairVariances(*(backend.xp.concat(list(tables)) for tables in zip(*parts, strict=True)))


def check_available(method: str, pairwise: bool, overnight: bool) -> None:
    if method not in (*METHODS, "auto") or pairwise:
        name = "pairwise mrc" if pairwise else method
        raise InputError(
            f"There is no theory of confidence intervals for {name}; use the default method, "
            "mrc or whittle."
        )
    if overnight:
        raise InputError("One overnight return has no confidence interval; leave overnight off.")


def confint(
    theory: Theory, fitted: Fitted, target: str, level: float, market: str | None
) -> tuple[Array, Array]:
    from scipy.special import stdtrit

    arguments.choice("target", target, ("cov", "corr", "beta"))
    level = arguments.number("level", arguments.positive("level", level), 0, 1)
    if (market is None) == (target == "beta"):
        raise InputError("market names the regressor: give it with target='beta', and only then.")
    backend, cov = panel_of(fitted.ticks).backend, fitted.cov
    xp = backend.xp
    centre, variance = _delta(backend, cov, theory.variances(fitted), target)
    if target != "cov":
        variance = xp.where(matrices.on_diagonal(backend, cov) & ~xp.isnan(centre), 0.0, variance)
    if market is not None:
        row = int(positions(fitted.ticks.symbols, [market])[0])
        centre, variance = centre[:, row, :], variance[:, row, :]
    if failed := int(xp.count_nonzero(~(variance >= 0) & ~xp.isnan(centre))):
        warn(f"{failed:,} variance estimate(s) are negative or NaN, so those intervals are NaN.")
    freedom = np.maximum(np.maximum(fitted.observations, 1) * theory.freedom, 1)
    quantiles = stdtrit(freedom, (1 + level) / 2)
    quantile = backend.asarray(np.reshape(quantiles, (-1, *[1] * (centre.ndim - 1))))
    half = quantile * xp.sqrt(xp.where(variance >= 0, variance, math.nan))
    if theory.skewed and target == "corr":
        # Fisher's interval, tanh(atanh(ρ) ± half / (1 - ρ²)), by the rule for a sum.
        step = xp.tanh(half * matrices.reciprocal(backend, 1 - centre**2))
        return (centre - step) / (1 - centre * step), (centre + step) / (1 + centre * step)
    if theory.skewed and target == "cov":
        # A low estimate also understates its own error. For a variance, this is a log scale.
        wishart = matrices.outer(backend.diagonal(cov)) + cov**2
        lean = half * cov * matrices.reciprocal(backend, wishart)
        centre = centre + half * matrices.clip(backend, lean, -0.5, 0.5)
    most = 1.0 if target == "corr" else math.inf
    low, high = (matrices.clip(backend, centre + side, -most, most) for side in (-half, half))
    return low, high


def _delta(backend: Backend, cov: Array, spread: PairVariances, target: str) -> tuple[Array, Array]:
    """The statistic and its variance; a beta is of the column on the row."""
    if target == "cov":
        return cov, spread.ij_ij
    flip = backend.xp.matrix_transpose
    own = matrices.positive_or_nan(backend, backend.diagonal(cov))
    beta = cov / own[..., None]
    if target == "beta":
        of_residual = spread.ij_ij - 2 * beta * spread.ii_ij + beta**2 * spread.ii_ii
        return beta, of_residual / own[..., None] ** 2
    one_side = beta**2 * spread.ii_ii / 4 - beta * spread.ii_ij
    variance = spread.ij_ij + one_side + flip(one_side) + beta * flip(beta) * spread.ii_jj / 2
    return matrices.correlation(backend, cov), variance / matrices.outer(own)
