import pickle

import numpy as np
import pytest

import covgpu as cg
from tests.forecasting.histories import alike, bars, history, market, realized

pytest.importorskip("skfolio")
import pandas as pd
from skfolio import distance, model_selection, optimization, prior

from covgpu.forecasting.skfolio import ForecastCovariance

pytestmark = pytest.mark.slow
DAYS = pd.bdate_range("2020-01-01", periods=260)
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (260, 3)), DAYS, ["A3", "A1", "A2"])


def fitted(cov, returns):
    return (
        ForecastCovariance(history(cov, labels=DAYS[: len(cov)]), "ewma").fit(returns).covariance_
    )


def test_it_walks_forward_without_seeing_ahead():
    past = history(realized(260), labels=DAYS)
    model = optimization.MeanRisk(
        min_weights=None,
        max_weights=None,
        prior_estimator=prior.EmpiricalPrior(covariance_estimator=ForecastCovariance(past)),
    )
    walk = model_selection.WalkForward(train_size=200, test_size=20)
    portfolios = model_selection.cross_val_predict(model, RETURNS, cv=walk)
    for end, portfolio in zip((200, 220, 240), portfolios, strict=True):
        weights = cg.forecast(past[end - 200 : end].select(RETURNS.columns)).weights()
        np.testing.assert_allclose(portfolio.weights, weights, atol=1e-3)


@pytest.mark.parametrize(
    ("unseen", "returns"),
    [
        (slice(200, 250), RETURNS.drop(DAYS[200:250])),
        (slice(0, 240), RETURNS[240:]),
        (slice(49, 50), RETURNS[:50].shift(10, freq="h")),
    ],
    ids=["held out", "held out before", "unfinished"],
)
def test_days_outside_the_returns_are_not_seen(unseen, returns):
    cov = realized(260)
    wild, near = cov.copy(), cov.copy()
    wild[unseen] *= 25
    near[unseen.start - 1] *= 25
    np.testing.assert_array_equal(fitted(wild, returns), fitted(cov, returns))
    assert not np.allclose(fitted(near, returns), fitted(cov, returns), atol=0)


def test_a_stale_history_and_monthly_returns_are_warned_of():
    with pytest.warns(cg.DataWarning, match="stale"):
        fitted(realized(100), RETURNS)
    with pytest.warns(cg.DataWarning, match="days apart"):
        fitted(realized(260), RETURNS[20::21])


def test_it_pickles_no_ticks():
    past = cg.estimate(cg.Ticks.from_frame(bars(market(alike(2), 6))))
    again = pickle.loads(pickle.dumps(ForecastCovariance(past))).history
    assert again.ticks is None
    np.testing.assert_array_equal(again.closes, past.closes)


def test_as_a_distance_it_says_what_to_do():
    ours = ForecastCovariance(history(realized(260), labels=DAYS))
    model = optimization.HierarchicalRiskParity(
        distance_estimator=distance.CovarianceDistance(ours)
    )
    with pytest.raises(cg.InputError, match="prior_estimator"):
        model.fit(RETURNS)
