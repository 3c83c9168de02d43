"""``"auto"`` and ``"steady"``, against their equations and against known truth."""

import numpy as np
import pytest

import covgpu as cg
from covgpu.forecasting.history import History
from tests.forecasting.histories import alike, history, market, priced, realized, without
from tests.oracles.forecast import Forecast, har_with_market

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
each_model = pytest.mark.parametrize("model", ["auto", "steady"])


def oracle(past, model):
    """Of a history without nights, after adding them."""
    tame = History(past, overnight=True).scales.tame
    nights = np.nan_to_num(past.opens - np.vstack([np.nan * past.closes[:1], past.closes[:-1]]))
    whole = past.cov + nights[:, :, None] * nights[:, None, :]
    returns = past.closes - past.opens + nights
    return Forecast(
        whole * tame[:, :, None] * tame[:, None, :], nights * tame, returns * tame, model
    )


@each_model
@pytest.mark.parametrize("horizon", [1, 10])
def test_a_ragged_history_with_nights_follows_the_equations(backend, model, horizon):
    paths = market(alike(8) * np.outer(*[np.linspace(1, 3, 8)] * 2), 70)
    paths[40:, :, 3] += 0.5  # a wild night
    absent = [(0, slice(0, 50)), (1, slice(30, None)), (2, slice(5, None, 7)), (4, slice(67, None))]
    found = cg.forecast(priced(paths, backend, absent), model, horizon, overnight=True).cov
    expected = oracle(priced(paths, None, absent), model)(horizon)
    np.testing.assert_allclose(backend.to_host(found), expected, rtol=1e-7)


def test_auto_with_its_har_follows_the_equations(backend):
    cov = realized(160, 8)
    expected = Forecast(cov, None, None, "auto")(3, har_with_market(cov.diagonal(0, 1, 2)))
    found = cg.forecast(history(cov, backend), horizon=3)
    np.testing.assert_allclose(backend.to_host(found.cov), expected, rtol=1e-7)


@pytest.mark.slow
def test_real_wide_days_follow_the_equations(real_markets):
    """With 282 stocks the trials are a fortnight apart."""
    past = cg.estimate(cg.read_ticks(real_markets / "us_minutes.parquet"))
    found, expected = cg.forecast(past, "steady", overnight=True).cov, oracle(past, "steady")(1)
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.nanmax(expected))


@each_model
def test_a_holder_meets_nearly_the_least_risk_and_is_told_it(model):
    """Each day has half as many returns as there are assets."""
    truth = alike(50) * np.outer(*[np.linspace(1, 2, 50)] * 2)
    test = cg.backtest(priced(market(truth, 400)), [model, "ewma"], 100, overnight=True)
    ours, plain = test.summary().to_dicts()
    best = np.linalg.inv(truth).sum() ** -0.5
    weights = test.forecasts[model].weights()
    assert np.sqrt(np.einsum("ti,ij,tj->t", weights, truth, weights).mean()) < 1.08 * best
    assert ours["bias"] == pytest.approx(1, abs=0.15)
    assert ours["log_loss"] < plain["log_loss"]


def test_steady_trades_less_than_auto():
    past = priced(market(alike(6), 200))
    auto, steady = cg.backtest(past, ["auto", "steady"], 120, overnight=True).summary()["turnover"]
    assert steady < 0.6 * auto


@pytest.mark.parametrize("model", ["auto", "steady", "har", "ewma", "daily"])
def test_twins_stay_twins(model):
    truth, spread = alike(30, 0.3), np.r_[1, -1, np.zeros(28)]
    truth[0, 1] = truth[1, 0] = 0.999e-4
    found = cg.forecast(priced(market(truth, 200, 78)), model, overnight=True).risk(spread)
    assert found == pytest.approx(np.sqrt(spread @ truth @ spread), rel=0.3)


@pytest.mark.parametrize("model", ["auto", "steady", "har", "arfima", "ewma:auto"])
class TestEveryModel:
    def test_one_old_wild_day_is_forgotten(self, model):
        calm = realized(300, 3)
        wild = calm.copy()
        wild[150] *= np.outer([50, 1, 1], [50, 1, 1])
        one, other = (cg.forecast(history(cov), model).volatility for cov in (calm, wild))
        np.testing.assert_allclose(one, other, rtol=0.12)

    def test_units_change_nothing(self, model):
        cov = without(realized(130), 0, slice(112))
        one, other = (
            cg.backtest(history(cov * unit), [model], 110, horizon=5).forecasts[model].cov / unit
            for unit in (1, 1e8)
        )
        np.testing.assert_allclose(one, other, rtol=1e-4)

    def test_later_listings_change_no_earlier_forecast(self, model):
        cov = realized(140, 40)
        late = without(cov.copy(), slice(4, None), slice(130))
        one, other = (
            cg.backtest(history(each), [model], 110).forecasts[model].cov[:20, :4, :4]
            for each in (late, cov[:, :4, :4])
        )
        np.testing.assert_allclose(one, other, rtol=1e-4)

    def test_nothing_runs_away(self, model):
        """One asset's variance has only ever risen, and another has two days."""
        rising = np.exp(np.linspace(0, 2, 160)[:, None] ** 2 * [1, 0, 0, 0])
        cov = without(realized(160) * rising[:, :, None] * rising[:, None, :], 1, slice(158))
        mean = cg.forecast(history(cov), model, 252).cov.diagonal() / 252
        assert (mean < 1.5 * np.nanmax(cov.diagonal(0, 1, 2), axis=0)).all()
        assert (mean > 0.5 * np.nanmin(cov.diagonal(0, 1, 2), axis=0)).all()


@each_model
def test_one_asset_and_a_month_with_none(model):
    cov = without(realized(120, 1), 0, slice(40, 80))
    assert 0.2 < cg.forecast(history(cov), model).cov.item() / cov[-5:].mean() < 5


@pytest.mark.slow
def test_an_added_day_costs_jax_no_compilation():
    from tests.conftest import backend_named
    from tests.xla.test_stages import compilations

    backend, cov = backend_named("jax"), realized(103)
    first, second = (history(cov[:days], backend) for days in (102, 103))
    cg.forecast(first)
    with compilations() as count:
        found = cg.forecast(second)
    assert count() == 0
    assert found._backend is backend
