"""``cg.tune.fit``: tuning by gradient on real days, and judging that on days held out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from covgpu.errors import InputError, withheld
from covgpu.results import host_cov
from covgpu.running.dispatch import estimate
from covgpu.support import arguments, matrices
from covgpu.ticks import Ticks, panel_of, sampling
from covgpu.tune.sample import NEARLY_DEAD, representative, slowest_rate
from covgpu_backends import Array, Mask, backend_of, get_backend
from covgpu_backends.registry import x64_scope

Loss = Callable[[Array, Array], Array]

LEAST_DAYS = 4
"""Derived: two to fit on and two to hold out, so that each has a neighbour."""
_STARTS, _NEARBY = 9, 2 ** (np.arange(-8, 9) / 8)
"""Tuned: the gradient starts from the best of so many values, and these multiples of its end are
tried with the estimator itself, whose hard cutoff or whole window the smooth form blurs."""
_SPARSE_SECONDS, _SPARSE_GRIDS = 900.0, 15
"""By convention: the plain returns that docs/accuracy.md scores against."""
_MOST_CUT, _MOST_THETA = 2000, 4.0
"""Guards, which only bound the memory."""


@dataclass(frozen=True, eq=False)
class Tuning:
    """What ``fit`` chose, and how that did on the days that it did not see.

    Attributes:
        method, params: for ``estimate``.
        scores: a row for each ``choice``: ``"tuned"``, the method's ``"auto"``, and the
            ``"default"`` estimator. Each has its ``loss``, and that ``over_auto``, with standard
            errors over the days.
        solution: the gradient's search, from ``autodiff.minimize``. ``params`` is near its end.

    Examples:
        >>> cg.tune.fit(cg.read_ticks("trades.csv")[:6]).scores["choice"].to_list()
        ['tuned', 'auto', 'default']
    """

    method: str
    params: dict[str, Any]
    scores: pl.DataFrame
    solution: Any


def fit(
    ticks: Ticks,
    *,
    method: str = "fourier",
    loss: str | Loss = "neighbours",
    held_out: float = 0.3,
    per_asset: bool = False,
) -> Tuning:
    """Tune ``n_cut`` or ``theta`` by gradient, among the values that every day can bear.

    It needs the ``jax`` extra.

    Args:
        ticks: four or more days, in order.
        method: ``"fourier"``, with midpoint stamps, or ``"mrc"``.
        loss: ``"neighbours"`` is the RMSE of the correlations against those of 15-minute returns on
            the days before and after. Or a JAX function from both to each day's loss.
        held_out: the share of the days, at the end, that only the scores see.
        per_asset: give each asset its own cutoff.

    Examples:
        >>> days = cg.read_ticks("trades.csv")[:6]
        >>> tuned = cg.tune.fit(days)
        >>> cg.estimate(days, method=tuned.method, **tuned.params).cov.shape
        (6, 3, 3)
    """
    from covgpu import autodiff

    arguments.choice("method", method, ("fourier", "mrc"))
    name, fixed = ("n_cut", {"stamp": "mid"}) if method == "fourier" else ("theta", {})
    if arguments.flag("per_asset", per_asset) and method != "fourier":
        raise InputError("per_asset=True is for method='fourier'; mrc has one window for all.")
    if not callable(loss):
        arguments.choice("loss", loss, ("neighbours",))
    share = arguments.number("held_out", arguments.positive("held_out", held_out), 0, 1)
    if min(panel_of(ticks).shape[0] / LEAST_DAYS, len(ticks.symbols) / 2) < 1:
        raise InputError(f"Fitting needs {LEAST_DAYS} days of two assets; use cg.tune.{name}.")
    ticks = ticks.to("numpy", "float64")
    cut = len(ticks) - int(np.clip(round(share * len(ticks)), 2, len(ticks) - 2))
    low, high = bearable(ticks, method)
    training, judge = _Judge(seen := ticks[:cut], loss), _Judge(ticks[cut:], loss)

    def exact(by: _Judge, x: Any) -> Array:
        return by(by.cov(method, **{name: x}, **fixed))

    def smooth(x: Array) -> Array:
        if method == "mrc":
            return training(autodiff.mrc(seen, x, high)).mean()
        return training(autodiff.fourier(seen, x, math.ceil(high), stamp="mid")).mean()

    with x64_scope():
        with withheld(keep=False):  # of thin assets, which are not scored
            start = min(np.geomspace(low, high, _STARTS).clip(low, high), key=smooth)
        found = autodiff.minimize(smooth, start, bounds=(low, high))
        if per_asset:
            start = np.full((1, len(ticks.symbols)), found.value)
            found = autodiff.minimize(smooth, start, bounds=(low, high))
        nearby = (np.clip(found.value * step, low, high) for step in _NEARBY)
        best = min(nearby, key=lambda x: exact(training, x).mean())
        default = judge(judge.cov("auto"))
        daily = {"tuned": exact(judge, best), "auto": exact(judge, "auto"), "default": default}
    params = {name: best if per_asset else float(best), **fixed}
    return Tuning(method, params, _scores(daily, root=not callable(loss)), found)


def bearable(ticks: Ticks, method: str) -> tuple[float, float]:
    """The range of ``n_cut`` or ``theta`` in which no day fails, of those with enough ticks."""
    panel = panel_of(ticks).only(panel_of(ticks).counts >= sampling.LEAST_TICKS)
    is_mrc, present = method == "mrc", (panel.counts > 0).sum(axis=1) > 1
    returns = sampling.refresh(panel).steps if is_mrc else slowest_rate(representative(panel))
    # MRC's window runs from three returns to all, and under that many no θ is left.
    if not (returns := returns[present & (returns > 3)]).size:
        raise InputError(f"No day has two assets of {sampling.LEAST_TICKS} ticks; give more data.")
    root = math.sqrt(returns.min())
    if is_mrc:
        return 3.003 / root, min(root, _MOST_THETA)  # three still, if printed to four digits
    return 1, min(returns.min() / 2, _MOST_CUT)


class _Judge:
    """Each day's loss, against its neighbours among these days alone."""

    def __init__(self, ticks: Ticks, loss: str | Loss) -> None:
        panel, host, self.ticks, self.loss = panel_of(ticks), get_backend("numpy"), ticks, loss
        host.require_result(200 * len(ticks) * panel.shape[1] ** 2, "Fitting to these days")
        interval = np.minimum(_SPARSE_SECONDS, panel.durations / 10)
        sparse = self.cov("realized_covariance", interval=interval, subsample=_SPARSE_GRIDS)
        # An asset that hardly traded that day must not decide for the rest.
        least = np.median(panel.counts, axis=1, keepdims=True) / NEARLY_DEAD
        pairs = matrices.outer(panel.counts >= np.maximum(least, sampling.LEAST_TICKS))
        corr = np.where(pairs, matrices.correlation(host, sparse), np.nan)
        padded = np.pad(corr, ((1, 1), (0, 0), (0, 0)), constant_values=np.nan)
        sides = np.stack([padded[:-2], padded[2:]])
        known = np.isfinite(sides).sum(axis=0)
        self.scored: Mask = pairs & (known > 0) & ~np.eye(panel.shape[1], dtype=bool)
        self.near = self.scored * np.nansum(sides, axis=0) / np.maximum(known, 1)
        self.days = np.flatnonzero(self.scored.any(axis=(1, 2)))
        if self.days.size < 2:
            raise InputError("Too few days have two assets that trade; give more, or other ones.")

    def __call__(self, cov: Array) -> Array:
        """An estimate that fails counts as no correlation, so that failing cannot pay."""
        backend = get_backend("jax") if callable(self.loss) else backend_of(cov)
        xp, corr = backend.xp, matrices.correlation(backend, cov)
        corr = xp.clip(xp.where(self.scored & ~xp.isnan(corr), corr, 0.0), -1, 1)[self.days]
        near, eye = self.near[self.days], np.eye(cov.shape[-1])
        if not callable(self.loss):
            return xp.sum((corr - near) ** 2, axis=(1, 2)) / self.scored[self.days].sum(axis=(1, 2))
        if np.shape(daily := self.loss(corr + eye, near + eye)) != self.days.shape:
            raise InputError(f"loss must give one number a day, not the shape {np.shape(daily)}.")
        return daily

    def cov(self, method: str, **options: Any) -> Array:
        with withheld(keep=False):
            return host_cov(estimate(self.ticks, method=method, **options))


def _scores(choices: dict[str, Array], root: bool) -> pl.DataFrame:
    """From each choice's daily losses, with "auto" second. ``root`` turns squares into RMSEs."""
    daily = np.array(list(choices.values()))
    power, mean = 0.5 if root else 1.0, daily.mean(axis=1)
    loss, over, shares = mean**power, (mean / mean[1]) ** power, daily / mean[:, None]
    own, paired = (np.sqrt(x.var(1, ddof=1) / x.shape[1]) for x in (shares, shares - shares[1]))
    table = {"choice": list(choices), "loss": loss, "loss_se": power * abs(loss) * own}
    return pl.DataFrame(table | {"over_auto": over, "over_auto_se": power * abs(over) * paired})
