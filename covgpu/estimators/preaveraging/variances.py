"""MRC's sampling variance (Christensen, Kinnebrock and Podolskij 29 to 31).

Fourth moments under three sine weights are mixed so as to match the tent's three variance terms.
On the estimator's own window that takes a negative coefficient, and under heavy noise the variance
is then negative on up to one path in seven. On a window half as long again, with one, two and four
half-waves, all three coefficients are positive once the estimator's window is five or more.
"""

from dataclasses import replace

import numpy as np

from covgpu.results.intervals import Fitted, PairVariances, Theory, joined
from covgpu.support import matrices
from covgpu.theory.preaveraging import variance_weights
from covgpu.ticks import panel_of, sampling, tent
from covgpu.ticks.panel import Panel
from covgpu.ticks.sampling import Synchronised
from covgpu_backends import Floats, Ints

_HALF_WAVES = np.array([1, 2, 4])
_LEAST_WINDOW = 5
"""Derived: below this, the three sines are not distinct."""


def _variances(fitted: Fitted) -> PairVariances:
    ticks, cov = fitted.ticks, fitted.cov
    panel, params = panel_of(ticks), fitted.params
    backend = panel.backend
    panel = panel.only(~np.isnan(backend.to_host(backend.diagonal(cov))))
    if params["sync"] == "refresh":
        grid = sampling.refresh(panel)
    else:
        grid = sampling.calendar(panel, np.full(len(ticks), params["sync"]))
    own = tent.window_length(params["theta"], grid.steps, 0.5 + params["delta"])
    k = (3 * own + 1) // 2
    fits = (k >= _LEAST_WINDOW) & (2 * k <= grid.steps)
    own, k = np.where(fits, [own, k], _LEAST_WINDOW)
    n = np.where(fits, grid.steps, 2 * _LEAST_WINDOW)

    def compute(part: Panel, block: slice) -> PairVariances:
        prices = sampling.synchronise(part, grid[block])
        prices = replace(prices, prices=backend.cast(prices.prices, backend.xp.float64))
        x = np.arange(k[block].max() + 1) / k[block, None]
        sines = np.sin(np.pi * _HALF_WAVES[:, None, None] * x) * (x < 1)
        mix = np.where(fits[block], _mixture(sines, own[block], k[block], n[block]), np.nan)
        terms = [_fourth_moments(prices, g, k[block], n[block]) for g in sines]
        weights = backend.table(mix[..., None, None])
        by_table = zip(*terms, strict=True)
        mixed = (sum(weights[c, ...] * t for c, t in enumerate(tables)) for tables in by_table)
        return PairVariances(*mixed)

    size = sampling.grid_bytes(panel, grid.steps, 7) + 200 * panel.shape[1] ** 2
    return joined(backend, panel.blockwise(compute, size, "Confidence intervals"))


def _mixture(sines: Floats, own: Ints, k: Ints, n: Ints) -> Floats:
    """``(3, B)`` weights, equation 30, over √n so as to give a variance.

    ``own`` is the estimator's window, and ``k`` that of the sines.
    """
    theta = k / np.sqrt(n)
    psi1, psi2 = k * (np.diff(sines, axis=2) ** 2).sum(axis=2), (sines**2).sum(axis=2) / k
    # The paper prints ψ2² in the last term.
    limits = np.stack([theta**2 * psi2**2, psi1 * psi2, psi1**2 / theta**2]).transpose(2, 0, 1)
    wanted = np.stack(variance_weights(own / np.sqrt(n)), axis=1)[..., None]
    return np.asarray(np.linalg.solve(limits, wanted)[..., 0].T / np.sqrt(n))


def _fourth_moments(prices: Synchronised, g: Floats, k: Ints, n: Ints) -> PairVariances:
    """``V_n(g)``, with each of its two sums scaled up to n terms."""
    backend, xp, gram = prices.backend, prices.backend.xp, prices.backend.gram
    terms = [(shift, -weight[:, None]) for shift, weight in enumerate(np.diff(g, axis=1).T)]
    now = prices.filter(terms, stop=(n - k + 2)[:, None])
    stop = (n - 2 * k + 2)[:, None]
    flat = backend.stencil(xp.reshape(now, (-1,)), prices.layout, [(k[:, None], 1)], stop=stop)
    later = xp.reshape(flat, now.shape)
    same, apart = (backend.table((n / (n - span + 2))[:, None, None]) for span in (k, 2 * k))
    squares, later_squares = now * now, later * later
    both = gram(squares)
    ij_ij = same * both - apart * gram(now * later)
    lagged = gram(squares * later, later) + gram(later_squares * now, now)
    ii_ij = same * gram(squares * now, now) - apart * lagged / 2
    ii_jj = same * both - apart * matrices.symmetric(backend, gram(squares, later_squares))
    return PairVariances(ij_ij, ii_ij, backend.diagonal(ij_ij)[..., None] + 0 * both, ii_jj)


THEORY = Theory(_variances, freedom=1 / 7)
"""Fourth moments of m normal returns have a relative variance of 14 / m, as a χ² on m / 7 does."""
