"""JAX arrays, with the primitives compiled by XLA for a few bucketed shapes."""

import jax

from covgpu_backends.errors import InputError
from covgpu_backends.xla.backend import XlaBackend

_BACKEND = XlaBackend()


def load() -> XlaBackend:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "The jax backend needs 64-bit times. Call jax.config.update('jax_enable_x64', True) "
            "first, or set JAX_ENABLE_X64=1."
        )
    try:
        jax.devices()
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"JAX has no usable device ({error}); check JAX_PLATFORMS and its CUDA plugin."
        ) from error
    return _BACKEND
