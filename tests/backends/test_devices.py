"""Work runs where its arrays are, and leaves the process as it found it."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import covgpu as cg
from covgpu.running import placement
from covgpu_backends import get_backend, registry, settings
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


def test_auto_keeps_a_small_job_on_the_cpu(monkeypatch):
    monkeypatch.setattr(registry, "_best", lambda: "a card")
    assert placement.chosen_backend("auto", placement.work_of(TICKS)).name == "numpy"
    wide = cg.Ticks.from_arrays([range(9)] * 500, [np.zeros(9)] * 500)
    assert placement.chosen_backend("auto", placement.work_of(wide, "whittle")) == "a card"


def test_auto_needs_no_right_to_read_cupys_cache(monkeypatch):
    monkeypatch.setenv("CUPY_CACHE_DIR", "x" * 5000)  # root may read anything, but not this
    assert placement.chosen_backend("auto", 5).name == "numpy"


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
