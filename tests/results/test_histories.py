"""Joining estimates, finding days, portfolios, and pandas."""

import numpy as np
import pandas as pd
import pytest

import covgpu as cg
from tests.forecasting.histories import alike, bars, history, market, realized, without

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
TICKS = cg.Ticks.from_frame(bars(market(alike(3), 30)))
DAYS = cg.estimate(TICKS, overnight=True)


def test_parts_join_in_any_order_with_their_nights(backend):
    ticks = TICKS[:6].to(backend)
    parts = [cg.estimate(ticks[run], overnight=True) for run in (np.s_[4:], np.s_[:2], np.s_[1:4])]
    joined = cg.Estimate.concat(parts)
    assert joined.labels == DAYS.labels[:6]
    np.testing.assert_allclose(backend.to_host(joined.cov), DAYS.cov[:6], rtol=1e-8)


def test_missing_weeks_are_no_night():
    with pytest.warns(cg.GapWarning, match="Trading days are missing before 2024-02-09"):
        joined = cg.Estimate.concat([DAYS[:3], DAYS[-1]])
    np.testing.assert_allclose(joined.cov[-1], cg.estimate(TICKS[-1]).cov, rtol=1e-8)


def test_a_forecasts_label_follows_the_calendar():
    pytest.importorskip("exchange_calendars")
    table = bars(market(alike(2), 10))
    for options, day in (({"calendar": "XNYS"}, "2024-01-16"), ({}, "2024-01-15")):
        past = cg.estimate(cg.Ticks.from_frame(table, **options))
        assert str(cg.forecast(past).labels[0]) == day


def test_windows_by_date():
    np.testing.assert_array_equal(DAYS["2024-01-03"].cov, DAYS.cov[2])
    assert DAYS["2024-01-06":"2024-01-10"].labels == DAYS.labels[5:8]
    assert len(DAYS["2024-02"]) == 7
    with pytest.raises(cg.InputError, match="no window"):
        DAYS["2024-01-06"]


def test_weights_risk_and_contributions_are_their_formulas(backend):
    cov = without(realized(2, 4), 1, 1)
    past, kept = history(cov, backend, symbols=[*"ABCD"]), np.ix_([0, 2, 3], [0, 2, 3])
    least = np.linalg.solve(cov[1][kept], np.ones(3))
    np.testing.assert_allclose(
        backend.to_host(past.weights())[1], np.insert(least / least.sum(), 1, 0)
    )
    weights = np.array([2, -1, 0.5])
    risk = np.sqrt(weights @ cov[1][kept] @ weights)
    for held in ([2, 0, -1, 0.5], {"D": 0.5, "A": 2, "C": -1}, pd.Series(weights, [*"ACD"])):
        assert backend.to_host(past.risk(held))[1] == pytest.approx(risk)
        parts = backend.to_host(past.contributions(held))[1]
        np.testing.assert_allclose(parts[[0, 2, 3]], weights * (cov[1][kept] @ weights) / risk)
    with pytest.raises(cg.InputError, match="holds B"):
        past[1].risk({"B": 1})


def test_pandas_has_dates_and_labels():
    volatility, betas = DAYS.to_pandas("volatility"), DAYS.to_pandas("beta", market="S0")
    assert isinstance(volatility.index, pd.DatetimeIndex)
    assert volatility.loc["2024-01-03", "S1"] == DAYS.volatility[2, 1]
    assert betas.loc["2024-01-03", "S2"] == DAYS.beta("S0")[2, 2]
    for day in ("2024-01-03", DAYS.labels[2]):
        np.testing.assert_array_equal(DAYS.to_pandas().loc[day], DAYS.cov[2])


@pytest.mark.parametrize(
    "make",
    [
        lambda ticks: cg.estimate(ticks),
        lambda ticks: cg.betas(ticks, against=["S0"]),
        lambda ticks: cg.spot(ticks),
        lambda ticks: cg.find_jumps(ticks),
        lambda ticks: cg.semicovariance(ticks),
        lambda ticks: cg.backtest(DAYS, "ewma"),
        lambda ticks: cg.tune.n_cut(ticks),
    ],
)
def test_every_result_is_a_table_in_pandas_and_in_a_notebook(make):
    result = make(
        cg.Ticks.from_frame(bars(market(alike(2), 2, 78), minutes=5, symbols=["S0", "<i>"]))
    )
    assert isinstance(result.to_pandas(), pd.DataFrame)
    assert "<table" in result._repr_html_() and "<i>" not in result._repr_html_()


def test_an_estimate_that_a_spreadsheet_has_saved_again(tmp_path):
    DAYS[12:15].save(path := tmp_path / "days.csv")
    table = pd.read_csv(path, parse_dates=["label"], float_precision="round_trip")
    table.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y", index=False, encoding="utf-16")
    again = cg.read_estimate(path)
    assert again.labels == DAYS.labels[12:15]
    np.testing.assert_array_equal(again.cov, DAYS.cov[12:15])


@pytest.mark.parametrize("unit", ["ns", "us"])
def test_a_table_lines_up_with_one_of_other_days(unit):
    ours = DAYS.to_pandas("volatility")
    plain = ours.set_axis(pd.DatetimeIndex(ours.index.to_numpy(), name="label"))
    other = pd.DataFrame(2.0, pd.bdate_range("2024-01-10", periods=40).as_unit(unit), ours.columns)
    for work in (
        lambda table: pd.concat([table, other], axis=1, sort=True),
        lambda table: table.reindex(table.index.union(other.index)),
        lambda table: table.reindex(other.index.symmetric_difference(table.index)),
        lambda table: table / other,
    ):
        assert work(ours).equals(work(plain))
