"""NumPy arrays, with the primitives as threaded Numba kernels."""

from covgpu_backends.cpu.backend import CpuBackend

_BACKEND = CpuBackend()


def load() -> CpuBackend:
    return _BACKEND
