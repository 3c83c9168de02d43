"""One day of 500 assets with 10,000 ticks each, in float64 on NumPy."""

import functools

import numpy as np
import pytest

import covgpu as cg
from benchmarks.baselines import finufft_fourier, pairwise_merge
from benchmarks.workloads import LENGTH, command, day, extra_memory, job, series_of, universe
from covgpu import estimators
from tests.samples import assert_close


def finufft(ticks):
    return functools.partial(finufft_fourier, series_of(ticks), LENGTH, 1000)


def test_hayashi_yoshida(versus):
    ours, merge = job(day(), "hayashi_yoshida"), lambda: pairwise_merge(series_of(day()))
    assert_close(*versus("HY", ours, "compiled pairwise merge", merge, 1 / 25))


@pytest.fixture(scope="module")
def uneven():
    counts = 2000 * np.random.default_rng(0).lognormal(0, 1.6, 1000)
    arrivals = cg.sim.Poisson(LENGTH / counts, continuous=True)
    design = cg.sim.Design(cg.sim.FactorBrownian([[0.012]] * 1000, 0.016), arrivals)
    return cg.simulate(design).ticks[0]


def test_hayashi_yoshida_on_an_uneven_market(versus, uneven):
    ours, merge = job(uneven, "hayashi_yoshida"), lambda: pairwise_merge(series_of(uneven))
    name = "HY, 1,000 uneven assets"
    assert_close(*versus(name, ours, "compiled pairwise merge", merge, 1 / 40, rounds=3))


def test_preaveraged_hy_on_an_uneven_market(versus, uneven):
    ours, plain = job(uneven, "preaveraged_hy"), job(uneven, "hayashi_yoshida")
    versus("Pre-averaged HY, 1,000 uneven assets", ours, "our HY", plain, 2, rounds=3)


def test_fourier(versus):
    ours = job(day(), "fourier", n_cut=1000)
    assert_close(*versus("Fourier, N = 1000", ours, "FINUFFT and Gram", finufft(day()), 1))


@pytest.mark.parametrize(
    ("name", "method"), [("MRC", "mrc"), ("5-minute RC", "realized_covariance")]
)
def test_against_finufft(versus, name, method):
    versus(name, job(day(), method), "FINUFFT and Gram", finufft(day()), 0.5)


@pytest.mark.parametrize(
    ("name", "method", "options", "against", "most"),
    [
        ("Pre-averaged HY", "preaveraged_hy", {}, "HY", 2),
        ("HY, 2 leads and lags", "hayashi_yoshida", {"leads": 2, "lags": 2}, "HY", 5),
        ("Realized kernel, H = 20", "realized_kernel", {"bandwidth": 20}, "MRC", 3),
        ("Two-scale", "two_scale", {}, "MRC", 3),
    ],
)
def test_against_our_own(versus, name, method, options, against, most):
    baseline = job(day(), {"HY": "hayashi_yoshida", "MRC": "mrc"}[against])
    versus(name, job(day(), method, **options), f"our {against}", baseline, most)


def test_the_default(versus):
    ticks = universe(1000)
    versus("The default, 1,000 uneven assets", job(ticks), "FINUFFT and Gram", finufft(ticks), 1)


@pytest.mark.parametrize("assets", [500, 4])
def test_tuning_fourier(versus, assets):
    ticks = day(assets)
    tuned, given = job(ticks, "fourier"), job(ticks, "fourier", **cg.fourier(ticks).params)
    assert_close(*versus(f"Fourier, automatic N, {assets} assets", tuned, "N given", given, 3))


def test_a_signature(versus):
    ticks = day(50)
    curve = functools.partial(cg.diagnostics.signature, ticks, against="n_cut")
    top = job(ticks, "fourier", n_cut=curve()["n_cut"].max())
    versus("N_cut signature, 50 assets", curve, "Fourier at its top N", top)


def test_whittle(versus):
    ticks = day(100)
    versus("Whittle, 100 assets", job(ticks, "whittle"), "FINUFFT and Gram", finufft(ticks), 20)


def test_whittle_on_500_assets(benchmark, record):
    assert benchmark.pedantic(cg.whittle, (day(),)).info["converged"]
    record("Whittle", benchmark.stats.stats.min, "a minute", 60, 1)


def test_extra_memory(record):
    peaks = {
        method: extra_memory(job(day(), method))
        for method in estimators.__all__
        if method not in ("whittle", "descrambled")
    }
    worst = max(peaks, key=peaks.get)
    size = 16 * day().counts.sum() / 1e6
    record(f"Extra memory, at worst ({worst})", peaks[worst], "the ticks", size, 4, "MB")


def test_the_command_on_a_real_day(shared, record):
    files = shared / "data/lean/equity/usa/tick/*/20131007_trade.zip"
    seconds = min(command("estimate", files, "--session", "09:30-16:00")[0] for _ in range(4))
    record("`covgpu estimate`, a real day, whole process", seconds, "3 s", 3, 1)


def test_the_very_first_command(record, tmp_path, monkeypatch):
    command("simulate", "--output", path := tmp_path / "trades.csv")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    cold, warm = (command("estimate", path, "--backend", "numpy")[0] for _ in range(2))
    record("The first `covgpu estimate`, which compiles", cold, "the second", warm)


def test_ten_times_the_ticks(versus):
    many, few = (job(day(50, count)) for count in (100_000, 10_000))
    versus("The default, 50 assets of 100,000 ticks", many, "10,000 ticks", few, 11)
