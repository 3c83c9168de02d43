"""JAX arrays, with the primitives compiled by XLA for a few bucketed shapes."""

import os

import jax

from covgpu_backends.errors import InputError
from covgpu_backends.registry import programs_folder
from covgpu_backends.xla import disk
from covgpu_backends.xla.backend import XlaBackend, require_x64

_BACKEND = XlaBackend()
if os.environ.get("JAX_COMPILATION_CACHE_DIR") == str(programs_folder()):
    disk.tidy(programs_folder())


def load() -> XlaBackend:
    require_x64()
    try:
        jax.devices()
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"JAX has no usable device ({error}); check JAX_PLATFORMS and its CUDA plugin."
        ) from error
    return _BACKEND
