"""Derivatives that stay finite where JAX's own do not."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from covgpu_backends.layout import Array

_ROUNDING = 100
"""Eigenvalues within so many roundings of the largest's size are taken as equal."""
_product = functools.partial(jnp.matmul, precision="highest")
Pair = tuple[Array, Array]


@jax.custom_jvp
def eigh(matrices: Array) -> Pair:
    """Equal eigenvalues, which padding and flat prices give, do not turn into each other."""
    values, vectors = jnp.linalg.eigh(matrices)
    return values, vectors


@eigh.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    values, vectors = eigh(*primals)
    change = _product(_product(vectors.mT, (tangents[0] + tangents[0].mT) / 2), vectors)
    gaps = values[..., None, :] - values[..., :, None]
    size = jnp.abs(values).max(axis=-1)[..., None, None]
    apart = jnp.abs(gaps) > _ROUNDING * np.finfo(values.dtype).eps * size
    turn = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0) * change
    return (values, vectors), (jnp.linalg.diagonal(change), _product(vectors, turn))
