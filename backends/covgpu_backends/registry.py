"""Finding a backend by name, or from an array. Nothing heavy is imported until asked for."""

import ctypes
import functools
import importlib
import importlib.util
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import cast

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
_DRIVER = "nvcuda.dll" if os.name == "nt" else "libcuda.so.1"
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


def has_driver() -> bool:
    try:
        ctypes.CDLL(_DRIVER)
    except OSError:
        return False
    return True


def visible_cards() -> list[str]:
    """The values of CUDA_VISIBLE_DEVICES that each give one card. No context is made on any."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [card.strip() for card in listed.split(",") if card.strip() not in ("", "-1")]
    if not has_driver():
        return []
    driver, count = ctypes.CDLL(_DRIVER), ctypes.c_int(0)
    failed = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    return [] if failed else list(map(str, range(count.value)))


def cuda_mark() -> Path:
    """A file in CuPy's cache, which is there once this version of it has compiled our kernels."""
    folder = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")  # noqa: PTH111
    found = importlib.util.find_spec("cupy")
    files = [*Path(__file__).parent.glob("cuda/kernels/*"), *([found.origin] if found else [])]
    return Path(folder, f"covgpu-{max(Path(str(file)).stat().st_mtime_ns for file in files)}")


def has_compiled_for_cuda() -> bool:
    return os.path.exists(cuda_mark())  # noqa: PTH110 - Path.exists raises in another user's home


def _best() -> Backend:
    # Looking for the driver, and for JAX's CUDA plugin, spares two slow imports.
    if not has_driver():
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
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or it takes 75% of the card
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_enable_x64", True)


def programs_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home, "covgpu", "jax")


def keep_compilations() -> None:
    """Let JAX keep its programs between runs, unless it has been told where, or cannot write."""
    folder = programs_folder()
    nearest = next((place for place in (folder, *folder.parents) if os.access(place, os.F_OK)), "")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and os.access(nearest, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def x64_scope() -> AbstractContextManager[object]:
    """JAX's 64-bit types for this thread alone: for work whose results leave as NumPy arrays."""
    try:
        jax = importlib.import_module("jax")
    except ImportError:  # asking for the backend then says what to install
        return nullcontext()
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return cast("AbstractContextManager[object]", home.enable_x64(True))


def is_traced(value: object) -> bool:
    """Whether it is under one of JAX's transformations. JAX is not imported to find out."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def backend_of(array: Array) -> Backend:
    """The backend that owns ``array``; NumPy for lists and table columns."""
    if is_traced(array) or compat.is_jax_array(array):
        return cast(Backend, get_backend("jax").on(array))
    if compat.is_cupy_array(array):
        return cast(Backend, get_backend("cupy").on(array.device.id))
    if compat.is_numpy_array(array) or not compat.is_array_api_obj(array):
        return get_backend("numpy")
    return _portable(compat.array_namespace(array), compat.device(array))


_portable = functools.cache(Backend)
