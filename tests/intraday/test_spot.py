"""The covariance through the day."""

import functools
import tracemalloc

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu import sim
from covgpu.intraday import filtered
from covgpu.ticks import panel_of
from tests.accuracy import correlation
from tests.accuracy.spot import STEP, U, ratios
from tests.samples import assert_close, host, ticks_of, window

TICKS, NOISE = sim.Poisson((5, 10)), sim.IIDNoise(2e-4)


@functools.cache
def sample(assets):
    counts = np.linspace(900, 200, assets).astype(int)
    return cg.Ticks.stack([ticks_of(window(counts)), ticks_of(window(counts, 600, 1), 600)])


def test_filtered_returns_equal_their_formula(backend):
    rng = np.random.default_rng(0)
    times = np.concatenate([[0], np.sort(rng.uniform(0, 1000, 300)), [1000]])
    prices = np.cumsum(np.cumsum(rng.normal(size=times.size)))  # no bounce, so no end is averaged
    ticks, band = ticks_of([(times, 1e-4 * prices)]).to(backend), 40.5
    places, points = (times[1:] + times[:-1]) / 2000, (np.arange(1536) + 0.5) / 1536
    expected = sum(
        np.sqrt(1 - abs(s) / (band + 1))
        * (np.diff(prices) @ np.cos(np.pi * s * places))
        * np.cos(np.pi * s * points)
        for s in range(-41, 42)
    )
    panel, bands = panel_of(ticks), np.array([[band]])
    got = host(ticks, backend.run(filtered.filtered_returns, filtered.read(panel, bands), bands))
    np.testing.assert_allclose(got[0, 0], expected / np.sqrt(np.mean(expected**2)), atol=1e-8)


def test_a_wide_market_still_averages_to_spectral():
    ticks = cg.simulate(cg.sim.Design(cg.sim.FactorSV(200), cg.sim.Regular(300), step=300)).ticks[0]
    variances = cg.spot(ticks, every="3h").volatility ** 2
    np.testing.assert_allclose(variances.mean(axis=0), cg.spectral(ticks).volatility ** 2)


@pytest.mark.parametrize("assets", [1, 3, 60])
def test_it_is_valid_and_averages_to_the_day(assets):
    ticks = sample(assets)
    path, day = cg.spot(ticks, every=50, bandwidth=30), cg.estimate(ticks)
    assert path.cov.shape == (2, 20, assets, assets)
    np.testing.assert_allclose(path.times[:, :2], [[25, 75], [15, 45]])
    assert np.linalg.eigvalsh(path.corr).min() > 0
    assert_close(path.cov.mean(axis=1), day.cov, 1e-9 if assets < 50 else 0.05)
    np.testing.assert_allclose((path.volatility**2).mean(axis=1), day.volatility**2)
    np.testing.assert_allclose(path.volatility**2, path.cov.diagonal(0, 2, 3))
    betas = path.cov[..., -1] / path.cov[..., -1, -1:]
    np.testing.assert_allclose(path.beta(ticks.symbols[-1]), betas)
    table = path.to_polars()
    np.testing.assert_array_equal(table["cov"], path.cov.ravel())
    np.testing.assert_array_equal(table["time"][:: assets**2], path.times.ravel())


@pytest.mark.parametrize("assets", [3, pytest.param(52, marks=pytest.mark.slow)])
def test_backends_agree(backend, assets):
    expected, ticks = cg.spot(sample(assets), every=100), sample(assets).to(backend)
    path = cg.spot(ticks, every=100)
    assert_close(host(ticks, path.cov), expected.cov, 1e-7)
    np.testing.assert_allclose(host(ticks, path.volatility), expected.volatility, rtol=1e-7)


@pytest.mark.parametrize("assets", [3, 60])
def test_choices_are_each_windows_own_and_can_be_passed_back(assets):
    ticks = sample(assets)
    path = cg.spot(ticks, every=100)
    assert_close(cg.spot(ticks, **path.params).cov, path.cov)
    assert_close(cg.spot(ticks[1], every=60).cov, path.cov[1], 1e-8)
    single = cg.spot(ticks.to("numpy", "float32"), **path.params).cov
    assert single.dtype == np.float32
    assert_close(single, path.cov, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "scores"), [(U, [0, 1]), (STEP, [0, 2])], ids=["U", "step"])
def test_it_beats_smoothed_five_minute_returns_at_their_best(model, scores):
    ticks = cg.simulate(sim.Design(model, TICKS, NOISE), paths=100).ticks
    assert ratios(model, ticks, cg.spot(ticks).cov)[scores].max() <= 0.8


