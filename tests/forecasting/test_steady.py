"""``"auto"`` and ``"steady"``, against their equations and against known truth."""

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu.results.record import nights_of
from tests.forecasting.histories import alike, bars, history, market, priced, realized, without
from tests.oracles.forecast import Forecast, har_with_market, screened

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
each_model = pytest.mark.parametrize("model", ["auto", "steady"])


def oracle(past, model, groups=()):
    """Of a history without nights, after adding them."""
    nights = np.nan_to_num(nights_of(past))
    both = [x.cov + nights[:, :, None] * nights[:, None, :] for x in (past, past.measured)]
    seen = np.full(nights.shape, np.nan) if past.seen is None else past.seen
    scales = screened(both[0].diagonal(0, 1, 2), seen)
    cov, measured = (x * scales[:, :, None] * scales[:, None, :] for x in both)
    returns = (past.closes - past.opens + nights) * scales
    returns = None if "jumps" in past.params else returns
    return Forecast(cov, nights * scales, returns, model, measured, groups)


def named(groups, symbols):
    return {symbols[asset]: number for number, group in enumerate(groups) for asset in group}


@pytest.mark.parametrize("jumps", ["keep", "remove"])
def test_odd_days_from_ticks_follow_the_equations(jumps):
    """Short days, calm and not; a wild day and a frozen one; and what was measured."""
    paths = market(alike(4), 36, 78)
    steps = np.diff(paths, axis=1, prepend=paths[:, :1])
    steps[20, :, 0], steps[24, :, 1], steps[27] = (
        9 * steps[20, :, 0],
        steps[24, :, 1] / 30,
        3 * steps[27],
    )
    table = bars(paths[:, :1] + steps.cumsum(axis=1), minutes=5).with_row_index()
    for day, first in ((12, 55), (16, 20), (27, 30)):
        table = table.filter(~pl.col("index").is_between(79 * day + first, 79 * day + 78))
    ticks = cg.Ticks.from_frame(table.drop("index"), session="09:30-16:00", clean="none")
    past = cg.estimate(ticks, jumps=jumps)
    found = cg.forecast(past, "steady", overnight=True).cov
    np.testing.assert_allclose(found, oracle(past, "steady")(1), rtol=1e-7)


def test_returns_correct_the_matrices_only_so_far():
    """Whole days move ten times as far as the matrices say, which (12) clips."""
    past = priced(market(alike(3), 90))
    far = history(past.cov, opens=10 * past.opens, closes=10 * past.closes)
    far = history(past.cov, opens=np.roll(far.closes, 1, axis=0), closes=far.closes)
    np.testing.assert_allclose(
        cg.forecast(far, "steady", overnight=True).cov, oracle(far, "steady")(1), rtol=1e-7
    )


def test_an_asset_that_calms_for_good_is_followed():
    cov = realized(200, 20, logs=lambda days, width, _: np.zeros((days, width)))
    cov[160:, 0] /= 5
    cov[160:, :, 0] /= 5
    for model in ("auto", "steady"):
        assert cg.forecast(history(cov), model).volatility[0] < 1.3 * 0.002


def test_sectors_keep_their_tracking_error_over_many_days():
    members = np.repeat(np.eye(6), 8, axis=0)
    truth = 1e-4 * (0.3 + 0.2 * members @ members.T + 0.5 * np.eye(48))
    past = cg.estimate(cg.Ticks.from_frame(bars(market(truth, 60, 39, night=0), minutes=10)))
    groups = dict(zip(past.symbols, members.argmax(axis=1), strict=True))
    for result in (past.mean(), cg.forecast(past, groups=groups)):
        assert tracking(result, members, truth) == pytest.approx(1, abs=0.08)
    shrunk = history(past.cov, opens=past.opens, closes=past.closes)
    ours, theirs = (tracking(cg.forecast(each), members, truth) for each in (past, shrunk))
    assert ours > theirs + 0.05


def tracking(result, members, truth):
    """Each group's risk against the market, over the true one."""
    bets = members.T / members.sum(axis=0)[:, None] - 1 / len(members)
    return np.sqrt(np.mean([result.risk(bet) ** 2 / (bet @ truth @ bet) for bet in bets]))


@each_model
@pytest.mark.parametrize("horizon", [1, 10])
def test_a_ragged_history_with_nights_follows_the_equations(backend, model, horizon):
    paths = market(alike(8) * np.outer(*[np.linspace(1, 3, 8)] * 2), 70)
    paths[40:, :, 3] += 0.5  # a wild night
    absent = [(0, slice(0, 50)), (1, slice(30, None)), (2, slice(5, None, 7)), (4, slice(67, None))]
    past, groups = priced(paths, backend, absent), [[0, 2, 3], [5, 6]][: 2 * (horizon > 1)]
    sectors = named(groups, past.symbols) or None
    found = cg.forecast(past, model, horizon, overnight=True, groups=sectors).cov
    expected = oracle(priced(paths, None, absent), model, groups)(horizon)
    np.testing.assert_allclose(backend.to_host(found), expected, rtol=1e-7)


def test_auto_with_its_har_follows_the_equations(backend):
    cov = realized(160, 8)
    expected = Forecast(cov, None, None, "auto")(3, har_with_market(cov.diagonal(0, 1, 2)))
    found = cg.forecast(history(cov, backend), horizon=3)
    np.testing.assert_allclose(backend.to_host(found.cov), expected, rtol=1e-7)


@pytest.mark.slow
def test_real_wide_days_follow_the_equations(real_markets):
    """With 282 stocks the trials are a fortnight apart."""
    past = cg.spectral(cg.read_ticks(real_markets / "us_minutes.parquet"))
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
