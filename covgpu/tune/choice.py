"""The result of a tuning rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covgpu.errors import InputError
from covgpu.results.labelled import per_window
from covgpu.support import arguments, frames
from covgpu.ticks import Ticks, is_batch, moments, panel_of
from covgpu_backends import Floats, Ints


@dataclass(frozen=True, eq=False)
class Choice:
    """A value for an estimator's argument, and the estimated error curve behind it.

    ``value`` is a number, or ``(B,)`` for a batch that was not pooled. ``mse`` is ``(K,)`` or
    ``(B, K)`` over the ``(K,)`` ``grid``, and is infinite where the rule forbids a value. It is
    the mean over pairs, in units in which each asset's variance is one.

    Attributes:
        parameter, rule: what was chosen, and how.
        value, grid, mse: as above.

    Examples:
        >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
        >>> choice = cg.tune.n_cut(ticks)
        >>> choice.grid.shape == choice.mse.shape
        True
    """

    parameter: str
    rule: str
    value: Any
    grid: NDArray[Any]
    mse: Floats

    def to_pandas(self) -> Any:
        """The error curve: a row for each value on the grid, and a column for each window."""
        pd = frames.pandas()
        return pd.DataFrame(np.atleast_2d(self.mse).T, pd.Index(self.grid, name=self.parameter))

    def _repr_html_(self) -> str:
        curve = zip(self.grid.tolist(), np.atleast_2d(self.mse)[0], strict=True)
        best = sorted(curve, key=lambda pair: np.nan_to_num(pair[1], nan=np.inf))[: frames.SHOWN]
        rows = [(value, f"{error:.4g}") for value, error in best]
        return frames.as_html(repr(self), [self.parameter, "mean squared error"], rows)

    def __repr__(self) -> str:
        return f"Choice({self.parameter}={self.value!r}, rule={self.rule!r})"


def whole_grid(most: float) -> Ints:
    """Whole numbers from 1, about 12% apart. A longer grid extends a shorter one."""
    grid = np.unique(np.round(2 ** (np.arange(6 * np.log2(max(most, 1)) + 1) / 6)))
    return grid[grid <= max(most, 1)].astype(np.int64)


def best(grid: NDArray[Any], mse: Floats) -> NDArray[Any]:
    return np.asarray(grid[mse.argmin(axis=-1)])


def pool(mse: Floats) -> Floats:
    """The mean curve, at the values that at least half of the windows allow."""
    allowed = np.isfinite(mse)
    votes = allowed.sum(axis=0)
    # Each curve is taken relative to its own minimum, so that a missing one shifts nothing.
    least = np.where(allowed.any(axis=1), mse.min(axis=1), 0)
    excess = moments.ratio(np.where(allowed, mse - least[:, None], 0).sum(axis=0), votes, np.inf)
    return np.where(2 * votes >= votes.max(), excess + least.mean(), np.inf)


def choose(
    ticks: Ticks, parameter: str, rule: str, grid: NDArray[Any], mse: Floats, pooled: bool
) -> Choice:
    if not (panel_of(ticks).counts > 2).any():
        raise InputError(f"No asset has the three ticks that tuning {parameter} needs.")
    if arguments.flag("pooled", pooled):
        mse = pool(mse)[None]
    batched = is_batch(ticks) and not pooled
    value = per_window(best(grid, mse), batched)
    shown = np.isfinite(mse).any(axis=0) | np.isinf(mse).all()
    return Choice(parameter, rule, value, grid[shown], mse[:, shown] if batched else mse[0, shown])