@pytest.mark.parametrize("assets", [2, 20, 60])
@pytest.mark.parametrize("seed", range(3))
def test_a_burst_stays_with_its_asset(assets, seed):
    rng = np.random.default_rng(seed)
    moves = 0.01 * (0.5 * rng.normal(size=20000) + 0.866 * rng.normal(size=(assets, 20000)))
    moves[0, 8000:8800] *= 4
    seen = [np.flatnonzero(rng.random(20000) < 0.25) for _ in moves]
    series = [(at / 20, x.cumsum()[at] / 20000**0.5) for x, at in zip(moves, seen, strict=True)]
    volatility = cg.spot(ticks_of(series), every=1000 / 75).volatility
    # The path's own variance, at the frequencies that noise would leave, is up to a quarter off.
    path = moves[0, 8000:8800].cumsum()
    realized = np.sqrt(np.mean((path[60:] - path[:-60]) ** 2) / 60)
    assert volatility[30:33, 0].mean() == pytest.approx(realized, rel=0.3)
    assert volatility[30:33, 1:].mean() == pytest.approx(0.01, rel=0.3)
    assert volatility[45:, 0].mean() == pytest.approx(0.01, rel=0.3)


def test_the_open_and_the_close_are_apart(backend):
    ticks = cg.simulate(
        sim.Design(STEP, sim.Poisson(1), length=2000), paths=20, backend=backend
    ).ticks
    corr = host(ticks, cg.spot(ticks, every=50, bandwidth=200).corr)[..., 0, 1].mean(axis=0)
    np.testing.assert_allclose(corr[[0, -1]], [0.2, 0.8], atol=0.08)


def test_a_wide_market_follows_a_rise_in_its_correlations():
    rng, times = np.random.default_rng(0), np.arange(2001.0)
    rho = np.where(times < 1000, 0.2, 0.7)
    shocks = rng.normal(size=(81, times.size))
    prices = 1e-3 * np.cumsum(np.sqrt(rho) * shocks[0] + np.sqrt(1 - rho) * shocks[1:], axis=1)
    path = cg.spot(ticks_of([(times, p) for p in prices], 2000), every=100)
    mean = path.corr[:, *np.triu_indices(80, 1)].mean(axis=1)
    np.testing.assert_allclose([mean[:6].mean(), mean[-6:].mean()], [0.2, 0.7], atol=0.08)


@pytest.mark.parametrize("assets", [4, 60])
def test_absent_flat_and_twin_assets_spoil_no_other(assets):
    series = window([500] * assets)
    series[1], series[2] = (series[1][0][:0], series[1][1][:0]), (series[2][0], 0 * series[2][1])
    series[3] = series[0]
    with pytest.warns(cg.DataWarning, match="Too few ticks"):
        path = cg.spot(ticks_of(series), every=100)
    assert np.isnan(path.volatility[:, 1]).all()
    assert np.isnan(path.cov[:, 1]).all()
    assert (path.volatility[:, 2] == 0).all()
    rest = [0, *range(3, assets)]
    assert np.linalg.eigvalsh(correlation(path.cov[:, rest][:, :, rest])).min() > -1e-9


def test_shut_hours_have_no_variance_and_a_halt_is_warned_of():
    series = window([2000, 2000])
    lunch = [(t[np.abs(t - 500) > 110], p[np.abs(t - 500) > 110]) for t, p in series]
    volatility = cg.spot(ticks_of(lunch), every=100).volatility
    assert (volatility[4:6] == 0).all()
    assert volatility[[0, 2, 7, 9]].min() > 0.5 * volatility.max()
    with pytest.warns(cg.DataWarning, match="A2 did not trade for part"):
        cg.spot(ticks_of([series[0], lunch[1]]))


@pytest.mark.slow
def test_volatilities_and_betas_form_no_matrices(monkeypatch):
    ticks = cg.simulate(sim.Design(sim.FactorSV(600), sim.Poisson(2), length=600)).ticks
    path = cg.spot(ticks[0], every=1)
    tracemalloc.start()
    assert path.volatility.shape == path.beta("A001").shape == (600, 600)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 600**3 / 10
    monkeypatch.setattr(type(path._backend), "free_memory", lambda _: 1 << 30)
    with pytest.raises(cg.InputError, match=r"\.volatility and \.beta"):
        path.cov  # noqa: B018


def test_bad_requests_are_refused_at_once():
    for options, message in (
        ({"every": 1e-9}, "moments"),
        ({"every": 0}, "every"),
        ({"bandwidth": "wide"}, "bandwidth"),
    ):
        with pytest.raises(cg.InputError, match=message):
            cg.spot(sample(3), **options)


def test_the_command_gives_what_the_library_does(run):
    run("simulate --assets 3 --days 2")
    path = cg.spot(cg.read_ticks("ticks.csv"), every="1h")
    assert "mean corr" in run("spot ticks.csv --every 1h -o pairs.csv --plot spot.png").out
    np.testing.assert_allclose(pl.read_csv("pairs.csv")["corr"], path.corr.ravel())
    assert "beta A2" in run("spot ticks.csv --every 1h --market A1 -o betas.parquet").out
    np.testing.assert_allclose(pl.read_parquet("betas.parquet")["beta"], path.beta("A1").ravel())
