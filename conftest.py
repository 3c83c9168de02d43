"""What the tests and the benchmarks share: JAX's 64-bit types, and insisting on a GPU."""

import os

import pytest

os.environ["JAX_ENABLE_X64"] = "1"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # CuPy needs the device too
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail if no GPU works")
    parser.addoption("--quick", action="store_true", help="only the quick tests on NumPy")


def pytest_configure(config):
    if config.getoption("--require-gpu"):
        from covgpu_backends import InputError, get_backend

        try:
            if not all(get_backend(name).is_gpu for name in ("cupy", "jax")):
                raise InputError("JAX sees only the CPU")
        except InputError as error:
            raise pytest.UsageError(f"--require-gpu: {error}") from error


def pytest_collection_modifyitems(config, items):
    def is_quick(item):
        backend = getattr(getattr(item, "callspec", None), "params", {}).get("backend", "numpy")
        return backend == "numpy" and not item.get_closest_marker("slow")

    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=[item for item in items if not is_quick(item)])
        items[:] = filter(is_quick, items)
