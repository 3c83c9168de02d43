"""Array primitives for covgpu, on NumPy, CuPy and JAX. Internal: no name here is public."""

import concurrent.futures.thread  # it cannot be imported once the main thread returns

from covgpu_backends.errors import InputError
from covgpu_backends.layout import Array, Arrays, Floats, Ints, Layout, Mask
from covgpu_backends.portable import Backend
from covgpu_backends.portable.backend import Term
from covgpu_backends.registry import NAMES, backend_of, get_backend, is_traced
from covgpu_backends.settings import settings
from covgpu_backends.stages import map_arrays, record, stage
