"""JSON in its usual shapes; what is not read; and the limits, under a cap on memory and time."""

import gzip
import json
import pickle
import subprocess
import sys

import pandas as pd
import pytest

import covgpu as cg
from tests.reading.markets import times, trades, walks
from tests.samples import prices_of

TABLE = trades(walks(1, 40, 1).round(3), times(1, 40))
RECORDS = json.loads(TABLE.write_json())
FRAME = pd.DataFrame(RECORDS)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS, indent=2),
        TABLE.write_ndjson(),
        FRAME.to_json(orient="split"),
        FRAME.to_json(orient="table"),
        FRAME.to_json(),
        json.dumps(FRAME.to_dict("list")),
        json.dumps({"ticker": "AAA", "results": FRAME.drop(columns="symbol").to_dict("records")}),
        "\n".join(json.dumps({"stream": "x", "data": row}) for row in RECORDS),
    ],
    ids=["records", "lines", "split", "table", "columns", "lists", "wrapped", "nested"],
)
def test_json(write, text):
    assert prices_of(cg.read_ticks(write(text, "t.json"))) == prices_of(cg.Ticks.from_frame(TABLE))


def test_a_broken_line_of_json_is_counted(write):
    with pytest.warns(cg.ReadingWarning, match="1 unreadable.*row 41"):
        ticks = cg.read_ticks(write(TABLE.write_ndjson() + '{"time": "2024-03', "t.jsonl"))
    assert ticks.counts.tolist() == [40]


def test_notes_and_a_history_beside_the_data_are_passed_over(write, tmp_path):
    cg.estimate(cg.read_ticks(write(TABLE.write_csv()))).save(tmp_path / "history.parquet")
    write('{"version": 1, "files": [{"name": "a"}, {"name": "b"}]}', "manifest.json")
    assert "history.parquet, " in cg.read_ticks(tmp_path).report.notes[0]
    with pytest.raises(cg.InputError, match="is a saved estimate"):
        cg.read_ticks(tmp_path / "history.parquet")


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("a.h5", b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5.*read_hdf"),
        ("a.dbn.gz", gzip.compress(b"DBN\x02" + bytes(99)), "DBN.*to_df"),
        ("a.pkl", pickle.dumps(FRAME), "pickle.*read_pickle"),
        ("a.xls", b"\xd0\xcf\x11\xe0" + bytes(99), "workbook.*read_excel"),
        ("a.bin", bytes(range(256)) * 99, "binary file"),
        ("a.json", b'{"a": [[1, 2], [3, 4]], "b": [[1, 2], [3, 4]]}', "not one list"),
        ("a.json", b"[[1, 2], [3,", "broken"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named_with_the_way_round(write, name, content, advice):
    with pytest.raises(cg.InputError, match=f"{name}.*{advice}"):
        cg.read_ticks(write(content, name).parent)


@pytest.mark.parametrize("end", ["", "\n", "\n2024-03-04 16:00:00,AAA,100\n"])
def test_a_long_line_is_refused_wherever_it_is(write, end):
    path = write(TABLE.write_csv() + "2024-03-04 15:00:00," + "A" * (5 << 20) + ",100" + end)
    with pytest.raises(cg.InputError, match="line over 4 MB"):
        cg.read_ticks(path)


CAPPED = """
import gzip, resource, numpy as np, polars as pl, psutil, covgpu as cg
t = np.arange(50.0)
ticks = cg.Ticks.from_arrays([t, t], [np.sin(t), np.cos(t)])
open("row.csv", "w").write(",".join(["1.5"] * 300_000) + "\\n")
open("wide.csv", "w").write((",".join(["1.5"] * 3000) + "\\n") * 20)
open("big.json.gz", "wb").write(gzip.compress(b"[" + b"[1,2]," * 30_000_000 + b"[1,2]]", 1))
many = pl.DataFrame({"time": 1.0, "symbol": np.arange(50_001).astype(str), "price": 5.5})
cg.Ticks.from_frame(many[:9])
cap = psutil.Process().memory_info().vms + 10**9
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
wide = cg.Ticks.from_arrays([t] * 15_000, [np.sin(t)] * 15_000)
for job in (
    *(lambda name=name: cg.read_ticks(name) for name in ("row.csv", "wide.csv", "big.json.gz")),
    lambda: cg.Ticks.from_frame(many),
    lambda: cg.realized_covariance(ticks, interval=1e-7),
    lambda: cg.fourier(ticks, n_cut=5_000_001),
    lambda: cg.hayashi_yoshida(ticks, leads=100_001),
    lambda: cg.estimate(wide),
):
    try:
        job()
    except cg.InputError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps on memory differ by system")
def test_each_limit_holds_under_a_cap_on_memory_and_time(tmp_path):
    command = [sys.executable, "-c", CAPPED]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    expected = "columns", "no header", "MB. Raise", "50,000", "interval", "n_cut", "leads", "MB"
    for line, words in zip(done.stdout.splitlines(), expected, strict=True):
        assert words in line
