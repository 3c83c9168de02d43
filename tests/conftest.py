import functools
import importlib.util
import os
from importlib import metadata
from pathlib import Path

import array_api_strict
import pytest
from hypothesis import HealthCheck, settings

import covgpu as cg
from covgpu.cli import main
from covgpu_backends import backend_of, get_backend
from covgpu_backends.cuda import backend as cuda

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
    pytest.param("cupy", marks=pytest.mark.gpu),
    pytest.param("jax-gpu", marks=pytest.mark.gpu),
]


def pytest_configure(config):
    # Tests spend far longer compiling than running. Benchmarks keep JAX's defaults.
    if not any("benchmarks" in argument for argument in config.args):
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        # The older emitters compile in half the time. XLA stops at a flag that it does not know.
        if importlib.util.find_spec("jaxlib") and metadata.version("jaxlib").startswith("0.10."):
            os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@functools.cache
def backend_named(name):
    if name == "strict":
        return backend_of(array_api_strict.zeros(1, device=array_api_strict.Device("device1")))
    try:
        backend = get_backend(name.removesuffix("-gpu"))
    except cg.InputError as error:
        pytest.skip(f"no GPU: {error}")
    if name == "jax-gpu" and not backend.is_gpu:
        pytest.skip("no GPU: JAX sees only the CPU")
    return backend


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    """Every backend. "strict" runs the portable forms, and refuses any hidden copy to the host."""
    monkeypatch.setattr(cuda, "HOST_ENTRIES", 0)  # or a card would leave small work to the host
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
def real_markets():
    for name in ("jse_trades", "nse_trades", "us_minutes", "binance_triangles"):
        if not (SHARED / "markets" / f"{name}.parquet").is_file():
            pytest.skip(f"{name}.parquet is not in ../shared/markets")
    return SHARED / "markets"


@pytest.fixture(scope="session")
def lean(shared):
    return cg.read_ticks(shared / "data/lean/equity/usa/tick/*/*_trade.zip", session="09:30-16:00")


@pytest.fixture
def write(tmp_path):
    """Save text or bytes under a name in a scratch folder, and give the path."""

    def save(content, name="ticks.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command line in a scratch folder; gives its output, once its status is as expected."""
    monkeypatch.chdir(tmp_path)

    def command(line, *paths, status=0):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, paths)])
        output = capsys.readouterr()
        assert stop.value.code == status, output.err
        return output

    return command
