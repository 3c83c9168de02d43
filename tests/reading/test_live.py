"""A feed equals reading all its rows so far."""

import itertools
import json
import types

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu.cli import watch
from covgpu.reading.following import Follower
from covgpu.reading.formats.encodings import MAX_LINE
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


@pytest.mark.parametrize("days", [1, 30])
@pytest.mark.parametrize("size", [1, 60])
def test_a_row_from_the_future_does_not_end_the_day(days, size):
    table, feed = market()[:200], cg.Live(**SESSION)
    stray = table[80].with_columns(pl.col("time") + pl.duration(days=days))
    for rows in pl.concat([table[:80], stray, table[80:]]).iter_slices(size):
        feed.add(rows)
    assert prices_of(feed.ticks) == prices_of(cg.Ticks.from_frame(table, **SESSION))


JUNK = [
    b"Connected to the server",
    b"ERROR,timeout,retrying",
    b"2024-03-04 10:00:00,heartbeat,",
    b'2024-03-04 10:00:00,"A,1',
    b"time,symbol,price",
    b"\0\0\0\xff\xfe",
    b'{"type": "snapshot", "timestamp": 1709546400, "symbol": ["A", "B"]}',
    b'{"time": {"late": true}, "price": [1], "symbol": "A"}',
    b'{"time": "2024-03-04 10:00:00", "sym',
    b'[0, "hb"]',
]
SPELLINGS = {
    "csv": pl.DataFrame.write_csv,
    "no header": lambda table: table.write_csv(include_header=False),
    "json": pl.DataFrame.write_ndjson,
    "arrays": lambda table: "".join(
        json.dumps([str(time), *rest]) + "\n" for time, *rest in table.rows()
    ),
}


@pytest.mark.parametrize("size", [3, 1000])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_line_that_is_no_tick_is_passed_over_and_counted(spelling, size):
    table, feed = market()[20:120], Follower(None, **SESSION)
    lines = SPELLINGS[spelling](table).encode().splitlines()
    for number, junk in enumerate(JUNK * 2):
        lines.insert(6 * number, junk)
    for start in range(0, len(lines), size):
        feed.take(b"\n".join([*lines[start : start + size], b""]))
    assert prices_of(feed.ticks) == prices_of(cg.Ticks.from_frame(table, **SESSION))
    assert feed.skipped(feed.ticks) == 2 * len(JUNK)


def test_a_feed_waits_out_any_number_of_lines_before_its_first_tick():
    table, feed = market()[20:120], Follower(None, **SESSION)
    for _ in range(10):
        feed.take(b"waiting for the open\n" * 100)
    for _ in range(2):
        feed.take(b"x" * MAX_LINE)
    with pytest.raises(cg.InputError, match="no commas"):
        _ = feed.ticks
    feed.take(b"\n" + table.write_csv().encode())
    assert (feed.ticks.counts.sum(), feed.skipped(feed.ticks)) == (table.height, 1001)


def test_a_feed_may_be_in_utf_16():
    table, feed = market()[20:120], Follower(None, **SESSION)
    text = table.write_csv(line_terminator="\r\n").encode("utf-16")
    for start in range(0, len(text), 501):
        feed.take(text[start : start + 501])
    assert feed.ticks.counts.sum() == table.height


@pytest.mark.parametrize("system", ["linux", "win32"])
@pytest.mark.parametrize("change", ["rotated", "no new header", "other order", "cut", "restated"])
def test_a_file_that_is_replaced_loses_no_row(tmp_path, monkeypatch, change, system):
    table, path = market()[20:120], tmp_path / "feed.csv"
    feed = Follower(path, **SESSION)
    blocks, first, rest = watch._growth(path, feed.restart), table[:40], table[40:]
    monkeypatch.setattr(watch, "sys", types.SimpleNamespace(platform=system))

    def catch_up():
        for block in itertools.islice(blocks, 5):
            feed.take(block)

    path.write_text(first[:30].write_csv())
    catch_up()
    with path.open("a") as stream:
        stream.write(first[30:].write_csv(include_header=False))
    if change == "cut" or system == "win32":
        catch_up()
    if change == "restated":
        table = rest = table.with_columns(pl.col("price") + (pl.int_range(pl.len()) > 0))
    elif change != "cut":
        path.rename(tmp_path / "old.csv")
    rest = rest.select(rest.columns[::-1]) if change == "other order" else rest
    path.write_text(rest.write_csv(include_header=change != "no new header"))
    catch_up()
    assert prices_of(feed.ticks) == prices_of(cg.Ticks.from_frame(table, **SESSION))


def test_a_header_may_come_again_in_a_file(tmp_path):
    (path := tmp_path / "all.csv").write_text(
        "".join(t.write_csv() for t in market().iter_slices(20))
    )
    assert cg.read_ticks(path).counts.sum() == market().height
