"""Choosing the Fourier estimator's N_cut."""

import numpy as np

from covgpu import theory
from covgpu.support import arguments
from covgpu.ticks import Ticks, panel_of, spectra
from covgpu.ticks.panel import Panel
from covgpu.tune.choice import Choice, best, choose, whole_grid
from covgpu.tune.pilot import Pilot, highest_frequency
from covgpu.tune.sparse import SparseMoments
from covgpu_backends import Array, Floats, Ints


def n_cut(
    ticks: Ticks,
    *,
    rule: str = "auto",
    kernel: str = "dirichlet",
    stamp: str = "mid",
    pooled: bool = False,
) -> Choice:
    """The cutoff for ``fourier``, for each window or ``pooled`` over them.

    ``"auto"`` minimises the correlations' plug-in MSE, with the sluggishness that the data show.
    ``"plugin"`` trusts Poisson ticks and i.i.d. noise alone, which is too bold on real data.
    ``"mancino_sanfelici"`` minimises that paper's bound on the covariance's MSE.

    Args:
        ticks: one window, or a batch, on any backend.
        rule: one of those above.
        kernel: ``"dirichlet"`` or ``"fejer"``, as the estimate will have.
        stamp: ``"left"`` or ``"mid"``: where a return is placed in its interval.
        pooled: make one choice for all windows, and not one for each.

    Examples:
        >>> ticks = cg.read_ticks("trades.csv")
        >>> round(cg.tune.n_cut(ticks, pooled=True).value, 2)
        161
    """
    panel = panel_of(ticks)
    arguments.choice("kernel", kernel, spectra.KERNELS)
    arguments.choice("stamp", stamp, spectra.STAMPS)
    arguments.choice("rule", rule, ("auto", "plugin", "mancino_sanfelici"))
    if rule == "mancino_sanfelici":
        curve = _bound_curve(SparseMoments.of(panel))
    else:
        curve = plugin_curve(Pilot.of(panel, pooled), kernel, stamp, guarded=rule == "auto")
    return choose(ticks, "n_cut", rule, *curve, pooled)


def automatic(panel: Panel, kernel: str, stamp: str) -> Ints:
    return best(*plugin_curve(Pilot.of(panel), kernel, stamp))


def safe_cutoff(pilot: Pilot) -> Ints:
    """The cutoff for a method that removes noise by itself, and need only fear the Epps effect."""
    return best(*plugin_curve(pilot, "dirichlet", "mid", noisy=False))


def plugin_curve(
    pilot: Pilot, kernel: str, stamp: str, *, guarded: bool = True, noisy: bool = True
) -> tuple[Ints, Floats]:
    limit = highest_frequency(pilot.slowest) if guarded else np.maximum(pilot.slowest // 2, 1)
    grid, static = whole_grid(limit.max()), {"kernel": kernel, "stamp": stamp, "guarded": guarded}
    return grid, pilot.curve(_plugin_mse, 1.0 * grid[None], 1.0 * limit, noisy=noisy, **static)


def _plugin_mse(
    pilot: Pilot, grid: Array, limit: Array, *, kernel: str, stamp: str, guarded: bool, noisy: bool
) -> Array:
    cuts, fejer = grid[0, :], kernel == "fejer"
    signal, noise_gain = spectra.poisson_means(pilot.backend, cuts, pilot.rates, kernel, stamp)
    inflation = 1 + float(noisy) * pilot.noise[:, None, :] * noise_gain
    kept = pilot.kept(signal, inflation, cuts * (guarded / (3 if fejer else 2)))
    mse = pilot.correlation_mse(kept, (1.5 if fejer else 2.0) * cuts + 1)
    within = cuts <= limit[:, None]
    return pilot.backend.xp.where(pilot.tolerable(kept, within) if guarded else within, mse, np.inf)


def _bound_curve(sparse: SparseMoments) -> tuple[Ints, Floats]:
    grid = whole_grid(sparse.slowest.max() / 2)
    joint, own, _ = sparse.quarticities
    bound = theory.fourier_mse_bound(
        grid[:, None, None],
        returns=2 * sparse.slowest[:, None, None, None],
        cov=sparse.corr,
        noise=(sparse.noise.uu / 2, sparse.noise.ll / 2),
        quarticities=(np.abs(own) / 2, np.abs(own).swapaxes(-1, -2) / 2, np.abs(joint)),
    )
    allowed = 2 * grid <= np.maximum(sparse.slowest[:, None], 2)
    return grid, np.where(allowed, sparse.over_pairs(bound), np.inf)
