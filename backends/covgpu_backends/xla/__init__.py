"""JAX arrays, with the primitives compiled by XLA for a few bucketed shapes."""

import jax

from covgpu_backends.errors import InputError
from covgpu_backends.xla.backend import XlaBackend, require_x64

_BACKEND = XlaBackend()


def load() -> XlaBackend:
    require_x64()
    try:
        jax.devices()
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"JAX has no usable device ({error}); check JAX_PLATFORMS and its CUDA plugin."
        ) from error
    return _BACKEND
