"""Choosing how far to thin the ticks for Hayashi–Yoshida."""

import numpy as np

from covgpu.support import arguments
from covgpu.theory.griffin_oomen import overlap_variance
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.panel import Panel
from covgpu.tune.choice import Choice, best, choose, whole_grid
from covgpu.tune.pilot import Pilot
from covgpu_backends import Array, Floats, Ints


def every(ticks: Ticks, *, rule: str = "auto", pooled: bool = False) -> Choice:
    """The thinning for ``hayashi_yoshida``, for each window or ``pooled`` over them.

    ``"griffin_oomen"`` minimises the covariance's variance (their equation 14), which leaves noise
    in the variances. ``"auto"`` does the same while the data fit that paper's model. If they
    reject it, as real prices do, it thins until correlations are about as unbiased as at five
    minutes.

    Args:
        ticks: one window, or a batch, on any backend.
        rule: one of those above.
        pooled: make one choice for all windows, and not one for each.

    Examples:
        >>> ticks = cg.read_ticks("trades.csv")
        >>> round(cg.tune.every(ticks, pooled=True).value, 2)
        1
    """
    guarded = arguments.choice("rule", rule, ("auto", "griffin_oomen")) == "auto"
    pilot = Pilot.of(panel_of(ticks), pooled, prices=True)
    return choose(ticks, "every", rule, *curve(pilot, guarded), pooled)


def automatic(panel: Panel) -> Ints:
    return best(*curve(Pilot.of(panel, prices=True), guarded=True))


def curve(pilot: Pilot, guarded: bool) -> tuple[Ints, Floats]:
    limit = np.maximum(pilot.slowest[:, None] / 10, 1)
    grid = whole_grid(limit.max())
    return grid, pilot.curve(_variance, 1.0 * grid[None], limit, guarded=guarded)


def _variance(pilot: Pilot, grid: Array, limit: Array, *, guarded: bool) -> Array:
    xp, k, rates, noise = pilot.backend.xp, grid[0, :], *map(pilot.both, (pilot.rates, pilot.noise))
    each = overlap_variance(k[:, None, None], pilot.corr[:, None, ...], rates, (1, 1), noise)
    allowed = k <= limit
    if guarded:
        inflation = 1 + 2 * (pilot.rates * pilot.noise)[:, None, :] / k[:, None]
        kept = pilot.kept(1.0, inflation, 0.25 * pilot.slowest[:, None] / k)
        allowed = xp.where(pilot.misfit[:, None], pilot.tolerable(kept, allowed), allowed)
    return xp.where(allowed, pilot.over_pairs(each), np.inf)
