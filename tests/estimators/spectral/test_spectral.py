"""The default estimator, against the truth."""

import numpy as np
import pytest

import covgpu as cg
from covgpu import estimators, sim
from covgpu.errors import withheld
from covgpu.estimators.spectral.measure import reading, spectra, timing
from covgpu.estimators.spectral.settings import TUNED
from covgpu.studies import ckp
from covgpu.ticks import panel_of
from covgpu.ticks.clock import on_clock
from tests.accuracy import correlation, markets, part_of_day, rms, rules, wrong_models
from tests.accuracy.part_of_day import errors
from tests.oracles import formulas
from tests.samples import assert_close, host, ticks_of, window


def equal(assets, rho=0.6):
    return sim.Brownian(rho + (1 - rho) * np.eye(assets))


def test_with_nothing_to_correct_it_is_fejers_estimate(backend):
    """Synchronous prices with no negative autocovariance have neither Epps effect nor noise."""
    shocks = np.array([[1, 0], [0.6, 0.8]]) @ np.random.default_rng(0).normal(size=(2, 1002))
    series = [(np.arange(1001.0), np.cumsum(r[1:] + r[:-1] / 2) / 1e3) for r in shocks]
    ticks = ticks_of(series).to(backend)
    result = cg.spectral(ticks, max_cut=60, clock="calendar")
    expected = formulas.fourier(series, 1000, 60, "fejer", "mid")
    assert result.info["n_cut"].tolist() == [[60, 60]]
    assert_close(host(ticks, result.cov), expected, 1e-6)


def test_the_modelled_spectrum_is_that_of_the_actual_tick_times():
    ticks = part_of_day.simulated(sim.Poisson((5, 10), continuous=True), 1)
    panel, s = panel_of(ticks), 200
    limits, returns = np.array([[500] * 2]), panel.counts - 1.0
    probes = reading.read(panel, limits, 0, "calendar", 384, TUNED).probes
    model = timing.of_assets(panel.backend, probes, limits, returns)
    growth = spectra.noise_growth(panel.backend, s, model.noise_slope, returns)[0, :, 0]
    for asset, (times, _) in enumerate(map(ticks.series, ticks.symbols)):
        gaps = np.diff(times) / 23400
        loss = 1 - gaps @ np.sinc(s * gaps) / gaps.sum()
        bounce = 2 + 4 * np.sum(np.sin(np.pi * s * (gaps[1:] + gaps[:-1]) / 2) ** 2)
        assert 1 - 1 / (1 + model.attenuation[0, asset] * s**2) == pytest.approx(loss, rel=0.25)
        assert 2 + growth[asset] == pytest.approx(bounce, rel=0.25)


@pytest.mark.parametrize("name", ["0.001, (60, 120)", "0.01, (10, 20)"])
def test_it_beats_the_published_mrc(name):
    paths = cg.simulate(ckp.SCENARIOS[name], paths=600)
    printed = ckp.published().filter(estimator="mrc", target="corr", scenario=name)["paper_rmse"]
    assert rms((cg.estimate(paths.ticks).corr - correlation(paths.truth))[:, 0, 1]) < printed.item()


def test_a_lagging_asset_narrows_the_band():
    def cut(half_life):
        design = wrong_models.design(
            wrong_models.TICKS, [sim.Sluggish((0, half_life)), wrong_models.NOISE]
        )
        return np.median(cg.estimate(cg.simulate(design, paths=30).ticks).info["n_cut"])

    assert cut(60) < 0.7 * cut(0)


