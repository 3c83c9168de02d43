"""JAX runs a few compiled stages, and later days find them compiled."""

import os
import re

import jax
import numpy as np
import pytest

import covgpu as cg
from covgpu_backends import get_backend, registry
from covgpu_backends.xla import programs
from covgpu_backends.xla.backend import XlaBackend
from tests.accuracy import markets
from tests.backends.test_primitives import CHECKS, SHAPES, Case
from tests.samples import AUTOMATIC, assert_close, ticks_of, window
from tests.xla import compilations

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::covgpu.DataWarning")]


def test_the_default_compiles_a_few_times_on_real_days(real_markets):
    programs.clear()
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

    def scaled(x):
        """Prices that are known are worked on at once, even while the caller is tracing."""
        found = WORK[name](ticks)
        return x * getattr(found, "log_prices", getattr(found, "volatility", found))

    np.testing.assert_allclose(jax.jit(scaled)(2.0), scaled(2.0), rtol=1e-12)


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


def test_the_programs_used_longest_ago_are_let_go(monkeypatch):
    backend = get_backend("jax")

    def doubled(backend, x):
        return 2 * x

    def compiles(*sizes):
        with compilations() as count:
            for size in sizes:
                assert backend.run(doubled, np.ones(size)).tolist() == [2] * size
            return count()

    monkeypatch.setattr(programs, "MOST_KERNELS", 5)  # two of these
    assert compiles(2, 3, 2, 3, 2) == 2
    assert compiles(4, 2) == 1
    assert compiles(3) == 1


class AsOnAGpu(XlaBackend):
    is_gpu = True


@pytest.mark.parametrize(
    "check", [c for c in CHECKS if re.search("scan|dot|refresh|compress|random", c.__name__)]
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
