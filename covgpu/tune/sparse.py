"""The sample moments that Bandi and Russell's and Mancino and Sanfelici's rules plug in."""

from dataclasses import dataclass

import numpy as np

from covgpu.theory import NoiseMoments
from covgpu.ticks import moments, sampling
from covgpu.ticks.panel import Panel
from covgpu.tune.sample import representative, slowest_rate
from covgpu_backends import Array, Floats, stage

_SPARSE_STEPS = 26
"""Derived: fifteen minutes of a 6.5-hour day."""


@dataclass(frozen=True, eq=False)
class SparseMoments:
    """``(B, 1, m, m)`` tables, row u and column l, with every asset scaled to unit variance."""

    pairs: Floats
    slowest: Floats
    corr: Floats
    quarticities: tuple[Floats, Floats, Floats]
    """As ``theory.noisy_beta_mse`` takes them."""
    noise: NoiseMoments

    @staticmethod
    def of(panel: Panel) -> "SparseMoments":
        sample = representative(panel)
        slowest = slowest_rate(sample)
        second, fourth = _products(sample, np.full_like(slowest, _SPARSE_STEPS))
        fine_second, fine_fourth = _products(sample, slowest)
        variance = second.diagonal(0, -2, -1)
        scale = moments.ratio(np.ones_like(variance), np.sqrt(variance))
        row, column = scale[..., :, None], scale[..., None, :]
        units = np.stack([(row * column) ** 2, row**4 + 0 * column, row**3 * column])[:, None]
        scaled = _SPARSE_STEPS * (fourth * units)
        q_cov, q_var, q_both = scaled[:, 0] - scaled[:, 1]
        per_step = 1 / slowest[:, None, None, None]
        ul = fine_second * row * column * per_step
        own = ul.diagonal(0, -2, -1)
        fourths = fine_fourth * units * per_step
        noise = NoiseMoments(own[..., :, None], ul, own[..., None, :], *fourths)
        pairs = (row * column > 0) & ~np.eye(sample.shape[1], dtype=bool)
        pairs = np.where(pairs.any(axis=(2, 3), keepdims=True), pairs, row * column > 0)
        shares = moments.ratio(1.0 * pairs, pairs.sum(axis=(2, 3), keepdims=True))
        return SparseMoments(shares, slowest, second * row * column, (q_cov, q_var, q_both), noise)

    def over_pairs(self, values: Floats) -> Floats:
        return np.asarray((values * self.pairs).sum(axis=(2, 3)))


def _products(sample: Panel, steps: Floats) -> tuple[Floats, Floats]:
    """Sums of ``r_u r_l``, and of ul·ul, uu·uu and uu·ul products at lags 0 and 1."""
    intervals = np.maximum(sample.lengths, 1e-9) / steps

    def compute(part: Panel, block: slice) -> Floats:
        return part.backend.to_host(_moments(part, sampling.calendar(part, intervals[block])))

    size = sampling.grid_bytes(sample, sampling.grid_steps(sample.lengths, intervals), 6)
    parts = sample.blockwise(compute, size, "The noise moments")
    tables = np.concatenate(parts, axis=1)[:, :, None]
    return tables[0], np.stack([tables[1:4], tables[4:]], axis=1)


@stage
def _moments(sample: Panel, grid: sampling.Grid) -> Array:
    backend, xp, gram = sample.backend, sample.backend.xp, sample.backend.gram
    prices = sampling.synchronise(sample, grid)
    returns = prices.returns(), prices.filter([(2, 1), (1, -1)])
    now, later = (backend.cast(each, xp.float64) for each in returns)
    tables = [gram(now)]
    for other in (now, later):
        joint = (gram(now**2 * other, other) + gram(other**2 * now, now)) / 2
        tables += [gram(now * other), backend.diagonal(joint)[..., None] + 0 * joint, joint]
    return xp.stack(tables)
