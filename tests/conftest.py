import functools
from pathlib import Path

import array_api_strict
import jax
import pytest
from hypothesis import HealthCheck, settings

import covgpu as cg
from covgpu_backends import backend_of, get_backend
from tests.emulation import DEVICE, emulated_backend

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED = Path(__file__).parents[2] / "shared"
BACKENDS = [
    "numpy",
    "jax",
    "strict",
    "emulated",
    pytest.param("cupy", marks=pytest.mark.gpu),
    pytest.param("jax-gpu", marks=pytest.mark.gpu),
]


def pytest_configure(config):
    # Tests spend far longer compiling than running. Benchmarks keep JAX's defaults.
    if not any("benchmarks" in argument for argument in config.args):
        jax.config.update("jax_disable_most_optimizations", True)


@functools.cache
def backend_named(name):
    if name == "emulated":
        return emulated_backend()
    if name == "strict":
        return backend_of(array_api_strict.zeros(1, device=DEVICE))
    try:
        backend = get_backend(name.removesuffix("-gpu"))
    except cg.InputError as error:
        pytest.skip(f"no GPU: {error}")
    if name == "jax-gpu" and not backend.is_gpu:
        pytest.skip("no GPU: JAX sees only the CPU")
    return backend


@pytest.fixture(params=BACKENDS)
def backend(request):
    """Every backend: "strict" runs the portable forms, and "emulated" the CUDA kernels."""
    return backend_named(request.param)


@pytest.fixture(autouse=True)
def default_settings():
    yield
    cg.configure(working_memory="auto", threads="auto")


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the real tick data are not in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def lean(shared):
    return cg.read_ticks(shared / "data/lean/equity/usa/tick/*/*_trade.zip", session="09:30-16:00")
