"""Files that are read together give what each gives alone."""

import gzip

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu.reading import api, stream
from covgpu.reading.formats import small_files
from covgpu.reading.rows import batches
from tests.reading.markets import SESSION, bars, heard, times, walks
from tests.samples import prices_of

SYMBOLS = "ABCDEF"
PRICES, TIMES = walks(2, 79, 6).round(2), times(2, 79, 5, first="2024-03-14")


def table_of(symbol, every=1):
    table = bars(PRICES[..., SYMBOLS.index(symbol)], TIMES, symbol, every, volume=100)
    apart = pl.col("time").dt.strftime
    return table.with_columns(date=apart("%d/%m/%Y"), time=apart("%H:%M:%S"))


def text_of(symbol, change=lambda table: table, **options):
    return change(table_of(symbol).drop("symbol")).write_csv(**options)


@pytest.fixture
def understood(monkeypatch):
    """The files that were opened one by one."""
    names, open_table = [], stream.open_table
    monkeypatch.setattr(stream, "open_table", lambda *a: names.append(a[0].name) or open_table(*a))
    return names


def days_of(ticks):
    return [prices_of(day) for day in ticks]


def check_as_alone(folder, monkeypatch, **options):
    def outcome():
        ticks, said = heard(lambda: cg.read_ticks(folder, **SESSION, **options))
        return ticks.labels, days_of(ticks), dict(ticks.report), said

    together = outcome()
    with monkeypatch.context() as patch:
        patch.setattr(small_files, "LARGEST", 0)
        assert together == outcome()


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet"])
@pytest.mark.parametrize("key", ["symbol", "date"])
def test_a_shared_header_is_understood_once(tmp_path, monkeypatch, understood, key, suffix):
    monkeypatch.setattr(batches, "_BATCH", 20_000)
    whole = pl.concat(map(table_of, SYMBOLS))
    for (name,), table in whole.partition_by(key, as_dict=True, include_key=False).items():
        path = tmp_path / f"{'-'.join(name.split('/')[::-1])}.{suffix}"
        text = table.write_csv(line_terminator="\r\n").encode()
        path.write_bytes(gzip.compress(text) if "gz" in suffix else text)
        table.write_parquet(path) if suffix == "parquet" else None
    files = stream.Files(tmp_path, api.options_of(**SESSION))
    groups = files.by_first_day()
    assert days_of(files.read()) == days_of(cg.Ticks.from_frame(whole, **SESSION))
    assert len(groups) == (2 if key == "date" else 1)
    assert len(understood) <= (2 if key == "date" else 1)  # a header is shared once it is met again


def test_parquet_files_are_opened_together_and_a_damaged_one_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(small_files, "_TOGETHER", 2)
    for symbol in SYMBOLS:
        table_of(symbol).drop("symbol").write_parquet(tmp_path / f"{symbol}.parquet")
    whole = cg.Ticks.from_frame(pl.concat(map(table_of, SYMBOLS)), **SESSION)
    assert days_of(cg.read_ticks(tmp_path, **SESSION)) == days_of(whole)
    (path := tmp_path / "B.parquet").write_bytes(path.read_bytes()[:-20])
    with pytest.raises(cg.InputError, match=r"B\.parquet is truncated"):
        cg.read_ticks(tmp_path, **SESSION)


ODD = {
    "month first": text_of("C").replace("14/03", "03/14").replace("15/03", "03/15"),
    "other dates": text_of("C")
    .replace("14/03/2024", "2024-03-14")
    .replace("15/03/2024", "2024-03-15"),
    "packed times": text_of("C").replace(":", ""),
    "decimal commas": text_of("C", decimal_comma=True),
    "other columns": text_of("C", lambda table: table.select(table.columns[::-1])),
    "newest first": text_of("C", pl.DataFrame.reverse),
    "longer bars": table_of("C", 3).drop("symbol").write_csv(),
    "no volumes": text_of("C", lambda table: table.with_columns(volume=0)),
    "a broken line": text_of("C") + "09:30:00,1\n",
    "an unreadable price": text_of("C") + "15:55:00,1,1,1,x,1,15/03/2024\n",
    "blank lines": text_of("C").replace("\n", "\n\n"),
    "a row of commas": text_of("C") + ",,,,,,\n",
    "a title": "Bars of C\n" + text_of("C"),
}


@pytest.mark.parametrize("fault", ODD)
def test_a_file_that_differs_is_read_as_it_would_be_alone(tmp_path, monkeypatch, understood, fault):
    for symbol in SYMBOLS:
        (tmp_path / f"{symbol}.csv").write_text(ODD[fault] if symbol == "C" else text_of(symbol))
    check_as_alone(tmp_path, monkeypatch)
    assert understood.count("C.csv") >= 2


def test_returns_among_prices_are_refused_by_name(tmp_path):
    for symbol in SYMBOLS:
        table = table_of(symbol).select("date", "time", price="close")
        table = (
            table.with_columns(pl.col("price").diff().fill_null(0.1)) if symbol == "C" else table
        )
        table.write_csv(tmp_path / f"{symbol}.csv")
    with pytest.raises(cg.InputError, match=r"C\.csv lie about zero"):
        cg.read_ticks(tmp_path)


@pytest.mark.parametrize(
    "options",
    [{"symbols": ["B", "E"]}, {"start": "2024-03-15"}, {"tz": "UTC", "source_tz": {"B": "UTC-1"}}],
)
def test_options_apply_to_each_file(tmp_path, monkeypatch, options):
    for symbol in SYMBOLS:
        (tmp_path / f"{symbol}.csv").write_text(text_of(symbol))
    check_as_alone(tmp_path, monkeypatch, **options)


def test_a_date_that_reads_both_ways_settles_nothing_for_its_siblings(tmp_path):
    for symbol, date in zip("AB", ("03/03/2024", "04/03/2024"), strict=True):
        rows = table_of(symbol).head(78 - (symbol == "B")).with_columns(date=pl.lit(date))
        rows.write_csv(tmp_path / f"{symbol}.csv")
    with pytest.raises(cg.InputError, match="dayfirst"):
        cg.read_ticks(tmp_path)


def test_empty_files_are_passed_over_and_named(tmp_path):
    empty = {"a.csv": b"", "b.csv": text_of("A").partition("\n")[0].encode(), "c.txt": b"\r\n"}
    empty |= {"d.csv.gz": gzip.compress(b""), "e.zip": b"PK\x05\x06" + bytes(18), "f.jsonl": b"[]"}
    for name, content in empty.items():
        (tmp_path / name).write_bytes(content)
    table_of("A").head(0).write_parquet(tmp_path / "g.parquet")
    with pytest.raises(cg.InputError, match="fetch it again"):
        cg.read_ticks(tmp_path)
    (tmp_path / "Z.csv").write_text(text_of("A"))
    files = stream.Files(tmp_path, api.options_of())
    for job in (lambda: cg.read_ticks(tmp_path), lambda: next(files.stream(files.by_first_day()))):
        ticks, said = heard(job)
        assert ticks.symbols == ("Z",)
        assert "7 empty" in said
        assert np.all([name in said for name in empty])
