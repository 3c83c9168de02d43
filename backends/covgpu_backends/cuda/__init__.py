"""CuPy arrays, with the primitives as the CUDA kernels in ``kernels/``."""

import contextlib
import functools
import logging

from covgpu_backends.cuda.backend import CudaBackend
from covgpu_backends.cuda.fused import Fused
from covgpu_backends.errors import InputError
from covgpu_backends.registry import cuda_mark, has_compiled_for_cuda


def load() -> CudaBackend:
    """For the current card."""
    backend = _first()
    return backend.on(backend.cp.cuda.runtime.getDevice())


@functools.cache
def _first() -> CudaBackend:
    """The backend, once a kernel has compiled and cuBLAS, cuFFT and cuSOLVER have run."""
    import array_api_compat.cupy
    import cupy
    import cupyx
    import cupyx.scipy.linalg

    try:
        if not cupy.cuda.runtime.getDeviceCount():
            raise RuntimeError("no device is visible")
        backend = CudaBackend(
            cupy, cupyx, Fused(cupy, array_api_compat.cupy), card=cupy.cuda.runtime.getDevice()
        )
        if not has_compiled_for_cuda():
            logging.getLogger("covgpu.compile").warning(
                "Compiling CUDA kernels, which takes some seconds, once for each method."
            )
        backend.warm_up()
    except (RuntimeError, OSError, ImportError, cupy.cuda.compiler.CompileException) as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"CuPy is installed, but no CUDA device works ({cause}). Check the driver with "
            "nvidia-smi, and that covgpu's 'cuda12' or 'cuda13' extra matches it; or use the "
            "numpy backend."
        ) from error
    with contextlib.suppress(OSError):
        cuda_mark().touch()
    return backend
