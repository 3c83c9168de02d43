"""Times that were once misread."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import covgpu as cg
from tests.reading.markets import heard, times, trades, walks


def read(stamps, **options):
    table = pl.DataFrame({"time": stamps, "price": walks(1, len(stamps), 1).ravel()})
    return cg.Ticks.from_frame(table, **options)


@pytest.mark.parametrize("step", [1, 5, 30])
def test_hours_and_minutes_run_together(step):
    minutes = np.arange(570, 960, step)
    seconds = read(minutes // 60 * 100 + minutes % 60).series("A1")[0]
    np.testing.assert_array_equal(seconds, 60 * (minutes - 570))
    assert read(minutes).series("A1")[0][-1] == minutes[-1] - 570


def test_an_hour_alone():
    assert read(["2019-10-17 11-AM", "2019-10-17 01-PM"]).series("A1")[0].tolist() == [0, 7200]


def test_a_date_with_a_zone_is_that_zones():
    day = pd.Timestamp("2024-03-04", tz="Asia/Tokyo")
    table = pd.DataFrame({"date": day, "time": ["09:00:00", "09:00:05"], "price": [5.5, 5.6]})
    assert str(cg.Ticks.from_frame(table).labels[0]) == "2024-03-04"


def test_times_of_day_cross_midnight_each_time_that_they_fall():
    ticks = read([f"{hour % 24:02}:00:00" for hour in range(14, 100)])
    assert ticks.counts.ravel().tolist() == [10, 24, 24, 24, 4]


def test_a_break_is_no_jump_though_there_is_no_date():
    seconds = np.r_[32400:41400:5, 45001:54000:5]
    prices = walks(1, seconds.size, 1).ravel() * np.where(seconds > 45000, 1.03, 1)
    table = pl.DataFrame({"time": seconds, "price": prices})
    ticks = cg.Ticks.from_frame(table, session="09:00-11:30,12:30-15:00")
    assert not cg.find_jumps(ticks).counts.sum()


def test_days_past_a_calendars_last_year_keep_its_hours():
    last = type(pytest.importorskip("exchange_calendars").get_calendar("XSHG")).bound_max().date()
    stamps = times(10, 330, first=np.busday_offset(last, -3, "backward"))
    table = trades(walks(10, 330, 1), stamps)
    ticks, said = heard(lambda: cg.Ticks.from_frame(table, calendar="XSHG"))
    assert "knows no holidays after" in said
    assert ticks.counts[-6:].ravel().tolist() == [241] * 6


@pytest.mark.parametrize("odd", ["", "2023-02-29 10:00:00.000", "2024-03-04T10:00:00.5"])
def test_many_times_in_one_spelling_read_as_few_do(odd):
    stamps = np.datetime64("1969-12-25", "ms") + 9973 * np.arange(12_000) ** 2
    text = np.char.replace(stamps.astype(str), "T", " ").tolist() + [odd] * bool(odd)
    ticks = heard(lambda: read(text, session="all", clean="none"))[0]
    expected = (stamps - stamps[0]) / np.timedelta64(1, "s")
    np.testing.assert_allclose(ticks.series("A1")[0][:12_000], expected, rtol=0, atol=1e-6)
    assert ticks.report["unreadable"] == ("02-29" in odd)


@pytest.mark.parametrize("digits", [1, 2, 3])
@pytest.mark.parametrize("hour", [9, 13])
def test_fractions_of_a_second_run_together_with_the_clock(hour, digits):
    scale = 10**digits
    parts = np.sort(np.random.default_rng(0).choice(150 * scale, 40, replace=False))
    minutes, rest = divmod(parts, 60 * scale)
    seconds = read((10_000 * hour + 100 * minutes) * scale + rest).series("A1")[0]
    np.testing.assert_allclose(seconds, (parts - parts[0]) / scale)


@pytest.mark.parametrize("step", [7, 1000, 1537, 60_000])
def test_milliseconds_since_midnight_are_not_taken_for_a_packed_clock(step):
    seconds = read(13_000_000 + step * np.arange(40)).series("A1")[0]
    np.testing.assert_allclose(seconds, step * np.arange(40) / 1000)


@pytest.mark.parametrize(
    ("calendar", "days", "kept"),
    [
        ("XSHG", ["2060-12-30", "2061-01-04"], True),  # past its stated bound
        ("XIDX", ["2060-03-09", "2060-03-11"], True),  # past its lists, which end unannounced
        ("XSHG", ["2024-03-05", "2024-03-07"], False),
        ("XNYS", ["2060-03-09", "2060-03-11"], False),  # all by rule
    ],
)
def test_a_day_is_missing_only_where_the_calendar_knows_its_holidays(calendar, days, kept):
    pytest.importorskip("exchange_calendars")
    stamps = np.vstack([times(1, 100, start="09:35", first=day) for day in days])
    table = trades(walks(2, 100, 1)[..., 0] * [[1], [1.1]], stamps)
    result, said = heard(
        lambda: cg.estimate(cg.Ticks.from_frame(table, calendar=calendar), overnight=True)
    )
    assert (result.volatility[1, 0] > 0.09, "knows no holidays" in said) == (kept, kept)
