"""Simulating a chunk of paths, and scoring every estimator on them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from covgpu import errors
from covgpu.errors import InputError
from covgpu.results import Estimate, matrix_of
from covgpu.sim.design import Design, simulate, tick_count
from covgpu.support import matrices
from covgpu.ticks import Ticks
from covgpu_backends import Array, Backend, Floats, backend_of, get_backend

Estimator: TypeAlias = Callable[[Ticks], Any]
"""Takes a batch of paths, and gives an ``Estimate`` or a ``(B, d, d)`` array."""
TARGETS = ("cov", "corr", "beta")
_RUN_BYTES = 24 << 20


def score(
    design: Design, estimators: Mapping[str, Estimator], seed: int, backend_name: str, paths: range
) -> Floats:
    """``(estimators, paths, targets, 2)``: each path's mean error and square over the pairs."""
    backend = get_backend(backend_name)
    size = 80 * tick_count(design) + 80 * design.model.assets**2

    def run(block: slice) -> Floats:
        simulation = simulate(design, paths=paths[block], seed=seed, backend=backend)
        truth, scores = _targets(backend, simulation.truth), []
        for name, estimator in estimators.items():
            with errors.withheld(keep=False):  # failures are counted instead
                cov = _matrices(backend, name, estimator(simulation.ticks), simulation.truth.shape)
            misses = [ours - true for ours, true in zip(_targets(backend, cov), truth, strict=True)]
            scores.append(
                backend.xp.stack(
                    [
                        backend.xp.stack(
                            [backend.xp.mean(m**power, axis=1) for power in (1, 2)], axis=-1
                        )
                        for m in misses
                    ],
                    axis=1,
                )
            )
        return backend.to_host(backend.xp.stack(scores))

    blocks = backend.blocks(len(paths), size, "One path", max(backend.batch_bytes, _RUN_BYTES))
    ours = all(is_ours(estimator) for estimator in estimators.values())
    parts = (
        backend.map_within(run, blocks, size) if ours else map(run, blocks)
    )  # the user's code may not be thread-safe
    return np.concatenate(list(parts), axis=1)


def is_ours(estimator: Estimator) -> bool:
    return str(getattr(getattr(estimator, "func", estimator), "__module__", "")).startswith(
        "covgpu."
    )


def _matrices(backend: Backend, name: str, result: Any, shape: tuple[int, ...]) -> Array:
    cov = matrix_of(result).dense() if isinstance(result, Estimate) else result
    if getattr(cov, "shape", None) != shape:
        raise InputError(
            f"The estimator {name!r} must return an Estimate, or an array of shape (paths, "
            "assets, assets)."
        )
    owner = backend_of(cov)
    return backend.cast(
        cov
        if owner is backend
        or (isinstance(result, Estimate) and matrix_of(result).backend is backend)
        else backend.asarray(owner.to_host(cov)),
        backend.xp.float64,
    )


def _targets(backend: Backend, cov: Array) -> list[Array]:
    """``(B, pairs)`` covariances, correlations and betas on the first asset, or on a lone one."""
    xp, width = backend.xp, cov.shape[-1]
    cov = xp.where(xp.isfinite(cov), cov, np.nan)
    rows, columns = np.triu_indices(width, int(width > 1))
    upper = backend.asarray(rows * width + columns)
    pairs = [
        xp.take(xp.reshape(table, (-1, width**2)), upper, axis=1)
        for table in (cov, matrices.correlation(backend, cov))
    ]
    return [*pairs, cov[:, 0, int(width > 1) :] / matrices.positive_or_nan(backend, cov[:, 0, :1])]
