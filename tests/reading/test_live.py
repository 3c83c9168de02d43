"""A feed equals reading all its rows so far."""

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu.reading.following import Follower
from tests.reading.markets import SESSION, bars, times, trades, walks
from tests.samples import prices_of

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
PRICES, TIMES = walks(3, 100), times(3, 100, 5, "09:00")


def market(kind=trades):
    return pl.concat(kind(PRICES[..., k], TIMES, s) for k, s in enumerate("AB")).sort("time")


@pytest.mark.parametrize("kind", [trades, bars])
@pytest.mark.parametrize(
    "options", [SESSION, {}, {"session": "14:30-21:00", "tz": "UTC", "source_tz": "UTC-5"}]
)
def test_late_and_repeated_rows_change_nothing(kind, options):
    table, rng = market(kind), np.random.default_rng(0)
    rows = np.r_[np.arange(table.height), rng.integers(table.height, size=40)]
    table, feed = table[rows[np.argsort(rows + rng.exponential(15, rows.size))]], cg.Live(**options)
    for end in range(45, table.height, 45):
        feed.add(table[end - 45 : end].to_pandas())
        expected = cg.Ticks.from_frame(table[:end], **options)[-1]
        assert feed.ticks.labels == expected.labels
        assert prices_of(feed.ticks) == prices_of(expected)


def test_only_the_current_window_is_held():
    feed = cg.Live(**SESSION)
    for row in market().iter_slices(1):
        feed.add(row)
    assert feed.ticks.report.rows <= 200
    assert feed.ticks.counts.tolist() == [79, 79]


def test_a_row_with_no_price_opens_no_window():
    feed, table = cg.Live(**SESSION), market()
    feed.add(table[:200])
    feed.add(table[250].with_columns(price=0.0))
    assert feed.ticks.counts.tolist() == [79, 79]


def test_an_empty_feed_and_other_columns_are_errors():
    feed = cg.Live()
    with pytest.raises(cg.InputError, match="no rows yet"):
        _ = feed.ticks
    feed.add(market()[:50])
    with pytest.raises(cg.InputError, match="lack price"):
        feed.add(market().rename({"price": "px"}))
    assert feed.ticks.counts.sum() == 50


@pytest.mark.parametrize("size", [7, 1000])
@pytest.mark.parametrize(
    "spell",
    [
        pl.DataFrame.write_csv,
        pl.DataFrame.write_ndjson,
        lambda table: table.write_csv(include_header=False, line_terminator="\r\n"),
    ],
    ids=["csv", "json", "no header"],
)
def test_text_may_be_cut_anywhere(spell, size):
    table, feed = market()[150:260], Follower(None, **SESSION)
    text = spell(table).encode()
    for start in range(0, len(text), size):
        feed.take(text[start : start + size])
    feed.take(b"2024-03-05 15:00:00,A,1")
    assert prices_of(feed.ticks) == prices_of(cg.Ticks.from_frame(table, **SESSION)[-1])
