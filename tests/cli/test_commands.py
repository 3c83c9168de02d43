"""Each command, as a user runs it."""

import io
import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu.studies import ckp

STUDY = """
paths = 20
[scenarios.pair]
model = { type = "FactorSV" }
sampling = { type = "Poisson", wait = [3, 6] }
length = 900
[estimators.mrc]
theta = [0.5, 1]
"""


@pytest.fixture
def ticks(run):
    run("simulate --assets 3 --days 3 --truth truth.json")
    return cg.read_ticks("ticks.csv")


def test_the_demo_shows_the_default_beating_the_naive(run):
    rows = dict(re.findall(r"^(\w.+?)  +(0\.\d+) ", run("demo --assets 8").out, re.MULTILINE))
    assert float(rows["spectral (the default)"]) < float(rows["realized covariance, 5 s"]) / 3
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


def test_estimate_prints_what_the_library_gives_in_each_format(run, ticks):
    expected = cg.estimate(ticks)
    assert np.abs(expected.corr - cg.read_estimate("truth.json").corr).max() < 0.2
    output = run("estimate ticks.csv --format json --backend numpy")
    printed = json.loads(output.out)
    assert "numpy, float64" in output.err
    assert (printed["symbols"], printed["labels"][0]) == (["A1", "A2", "A3"], "2024-01-02")
    assert printed["params"]["max_cut"] == expected.params["max_cut"].tolist()
    np.testing.assert_allclose(printed["cov"], expected.cov)
    table = pl.read_csv(io.StringIO(run("estimate ticks.csv --format csv --annualise").out))
    np.testing.assert_allclose(table["cov"], 252 * expected.cov.ravel())
    assert "per year of 252" in table["unit"][0]
    assert f"{expected.corr[2, 0, 1]:.3f}" in run("estimate ticks.csv").out


