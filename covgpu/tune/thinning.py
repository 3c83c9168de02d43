"""Choosing how far to thin the ticks for Hayashi–Yoshida."""

from __future__ import annotations

import numpy as np

from covgpu import theory
from covgpu.support import arguments
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.panel import Panel
from covgpu.tune.choice import Choice, best, choose, whole_grid
from covgpu.tune.pilot import Pilot
from covgpu_backends import Floats, Ints


def every(ticks: Ticks, *, rule: str = "auto", pooled: bool = False) -> Choice:
    """The thinning for ``hayashi_yoshida``, for each window or ``pooled`` over them.

    ``"griffin_oomen"`` minimises the covariance's variance (their equation 14), which leaves noise
    in the variances. ``"auto"`` does the same while the data fit that paper's model. If they
    reject it, as real prices do, it thins until correlations are about as unbiased as at five
    minutes.
    """
    guarded = arguments.choice("rule", rule, ("auto", "griffin_oomen")) == "auto"
    return choose(
        ticks, "every", rule, *curve(Pilot.of_prices(panel_of(ticks), pooled), guarded), pooled
    )


def automatic(panel: Panel) -> Ints:
    return best(*curve(Pilot.of_prices(panel), guarded=True))


def curve(pilot: Pilot, guarded: bool) -> tuple[Ints, Floats]:
    limit = np.maximum(pilot.slowest[:, None] / 10, 1)
    grid = whole_grid(limit.max())
    rates, noise = pilot.both(pilot.rates), pilot.both(pilot.noise)
    each = theory.hayashi_yoshida(
        grid[:, None, None], rates=rates, rho=pilot.corr[:, None], noise=noise
    )
    allowed = grid <= limit
    if guarded:
        inflation = 1 + 2 * (pilot.rates * pilot.noise)[:, None] / grid[:, None]
        kept = pilot.kept(1.0, inflation, 0.25 * pilot.slowest[:, None] / grid)
        allowed &= pilot.tolerable(kept * allowed[..., None, None]) | ~pilot.misfit[:, None]
    return grid, np.where(allowed, pilot.over_pairs(each.variance), np.inf)
