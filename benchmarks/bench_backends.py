"""JAX on the CPU against NumPy; and, where there is a GPU, each CUDA backend against NumPy."""

import functools
import timeit

import jax
import numpy as np
import pytest

import covgpu as cg
from benchmarks.baselines import pairwise_merge
from benchmarks.workloads import day, job, series_of
from covgpu import estimators
from covgpu.studies import ckp
from covgpu_backends.xla import programs
from tests.conftest import backend_named
from tests.samples import assert_close, host


@pytest.fixture
def on_jax():
    if backend_named("jax").is_gpu:
        pytest.skip("JAX is on a GPU")
    return day(200).to("jax")


@functools.cache
def paths():
    design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson((30, 60)), cg.sim.ScaledNoise(0.001))
    return cg.simulate(design, paths=1000).ticks


SIZES = {"a small day": lambda: day(10, 2000), "a wide day": lambda: day(280, 390), "paths": paths}
INTRADAY = {
    "find_jumps": cg.find_jumps,
    "spot": lambda ticks: np.asarray(cg.spot(ticks).volatility),
}


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("method", [*estimators.__all__, *INTRADAY])
def test_every_method_on_jax(versus, record, on_jax, method, size):
    if (method, size) == ("whittle", "a wide day"):
        pytest.skip("it takes minutes")
    ticks = SIZES[size]()
    ours, numpy = (
        functools.partial(INTRADAY[method], t) if method in INTRADAY else job(t, method)
        for t in (ticks.to("jax"), ticks)
    )
    programs.clear()
    jax.clear_caches()
    first = timeit.timeit(ours, number=1)
    record(
        f"{method}, {size}, JAX's first call", first, "a warm one", timeit.timeit(ours, number=1)
    )
    most = {("spectral", "a small day"): 1.5}.get((method, size), 4 if size == "paths" else None)
    versus(f"{method}, {size}, JAX on the CPU", ours, "NumPy backend", numpy, most, 3)


def test_jax_fourier(versus, on_jax):
    ours, numpy = (job(ticks, "fourier", n_cut=1000) for ticks in (on_jax, day(200)))
    got, expected = versus("Fourier, JAX on the CPU, 200 assets", ours, "NumPy backend", numpy, 3)
    assert_close(host(on_jax, got), expected)


def test_jax_hayashi_yoshida(versus, on_jax):
    ours, merge = job(on_jax, "hayashi_yoshida"), lambda: pairwise_merge(series_of(day(200)))
    got, expected = versus(
        "HY, JAX on the CPU, 200 assets", ours, "compiled pairwise merge", merge, 1, 3
    )
    assert_close(host(on_jax, got), expected)


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["cupy", "jax-gpu"])
class TestOnAGpu:
    @pytest.mark.parametrize("dtype", ["float64", "float32"])
    @pytest.mark.parametrize("method", estimators.__all__)
    def test_one_wide_window(self, versus, name, method, dtype):
        backend = backend_named(name)
        ours, title = job(day().to(backend, dtype), method), f"{method}, {name}, {dtype}"
        versus(
            f"{title}, {backend.describe()}", ours, "NumPy, float64", job(day(), method), rounds=3
        )

    def test_many_paths(self, versus, name):
        def sweep(backend):
            scenario = {"busiest": ckp.SCENARIOS["0.001, (3, 6)"]}
            return lambda: cg.run_sweep(scenario, ckp.ESTIMATORS, paths=4000, backend=backend)

        ours = sweep(backend_named(name).name)
        versus(f"4,000 replications, {name}", ours, "NumPy", sweep("numpy"), rounds=2)
