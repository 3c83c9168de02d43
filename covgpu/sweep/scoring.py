"""Simulating a chunk of paths, and scoring every estimator on them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from covgpu import errors
from covgpu.errors import InputError
from covgpu.results.estimate import Estimate
from covgpu.sim.design import Design, simulate, tick_count
from covgpu.support import matrices
from covgpu.ticks import Ticks
from covgpu_backends import Array, Backend, Floats, backend_of, get_backend

Estimator: TypeAlias = Callable[[Ticks], Any]
"""Takes a batch of paths, and gives an ``Estimate`` or a ``(B, d, d)`` array."""
TARGETS = ("cov", "corr", "beta")
_RUN_BYTES = 24 << 20


def score(
    design: Design, estimators: Mapping[str, Estimator], seed: int, backend: str, paths: range
) -> Floats:
    """``(estimators, paths, targets, 2)``: each path's mean error and square over the pairs."""
    on = get_backend(backend)
    size = 80 * tick_count(design) + 80 * design.model.assets**2

    def run(block: slice) -> Floats:
        simulation = simulate(design, paths=paths[block], seed=seed, backend=on)
        truth, scores = _targets(on, simulation.truth), []
        for name, estimator in estimators.items():
            with errors.withheld(keep=False):  # failures are counted instead
                cov = _matrices(on, name, estimator(simulation.ticks), simulation.truth.shape)
            misses = [ours - true for ours, true in zip(_targets(on, cov), truth, strict=True)]
            scores.append(
                on.xp.stack(
                    [
                        on.xp.stack([on.xp.mean(m**power, axis=1) for power in (1, 2)], axis=-1)
                        for m in misses
                    ],
                    axis=1,
                )
            )
        return on.to_host(on.xp.stack(scores))

    blocks = on.blocks(len(paths), size, "One path", max(on.batch_bytes, _RUN_BYTES))
    ours = all(is_ours(estimator) for estimator in estimators.values())
    parts = (
        on.map_within(run, blocks, size) if ours else map(run, blocks)
    )  # the user's code may not be thread-safe
    return np.concatenate(list(parts), axis=1)


def is_ours(estimator: Estimator) -> bool:
    return str(getattr(getattr(estimator, "func", estimator), "__module__", "")).startswith(
        "covgpu."
    )


def _matrices(on: Backend, name: str, result: Any, shape: tuple[int, ...]) -> Array:
    cov = result._cov if isinstance(result, Estimate) else result
    if getattr(cov, "shape", None) != shape:
        raise InputError(
            f"The estimator {name!r} must return an Estimate, or an array of shape (paths, "
            "assets, assets)."
        )
    owner = backend_of(cov)
    return on.cast(
        cov
        if owner is on or (isinstance(result, Estimate) and result._backend is on)
        else on.asarray(owner.to_host(cov)),
        on.xp.float64,
    )


def _targets(on: Backend, cov: Array) -> list[Array]:
    """``(B, pairs)`` covariances, correlations and betas on the first asset, or on a lone one."""
    xp, width = on.xp, cov.shape[-1]
    cov = xp.where(xp.isfinite(cov), cov, np.nan)
    rows, columns = np.triu_indices(width, int(width > 1))
    upper = on.asarray(rows * width + columns)
    pairs = [
        xp.take(xp.reshape(table, (-1, width**2)), upper, axis=1)
        for table in (cov, matrices.correlation(on, cov))
    ]
    return [*pairs, cov[:, 0, int(width > 1) :] / matrices.positive_or_nan(on, cov[:, 0, :1])]
