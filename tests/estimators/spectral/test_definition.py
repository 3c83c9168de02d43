"""The default is what docs/spectral.md says, and a function of the data alone."""

import functools

import numpy as np
import pytest

import covgpu as cg
from covgpu import sim
from covgpu.estimators.spectral.measure import coefficients
from covgpu.ticks import panel_of
from tests.accuracy import hedges, markets
from tests.oracles.spectral import spectral
from tests.samples import assert_close, host, ticks_of, window

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


def sectors(assets, sampling, noise=()):
    loadings = np.hstack([np.full((assets, 1), 0.5), np.repeat(np.eye(3), assets // 3, 0) * 0.6])
    return cg.simulate(sim.Design(sim.FactorBrownian(loadings, 0.6), sampling, noise)).ticks[0]


def triangle():
    (t, a), (_, b) = window([8001, 8001])
    bounce = 3e-4 * np.random.default_rng(1).normal(size=t.size)
    return ticks_of([(t[::9], p[::9]) for p in (a, b, a - b + bounce)])


def halted():
    first, (t, p), late = window([3000, 2000, 500], spans={2: (400, 1000)})
    trading = (t < 400) | (t > 500)
    return ticks_of([first, (t[trading], p[trading]), late, (t, 0 * p)])


SIMULATED = {
    "one asset": lambda: ticks_of(window([300])),
    "a few ticks": lambda: ticks_of(window([9, 5, 2])),
    "a halt, a late start and a flat price": halted,
    "very thin beside busy": lambda: ticks_of(window([8000, 6000, 3, 4, 6, 12, 7000])),
    "a noisy triangle": triangle,
    "a lagging asset": lambda: sectors(3, sim.Poisson(5), [sim.Sluggish((0, 0, 90))]),
    "loud noise": lambda: sectors(3, sim.Poisson((3, 6, 60)), sim.IIDNoise(0.01)),
    "uneven sectors": lambda: sectors(60, sim.Poisson(np.geomspace(10, 900, 60))),
    "more assets than bars": lambda: sectors(90, sim.Regular(900)),
}
REAL = {
    "JSE": lambda: markets.market("JSE")[3],
    "NSE": lambda: markets.market("NSE")[1],
    "US": lambda: markets.market("US")[2],
    "Binance": lambda: markets.market("Binance")[0],
}


@functools.cache
def defined(make, **options):
    ticks = make()
    series = [ticks.series(symbol) for symbol in ticks.symbols]
    return ticks, *spectral(series, panel_of(ticks).lengths[0], **options)


def check(backend, make, **options):
    ticks, cov, measured, info = defined(make, **options)
    moved = ticks.to(backend)
    result = cg.spectral(moved, **options)
    moving = np.ix_(*[cov.diagonal() > 0] * 2)
    assert_close(host(moved, result.cov)[moving], cov[moving], 1e-8)
    assert_close(host(moved, result.measured.cov)[moving], measured[moving], 1e-8)
    for name, table in info.items():
        np.testing.assert_allclose(result.info[name][0], table, 1e-7, 1e-8, err_msg=name)


@pytest.mark.parametrize("name", SIMULATED)
def test_it_is_its_equations(backend, name):
    check(backend, SIMULATED[name])


@pytest.mark.parametrize("options", [{"clock": "calendar"}, {"max_cut": 17}], ids=str)
def test_its_arguments_are_in_the_equations(options):
    check("numpy", halted, **options)


@pytest.mark.parametrize("name", REAL)
def test_it_is_its_equations_on_real_days(backend, real_markets, name):
    check(backend, REAL[name])


def test_what_a_transform_leaves_past_an_assets_limit_is_never_read(monkeypatch):
    hedged = triangle()
    ticks = ticks_of([*map(hedged.series, hedged.symbols), *window([3, 4], seed=1)])
    clean, transform = cg.spectral(ticks), coefficients.transform

    def littered(panel, clock, cuts):
        found = transform(panel, clock, cuts)
        past = np.arange(found.coefficients.shape[2]) > cuts[..., None]
        return found._replace(coefficients=np.where(past[..., None], 1.0, found.coefficients))

    monkeypatch.setattr(coefficients, "transform", littered)
    np.testing.assert_array_equal(cg.spectral(ticks).cov, clean.cov)


def tied_bars(seed):
    """Twins among 60 assets' bars, of which a third miss the same number of bars."""
    rng = np.random.default_rng(seed)
    cov = np.kron(np.eye(30), [[0.3, 0.25], [0.25, 0.3]]) + 0.3 + 0.4 * np.eye(60)
    paths = 1e-3 * rng.multivariate_normal(np.zeros(60), cov, 201).cumsum(axis=0).T
    kept = [np.sort(rng.choice(201, 150 if k % 3 == 0 else 201, replace=False)) for k in range(60)]
    return [(5.0 * at, path[at]) for at, path in zip(kept, paths, strict=True)]


def spot(ticks):
    return cg.spot(ticks, every=200).cov


def betas(ticks):
    return cg.betas(ticks, against=ticks.symbols).cov


def factor_fourier(ticks):
    return cg.factor_fourier(ticks).cov


RESULTS = [lambda t: cg.spectral(t).cov, factor_fourier, spot, betas]
each_result = pytest.mark.parametrize(
    "result", RESULTS, ids=["spectral", "factor_fourier", "spot", "betas"]
)


@each_result
@pytest.mark.parametrize(("seed", "assets"), [(0, 60), (1, 60), (2, 30), (3, 5)])
def test_the_order_of_the_symbols_changes_nothing(result, seed, assets):
    series, order = tied_bars(seed)[:assets], np.random.default_rng(seed).permutation(assets)
    shuffled = result(ticks_of([series[k] for k in order]))
    assert_close(shuffled, result(ticks_of(series))[..., order, :][..., order], 1e-7)


@each_result
@pytest.mark.parametrize(("seed", "assets"), [(0, 60), (1, 60), (2, 30), (3, 5)])
def test_a_tiny_change_in_prices_makes_a_tiny_change(result, seed, assets):
    """Along a path that moves each price by a tenth of a return, no step stands out."""
    series, rng = tied_bars(seed)[:assets], np.random.default_rng(seed)
    if result is factor_fourier:  # its automatic cutoffs are whole numbers, which must step
        cuts = cg.factor_fourier(ticks_of(series)).params["n_cut"]
        result = lambda ticks: cg.factor_fourier(ticks, n_cut=cuts).cov  # noqa: E731
    nudges = [1e-4 * rng.normal(size=t.size) for t, _ in series]
    path = [
        result(ticks_of([(t, p + share * by) for (t, p), by in zip(series, nudges, strict=True)]))
        for share in np.linspace(0, 1, 13)
    ]
    steps = np.abs(np.diff(path, axis=0)).reshape(12, -1).max(axis=1)
    assert steps.max() < 4 * np.median(steps)


@each_result
@pytest.mark.parametrize("assets", [49, 53])
def test_the_backend_and_its_padding_change_nothing(backend, result, assets):
    ticks = ticks_of(tied_bars(4)[:assets])
    moved = ticks.to(backend)
    assert_close(host(moved, result(moved)), result(ticks), 1e-7)


@each_result
def test_a_real_wide_day_is_the_same_in_reverse(real_markets, result):
    day = markets.market("US")[0]
    assert_close(result(day.select(day.symbols[::-1]))[..., ::-1, ::-1], result(day), 1e-7)


@pytest.mark.slow
def test_it_is_true_to_real_hedges(real_markets):
    if not all((real_markets / market.file).is_file() for market in hedges.MARKETS):
        pytest.skip("fx_1h.parquet and us100_5m.parquet are not in ../shared/markets/held")
    ours, plain = (np.array(hedges.overstatement(each)) for each in (hedges.default, hedges.plain))
    assert np.exp(np.log(ours).mean()) <= 4
    assert (ours <= 1.25 * plain).all()
