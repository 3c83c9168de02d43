"""``factor_model`` is what docs/factor-model.md says, and finds the truth of a wide market."""

import functools
import tracemalloc

import numpy as np
import pytest

import covgpu as cg
from covgpu import sim
from covgpu.estimators.factor_model import links
from covgpu.running import dispatch
from covgpu.ticks import panel_of
from tests.accuracy import correlation, rules, wide
from tests.oracles.factor_model import factor_model
from tests.samples import assert_close, host, ticks_of, window

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


def twins(sampling, noise=(), paths=1, assets=24):
    """A market and two sectors; the first two assets share most of what is left."""
    sectors, pair = np.repeat(np.eye(2), assets // 2, 0), np.arange(assets)[:, None] < 2
    loadings = np.hstack([np.full((assets, 1), 0.5), 0.4 * sectors, 0.7 * pair])
    model = sim.FactorBrownian(loadings, np.sqrt(1 - (loadings**2).sum(axis=1)))
    return cg.simulate(sim.Design(model, sampling, noise, step=5), paths=paths)


@functools.cache
def uneven(paths=1):
    waits = np.geomspace(20, 400, 24)
    return twins(sim.Poisson(waits), sim.IIDNoise(waits / 23400), paths)


def idle():
    stops = np.zeros(24)
    stops[[3, 9]], stops[20:] = (9000, 5000), 16000
    return twins(sim.Halted(sim.Poisson(40), (stops > 5000) * 4000, stops)).ticks[0]


SIMULATED = {
    "uneven and noisy": lambda: uneven().ticks[0],
    "halts, a late start and other hours": idle,
    "a jump": lambda: jumped(uneven().ticks[0], 5, 1),
    "few bars": lambda: twins(sim.Regular(1800)).ticks[0],
    "very thin beside busy": lambda: ticks_of(window([8000, 6000, 3, 4, 6, 12, 7000])),
}


@functools.cache
def defined(make, **options):
    ticks = make()
    series = [ticks.series(symbol) for symbol in ticks.symbols]
    return ticks, *factor_model(series, panel_of(ticks).lengths[0], **options)


def check(backend, make, **options):
    ticks, cov, measured = defined(make, **options)
    moved = ticks.to(backend)
    result = cg.factor_model(moved, **options)
    assert_close(host(moved, result.cov), cov, 1e-8)
    assert_close(host(moved, result.measured.cov), measured, 1e-8)
    return result


def test_it_is_its_equations_on_every_backend(backend):
    found = check(backend, SIMULATED["uneven and noisy"], factors=2).factors.links
    assert found.select("a", "b").rows() == [("A01", "A02")]


@pytest.mark.parametrize("options", [{}, {"clock": "calendar"}, {"max_cut": 9}], ids=str)
@pytest.mark.parametrize("name", SIMULATED)
def test_it_is_its_equations(name, options):
    check("numpy", SIMULATED[name], **options)


@functools.cache
def real_day(name, width):
    if not wide.path(name).is_file():
        pytest.skip(f"{wide.path(name).name} is not in ../shared/markets/wide")
    return lambda: wide.sample(name, width)[3]


def test_it_is_its_equations_on_a_real_wide_day(backend):
    check(backend, real_day("Shanghai", links.SEARCHED + 20 if backend.name == "numpy" else 40))


@pytest.mark.parametrize("name", ["US", "Coins"])
def test_it_is_its_equations_on_other_markets(name):
    check("numpy", real_day(name, 150))


def test_the_order_of_the_symbols_and_the_size_of_a_search_change_nothing(monkeypatch):
    ticks = twins(sim.Regular(300), assets=60).ticks[0]
    expected = cg.factor_model(ticks, factors=2)
    assert len(expected.factors.links) == 1
    monkeypatch.setattr(links, "SEARCHED", 7)
    shuffled = ticks.select(np.random.default_rng(0).permutation(ticks.symbols))
    found = cg.factor_model(shuffled, factors=2).select(ticks.symbols)
    assert_close(found.cov, expected.cov, 1e-9)


def test_exact_copies_and_flat_prices_leave_it_definite():
    first, second, third = window([500, 400, 300])
    flat = third[0], 0 * third[1]
    result = cg.factor_model(ticks_of([first, first, first, second, second, third, flat]))
    assert result.cov[-1].tolist() == [0] * 7
    assert result.select(result.symbols[:-1]).min_eigenvalue > 0


@pytest.mark.parametrize(("method", "thinnest"), [(cg.factor_model, 0.04), (cg.spectral, 0.08)])
def test_what_was_measured_is_unbiased_on_asynchronous_noisy_ticks(method, thinnest):
    """docs/results.md states how far spectral's covariances fall short on a hundred ticks."""
    days = uneven(paths=300)
    errors = method(days.ticks).measured.cov - days.truth
    busy, thin = (np.outer(some, some) for some in (np.arange(24) < 12, np.arange(24) >= 18))
    own = np.eye(24, dtype=bool)
    bounds = [(own, 0.02), (own & thin, 0.04), (~own & busy, 0.03)]
    for cells, most in [*bounds, (~own, thinnest), (~own & thin, thinnest)]:
        assert abs(errors[:, cells].mean() / days.truth[:, cells].mean()) < most


def on_bars(bars, change, days=40, assets=200):
    """A market correlated 0.4, whose first ten assets' ``(times, prices)`` are changed."""
    rng, times, made = np.random.default_rng(0), np.linspace(0, 23400, bars + 1), []
    for _ in range(days):
        steps = rng.normal(size=(assets + 1, bars + 1)) / np.sqrt(bars)
        prices = (0.4**0.5 * steps[0] + 0.6**0.5 * steps[1:]).cumsum(axis=1)
        series = [change(times, p, rng) if k < 10 else (times, p) for k, p in enumerate(prices)]
        made.append(cg.Ticks.from_arrays(*map(list, zip(*series, strict=True))))
    return cg.estimate(cg.Ticks.stack(made))


def test_a_halt_that_a_few_share_inflates_neither_their_covariances_nor_their_forecast():
    days = on_bars(26, lambda *series: tuple(np.delete(x, range(5, 20)) for x in series[:2]))
    among = days.measured.cov.mean(axis=0)[np.triu_indices(10, 1)]
    assert among.mean() == pytest.approx(0.4, rel=0.25)
    assert cg.forecast(days).volatility[:10].mean() == pytest.approx(1, abs=0.15)


def test_a_noisy_few_among_clean_assets_have_their_true_variance():
    days = on_bars(390, lambda t, p, rng: (t, p + rng.normal(0, (12 / 390) ** 0.5, p.size)), 10)
    assert np.mean(days.volatility[:, :10] ** 2) == pytest.approx(1, abs=0.15)


def test_it_beats_spectral_on_a_wide_market_and_finds_a_safe_portfolio():
    days = cg.simulate(sim.universe(400, ticks=8e5))
    ours, theirs = (
        wide.true_scores(days, run(days.ticks).cov) for run in (cg.estimate, cg.spectral)
    )
    assert ours[0] < 0.8 * theirs[0]
    assert rules.excess_risk(cg.estimate(days.ticks).cov, days.truth) < 1.8


@pytest.mark.parametrize("method", ["ledoit_wolf", "factor", "nonlinear"])
def test_a_day_is_not_shrunk_twice(method, tmp_path):
    day = cg.factor_model(uneven().ticks[0])
    day.save(tmp_path / "day.npz")
    for each in (day, cg.read_estimate(tmp_path / "day.npz")):
        shrunk = each.shrink(method=method)
        assert_close(shrunk.cov, day.cov)
        assert shrunk.info["moved"] == 0
    assert day.measured.shrink(method=method).info["moved"] > 0


def test_twins_keep_their_correlation_and_others_get_no_link():
    days = twins(sim.Regular(300), paths=20, assets=200)
    result = cg.factor_model(days.ticks)
    assert abs(np.mean(result.corr[:, 0, 1] - correlation(days.truth)[:, 0, 1])) < 0.1
    assert len(result.factors.links.filter(a="A001", b="A002")) == 20
    assert len(result.factors.links) < 25


@pytest.mark.parametrize("rho", [0.3, 0.9])
@pytest.mark.parametrize("assets", [2, 3, 5])
def test_a_few_assets_keep_their_correlation(assets, rho):
    model = sim.FactorBrownian(np.full((assets, 1), rho**0.5), (1 - rho) ** 0.5)
    days = cg.simulate(sim.Design(model, sim.Poisson(20), sim.IIDNoise(1e-4), step=5), paths=40)
    found = cg.factor_model(days.ticks).corr[:, ~np.eye(assets, dtype=bool)]
    assert found.mean() == pytest.approx(rho, abs=0.05)


def jumped(ticks, size, assets):
    which = np.repeat(np.arange(len(ticks.symbols)) < assets, ticks.counts)
    return ticks.with_log_prices(ticks.log_prices + size * (which & (ticks.times > 9000)))


@pytest.mark.parametrize("sampling", [sim.Regular(300), sim.Poisson(30)], ids=["bars", "ticks"])
def test_an_assets_own_jump_leaves_its_covariances(sampling):
    ticks = twins(sampling, assets=60).ticks[0]
    calm, alone = (cg.factor_model(jumped(ticks, 20, assets)) for assets in (0, 1))
    assert alone.cov[0, 2:].mean() == pytest.approx(calm.cov[0, 2:].mean(), rel=0.5)


def test_a_jump_that_twins_share_on_bars_stays_in_their_link():
    ticks = jumped(twins(sim.Regular(300), assets=60).ticks[0], 20, 2)
    assert cg.factor_model(ticks).corr[0, 1] > 0.85


def test_a_jump_of_the_whole_market_is_seen_through_asynchronous_ticks():
    days, weights = twins(sim.Poisson(30), assets=60), np.ones(60) / 60
    true = np.sqrt(weights @ days.truth[0] @ weights + 2.5**2)
    assert cg.factor_model(jumped(days.ticks[0], 2.5, 60)).risk(weights) > 0.8 * true


def test_days_of_both_defaults_make_one_history():
    ticks = twins(sim.Regular(300), paths=2).ticks
    parts = cg.spectral(ticks[:1]), cg.factor_model(ticks[1:])
    history = cg.Estimate.concat(parts)
    assert_close(history.cov, np.vstack([part.cov for part in parts]))
    assert_close(history.measured.cov, np.vstack([part.measured.cov for part in parts]))


def test_it_forms_no_square_array():
    rng, width = np.random.default_rng(0), 6000
    prices = 1e-3 * (rng.normal(size=(width, 27)) + rng.normal(size=27)).cumsum(axis=1)
    ticks = cg.Ticks.from_arrays([np.arange(27.0)] * width, list(prices))
    cg.factor_model(ticks.select(ticks.symbols[:9]))
    tracemalloc.start()
    try:
        result = cg.estimate(ticks, factors=2, max_cut="auto")
        assert result.volatility.shape == result.beta("A0001").shape == (width,)
        assert tracemalloc.get_traced_memory()[1] < 8 * width**2 / 4
    finally:
        tracemalloc.stop()


def test_the_default_goes_by_the_number_of_assets():
    ticks = twins(sim.Regular(1800), assets=dispatch.WIDE).ticks[0]
    narrow = ticks.select(ticks.symbols[1:])
    assert [cg.estimate(each).method for each in (narrow, ticks)] == ["spectral", "factor_model"]
    assert cg.estimate(ticks, max_cut=4).method == "factor_model"
    assert cg.betas(ticks, against="A001").method == "factor_model"
    assert cg.estimate(ticks, factors=3).method == "factor_fourier"
    result = cg.estimate(ticks)
    assert_close(cg.estimate(ticks, **result.params).cov, result.cov)


@pytest.mark.parametrize(("widths", "method"), [((2, 3), "spectral"), ((3, 2), "factor_model")])
def test_a_command_settles_the_default_on_its_first_days(run, write, monkeypatch, widths, method):
    monkeypatch.setattr(dispatch, "WIDE", 3)
    for day, width in enumerate(widths, 2):
        rows = [
            f"2024-01-0{day} 10:{int(t // 60):02}:{t % 60:06.3f},S{asset},{np.exp(p):.6f}"
            for asset, series in enumerate(window([200] * width))
            for t, p in zip(*series, strict=True)
        ]
        write("\n".join(["time,symbol,price", *sorted(rows)]), f"days/2024-01-0{day}.csv")
    run("estimate days --output both.json")
    assert cg.read_estimate("both.json").method == method
