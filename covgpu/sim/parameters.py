"""Checking the parameters of models, sampling schemes and noises."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from covgpu.errors import InputError
from covgpu_backends import Floats

_SHAPES = "a number", "a number, or one an asset", "a number, a vector or a matrix"


def numbers(
    name: str, value: Any, least: float = -np.inf, most: float = np.inf, dimensions: int = 1
) -> Floats:
    """A finite array of at most so many dimensions, within closed bounds."""
    try:
        values = np.array(value, np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    within = np.isfinite(values) & (values >= least) & (values <= most)
    if values.ndim > dimensions or not values.size or not within.all():
        bounds = f"finite, and within [{least:.3g}, {most:.3g}]"
        raise InputError(f"{name}={value!r} must be {_SHAPES[dimensions]}: {bounds}.")
    return values


def by_asset(name: str, value: ArrayLike, assets: int) -> Floats:
    values = np.asarray(value, np.float64)
    if values.ndim and values.shape != (assets,):
        raise InputError(f"{name} has {len(values)} values for {assets} assets; give one, or all.")
    return np.broadcast_to(values, assets).copy()


def covariance_root(name: str, cov: ArrayLike) -> Floats:
    """A matrix R with ``R Rᵀ = cov``, which may be singular."""
    matrix = numbers(name, cov, dimensions=2)
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not is_square or not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
        raise InputError(f"{name} must be a square, symmetric matrix.")
    try:
        return np.asarray(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-10 * values[-1]:
        raise InputError(f"{name} has eigenvalue {values[0]:.3g}; make it positive semi-definite.")
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)
