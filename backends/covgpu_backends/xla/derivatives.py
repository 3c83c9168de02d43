"""Derivatives that stay finite where JAX's own do not."""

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


def _rotated(values: Array, vectors: Array, tangent: Array) -> tuple[Array, Array, Array]:
    """The tangent among the eigenvectors; which eigenvalues differ; and their gaps, or one."""
    change = _product(_product(vectors.mT, (tangent + tangent.mT) / 2), vectors)
    gaps = values[..., None, :] - values[..., :, None]
    size = jnp.abs(values).max(axis=-1)[..., None, None]
    apart = jnp.abs(gaps) > _ROUNDING * np.finfo(values.dtype).eps * size
    return change, apart, jnp.where(apart, gaps, 1)


@eigh.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    values, vectors = eigh(*primals)
    change, apart, gaps = _rotated(values, vectors, *tangents)
    turn = jnp.where(apart, change / gaps, 0)
    return (values, vectors), (jnp.linalg.diagonal(change), _product(vectors, turn))


@jax.custom_jvp
def positive_part(matrices: Array) -> Array:
    values, vectors = eigh(matrices)
    return matrices - _product(vectors * jnp.minimum(values, 0)[..., None, :], vectors.mT)


@positive_part.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    """Daleckii and Krein's rule: between equal eigenvalues, the function's slope is the gain."""
    values, vectors = eigh(*primals)
    change, apart, gaps = _rotated(values, vectors, *tangents)
    cut = jnp.minimum(values, 0)
    slopes = (cut[..., None, :] - cut[..., :, None]) / gaps
    slopes = jnp.where(apart, slopes, values[..., None, :] + values[..., :, None] < 0)
    lost = _product(_product(vectors, slopes * change), vectors.mT)
    return positive_part(*primals), tangents[0] - lost
