"""What the methods on refresh time share: the grid, and the warnings about it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from covgpu.errors import GapWarning, listing, warn
from covgpu.estimators.base import slowest
from covgpu.estimators.shortfalls import enough_ticks, named
from covgpu.ticks import Ticks, moments, panel_of, sampling
from covgpu.ticks.sampling import LEAST_TICKS, Grid
from covgpu_backends import Floats, Mask

_LEAST_SHARE = 0.05
"""A convention: refresh time that keeps less of the ticks is warned of."""


def kept_share(grid: Grid, counts: ArrayLike) -> Floats:
    """``(B,)``: the share of all ticks that the grid keeps; empty series do not count."""
    counts = np.asarray(counts)
    return moments.ratio((grid.steps + 1.0) * (counts > 0).sum(axis=1), counts.sum(axis=1), np.nan)


@dataclass(frozen=True, eq=False)
class Refreshed:
    ticks: Ticks
    usable: Mask
    grid: Grid

    @staticmethod
    def of(ticks: Ticks) -> "Refreshed":
        usable = enough_ticks(ticks, LEAST_TICKS)
        return Refreshed(ticks, usable, sampling.refresh(panel_of(ticks).only(usable)))

    def noise_ratios(self) -> Floats:
        """``(B, d)``: ξ², a generous estimate of noise variance over integrated variance."""
        panel = panel_of(self.ticks).only(self.usable)
        noise = moments.autocovariances(panel, 0)[0] / (2 * np.maximum(panel.counts - 1, 1))
        return moments.ratio(noise, moments.sparse_variance(panel))

    def mean_over_assets(self, values: Floats) -> Floats:
        return moments.ratio((values * self.usable).sum(axis=1), self.usable.sum(axis=1))

    def where(self, fits: Mask, what: str) -> Mask:
        """The usable series of the windows whose grid fits ``what``; warns of the rest."""
        counts = panel_of(self.ticks).counts * self.usable
        least = slowest(counts, self.usable)[:, None]
        if (failed := self.usable & ~fits[:, None]).any():
            warn(
                f"Refresh time leaves too few returns for {what}, so the window is NaN. The "
                f"slowest asset is {named(self.ticks, failed & (counts == least))}; leave it out, "
                "or change that setting.",
                GapWarning,
            )
        share = kept_share(self.grid, counts)
        if (wasteful := fits & (share < _LEAST_SHARE)).any():
            worst = int(np.argmin(np.where(wasteful, share, 1)))
            blamed = np.flatnonzero(self.usable[worst] & (counts[worst] <= 3 * least[worst]))
            names = [self.ticks.symbols[at] for at in blamed[np.argsort(counts[worst, blamed])]]
            warn(
                f"Refresh time keeps only {share[worst]:.2%} of the ticks, held back by "
                f"{listing(names)}. Leave those out, or use a method that needs no common grid."
            )
        return self.usable & fits[:, None]
