"""The diagnostics' tables."""

import numpy as np
import pytest
from polars.testing import assert_frame_equal

import covgpu as cg
from covgpu import diagnostics, sim
from tests.oracles import formulas
from tests.samples import ticks_of, window

SERIES = window([400, 300, 200])
TICKS = ticks_of(SERIES)
MODEL = sim.Brownian([[1, 0.6], [0.6, 1]])


def simulated(noise=None, paths=60):
    return cg.simulate(
        sim.Design(MODEL, sim.Poisson((10, 20), continuous=True), noise), paths=paths
    ).ticks


@pytest.mark.parametrize(
    ("against", "method", "value"),
    [
        ("interval", "realized_covariance", 9),
        ("every", "hayashi_yoshida", 3),
        ("n_cut", "fourier", 20),
        ("theta", "mrc", 0.6),
    ],
)
def test_a_signature_holds_the_estimates(against, method, value):
    row = (
        diagnostics.signature(TICKS, against=against, grid=[value, 2 * value])
        .filter(a="A1", b="A3")
        .row(0, named=True)
    )
    estimate = cg.estimate(TICKS, method=method, **{against: value})
    sparse = cg.realized_covariance(TICKS, interval=1000 / 6).volatility
    expected = estimate.cov[0, 2], estimate.corr[0, 2], estimate.cov[0, 2] / (sparse[0] * sparse[2])
    assert (row["cov"], row["corr"], row["pseudo_corr"]) == pytest.approx(expected)


@pytest.mark.parametrize(("against", "grid"), [("interval", [5, 20, 60]), ("n_cut", [100, 500])])
def test_on_poisson_ticks_the_poisson_curve_fits(against, grid):
    table = diagnostics.signature(simulated(), against=against, grid=grid).filter(a="A1", b="A2")
    np.testing.assert_allclose(table["pseudo_corr"], table["poisson_corr"], rtol=0.06)


def test_phi_sums_to_lead_lag_hy_and_shows_sluggishness():
    values = diagnostics.phi(TICKS, lags=2).filter(a="A2", b="A1")["phi"]
    assert values[2] == pytest.approx(formulas.hayashi_yoshida(SERIES, 1000)[1, 0])
    assert values[1:].sum() == pytest.approx(
        formulas.hayashi_yoshida(SERIES, 1000, leads=2, lags=1)[1, 0]
    )
    prompt, slow = (
        diagnostics.implied_bias(simulated(n))["bias"][0] for n in (None, sim.Sluggish(20))
    )
    assert abs(prompt) < 0.05 < 0.3 < slow


def test_the_cross_correlogram():
    a, b, _ = np.diff(formulas.previous_tick(SERIES, formulas.calendar(1000, 10)))
    table = diagnostics.cross_correlogram(TICKS, interval=10, lags=2).filter(a="A1", b="A2")
    np.testing.assert_allclose(
        table["corr"], np.correlate(b, a, "full")[97:102] / np.sqrt((a @ a) * (b @ b))
    )


def test_by_asset_recovers_the_design():
    ticks = simulated(sim.IIDNoise(1e-3))
    row = (
        diagnostics.by_asset(ticks, interval=10)
        .filter(symbol="A1")
        .drop("symbol")
        .mean()
        .row(0, named=True)
    )
    expected = {
        "ticks": 2340,
        "noise_variance": 1e-3,
        "autocorr_1": -2.34 / 5.68,
        "stale_share": np.exp(-1),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=0.03)
    assert row["noise_ratio"] == pytest.approx(2.34, rel=0.15)
    assert (
        diagnostics.refresh_share(TICKS)["share"][0]
        == 3 * len(formulas.refresh_times(SERIES)) / 900
    )


def test_backends_agree(backend):
    for make in (
        diagnostics.by_asset,
        diagnostics.phi,
        diagnostics.cross_correlogram,
        lambda t: diagnostics.signature(t, against="n_cut"),
    ):
        assert_frame_equal(make(TICKS.to(backend)), make(TICKS), rel_tol=1e-7, abs_tol=1e-14)


def test_smoothing_follows_a_moving_beta():
    betas = 1 + 0.5 * np.sin(np.arange(150) / 12)
    designs = (
        sim.Design(sim.Brownian([[1, b], [b, b * b + 1]]), sim.Regular(), length=20) for b in betas
    )
    days = cg.Ticks.stack(
        cg.simulate(d, paths=range(p, p + 1)).ticks for p, d in enumerate(designs)
    )
    estimate = cg.realized_covariance(days, interval=1)
    table = diagnostics.daily(estimate, market="A1", smooth=True)
    np.testing.assert_array_equal(table["beta"], estimate.beta("A1")[:, 1])
    assert (table["beta_smooth"] - betas).std() < 0.8 * (table["beta"] - betas).std()


def test_a_signature_of_bars_starts_at_their_length():
    design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Regular(60))
    ticks = cg.simulate(design).ticks
    assert cg.diagnostics.signature(ticks)["interval"].min() == 60
    assert cg.diagnostics.signature(ticks, grid=[1, 60])["interval"].min() == 1
