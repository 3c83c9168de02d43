"""Choosing the pre-averaging window's θ."""

from dataclasses import replace

import numpy as np

from covgpu.support import arguments
from covgpu.theory.preaveraging import variance_weights
from covgpu.ticks import Ticks, moments, panel_of, sampling, tent
from covgpu.ticks.panel import Panel
from covgpu.tune.choice import Choice, best, choose
from covgpu.tune.cutoff import safe_cutoff
from covgpu.tune.pilot import Pilot
from covgpu.tune.sample import representative
from covgpu_backends import Array, Floats, Ints, stage

_GRID = 2 ** (np.arange(-48, 17) / 8)
_ROUNDS = 4
"""Tuned: the rounds of the paper's iteration."""
_MEAN_FREQUENCY = 0.42
"""The mean frequency that a tent of k returns in n lets through, in units of n / k."""


def theta(ticks: Ticks, *, rule: str = "auto", pooled: bool = False) -> Choice:
    """θ for ``mrc`` on refresh time, for each window or ``pooled`` over them.

    ``"iteration"`` is that of Christensen, Kinnebrock and Podolskij 3.3: estimate each asset's
    variance, quarticity and noise, minimise their mean asymptotic variance, and repeat. ``"auto"``
    takes the noise from that, but minimises the correlations' variance, and keeps the window long
    enough to avoid the Epps effect.

    Args:
        ticks: one window, or a batch, on any backend.
        rule: one of those above.
        pooled: make one choice for all windows, and not one for each.

    Examples:
        >>> ticks = cg.read_ticks("trades.csv")
        >>> round(cg.tune.theta(ticks, pooled=True).value, 2)
        0.19
    """
    panel = panel_of(ticks)
    guarded = arguments.choice("rule", rule, ("auto", "iteration")) == "auto"
    n = sampling.refresh(panel.only(panel.counts >= sampling.LEAST_TICKS)).steps
    return choose(ticks, "theta", rule, _GRID, _curve(panel, n, guarded, pooled), pooled)


def automatic(panel: Panel, n: Ints | None = None) -> Floats:
    """θ for n synchronised returns; by default, as many as a representative sample has."""
    return best(_GRID, _curve(panel, n, True, False))


def _curve(panel: Panel, n: Ints | None, guarded: bool, pooled: bool) -> Floats:
    sample = representative(panel)
    grid = sampling.refresh(sample)
    size = sampling.grid_bytes(sample, grid.steps, 5)
    parts = sample.blockwise(lambda part, block: _iterate(part, grid[block]), size, "Tuning theta")
    curve, noise = (np.concatenate(each) for each in zip(*parts, strict=True))
    returns = np.maximum(grid.steps if n is None else n, 1)[:, None]
    floor = 3 / np.sqrt(returns)
    if guarded:
        pilot = Pilot.of(panel, pooled)
        curve, highest = _correlation_variance(pilot, noise), safe_cutoff(pilot)[:, None] / 2
        floor = np.maximum(floor, np.minimum(_MEAN_FREQUENCY / highest, 0.25) * np.sqrt(returns))
    return np.where(np.minimum(floor, _GRID[-1]) <= _GRID, curve / np.sqrt(returns), np.inf)


def _correlation_variance(pilot: Pilot, noise: Floats) -> Floats:
    """``(B, K)``: equation 15 by the delta method. Strong correlations need longer windows."""
    (x1, x2), strength = pilot.both(noise), pilot.corr[:, None, ...] ** 2
    diffusive, mixed = (1 - strength) ** 2, (1 - strength) * (x1 + x2)
    pure = x1 * x2 + strength * (x1**2 + x2**2) / 2
    means = np.hstack([pilot.mean_over_pairs(term) for term in (diffusive, mixed, pure)])
    return np.asarray(means @ variance_weights(_GRID))


def _iterate(sample: Panel, grid: sampling.Grid) -> tuple[Floats, Floats]:
    """The assets' mean ``(B, K)`` relative asymptotic variance, and their noise ratios."""
    backend, (prices, realized) = sample.backend, _on_grid(sample, grid)
    realized = backend.to_host(realized)
    n, thetas = np.maximum(grid.steps, 3)[:, None], np.ones(len(realized))
    for _ in range(_ROUNDS):
        # Below a tenth, the window measures the microstructure rather than the variance.
        k = np.clip(tent.window_length(np.maximum(thetas, 0.1)[:, None], n), 3, n)
        second, fourth = backend.to_host(_powers(prices, k[:, 0]))
        signal, correction = tent.mrc_weights(n, k, corrected=True)
        variance = np.maximum(signal * second - correction * realized, signal * second / 10)
        noise = moments.ratio(np.maximum(realized - variance, 0) / (2 * n), variance)
        # Pre-averaged returns are normal given the volatility, so excess kurtosis is its variation.
        excess = np.maximum(moments.ratio((n - k + 2) * fourth, 3 * second**2) - 1, 0)
        quarticity = 1 + excess * moments.ratio(signal * second, variance) ** 2
        # Equation 15's three terms for one asset, which are linear in θ's weights.
        terms, moving = np.stack([2 * quarticity, 4 * noise, 2 * noise**2]), variance > 0
        means = moments.ratio((terms * moving).sum(axis=2), moving.sum(axis=1)).T
        curve = np.where(moving.any(axis=1)[:, None], means @ variance_weights(_GRID), 1.0)
        thetas = best(_GRID, curve)
    return curve, noise


@stage
def _on_grid(sample: Panel, grid: sampling.Grid) -> tuple[sampling.Synchronised, Array]:
    """Float64 prices, and their ``(B, m)`` realized variances."""
    backend, prices = sample.backend, sampling.synchronise(sample, grid)
    prices = replace(prices, prices=backend.cast(prices.prices, backend.xp.float64))
    return prices, backend.xp.sum(prices.returns() ** 2, axis=-1)


@stage
def _powers(prices: sampling.Synchronised, k: Ints) -> Array:
    """``(2, B, m)``: the sums of the pre-averaged returns' second and fourth powers."""
    xp, squares = prices.backend.xp, tent.preaveraged(prices, k) ** 2
    return xp.stack([xp.sum(squares, axis=-1), xp.vecdot(squares, squares)])
