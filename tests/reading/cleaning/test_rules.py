"""Each rule drops what it should, and is counted."""

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu.errors import withheld
from tests.samples import prices_of

WALK = 100 * np.exp(np.random.default_rng(0).normal(0, 1e-4, 300).cumsum())


def read(columns, **options):
    size = len(next(iter(columns.values())))
    return cg.Ticks.from_frame(
        pl.DataFrame({"time": 34200.0 + np.arange(size)} | columns), **options
    )


def dropped(ticks):
    assert ticks.report.kept == ticks.counts.sum()
    return {rule: count for rule, count in ticks.report.items() if count}


@pytest.mark.parametrize("at", [0, 1, 150, 299])
@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_misplaced_decimal_point_is_removed(at, factor):
    prices = np.where(np.arange(300) == at, factor, 1) * WALK
    ticks = read({"price": prices})
    assert dropped(ticks) == {"bad_print": 1}
    np.testing.assert_allclose(ticks.series("A1")[1], np.log(np.delete(WALK, at)))
    with withheld():  # the last check speaks up
        assert dropped(read({"price": prices}, clean="none")) == {}


@pytest.mark.parametrize("at", [1, 150, 299])
def test_a_real_jump_stays(at):
    assert dropped(read({"price": np.where(np.arange(300) >= at, 1.05, 1) * WALK})) == {}


def test_bounce_on_a_wide_tick_stays():
    assert dropped(read({"price": 3 + 0.01 * (np.arange(300) % 17 == 5)})) == {}


@pytest.mark.parametrize(
    ("options", "price"),
    [
        ({}, 10.017),
        ({"ties": "median"}, 10.01),
        ({"ties": "last"}, 10.0),
        ({"clean": "none"}, 10.0),
    ],
)
def test_equal_times_merge(options, price):
    ticks = read({"time": [1.0] * 3, "price": [10.01, 10.02, 10.0], "size": [1, 8, 1]}, **options)
    assert prices_of(ticks) == {"A1": ([0], [price])}
    assert dropped(ticks) == {"same_time": 2}


def test_the_rules_for_trades():
    columns = {
        "price": [5.5, 0, -1, np.inf, None, 5.5, 5.5, 5.5, 5.5, 5.5],
        "ex": [*"NNNNNPNNNN"],
        "cond": ["@F", "", "", "", "", "", "Z", "I", "", "O6"],
        "corr": [0, 0, 0, 0, 0, 0, 0, 0, 12, 0],
    }
    expected = {"bad_price": 4, "other_venue": 1, "corrected": 1, "abnormal_condition": 1}
    assert dropped(read(columns, venue="N")) == expected
    assert dropped(read(columns, clean="none")) == {"bad_price": 4}


def test_the_rules_for_quotes():
    columns = {
        "bid": [10.00, 10.03, 9.80, 10.00, 10.01, 10.00],
        "ask": [10.02, 10.02, 10.20, 10.02, 10.02, 10.03],
    }
    assert dropped(read(columns)) == {"crossed": 1, "wide_spread": 1}
    assert prices_of(read(columns, quotes="improving")) == {"A1": ([0, 4], [10.01, 10.015])}


def test_raw_taq_cleans_to_what_highfrequency_gets(shared):
    options = {"session": "09:30-16:00", "tz": "America/New_York"}
    ours = cg.read_ticks(shared / "data/taq/trades_raw.csv.gz", venue="N", ties="median", **options)
    theirs = cg.read_ticks(shared / "data/taq/trades_cleaned.csv.gz", clean="none", **options)
    np.testing.assert_allclose(*(cg.realized_covariance(t).cov for t in (ours, theirs)), rtol=0.02)


def test_few_real_trades_are_taken_for_bad_prints(lean):
    assert lean.report["bad_print"] < 1e-4 * lean.report.rows


def test_ten_ticks_are_no_wide_spread_if_they_are_nothing_against_the_price():
    assert dropped(read({"bid": [40000.0] * 5, "ask": [40000.01] * 4 + [40020]})) == {}


@pytest.mark.parametrize(("moves", "lost"), [(9, 0), (16, 1)])
def test_a_print_is_bad_from_about_twelve_typical_moves(moves, lost):
    logs = 1e-3 * (np.arange(300) % 2 + (moves + 1) * (np.arange(300) == 150))
    assert read({"price": 100 * np.exp(logs)}).report["bad_print"] == lost
