"""Bars: which end is stamped, the first open, the session's edges and true closes."""

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu.errors import withheld
from tests.reading import markets
from tests.samples import prices_of

SESSION = {"session": "09:30-16:00"}


def bars(first="09:30", count=390, width=1, **changes):
    edges = 100 + np.random.default_rng(0).integers(-3, 4, count + 1).cumsum() / 100
    times = np.datetime64(f"2024-03-04T{first}", "ms") + 60_000 * width * np.arange(count)
    columns = {
        "time": times,
        "open": edges[:-1],
        "high": 200.0 + edges[1:],
        "low": edges[1:] / 2,
        "close": edges[1:].copy(),
        "volume": np.full(count, 7),
    }
    for name, (rows, value) in changes.items():
        columns[name] = columns[name].copy()
        columns[name][rows] = value
    return pl.DataFrame(columns), edges.round(7).tolist()


@pytest.mark.parametrize(
    ("first", "width"), [("09:30", 1), ("09:31", 1), ("09:35", 5), ("09:30", 30), ("10:00", 30)]
)
def test_the_edges_of_trading_show_which_end_is_stamped(first, width):
    frame, edges = bars(first, 390 // width, width)
    assert prices_of(cg.Ticks.from_frame(frame, **SESSION)) == {
        "A1": ([*range(0, 23401, 60 * width)], edges)
    }


def test_only_the_bars_inside_the_session_count():
    frame, edges = bars("09:00", 91, 5)
    ticks = cg.Ticks.from_frame(frame, **SESSION)
    assert prices_of(ticks)["A1"][1] == edges[6:85]
    assert (ticks.report.kept, ticks.report.added, ticks.report["outside_session"]) == (79, 1, 13)
    assert prices_of(cg.Ticks.from_frame(frame, bar_stamp="end", **SESSION))["A1"][1] == edges[7:86]


def test_a_thin_stock_is_stamped_like_its_neighbours(tmp_path):
    frame, _ = bars("09:31")
    frame.write_csv(tmp_path / "BUSY.csv")
    frame[3:380].write_csv(tmp_path / "THIN.csv")
    assert cg.read_ticks(tmp_path, **SESSION).series("THIN")[0][[0, -1]].tolist() == [180, 22800]


def test_the_last_bar_of_a_day_stays_in_it():
    frame, _ = bars("00:00", 48, 60)
    assert cg.Ticks.from_frame(frame).counts.tolist() == [[25], [25]]


def test_each_part_of_a_session_gives_its_open():
    frame, edges = bars(count=4, width=60)
    ticks = cg.Ticks.from_frame(frame, session="09:30-10:30,11:30-13:30", bar_stamp="start")
    times, prices = ticks.series("A1")
    assert np.exp(prices).round(7).tolist() == edges
    np.testing.assert_allclose(times, [0, 3600, 3600, 7200, 10800])
    assert (np.diff(times) > 0).all()


def test_a_close_is_no_bad_print_unless_its_decimal_point_has_slipped():
    for close, lost in ((110, 0), (150, 0), (1000, 1), (10, 1)):
        with withheld():
            assert cg.Ticks.from_frame(bars(close=(99, close))[0]).report["bad_print"] == lost


def test_a_bar_with_no_volume_and_no_move_is_no_observation():
    flat = {"close": (slice(49, 60), 100), "open": (slice(50, 60), 100)}
    assert cg.Ticks.from_frame(bars(**flat, volume=(slice(50, 60), 0))[0]).report["idle_bar"] == 10
    assert cg.Ticks.from_frame(bars(**flat, volume=(slice(None), 0))[0]).counts.tolist() == [391]


def test_naming_the_close_reads_it_as_ticks():
    frame, edges = bars()
    ticks = cg.Ticks.from_frame(frame, columns={"price": "close"}, **SESSION)
    assert prices_of(ticks) == {"A1": ([*range(0, 23400, 60)], edges[1:])}
    closes = cg.Ticks.from_frame(frame["time", "close"], bar_stamp="start", **SESSION)
    assert prices_of(closes) == {"A1": ([*range(60, 23401, 60)], edges[1:])}


@pytest.mark.parametrize("stamp", ["start", "end"])
def test_a_bars_length_belongs_to_its_asset_and_its_days(stamp):
    prices, stamps, lengths = markets.walks(2), markets.times(2), [[15, 1], [5, 30]]
    table = pl.concat(
        markets.bars(prices[[day], :, asset], stamps[[day]], "AB"[asset], every).with_columns(
            pl.col("time") + pl.duration(minutes=int(every) * (stamp == "end"))
        )
        for (day, asset), every in np.ndenumerate(lengths)
    )
    ticks = cg.Ticks.from_frame(table, **SESSION)
    for (day, asset), every in np.ndenumerate(lengths):
        seconds, logs = ticks[day].series("AB"[asset])
        assert seconds.tolist() == [*range(0, 23401, 60 * every)]
        np.testing.assert_allclose(np.exp(logs), prices[day, ::every, asset])


def test_quarter_hours_show_their_end_with_no_session():
    frame, _ = bars("09:45", 26, 15)
    assert "stamped at their end" in cg.Ticks.from_frame(frame).report.notes[0]


@pytest.mark.parametrize("hours", [0, 5, 9.5, 16, 22, -2], ids="stamped at {} hours".format)
@pytest.mark.parametrize("count", [3, 12])
def test_a_daily_bar_stays_on_its_own_day(hours, count):
    """Currencies are stamped at their start, on the evening before."""
    days = markets.times(count, 1, start="00:00")
    stamps = (days + np.timedelta64(int(60 * hours), "m")).repeat(2, axis=1)
    ticks = cg.Ticks.from_frame(markets.bars(markets.walks(count, 2, 1)[..., 0], stamps))
    assert list(ticks.labels) == days.ravel().astype("datetime64[D]").tolist()