@pytest.mark.parametrize(
    ("flags", "library"),
    [
        (
            "--method hayashi-yoshida --every 9 --subsample true --leads 1 --nearest-psd higham",
            lambda t: cg.hayashi_yoshida(t, every=9, subsample=True, leads=1).nearest_psd(
                method="higham"
            ),
        ),
        (
            "--method mrc --pairwise --theta 0.5 --shrink factor",
            lambda t: cg.mrc(t, theta=0.5, pairwise=True).shrink(method="factor"),
        ),
        (
            "--method censoring_corrected --interval 30s --blocks 2",
            lambda t: cg.censoring_corrected(t, interval=30, blocks=2),
        ),
        pytest.param(
            "--n-cut 50 --symbols A3,A1 --backend jax --dtype float32",
            lambda t: cg.estimate(t.select(["A3", "A1"]), n_cut=50),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_flags_reach_the_estimator(run, ticks, flags, library):
    run(f"estimate ticks.csv -o out.npz {flags}")
    np.testing.assert_allclose(cg.read_estimate("out.npz").cov, library(ticks).cov, rtol=1e-4)


def test_intervals(run, ticks):
    printed = json.loads(run("estimate ticks.csv --method mrc --ci --level 0.9 --format json").out)
    np.testing.assert_allclose(printed["corr_low"], cg.mrc(ticks).confint("corr", level=0.9)[0])


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
def test_a_file_a_day_streams_to_the_same_result(run, ticks):
    Path("days").mkdir()
    days = pl.read_csv("ticks.csv").group_by(pl.col("time").str.head(10), maintain_order=True)
    for absent, ((day,), rows) in zip(("A1", "", "A2"), days, strict=True):
        rows.filter(pl.col("symbol") != absent).write_csv(f"days/{day}.csv")
    assert "absent on some days" in run("estimate days --overnight -o out.parquet").err
    expected = cg.estimate(cg.read_ticks("days"), overnight=True)
    np.testing.assert_allclose(cg.read_estimate("out.parquet").cov, expected.cov, rtol=1e-8)


def test_a_wide_matrix_is_summarised(run):
    run("simulate --assets 20 -o wide.parquet")
    assert len(run("estimate wide.parquet --plot map.svg").out.splitlines()) < 10


def test_symbols_stay_text(run):
    rows = (
        f"10:{m}:0{at},{s},{5 + m % 3 / 100}"
        for m in range(10, 50)
        for at, s in enumerate(("[red]", "=1+1"))
    )
    Path("odd.csv").write_text("\n".join(["time,symbol,price", *rows]))
    for command in ("estimate", "inspect"):
        assert "[red]" in run(f"{command} odd.csv").out
        assert ",'=1+1," in run(f"{command} odd.csv --format csv").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate nothing.csv", "no file"),
        ("estimate ticks.csv --method mrc --theta 0", "above zero"),
        ("estimate ticks.csv --method realized-covariance --interval 1ns", "limit"),
        ("estimate ticks.csv --ci --n-cut 9", "no theory"),
        ("estimate ticks.csv -o ticks.csv", "one of the inputs"),
        ("estimate ticks.csv -o out.xlsx", ".parquet"),
        ("estimate ticks.csv --column price=px", "no column 'px'"),
        ("estimate ticks.csv --session 17:00-18:00", "No ticks are left"),
        ("sweep ticks.csv", "TOML"),
    ],
)
def test_bad_input_exits_2_with_a_message(run, line, message):
    Path("ticks.csv").write_text("time,price\n10:00:00,5.5\n11:00:00,5.6\n")
    output = run(line, status=2)
    assert message in output.err.splitlines()[-1]
    assert not output.out


def test_on_a_real_day(run, shared):
    files = shared / "data/lean/equity/usa/tick/*/20131007_trade.zip"
    assert re.search(
        r"^SPY +0\.5\d\d% .* 1\.000$",
        run("estimate --session 09:30-16:00", files).out,
        re.MULTILINE,
    )
    assert re.search("Noise dominates .*BAC", run("estimate --method hayashi-yoshida", files).err)


def test_inspect_signature_and_tune(run, ticks):
    assert f"{ticks.report.rows:,} rows read" in run("inspect ticks.csv --plot assets.png").out
    run("signature ticks.csv --grid 2s,5min -o signature.csv")
    fine, coarse = pl.read_csv("signature.csv").filter(a="A1", b="A2")["corr"]
    assert fine < coarse / 2
    chosen = cg.tune.n_cut(ticks, pooled=True).value
    assert f"--n-cut {chosen}" in run("tune ticks.csv --plot tune.png").out
    assert {file.stem for file in Path().glob("*.png")} == {"assets", "signature", "tune"}


@pytest.mark.slow
def test_tuning_by_autodiff(run, ticks):
    chosen = cg.tune.n_cut(ticks, pooled=True).value
    found = json.loads(run("tune ticks.csv --autodiff --paths 30 --format json").out)
    assert chosen / 2 < found[0]["value"] < 2 * chosen


def test_a_sweep_from_a_file(run):
    Path("study.toml").write_text(STUDY)
    printed = run("sweep study.toml --store kept --format csv").out
    assert pl.read_csv(io.StringIO(printed))["estimator"].unique().sort().to_list() == [
        "mrc(theta=0.5)",
        "mrc(theta=1)",
    ]
    assert run("sweep kept --format csv").out == printed
    assert "another seed" in run("sweep study.toml --store kept --seed 1", status=2).err
    for option in ("--seed 1", "--paths 9", "--store other"):
        assert "only printed" in run(f"sweep kept {option}", status=2).err


@pytest.mark.slow
def test_ckps_correlation_panel_is_reproduced(run):
    run("reproduce ckp --paths 300")
    table = pl.read_csv("reproduced/ckp-table-1.csv").filter(
        pl.col("estimator") != "preaveraged_hy", target="corr"
    )
    assert table.height == 60
    assert (
        (table["rmse"] - table["paper_rmse"]).abs()
        < 0.15 * table["paper_rmse"] + 2 * table["rmse_se"]
    ).all()


def test_our_copy_of_their_table_is_the_reference(shared):
    reference = pl.read_csv(shared / "reference/ckp-table1.csv")
    for column in ("bias", "rmse"):
        np.testing.assert_allclose(ckp.published()[f"paper_{column}"], reference[column])


@pytest.mark.parametrize(
    ("paper", "figures"),
    [("sheppard", 3), ("bandi-russell", 2), ("griffin-oomen", 5), ("mancino-sanfelici", 3)],
)
@pytest.mark.slow
def test_the_other_studies_draw_their_figures(run, paper, figures):
    run(f"reproduce {paper} --paths 4")
    assert len(list(Path("reproduced").glob("*.png"))) == figures
    assert max(pl.read_csv(table).height for table in Path("reproduced").glob("*.csv")) > 20


def test_doctor_lists_and_checks_the_backends(run, monkeypatch):
    assert re.findall(r"^(\w+) +(?:un)?usable", run("doctor").out, re.MULTILINE) == [
        "numpy",
        "cupy",
        "jax",
    ]
    monkeypatch.setattr("covgpu.cli.doctor.NAMES", ["numpy"])
    assert run("doctor --check --assets 3 -o report.json").out.count(" ok ") == 14
    report = json.loads(Path("report.json").read_text())
    assert (len(report["checks"]), report["packages"]["numpy"]) == (14, np.__version__)
    monkeypatch.setattr("covgpu.cli.doctor._TOLERANCES", {"float32": 1e-14})
    assert "DIFFERS" in run("doctor --check --assets 3", status=1).out


def test_help_lists_the_options_under_headings(run):
    sections = dict(re.findall(r"^(\w.*):\n((?:  .*\n)+)", run("estimate --help").out, re.M))
    assert "--session" in sections["Days, hours and assets"]
    assert "--workers" in sections["Where to compute"]
    assert "--output" in sections["Options"]
