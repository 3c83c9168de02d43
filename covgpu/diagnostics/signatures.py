"""Signatures: how an estimate changes with its tuning parameter."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from covgpu.diagnostics.tables import PairPlaces, pair_table, window_mean
from covgpu.errors import InputError, withheld
from covgpu.estimators.shortfalls import enough_ticks
from covgpu.results import matrix_of
from covgpu.running import dispatch
from covgpu.support import arguments, matrices
from covgpu.theory.griffin_oomen import epps_factor
from covgpu.ticks import Ticks, panel_of, spectra
from covgpu.ticks.panel import Panel
from covgpu.tune.sample import representative, slowest_rate
from covgpu_backends import Array, Floats, Ints, get_backend

_METHODS = {
    "interval": "realized_covariance",
    "every": "hayashi_yoshida",
    "n_cut": "fourier",
    "theta": "mrc",
}
_INTERVALS = np.array(
    [1.0, 2, 3, 5, 10, 15, 20, 30, 45, 60, 90, 120, 180, 300, 450, 600, 900, 1200, 1800]
)
_ANCHOR, _FEWEST_RETURNS = 300.0, 6
"""A convention: pseudo-correlations use five-minute volatilities, from at least so many returns."""


def signature(
    ticks: Ticks, *, against: str = "interval", grid: Any = None, **options: Any
) -> pl.DataFrame:
    """Mean estimates over a grid of ``"interval"``, ``"every"``, ``"n_cut"`` or ``"theta"``.

    The columns are the parameter, a, b, cov (the variance where a is b), corr, pseudo_corr and
    poisson_corr. Sheppard's pseudo-correlation divides by five-minute volatilities, so it moves
    only with the covariance. poisson_corr is what Poisson ticks alone would make of it (Griffin and
    Oomen), anchored at five minutes.

    Args:
        ticks: one window, or a batch, on any backend.
        against: the argument that varies, which also chooses the estimator.
        grid: its values; by default, a wide range.
        **options: the estimator's other arguments.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> cg.diagnostics.signature(ticks).columns[:4]
        ['interval', 'a', 'b', 'cov']
    """
    panel, method = panel_of(ticks), _METHODS[arguments.choice("against", against, _METHODS)]
    backend, usable = panel.backend, enough_ticks(ticks)
    dispatch.check_arguments(method, options)
    if against in options:
        raise InputError(f"{against} is the signature's axis; give its values as grid=.")
    length = max(float(panel.lengths.mean()), 1e-6)
    values, pairs = _grid(panel, length, against, grid), np.triu_indices(panel.shape[1])
    rates = np.maximum((panel.counts - 1.0).sum(axis=0) / np.maximum(usable.sum(axis=0), 1), 1)
    columns: dict[str, list[Floats]] = defaultdict(list)

    def estimate(method: str, **settings: Any) -> Array:
        return matrix_of(dispatch.estimate(ticks, method=method, **settings)).dense()

    with withheld():  # the ends of a signature are meant to be too fine and too coarse
        anchor = min(_ANCHOR, length / _FEWEST_RETURNS)
        reference = estimate("realized_covariance", interval=anchor)
        variances = matrices.positive_or_nan(backend, backend.diagonal(reference))
        scale = matrices.outer(backend.xp.sqrt(variances))
        recovered = epps_factor(length / anchor, (rates[pairs[0]], rates[pairs[1]]))
        level = window_mean(backend, reference / scale)[pairs] / recovered
        if against == "n_cut" and options.get("kernel", "dirichlet") == "dirichlet":
            stamp = arguments.choice("stamp", options.get("stamp", "left"), spectra.STAMPS)
            estimates = _every_cutoff(panel.only(usable), values, stamp)
        else:
            estimates = (estimate(method, **options, **{against: value}) for value in values)
        for value, cov in zip(values, estimates, strict=True):
            corr = matrices.correlation(backend, cov)
            for name, table in (("cov", cov), ("corr", corr), ("pseudo_corr", cov / scale)):
                columns[name].append(window_mean(backend, table)[pairs])
            share = _poisson_share(against, value, length, rates, pairs, options)
            columns["poisson_corr"].append(np.where(pairs[0] == pairs[1], 1, level * share))
    return pair_table(against, values, ticks.symbols, pairs, **columns)


def _grid(panel: Panel, length: float, against: str, grid: Any) -> NDArray[Any]:
    if grid is not None:
        given = list(grid) if np.ndim(grid) else [grid]
        if not given:
            raise InputError("grid is empty; give some values, or leave it out.")
        if against in ("interval", "theta"):
            check = arguments.duration if against == "interval" else arguments.positive
            return np.unique([check("grid", value) for value in given])
        return np.unique([arguments.count("grid", x, 1, arguments.MAX_N_CUT) for x in given])
    slowest = float(np.median(slowest_rate(representative(panel))))
    if against == "interval":
        # Windows of three hours to a week keep round seconds; others scale a stock market's day.
        intervals = _INTERVALS * (1 if 3 * 3600 <= length <= 7 * 86400 else length / 23400)
        return np.asarray(intervals[intervals >= min(_bar_length(panel), intervals[-4])])
    if against == "theta":
        return np.asarray(np.geomspace(max(3.5 / math.sqrt(slowest / 2), 1 / 32), 4, 15).round(3))
    low, high = (1, slowest / 20) if against == "every" else (min(5, slowest / 4), slowest / 2)
    return np.asarray(np.unique(np.geomspace(max(low, 1), max(high, 2), 16).round()), np.int64)


def _bar_length(panel: Panel) -> float:
    """The grid that all ticks lie on, if it is of whole seconds. Sampling finer shows nothing."""
    xp = panel.backend.xp
    gaps = panel.backend.stencil(panel.times, panel.layout, [(1, 1), (0, -1)])
    step = float(xp.min(xp.where(gaps > 0, gaps, math.inf)))
    return step if step.is_integer() and bool(xp.all(panel.times % step == 0)) else 0.0


def _every_cutoff(panel: Panel, cuts: Ints, stamp: str) -> Iterator[Array]:
    """One transform, and each frequency's product once: every cutoff is a partial sum."""
    backend, xp = panel.backend, panel.backend.xp
    backend.require_result(16 * cuts.size * panel.counts.size * panel.shape[1], "This signature")

    def compute(part: Panel, _: slice) -> list[Array]:
        spectrum = spectra.coefficients(part, cuts[-1], stamp)
        flat, sums = xp.reshape(spectrum, (*part.shape, -1)), [backend.gram(spectrum[:, :, 0, :])]
        for low, high in zip([0, *cuts[:-1].tolist()], cuts.tolist(), strict=True):
            sums.append(sums[-1] + 2 * backend.gram(flat[..., 2 * low + 2 : 2 * high + 2]))
        return sums[1:]

    parts = panel.blockwise(compute, spectra.spectrum_bytes(panel, cuts), "One window")
    known = matrices.outer(backend.asarray(np.where(panel.counts > 0, 1, np.nan), panel.dtype))
    for at, cut in enumerate(cuts.tolist()):
        yield xp.concat([sums[at] for sums in parts]) * (known / (2 * cut + 1))


def _poisson_share(
    against: str,
    value: float,
    length: float,
    rates: Floats,
    pairs: PairPlaces,
    options: dict[str, Any],
) -> Floats | float:
    """The share of each covariance that survives Poisson sampling."""
    if against == "interval":
        steps, both = max(length / value, 1), (rates[pairs[0]], rates[pairs[1]])
        leads, lags = options.get("leads", 0), options.get("lags", 0)
        return (epps_factor(steps, both, leads, lags) + epps_factor(steps, both, lags, leads)) / 2
    if against == "n_cut":
        kernel, stamp = options.get("kernel", "dirichlet"), options.get("stamp", "left")
        host = get_backend("numpy")
        shares, _ = spectra.poisson_means(host, np.array([value]), rates[None], kernel, stamp)
        return np.asarray(shares[0, 0][pairs])
    return 1.0
