"""Short, locked and frozen days are not calm ones; and markets that never meet."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from tests.forecasting.histories import alike, bars, history, market, realized

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
each_model = pytest.mark.parametrize("model", ["auto", "steady", "har", "ewma:0.5", "previous"])


def estimated(table, session="09:30-16:00", **options):
    return cg.estimate(cg.Ticks.from_frame(table, session=session), **options)


@each_model
def test_a_day_in_progress_is_left_out(model):
    table = bars(market(alike(3), 60, 78), minutes=5)
    with pytest.warns(cg.DataWarning, match="not taken for a calm day"):
        found = cg.forecast(estimated(table.head(-66)), model)
    expected = cg.forecast(estimated(table.head(-79)), model)
    np.testing.assert_allclose(found.volatility, expected.volatility, rtol=0.05)


def test_a_day_that_closes_early_is_made_whole():
    past = estimated(bars(market(alike(3), 30, 78), minutes=5).head(-26))
    ratios = cg.forecast(past, "previous").cov.diagonal() / past.cov[-1].diagonal()
    np.testing.assert_allclose(ratios, 1.5, rtol=0.05)


@each_model
def test_a_stock_locked_at_its_limit_is_not_calm(model):
    paths = market(alike(3), 60, 78)
    usual = cg.forecast(estimated(bars(paths[:-3], minutes=5)), model).volatility[0]
    paths[-3:, :, 0] = paths[-4, -1, 0] - 0.1 * np.arange(1, 4)[:, None]
    paths[-3:, 30, 0] += 1e-4
    found = cg.forecast(estimated(bars(paths, minutes=5)), model).volatility[0]
    assert found == pytest.approx(usual, rel=0.15)


@pytest.mark.parametrize("model", ["auto", "steady", "har"])
def test_frozen_days_of_bare_matrices_are_not_calm(model):
    cov = realized(120)
    usual = cg.forecast(history(cov[:-2]), model).volatility[0]
    cov[-2:] *= np.outer([1e-3, 1, 1, 1], [1e-3, 1, 1, 1])
    assert cg.forecast(history(cov), model).volatility[0] == pytest.approx(usual, rel=0.2)


def test_markets_that_never_meet_take_the_correlation_of_their_returns():
    paths = market(alike(2, 0.8), 300, 95, night=1 / 96)
    east, west = bars(paths[:, :25, :1], "00:00"), bars(paths[:, 58:85, 1:], "14:30", symbols=["W"])
    table = pl.concat([east, west], how="diagonal").sort("time")
    past = estimated(table, None)
    with pytest.warns(cg.DataWarning, match="no hours in common"):
        cg.forecast(past)
    day, month = (cg.forecast(past, horizon=h, overnight=True).corr[0, 1] for h in (1, 20))
    assert day == pytest.approx(0.8 * (1 - 60 / 96), abs=0.12)  # the closes are 15 hours apart
    assert month == pytest.approx(0.8, abs=0.15)


@pytest.mark.parametrize(
    ("mask", "last", "expected"),
    [("1111100", 28, 29), ("1111100", 29, 32), ("1111111", 29, 30), ("1111001", 28, 31)],
)
def test_the_label_follows_the_days_that_the_market_keeps(mask, last, expected):
    days = np.busday_offset(f"2024-03-{last}", np.arange(-29, 1), weekmask=mask)
    found = cg.forecast(history(realized(30), labels=days)).labels[0]
    assert found == dt.date(2024, 3, 1) + dt.timedelta(expected - 1)


def test_the_label_follows_a_calendar():
    pytest.importorskip("exchange_calendars")
    table = bars(market(alike(2), 64))  # to the day before Good Friday
    past = cg.estimate(cg.Ticks.from_frame(table, calendar="XNYS"))
    assert [str(day) for day in (past.labels[-1], *cg.forecast(past).labels)] == [
        "2024-03-28",
        "2024-04-01",
    ]
