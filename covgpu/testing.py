"""The contract that every estimator meets, as a check of your own."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from covgpu import sim
from covgpu.errors import InputError, withheld
from covgpu.results import host_cov
from covgpu.running.dispatch import estimate
from covgpu.ticks import Ticks
from covgpu_backends import NAMES, Floats, get_backend
from covgpu_backends.registry import x64_scope

__all__ = ["check_estimator"]

_TOLERANCE = 1e-4
"""Tuned, of two volatilities' product: it leaves room for a fit that stops near its optimum."""


def check_estimator(function: Callable[..., Any], *, backends: tuple[str, ...] = NAMES) -> None:
    """Raise an ``AssertionError`` that names the first rule that an estimator breaks.

    Its results must be finite; a window's must not depend on its batch; nor a pair's on the order
    of the assets, on the level of the prices, or on an asset that is absent. They must grow as the
    square of the returns, and be the same on every backend.

    Args:
        function: from a batch of ticks to an ``Estimate`` or a ``(B, d, d)`` array.
        backends: those to try, if this machine has them.

    Examples:
        >>> cg.testing.check_estimator(cg.mrc, backends=("numpy",))
    """

    def run(ticks: Ticks) -> Floats:
        with withheld(keep=False):
            return host_cov(estimate(ticks, method=function))

    def check(rule: str, result: Callable[[], Floats]) -> None:
        try:
            miss = np.max(np.abs(result() - expected) / (size[:, :, None] * size[:, None, :]))
        except Exception as error:
            raise AssertionError(f"{rule}; it raised {error!r}.") from error
        if not miss <= _TOLERANCE:
            raise AssertionError(f"{rule}; it is off by {miss:.2g} of the volatilities' product.")

    days = _days()
    expected, symbols, prices = run(days), days.symbols, days.log_prices
    if not (np.isfinite(expected).all() and expected.diagonal(0, 1, 2).all()):
        raise AssertionError("On ordinary ticks, it must be finite, with variances that are not 0.")
    size = np.sqrt(np.abs(expected.diagonal(0, 1, 2)))
    absent = Ticks.stack([Ticks.from_arrays([[0, 1]], [[0, 0]], ["absent"]), days])[1:]
    alone = [days[at] for at in range(len(days))]
    rules: dict[str, Callable[[], Floats]] = {
        "Batches: each must give the same alone": lambda: np.vstack([run(each) for each in alone]),
        "Order: it must not matter": lambda: run(days.select(symbols[::-1]))[:, ::-1, ::-1],
        "Units: a price's level must not matter": lambda: run(days.with_log_prices(prices + 3)),
        "Units: it must grow as returns squared": lambda: (
            run(days.with_log_prices(8 * prices)) / 64
        ),
        "Absent assets: one must disturb no other": lambda: run(absent)[:, 1:, 1:],
    }
    for rule, result in rules.items():
        check(rule, result)
    for name in backends:
        with x64_scope() if name == "jax" else contextlib.nullcontext():
            try:
                moved = days.to(get_backend(name))
            except InputError:
                if name in NAMES:
                    continue
                raise
            check(f"Backends: it must give the same on {name}", functools.partial(run, moved))


def _days() -> Ticks:
    """Three windows of noisy ticks, which differ in their lengths and counts."""
    model = sim.Brownian(1e-4 * np.array([[1, 0.6, -0.5], [0.6, 2, 0.3], [-0.5, 0.3, 3]]))
    designs = (
        sim.Design(model, sim.Poisson(np.roll([6, 9, 15], at)), sim.IIDNoise(1e-8), length)
        for at, length in enumerate((12_000, 7_500, 9_000))
    )
    return Ticks.stack(sim.design.simulate(each, seed=at).ticks for at, each in enumerate(designs))
