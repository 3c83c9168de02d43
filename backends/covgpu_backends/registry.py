"""Finding a backend by name, or from an array. Nothing heavy is imported until asked for."""

from __future__ import annotations

import ctypes
import functools
import importlib
import importlib.util
import os
import sys

import array_api_compat as compat

from covgpu_backends.errors import InputError
from covgpu_backends.layout import Array
from covgpu_backends.portable import Backend

_MODULES = {"numpy": "cpu", "cupy": "cuda", "jax": "xla"}
_INSTALL = {
    "numpy": "Reinstall covgpu with its dependencies.",
    "cupy": "Install covgpu's 'cuda13' extra, or 'cuda12' for a CUDA 12 driver.",
    "jax": "Install covgpu's 'jax' extra, and 'jax[cuda13]' for a GPU.",
}
NAMES = tuple(_MODULES)


def get_backend(name: str | Backend) -> Backend:
    """The named backend, or an error that says why it cannot run. Only "auto" falls back."""
    if isinstance(name, Backend):
        return name
    if name == "auto":
        return _best()
    if name not in NAMES:
        raise InputError(f"backend={name!r} is unknown; use 'auto', 'numpy', 'cupy' or 'jax'.")
    try:
        backend: Backend = importlib.import_module(f"covgpu_backends.{_MODULES[name]}").load()
    except ImportError as error:
        cause = str(error).strip().splitlines()[0]
        raise InputError(f"The {name} backend cannot load ({cause}). {_INSTALL[name]}") from error
    return backend


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _best() -> Backend:
    # Looking for the driver, and for JAX's CUDA plugin, spares two slow imports.
    if not _has_driver():
        return get_backend("numpy")
    for name, needs in (("cupy", "cupy"), ("jax", "jax_plugins")):
        if importlib.util.find_spec(needs):
            try:
                backend = get_backend(name)
            except InputError:
                continue
            if backend.is_gpu:
                return backend
    return get_backend("numpy")


def enable_x64() -> None:
    """Turn on JAX's 64-bit types, without importing it. For processes that are covgpu's own."""
    os.environ["JAX_ENABLE_X64"] = "1"
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_enable_x64", True)


def backend_of(array: Array) -> Backend:
    """The backend that owns ``array``; NumPy for lists and table columns."""
    if compat.is_jax_array(array):
        return get_backend("jax")
    if compat.is_cupy_array(array):
        return get_backend("cupy")
    if compat.is_numpy_array(array) or not compat.is_array_api_obj(array):
        return get_backend("numpy")
    return _portable(compat.array_namespace(array), compat.device(array))


_portable = functools.cache(Backend)
