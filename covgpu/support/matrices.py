"""Small operations on batches of square matrices that may have NaN rows."""

import math
from collections.abc import Callable

from covgpu_backends import Array, Backend


def by_blocks(
    backend: Backend,
    function: Callable[..., Array],
    batch: Array,
    *more: Array,
    reuse: bool = False,
) -> Array:
    """``function`` of a few matrices at a time, so that its temporaries stay small.

    With ``reuse``, the batch is the caller's own, and may be overwritten.
    """
    count, step = batch.shape[0], max(backend.batch_bytes // (8 * math.prod(batch.shape[1:])), 1)
    if backend.compiles or count <= step:
        return backend.run(function, batch, *more)
    out = batch if reuse else backend.xp.empty_like(batch)
    for start in range(0, count, step):
        run = slice(start, min(start + step, count))
        out[run, ...] = function(backend, *(table[run, ...] for table in (batch, *more)))
    return out


def symmetric(backend: Backend, matrices: Array) -> Array:
    return (matrices + backend.xp.matrix_transpose(matrices)) / 2


def outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def positive_or_nan(backend: Backend, values: Array) -> Array:
    return backend.xp.where(values > 0, values, math.nan)


def indicator(backend: Backend, values: Array) -> Array:
    """One where they are positive, and zero elsewhere. CuPy's ``sign`` would wait for the card."""
    return backend.cast(values > 0, values.dtype)


def sign(backend: Backend, values: Array) -> Array:
    return backend.cast(values > 0, values.dtype) - backend.cast(values < 0, values.dtype)


def correlation(backend: Backend, cov: Array) -> Array:
    """NaN wherever a variance is not positive."""
    xp = backend.xp
    # No NaN enters the arithmetic, where it would spoil the other entries' derivatives.
    sizes = outer(root(backend, backend.diagonal(cov)))
    known = (sizes > 0) & ~xp.isnan(cov)
    scaled = xp.where(known, cov, 0.0) / xp.where(known, sizes, 1.0)
    return xp.where(known, xp.where(on_diagonal(backend, cov), 1.0, scaled), math.nan)


def flaws(backend: Backend, corr: Array, cov: Array) -> tuple[Array, Array]:
    """How many correlations are beyond ±1; and ``(d,)``, whose variance is ever not positive."""
    xp = backend.xp
    limit = 1 + 1000 * float(xp.finfo(corr.dtype).eps)
    outside = xp.count_nonzero((corr > limit) | (corr < -limit))
    return outside, xp.any(backend.diagonal(cov) <= 0, axis=0)


def on_diagonal(backend: Backend, matrices: Array) -> Array:
    index = backend.arange(matrices.shape[-1])
    return index[:, None] == index[None, :]


def rebuilt(backend: Backend, values: Array, vectors: Array) -> Array:
    """The symmetric matrices with these eigenvalues and eigenvectors."""
    return symmetric(backend, backend.gram(vectors * values[..., None, :], vectors))


def min_eigenvalue(backend: Backend, cov: Array) -> Array:
    """Over the assets that are not NaN; NaN if none is left, or if a pair of them is NaN."""
    xp, variances = backend.xp, backend.diagonal(cov)
    present = ~xp.isnan(variances)
    broken = xp.any(xp.isnan(cov) & present[..., :, None] & present[..., None, :], axis=(-2, -1))
    # No variance is below the least eigenvalue, so the largest is a harmless stand-in.
    largest = xp.max(xp.where(present, xp.abs(variances), 0.0), axis=-1, keepdims=True)
    diagonal = xp.where(present, variances, largest)
    filled = backend.with_diagonal(xp.where(xp.isnan(cov), 0.0, cov), diagonal)
    least = backend.eigvalsh(filled)[..., 0]
    return xp.where(xp.any(present, axis=-1) & ~broken, least, math.nan)


def reciprocal(backend: Backend, values: Array) -> Array:
    """``1 / values`` where they are positive, and zero elsewhere. Likewise the next two."""
    return backend.positive_power(values, -1.0)


def root(backend: Backend, values: Array) -> Array:
    return backend.positive_power(values, 0.5)


def inverse_root(backend: Backend, values: Array) -> Array:
    return backend.positive_power(values, -0.5)


def clip(backend: Backend, values: Array, low: Array | float, high: Array | float) -> Array:
    """``high`` wins where the two cross. Unlike the namespace's own, it never waits for a GPU."""
    return backend.xp.minimum(backend.xp.maximum(values, low), high)
