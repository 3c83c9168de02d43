"""The forecast in factor form, against its equations and against known truth."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import covgpu as cg
from covgpu.results import Factored, Factors, derived
from covgpu.results.record import matrix_of, nights_of
from covgpu_backends import get_backend
from tests.forecasting.histories import alike, history, market, thin
from tests.forecasting.test_steady import named, oracle, tracking
from tests.samples import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
each_model = pytest.mark.parametrize("model", ["auto", "steady"])
MEMBERS = np.repeat(np.eye(16), 13, axis=0)
TRUTH = alike(208, 0.3) + 1e-5 * (MEMBERS @ MEMBERS.T - np.eye(208))


def ragged(days=43):
    """5 and 6 are twins whose prices drift apart within the day; 7 calms; others come and go."""
    paths = market(TRUTH, days, 12)
    paths[..., 6] = 2 * paths[..., 5] + np.random.default_rng(1).normal(0, 3e-4, paths.shape[:2])
    paths[28:, :, 7] = paths[27, -1, 7] + (paths[28:, :, 7] - paths[27, -1, 7]) / 8
    return thin(paths, [(0, slice(35)), (1, slice(10, None)), (2, slice(5, None, 7))])


@each_model
@pytest.mark.parametrize("horizon", [1, 10])
def test_a_ragged_market_follows_the_equations(backend, model, horizon):
    past, groups = ragged(), [[*range(13)], [*range(26, 39)]][: 2 * (horizon > 1)]
    sectors = named(groups, past.symbols) or None
    found = cg.forecast(
        derived.moved(past, backend), model, horizon, overnight=True, groups=sectors
    )
    assert ("S0005", "S0006") in found.factors.links.select("a", "b").rows()
    literal = oracle(past, model, groups)
    rows = np.dstack([past.measured.factors.loadings, np.nan_to_num(nights_of(past))])
    scales = np.sqrt(literal.v / np.vecdot(rows, rows).clip(1e-300))
    assert_close(backend.to_host(found.cov), literal.wide(horizon, rows * scales[..., None]), 1e-5)


@each_model
def test_an_asset_that_has_calmed_for_good_is_followed(model):
    volatility = cg.forecast(ragged(), model, overnight=True).volatility
    assert volatility[7] < 0.25 * np.nanmedian(volatility)  # an eighth, in truth


def test_exact_twins_leave_a_float32_forecast_definite_and_the_order_changes_no_tail():
    paths = market(TRUTH, 20, 12)
    paths[..., 1] = paths[..., 0]
    past = thin(paths)
    found = cg.forecast(past, overnight=True)
    single = Factors(
        *(x.astype("f4") if x.dtype.kind == "f" else x for x in matrix_of(found).factors)
    )
    assert Factored(get_backend("numpy"), single).invertible(definite=True).all()
    reverse = cg.forecast(past.select(past.symbols[::-1]), overnight=True)
    assert reverse.info["freedom"] == pytest.approx(found.info["freedom"])


def test_twins_and_known_groups_have_their_true_risk():
    past = ragged(60)
    spread = np.std(np.diff(past.closes[:, 6] - 2 * past.closes[:, 5]))
    found = cg.forecast(past, overnight=True).risk({"S0006": 1, "S0005": -2})
    assert found == pytest.approx(spread, rel=0.5)
    past = thin(market(TRUTH, 60, 12))
    pairs = {"symbol": past.symbols, "sector": MEMBERS.argmax(axis=1)}
    for groups in (pl.DataFrame(pairs), pd.DataFrame(pairs).set_index("symbol")):
        found = cg.forecast(past, overnight=True, groups=groups)
        assert tracking(found, MEMBERS, TRUTH) == pytest.approx(1, abs=0.07)
    with pytest.raises(cg.InputError, match="none of the history's symbols"):
        cg.forecast(past, groups={"XYZ": "banks"})


@pytest.mark.parametrize("horizon", [1, 2])
def test_a_backtest_writes_no_matrix_out_and_scores_as_if_it_did(monkeypatch, horizon):
    past, options = ragged(), {"start": 39, "horizon": horizon, "overnight": True}
    dense = Factored.dense
    monkeypatch.setattr(Factored, "dense", lambda self: self.shape[1] < 40 and dense(self))
    test = cg.backtest(past, "auto", **options)
    monkeypatch.undo()
    made = test.forecasts["auto"]
    assert_close(made[2].cov, cg.forecast(past[:41], horizon=horizon, overnight=True).cov)

    def again(days):
        return made.cov[len(days) - 39] / horizon

    written = history(past.cov, opens=past.opens, closes=past.closes, labels=past.labels)
    ours, theirs = test.losses(), cg.backtest(written, again, **options).losses()
    np.testing.assert_allclose(ours[:, 2:], theirs[:, 2:], rtol=1e-6)


def test_a_few_of_a_wide_markets_assets_are_forecast_densely():
    some = ragged().select([f"S{at:04}" for at in range(10)])
    found = cg.forecast(some, overnight=True)
    assert found.factors is None
    assert_close(found.cov, oracle(some, "auto")(1), 1e-7)


@each_model
def test_short_histories_and_empty_months_give_definite_forecasts(model):
    paths = market(TRUTH, 36, 2)
    paths[..., 9] = paths[..., 10] = paths[..., 8]
    past = thin(paths, [(slice(None), slice(7, 32))])
    made = cg.backtest(past, model, 5).forecasts[model]
    assert np.isnan(made.volatility[25]).all()
    assert (made[:24].min_eigenvalue > 0).all() and made[-1].min_eigenvalue > 0