@pytest.mark.parametrize("assets", [2, 10])
def test_the_clock_adds_no_bias_and_gains_on_a_u(assets):
    model = sim.Brownian(equal(assets).cov, u_shape=4)
    ticks = cg.simulate(sim.Design(model, sim.Poisson(5), step=5), paths=1200 // assets).ticks
    bent, plain = (cg.estimate(ticks, clock=clock) for clock in ("variance", "calendar"))
    assert abs(errors(bent).mean()) < 3 * errors(bent).std() / np.sqrt(len(ticks))
    assert (bent.volatility**2).mean() == pytest.approx(1, abs=0.012)
    assert rms(bent.volatility - 1) < 0.9 * rms(plain.volatility - 1)


@pytest.mark.parametrize("method", ["fourier", "factor_fourier", "whittle"])
def test_a_clock_is_only_a_change_of_the_times(backend, method):
    ticks = ticks_of(window([900, 700]))
    bent = on_clock(panel_of(ticks), "variance")
    series = [
        (bent.times[s : s + n], bent.values[s : s + n])
        for s, n in zip(*bent.layout.flat(), strict=True)
    ]
    assert all((np.diff(times) > 0).all() for times, _ in series)
    moved = ticks.to(backend)
    got = cg.estimate(moved, method=method, n_cut=90, clock="variance").cov
    assert_close(host(moved, got), cg.estimate(ticks_of(series), method=method, n_cut=90).cov, 1e-6)


@pytest.mark.parametrize(("assets", "paths"), [(2, 150), (60, 12)])
@pytest.mark.parametrize("name", part_of_day.PARTIAL)
def test_part_of_a_day(name, assets, paths):
    start, stop = np.outer(part_of_day.PARTIAL[name], np.arange(assets) == 1)
    design = sim.Design(equal(assets), sim.Halted(sim.Poisson(5), start, stop), sim.IIDNoise(2e-4))
    with withheld() as messages:
        result = cg.estimate(cg.simulate(design, paths=paths).ticks)
    assert not messages
    assert abs(errors(result).mean()) < 0.05
    assert result.cov[:, 0, 0].mean() == pytest.approx(1, abs=0.06)


def test_empty_hours_cost_little():
    for _, ticks, plain in part_of_day.empty_hours(300):
        assert rms(errors(cg.estimate(ticks))) < 1.15 * rms(errors(cg.estimate(plain)))


def test_news_in_a_halt_is_in_the_variance_and_not_the_covariance():
    (first, (t, p)) = window([4000, 4000])
    trading = (t < 400) | (t > 500)
    calm, news = (
        cg.estimate(ticks_of([first, (t[trading], (p + jump * (t > 500))[trading])])).cov
        for jump in (0, 0.2)
    )
    assert news[1, 1] - calm[1, 1] == pytest.approx(0.2**2, rel=0.1)
    assert news[0, 1] < 1.5 * calm[0, 1]


@pytest.mark.parametrize("method", sorted({*estimators.__all__} - {"spectral", "factor_model"}))
def test_every_other_method_names_a_late_asset(method):
    with withheld() as messages:
        cg.estimate(ticks_of(window([2000, 2000, 600], spans={2: (700, 1000)})), method=method)
    assert [text for text in messages if str(text).startswith("A3 did not trade for part")]


@pytest.mark.parametrize(
    ("series", "options"),
    [
        (window([4, 4]), {}),
        (window([500, 500], spans={0: (0, 450), 1: (550, 1000)}), {}),
        (window([500, 500]), {"method": "realized_covariance", "interval": 500}),
        (window([99, 99], spans={0: (0, 30), 1: (0, 30)}), {"n_cut": 20}),
    ],
    ids=["few ticks", "no time in common", "a coarse grid", "mostly empty"],
)
def test_too_little_data_is_warned_of(series, options):
    with pytest.warns(cg.DataWarning, match="too few independent returns"):
        cg.estimate(ticks_of(series), **options)


def twins(assets=80):
    own = 0.6 * np.repeat(np.eye(assets // 2), 2, axis=0)
    model = sim.FactorBrownian(np.hstack([np.full((assets, 1), 0.53), own]), 0.6)
    waits = np.resize([0.2, 4], assets)
    return sim.Design(model, sim.Poisson(waits, continuous=True), sim.IIDNoise(waits / 16000), 8000)


def test_a_busy_asset_keeps_its_link_to_an_illiquid_twin():
    day = cg.simulate(twins())
    result = cg.estimate(day.ticks)
    miss = (result.corr - correlation(day.truth))[0]
    assert abs(miss[::2, 1::2].diagonal().mean()) < 0.06
    assert abs(miss.mean()) < 0.03
    assert result.min_eigenvalue > 0


def test_sectors_are_not_shrunk_away():
    days = cg.simulate(rules.SECTORS, paths=5)
    within = (cg.estimate(days.ticks).corr - correlation(days.truth))[:, ::2, 1::2]
    assert abs(within.diagonal(0, 1, 2).mean()) < 0.04


def test_a_pegged_coin_does_not_spoil_the_others():
    days = cg.simulate(sim.Design(equal(2), sim.Regular(78)), paths=60).ticks
    peg, times = np.random.default_rng(0).integers(0, 2, (60, 301)), days[0].series("A1")[0]
    with_peg = cg.Ticks.stack(
        ticks_of([day.series("A1"), day.series("A2"), (times, 1e-4 * bounce)], 23400)
        for day, bounce in zip(days, peg, strict=True)
    )
    assert rms(errors(cg.estimate(with_peg))) < 1.25 * rms(errors(cg.estimate(days)))


def test_coarse_prices_beside_fine_keep_their_correlation():
    days = cg.simulate(sim.Design(equal(2), sim.Regular((60, 900))), paths=300).ticks
    assert cg.estimate(days).mean().corr[0, 1] == pytest.approx(0.6, abs=0.04)


@pytest.fixture(scope="module")
def wide():
    days = (window([*np.geomspace(3000, 30, 54).astype(int), dead], seed=dead) for dead in (0, 900))
    return cg.Ticks.stack(map(ticks_of, days))


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
def test_a_wide_universe_on_every_backend(backend, wide):
    moved = wide.to(backend)
    assert_close(host(moved, cg.estimate(moved).cov), cg.estimate(wide).cov, 1e-6)


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
@pytest.mark.parametrize("assets", [50, 49, 7])
def test_windows_columns_and_dead_assets_leave_the_rest_alone(wide, assets):
    ticks = wide.select(wide.symbols[-assets:])
    result = cg.estimate(ticks)
    assert (result.min_eigenvalue > 0).all()
    assert_close(np.array([cg.estimate(day).cov for day in ticks]), result.cov)
    assert_close(cg.estimate(ticks, **result.params).cov, result.cov, 0)
    assert_close(
        cg.estimate(ticks[0].select(ticks.symbols[:-1])).cov, result.cov[0, :-1, :-1], 1e-8
    )
    betas = cg.betas(ticks, against=[ticks.symbols[3], ticks.symbols[0]])
    np.testing.assert_allclose(betas.cov, result.cov[..., [3, 0]], rtol=1e-9)


@pytest.mark.parametrize("assets", [40, 300])
def test_it_is_invertible_with_more_assets_than_returns(assets):
    ticks = cg.simulate(sim.Design(equal(assets), sim.Regular(), length=30)).ticks
    assert np.linalg.eigvalsh(cg.estimate(ticks).corr).min() > 1e-3


def test_the_arguments_of_fourier_still_choose_it():
    ticks = ticks_of(window([900, 700]))
    assert_close(cg.estimate(ticks, n_cut=30).cov, cg.fourier(ticks, n_cut=30, stamp="mid").cov, 0)
    assert [cg.estimate(ticks, **o).method for o in ({}, {"n_cut": "auto"}, {"factors": 1})] == [
        "spectral",
        "fourier",
        "factor_fourier",
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
def test_it_beats_its_rivals_on_real_markets(real_markets):
    for ticks in markets.scored_markets().values():
        error, risk, bias, variance = markets.scores(ticks, cg.estimate(ticks).cov)
        best = np.min([markets.scores(ticks, run(ticks).cov) for run in markets.RIVALS.values()], 0)
        assert error < best[0]
        assert risk <= 1.03 * best[1]
        assert abs(bias) <= 0.035
        assert abs(variance - 1) <= 0.12
