"""Sessions, zones and daylight saving."""

import datetime as dt

import numpy as np
import pytest

import covgpu as cg

NEW_YORK = {"session": "09:30-16:00", "tz": "America/New_York"}


@pytest.fixture
def seconds(write):
    """Read ticks at these times, and give each window's label and its ticks' seconds."""

    def read(*times, **options):
        text = "time,price\n" + "".join(f"{time},5.5\n" for time in times)
        windows = cg.read_ticks(write(text, "X.csv"), batch=True, **options)
        return {str(day.labels[0]): day.series("X")[0].tolist() for day in windows}

    return read


def test_a_session_follows_daylight_saving_and_holds_both_ends(seconds):
    times = "08T14:29:59", "08T14:30:00", "08T21:00:00", "11T13:30:00", "11T20:00:00", "11T20:00:01"
    got = seconds(*(f"2024-03-{time}Z" for time in times), **NEW_YORK)
    assert got == {"2024-03-08": [0, 23400], "2024-03-11": [0, 23400]}


def test_a_session_crosses_midnight_and_a_change_of_clocks(seconds):
    got = seconds(
        "2024-03-09 18:00", "2024-03-10 17:00", session="18:00-17:00", tz="America/Chicago"
    )
    assert got == {"2024-03-10": [0, 22 * 3600]}


def test_the_order_of_rows_tells_a_repeated_hour_apart(seconds):
    times = (f"2024-11-03 {time}" for time in ("00:30", "01:45", "01:15", "02:00"))
    assert seconds(*times, tz="America/New_York") == {"2024-11-03": [0, 4500, 6300, 9000]}
    with pytest.raises(cg.InputError, match="daylight saving skips"):
        seconds("2024-03-10 02:30", tz="America/New_York")


def test_offsets_may_change_within_a_file(seconds):
    got = seconds("2024-03-08T09:31:00-05:00", "2024-03-11T09:32:00-04:00", session="09:30-16:00")
    assert got == {"2024-03-08": [60], "2024-03-11": [120]}


def test_an_early_close_shortens_its_day(seconds):
    times = "2024-11-29 12:00", "2024-11-29 14:00", "2024-12-02 14:00"
    got = seconds(*times, **NEW_YORK, early_closes={dt.date(2024, 11, 29): "13:00"})
    assert got == {"2024-11-29": [9000], "2024-12-02": [16200]}


def test_a_market_that_never_closes(seconds):
    times = "2024-03-04 00:10", "2024-03-04 23:50", "2024-03-05 00:00"
    assert seconds(*times) == {"2024-03-04": [0, 85200], "2024-03-05": [0]}
    assert seconds(*times, session="all") == {"2024-03-04": [0, 85200, 85800]}


def test_source_tz_overrides_a_false_mark(seconds):
    got = seconds("2024-03-04T09:31:00Z", **NEW_YORK, source_tz="America/New_York")
    assert got == {"2024-03-04": [60]}


def test_nanosecond_epochs_lose_nothing(seconds):
    assert seconds(1709544600000000001, 1709544600000000004) == {"2024-03-04": [0, 3e-9]}


def test_a_wrong_clock_is_warned_of(write, seconds):
    with pytest.warns(cg.DataWarning, match="holds only 25%"):
        seconds(
            *(f"2024-03-04 {hour}:{m}" for hour in range(15, 19) for m in range(10, 40)),
            session="09:30-16:00",
        )
    rows = (f"{hour}:{m}:00,{s},5.5\n" for hour, s in ((10, "A"), (15, "B")) for m in range(10, 40))
    with pytest.warns(cg.DataWarning, match="barely overlap"):
        cg.read_ticks(write("time,symbol,price\n" + "".join(rows)))


def test_two_vendors_agree_once_their_clocks_do(shared):
    def correlation(**zones):
        files = shared / "data/lean/forex/*/tick/eurusd/*.zip"
        ticks = cg.read_ticks(files, session="05:00-24:00", batch=True, **zones)[0]
        assert ticks.symbols == ("fxcm/EURUSD", "oanda/EURUSD")
        return cg.realized_covariance(ticks).corr[0, 1]

    assert np.abs(correlation()) < 0.3
    assert correlation(tz="UTC", source_tz={"fxcm": "UTC-5", "oanda": "UTC"}) > 0.98


def test_breaks_take_no_time(seconds):
    times = (f"2024-03-04 {time}" for time in ("09:00", "11:30", "12:00", "12:31", "15:00"))
    assert seconds(*times, session="09:00-11:30,12:30-15:00") == {
        "2024-03-04": [0, 9000, 9060, 18000]
    }
    with pytest.raises(cg.InputError, match="trading order"):
        seconds("2024-03-04 09:00", session="09:00-11:30,11:00-15:00")


def test_a_night_belongs_to_the_next_day_that_trades(seconds):
    times = "07 21:01", "08 09:01", "08 21:02", "09 00:30", "12 09:02", "15 21:03"
    got = seconds(*(f"2024-03-{time}" for time in times), session="21:00-01:00,09:00-15:00")
    assert got == {
        "2024-03-08": [60, 14460],
        "2024-03-12": [120, 12600, 14520],
        "2024-03-18": [180],
    }


def test_times_of_day_that_fall_back_have_crossed_midnight(seconds):
    night = "21:00:01", "23:59:00", "00:10:00", "09:00:05"
    got = seconds(*night, date="2024-03-11", session="21:00-01:00,09:00-15:00")
    assert got == {"2024-03-11": [1, 10740, 11400, 14405]}
    assert list(seconds(*night, date="2024-03-11")) == ["2024-03-08", "2024-03-09", "2024-03-11"]
    assert list(seconds("13:00:00", "16:00:00", "09:30:00", date="2024-03-11")) == ["2024-03-11"]


def test_an_exchanges_calendar(seconds):
    times = "11-27 15:59", "11-28 12:00", "11-29 12:59", "11-29 13:01"
    days = [f"2024-{time}" for time in times]
    assert seconds(*days, calendar="XNYS") == {"2024-11-27": [23340], "2024-11-29": [12540]}
    assert seconds(*days, calendar="xnys", session="12:00-16:00") == {
        "2024-11-27": [14340],
        "2024-11-29": [3540],
    }
    assert seconds("2024-11-27 14:31", calendar="XNYS", tz="UTC") == {"2024-11-27": [60]}
    assert seconds("2024-03-04 12:30", "2024-03-04 13:01", calendar="XHKG") == {
        "2024-03-04": [9060]
    }
    with pytest.raises(cg.InputError, match="XNYS is closed while the ticks run from 2024-11-28"):
        seconds(days[1], calendar="XNYS")
    with pytest.raises(cg.InputError, match=r"like .*'XNYS'"):
        seconds(*days, calendar="XNYZ")
