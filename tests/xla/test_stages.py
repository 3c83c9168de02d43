"""JAX runs a few compiled stages, and later days find them compiled."""

import os

import jax
import numpy as np
import pytest

import covgpu as cg
from covgpu_backends import get_backend, registry
from covgpu_backends.xla import tape
from covgpu_backends.xla.backend import XlaBackend
from tests.accuracy import markets
from tests.backends.test_primitives import CHECKS, SHAPES, Case
from tests.samples import AUTOMATIC, assert_close, ticks_of, window
from tests.xla import compilations

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::covgpu.DataWarning")]


def test_the_default_compiles_a_few_times_on_real_days(real_markets):
    jax.clear_caches()
    jse, us = markets.market("JSE"), markets.market("US")
    for days, most in (([jse[0]], 20), (jse[1:], 20), ([us[0]], 30)):
        with compilations() as count:
            for day in days:
                cg.estimate(day.to("jax")).corr.block_until_ready()
            assert (len(days) == 1) <= count() <= most


WORK = {
    name: lambda t, name=name, auto=auto: cg.estimate(t, method=name, **auto).cov
    for name, auto in AUTOMATIC.items()
} | {"find_jumps": lambda t: cg.find_jumps(t).removed, "spot": cg.spot}


@pytest.mark.parametrize("name", WORK)
def test_a_few_stages_serve_days_with_other_counts(name):
    for counts, most in (([900, 700, 500], 20), ([880, 730, 510], 0)):
        ticks = ticks_of(window(counts)).to("jax")
        with compilations() as count:
            WORK[name](ticks)
            assert count() <= most + 3 * (name == "whittle")


def test_a_changing_number_of_assets_only_compiles_the_cropping():
    for assets in (17, 18, 19):
        ticks = ticks_of(window([100] * assets))
        with compilations() as count:
            got = cg.factor_fourier(ticks.to("jax"), n_cut=[[9] * assets])
            assert assets == 17 or count() <= 2
        assert_close(np.asarray(got.cov), cg.factor_fourier(ticks, n_cut=9).cov)
        assert got.params["n_cut"].shape == (1, assets)
    betas = (cg.betas(t, against="A03", method="mrc").cov for t in (ticks.to("jax"), ticks))
    np.testing.assert_allclose(*betas, rtol=1e-9)


def test_blocks_of_a_batch_share_one_program(monkeypatch):
    days = cg.Ticks.stack(ticks_of(window([300, 200], seed=seed)) for seed in range(12))
    monkeypatch.setattr(XlaBackend, "batch_bytes", 1)
    with compilations() as count:
        got = cg.mrc(days.to("jax")).cov
        assert count() < 12
    assert_close(np.asarray(got), cg.mrc(days).cov)


def test_a_long_tape_is_cut_and_a_failed_one_is_dropped(monkeypatch):
    backend = get_backend("jax")
    monkeypatch.setattr(tape, "_LONGEST", 3)
    with pytest.raises(ZeroDivisionError), backend.staged():
        backend.arange(3) + 1 // 0
    with backend.staged():
        total = first = backend.table(np.arange(3))
        for step in (1, 1.0, True, 2):
            total = total * 2 + step
        assert first.value is not None
        assert backend.to_host(total).tolist() == [16, 32, 48]


class AsOnAGpu(XlaBackend):
    is_gpu = True


@pytest.mark.parametrize(
    "check", [c for c in CHECKS if "scan" in c.__name__ or "dot" in c.__name__]
)
def test_the_forms_that_only_a_gpu_takes(check):
    check(Case(AsOnAGpu(), SHAPES["narrow"]))


def test_the_commands_keep_programs_unless_told_where(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    registry.keep_compilations()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == str(tmp_path / "covgpu" / "jax")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = "mine"
    registry.keep_compilations()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == "mine"
