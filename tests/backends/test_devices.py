"""Work runs where its arrays are, and leaves the process as it found it."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import covgpu as cg
from covgpu.running import placement
from covgpu.ticks import panel_of
from covgpu_backends import get_backend, registry, settings
from covgpu_backends.cuda import backend as cuda
from tests.emulation import emulated_backend
from tests.samples import ticks_of, window

TICKS = ticks_of(window([400, 300]))


def test_thread_counts_ignore_a_later_change_of_the_environment_and_other_threads(monkeypatch):
    cg.configure(threads="auto")
    before, seen = settings.thread_count(), []
    monkeypatch.setenv("OMP_NUM_THREADS", str(before + 1))
    with settings.scoped(threads=before + 2, working_memory=None):
        (other := threading.Thread(target=lambda: seen.append(settings.thread_count()))).start()
        other.join()
        assert settings.thread_count() == before + 2
    assert seen == [before] == [settings.thread_count()]


@pytest.mark.slow
def test_work_is_on_the_arrays_card_and_not_the_current_one():
    backend = emulated_backend().on(3)
    result = cg.mrc(TICKS.to(backend))
    result.shrink(), result.confint()
    assert set(backend.cp.uploads) == {3}
    assert backend.cp.cards == [0]
    assert backend.on(0).on(3) is backend


CALLS = {
    "nights": lambda ticks: cg.estimate(ticks, overnight=True),
    "betas": lambda ticks: cg.betas(ticks, against="A1"),
    "semicovariance": cg.semicovariance,
    "stack": lambda ticks: cg.Ticks.stack([ticks[0], ticks[1]]),
    "select": lambda ticks: ticks.select("A2")[::2],
    "dtypes": lambda ticks: ticks.to(panel_of(ticks).backend, "float32").log_prices,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_nothing_is_launched_on_another_card(monkeypatch, name):
    backend, cards = emulated_backend().on(3), set()
    ticks = cg.Ticks.stack([TICKS] * 3).to(backend)
    for function in ("concat", "take", "where", "matmul", "astype"):
        original = getattr(backend.xp, function)
        spy = lambda *a, f=original, **k: cards.add(backend.cp.cards[-1]) or f(*a, **k)  # noqa: E731
        monkeypatch.setattr(backend.xp, function, spy)
    CALLS[name](ticks)
    assert cards | set(backend.cp.uploads) == {3}


@pytest.mark.slow
def test_memory_plans_heed_the_pools_limit_and_cuffts_plans():
    backend, cleared = emulated_backend(), []
    pool, plans = backend.cp.get_default_memory_pool(), backend.cp.fft.config.get_plan_cache()
    pool.get_limit, pool.used_bytes = lambda: 10**9, lambda: 3 * 10**8
    assert backend.free_memory() == 7 * 10**8
    plans.clear = lambda: cleared.append(True)
    for size in (10**7, 2 * 10**8):
        plans.get_curr_memsize = lambda size=size: size
        cg.fourier(TICKS.to(backend), n_cut=9)
    assert cleared == [True]


@pytest.mark.slow
def test_many_small_matrices_are_factorised_in_runs(monkeypatch):
    monkeypatch.setattr(cuda, "_JACOBI_BATCH", 4)
    backend, sizes = emulated_backend(), []
    roots = np.random.default_rng(0).normal(size=(5, 2, 3, 9))
    moved = backend.asarray(cov := roots @ roots.mT)
    backend._factorise(lambda run: sizes.append(run.shape[0]) or run, moved)
    assert sizes == [4, 4, 2]
    inverse, logarithm = map(backend.to_host, backend.inverse_and_logdet(moved))
    np.testing.assert_allclose(inverse, np.linalg.inv(cov), atol=1e-12)
    np.testing.assert_allclose(logarithm, np.linalg.slogdet(cov)[1])


@pytest.mark.slow
def test_whittle_seldom_waits_for_the_device():
    backend = emulated_backend()
    result = cg.whittle(ticks_of(window([300] * 6)).to(backend), n_cut=80)
    assert result.info["iterations"] > 12
    polls = np.ceil(result.info["iterations"] / 8)
    assert len(backend.cp.downloads) <= 7 + polls


def test_auto_keeps_a_small_job_on_the_cpu(monkeypatch):
    monkeypatch.setattr(registry, "_best", lambda: "a card")
    assert placement.chosen_backend("auto", placement.work_of(TICKS)).name == "numpy"
    wide = cg.Ticks.from_arrays([range(9)] * 400, [np.zeros(9)] * 400)
    assert placement.chosen_backend("auto", placement.work_of(wide, "whittle")) == "a card"


@pytest.mark.slow
class TestJax:
    def test_ticks_that_outlive_64_bits_are_refused(self):
        import jax

        ticks = TICKS.to("jax")
        with jax.enable_x64(False), pytest.raises(cg.InputError, match="64-bit"):
            cg.hayashi_yoshida(ticks)

    def test_running_out_of_memory_is_a_memory_error(self):
        import jax

        with pytest.raises(MemoryError), get_backend("jax").active():
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    def test_work_stays_on_the_second_of_two_devices(self):
        code = """
import jax, numpy as np, covgpu as cg
second, t = jax.devices()[1], np.arange(200.0)
put = lambda *arrays: [jax.device_put(array, second) for array in arrays]
ticks = cg.Ticks.from_arrays(put(t, t + 0.5), put(np.sin(t), np.cos(t)))
assert cg.fourier(ticks, n_cut=5).corr.devices() == cg.mrc(ticks).cov.devices() == {second}
assert cg.find_jumps(ticks).variation.cov.devices() == {second}
"""
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
        subprocess.run([sys.executable, "-c", code], env=environment, check=True)
