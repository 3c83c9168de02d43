"""A user's own portfolios: their value at risk, their record, and doubts about their days."""

import numpy as np
import pytest
import scipy.stats

import covgpu as cg
from tests.forecasting.histories import alike, bars, history, market, priced, realized, without

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


def heavy(freedom, days=9000, width=1):
    """Constant matrices, and returns from Student's t with those variances."""
    draws = np.random.default_rng(0).standard_t(freedom, (days, width)) / 100
    closes = np.cumsum(draws * np.sqrt(1 - 2 / freedom), axis=0)
    opens = np.vstack([0 * closes[:1], closes[:-1]])
    return history(np.tile(1e-4 * np.eye(width), (days, 1, 1)), opens=opens, closes=closes)


@pytest.mark.parametrize("freedom", [5, 8])
def test_the_tails_are_those_of_the_returns(freedom):
    ahead = cg.forecast(heavy(freedom), "ewma")
    found = ahead.info["freedom"]
    assert found == pytest.approx(freedom, rel=0.2)
    loss = scipy.stats.t(found, scale=ahead.risk({"A1": 3}) * np.sqrt(1 - 2 / found))
    assert ahead.value_at_risk({"A1": 3}, level=0.975) == pytest.approx(loss.ppf(0.975))
    beyond = loss.expect(lb=loss.ppf(0.99), conditional=True)
    assert ahead.expected_shortfall({"A1": 3}) == pytest.approx(beyond, rel=1e-4)


def test_value_at_risk_needs_a_forecast_and_a_level():
    past = history(realized(30))
    with pytest.raises(cg.InputError, match="on a forecast"):
        past.value_at_risk({"A1": 1})
    with pytest.raises(cg.InputError, match="level"):
        cg.forecast(past).value_at_risk({"A1": 1}, level=0.01)


def test_a_portfolios_record_is_its_formula(backend):
    paths, books = market(alike(3), 90), {"spread": [1, -1, 0], "late": {"A3": 100}}
    past = priced(paths, backend, [(2, slice(50))])
    test = cg.backtest(past, ["steady", "ewma"], 30, overnight=True, portfolios=books)
    table, made = test.portfolios(0.9), test.forecasts["ewma"]
    assert table["days"].to_list() == [60, 39, 60, 39]
    row, earned = table.row(2, named=True), np.diff(paths[29:, -1], axis=0) @ books["spread"]
    scores = earned / backend.to_host(made.risk(books["spread"]))
    assert (row["model"], row["portfolio"]) == ("ewma", "spread")
    assert row["bias"] == pytest.approx(np.sqrt(np.mean(scores**2)))
    assert row["bias_high"] / row["bias"] == pytest.approx(1 + 1.96 / 120**0.5, abs=0.06)
    limits = backend.to_host(made.value_at_risk(books["spread"], 0.9))
    assert row["breaches"] == np.sum(earned < -limits) > 0


def test_the_commands_give_a_portfolios_record_and_value_at_risk(run, write):
    priced(market(alike(3), 40)).save("h/")
    flags = "--portfolio", write("A1,0.6\nA2,0.4\n"), "--groups", write("A1,x\nA2,x\n", "g.csv")
    assert "bias_low" in run("backtest h --format csv", *flags).out
    ahead = cg.forecast(cg.read_estimate("h"), groups={"A1": "x", "A2": "x"})
    assert f"{ahead.value_at_risk([0.6, 0.4, 0]):.3%}" in run("forecast h", *flags).out


def test_an_asset_that_has_stopped_is_named_and_gets_no_weight(backend):
    past = history(without(realized(40), 1, slice(38, None)), backend)
    with pytest.warns(cg.GapWarning, match="No longer trading.*A2"):
        ahead = cg.forecast(past)
    rest = backend.to_host(ahead.select(["A1", "A3", "A4"]).weights())
    np.testing.assert_allclose(backend.to_host(ahead.weights()), np.insert(rest, 1, 0))
    assert backend.to_host(ahead.risk({"A2": 1})) > 0


def test_doubts_travel_with_a_saved_history(tmp_path):
    paths = market(alike(3), 40)
    paths[30:, :, 1] -= np.log(4)
    paths[:, 8:, 2] = paths[:, 7:8, 2]
    cg.estimate(cg.Ticks.from_frame(bars(paths)), overnight=True).save(tmp_path)
    with pytest.warns(cg.DataWarning) as said:
        cg.forecast(cg.read_estimate(tmp_path))
    text = " ".join(str(each.message) for each in said)
    for doubt in ("capped: S1 (window 2024-02-12)", "set splits: S1", "all share: S2"):
        assert doubt in text
