"""What the commands do with many days, assets, rows and warnings."""

from pathlib import Path

import numpy as np
import pytest

import covgpu as cg
from covgpu.cli import output
from covgpu.reading.formats import delimited, tables
from covgpu.reading.stream import Files
from tests.reading.test_large import market

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


def test_long_output_is_cut_and_says_so(run, monkeypatch):
    monkeypatch.setattr("covgpu.running.days._WIDE", 100)
    market(101, 33, 4).write_parquet("t.parquet")
    printed = run("estimate t.parquet --method realized-covariance")
    assert "and 3 more windows" in printed.out
    assert "Estimating 101 assets" in printed.err
    market(203, 1, 4).write_parquet("t.parquet")
    assert "and 3 more rows" in run("inspect t.parquet").out


def test_a_flood_of_warnings_is_cut(capsys):
    show = output.warning_printer()
    for number in range(99):
        show(number)
    lines = capsys.readouterr().err.splitlines()
    assert (len(lines), lines[-1]) == (31, "warning: further warnings are not shown.")


def test_files_whose_days_overlap_are_read_again_at_once(run):
    Path("days").mkdir()
    days = market(2, 3, 30).with_row_index().partition_by("symbol")
    days[0].drop("index").write_csv("days/a.csv")
    days[1][30:60].drop("index").write_csv("days/b.csv")
    late = days[1].drop("index")
    late[60:-1].vstack(late[:30]).vstack(late[-1:]).write_csv("days/c.csv")
    Path("days/c.csv").write_text(_padded(Path("days/c.csv").read_text()))
    assert "read again" in run("estimate days --method hayashi-yoshida -o out.npz").err
    expected = cg.hayashi_yoshida(cg.read_ticks("days"))
    np.testing.assert_allclose(cg.read_estimate("out.npz").cov, expected.cov)


def _padded(text):
    """Repeat the first row, so that the earlier day lies beyond what is sampled."""
    header, first, rest = text.split("\n", 2)
    return "\n".join([header, *[first] * 5000, rest])


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("session", ["10:00-10:29", "10:15-10:15"])
def test_one_file_of_many_days_is_held_a_few_days_at_a_time(run, monkeypatch, suffix, session):
    getattr(market(3, 12, 30), f"write_{suffix}")(path := f"t.{suffix}")
    expected = cg.estimate(
        cg.read_ticks(path, session=session), method="hayashi_yoshida", overnight=True
    )
    monkeypatch.setattr(tables, "_ROWS", 70)
    monkeypatch.setattr(delimited, "_BLOCK", 2500)
    days, assemble = [], Files._assemble

    def spy(*arguments):
        days.append(len(ticks := assemble(*arguments)))
        return ticks

    monkeypatch.setattr(Files, "_assemble", spy)
    said = run(
        f"estimate {path} --session {session} --method hayashi-yoshida --overnight -o o.npz"
    ).err
    assert max(days) <= 3
    assert "1,080 ticks of 1,080 rows" in said
    np.testing.assert_allclose(cg.read_estimate("o.npz").cov, expected.cov)
