"""Paths of the reader that only large input takes."""

import gzip

import numpy as np
import polars as pl
import pytest
import zstandard

import covgpu as cg
from covgpu.errors import withheld
from covgpu.reading import stream
from covgpu.reading.assembly import grouping
from covgpu.reading.formats import delimited, tables
from covgpu_backends.cpu.tables import is_regular
from tests.samples import prices_of


def market(assets, days, ticks=2):
    """In time order; each price spells its day, tick and asset."""
    day, tick, asset = np.indices((days, ticks, assets)).reshape(3, -1)
    seconds = 86400 * day + 36000 + 60 * tick
    return pl.DataFrame(
        {
            "time": np.datetime64("2023-01-02", "ms") + 1000 * seconds,
            "symbol": np.char.zfill(asset.astype(str), 5),
            "price": 1000.0 + asset + day / 1000 + tick / 1e6,
        }
    )


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("assets", "days", "session"),
    [(127, 1, "all"), (128, 1, "all"), (257, 1, None), (32_768, 1, "all"), (150, 252, None)],
)
def test_every_width_of_series_number(assets, days, session, shuffled):
    table = market(assets, days)
    table = table.sample(fraction=1, shuffle=True, seed=0) if shuffled else table
    ticks = cg.Ticks.from_frame(table, session=session, batch=True)
    assert ticks.counts.tolist() == [[2] * assets] * days
    times, logs = ticks[-1].series(ticks.symbols[-1])
    assert times.tolist() == [0, 60]
    np.testing.assert_allclose(
        np.exp(logs), 999 + assets + (days - 1) / 1000 + np.array([0, 1e-6]), 1e-12
    )


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zstandard.compress])
def test_text_in_many_blocks(write, monkeypatch, pack):
    table = market(7, 1, 500).with_columns(note=pl.lit("two\nlines"))
    lines = table.write_csv().encode().split(b"\n")
    lines.insert(6001, b"noon,00001,5,x")
    monkeypatch.setattr(delimited, "_BLOCK", 999)
    with pytest.warns(cg.DataWarning, match="line 6,002: noon"):
        ticks = cg.read_ticks(write(pack(b"\n".join(lines))))
    assert prices_of(ticks) == prices_of(cg.Ticks.from_frame(table))


def test_a_table_in_many_chunks(tmp_path, monkeypatch):
    table = market(7, 1, 500)
    expected = prices_of(cg.Ticks.from_frame(table))
    table.sort("symbol", descending=True).write_parquet(
        path := tmp_path / "t.parquet", row_group_size=300
    )
    monkeypatch.setattr(tables, "_ROWS", 111)
    assert prices_of(cg.read_ticks(path)) == expected


def test_what_the_first_rows_leave_open_is_settled_by_a_later_block(write, monkeypatch):
    monkeypatch.setattr(delimited, "_HEAD", 500)
    monkeypatch.setattr(delimited, "_BLOCK", 500)
    rows = [f'03/04/2024 10:{m // 60:02}:{m % 60:02},"1,234"' for m in range(900)]
    ticks = cg.read_ticks(
        write("\n".join(["time,price", *rows, '13/04/2024 10:00:00,"1,23"']), "X.csv")
    )
    assert [str(label) for label in ticks.labels] == ["2024-04-03", "2024-04-13"]
    assert np.exp(ticks[0].series("X")[1][0]) == pytest.approx(1.234)


def test_a_year_that_nanoseconds_cannot_hold_is_one_unreadable_row(write):
    rows = [f"2024-03-04 10:00:{s:02},5.5" for s in range(40)]
    with pytest.warns(cg.DataWarning, match="1 unreadable"):
        ticks = cg.read_ticks(write("\n".join(["time,price", *rows, "0024-03-04 10:01:00,5.5"])))
    assert ticks.counts.tolist() == [40]


def test_too_many_symbols_are_refused(monkeypatch):
    monkeypatch.setattr("covgpu.support.arguments.MAX_ASSETS", 5)
    with pytest.raises(cg.InputError, match="at most 5"):
        cg.Ticks.from_frame(market(6, 1))


@pytest.mark.parametrize("order", ["time", "symbol", "shuffled"])
def test_many_blocks_of_series(monkeypatch, order):
    table = pl.concat([market(9, 3, 40)] * 2)
    table = (
        table.sample(fraction=1, shuffle=True, seed=0) if order == "shuffled" else table.sort(order)
    )
    expected = cg.Ticks.from_frame(table)
    monkeypatch.setattr(tables, "_ROWS", 111)
    monkeypatch.setattr(grouping, "_ROWS", 7)
    ticks = cg.Ticks.from_frame(table)
    assert list(map(prices_of, ticks)) == list(map(prices_of, expected))
    assert ticks.report == expected.report
    assert ticks.report["same_time"] == table.height / 2


def test_a_repeated_hour_across_chunks(write, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 200)
    rows = [f"2024-11-03 01:{minute:02}:00,5.5" for minute in (*range(60), *range(60))]
    ticks = cg.read_ticks(write("\n".join(["time,price", *rows]), "X.csv"), tz="America/New_York")
    assert ticks.series("X")[0].tolist() == [*range(0, 7200, 60)]


def test_the_sample_reaches_the_end_of_the_file(write):
    rows = market(1, 1, 9000).with_columns(what=pl.lit("trade"), price=5.5)
    rows = pl.concat([rows[:-40], rows[-40:].with_columns(what=pl.lit("cancel"))])
    assert cg.read_ticks(write(rows.drop("symbol").write_csv())).report["other_kind"] == 40


def test_rows_outside_the_session_are_not_held(monkeypatch):
    monkeypatch.setattr(tables, "_ROWS", 100)
    held, align = [], stream.Inputs._aligned

    def spy(self, records):
        held.append(sum(times.size for times in records[0].times()))
        return align(self, records)

    monkeypatch.setattr(stream.Inputs, "_aligned", spy)
    with withheld():
        cg.Ticks.from_frame(
            market(5, 2, 300), session="11:00-11:09", symbols=["00003"], tz="Asia/Tokyo"
        )
    assert held == [20]


def test_a_long_read_shows_progress(write, monkeypatch, caplog):
    monkeypatch.setattr(stream, "_LONG", 1)
    monkeypatch.setattr("covgpu.support.progress._QUIET_SECONDS", 0)
    with caplog.at_level("INFO", "covgpu"):
        cg.read_ticks(write(market(2, 1).write_csv()))
    assert "Reading: 100%" in caplog.text


@pytest.mark.parametrize("seed", range(3))
def test_fields_are_counted_wherever_a_line_falls_in_a_word(seed):
    rng = np.random.default_rng(seed)
    for _ in range(300):
        counts = rng.choice([2, 3, 4], 5, p=[0.07, 0.86, 0.07])
        lines = [",".join("é-+\v"[: rng.integers(5)] + "000" for _ in range(n)) for n in counts]
        assert is_regular("\n".join([*lines, ""]).encode(), ",", 3) == (counts == 3).all()
    assert not is_regular(b"1,2,3\n\n1,2,3\n", ",", 3)
