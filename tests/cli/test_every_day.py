"""The nightly job: appending, a portfolio's risk, the report, and a live feed."""

import html
import json
import os
import pty
import re
import shutil
import signal
import subprocess
import sys
import time

import matplotlib.image
import numpy as np
import polars as pl
import pytest

import covgpu as cg
from tests.forecasting import histories
from tests.reading.markets import bars, times, walks

JOB = "estimate --session 09:30-16:00 --overnight"
COMMAND = [sys.executable, "-m", "covgpu"]


@pytest.fixture
def days(tmp_path):
    """Five files of bars, with nights. C lists on the third day, and A leaves after the fourth."""
    prices, stamps = walks(5, 79, 3) * 1.01 ** np.arange(5)[:, None, None], times(5, 79, 5)
    paths = [tmp_path / f"day{day}.csv" for day in range(5)]
    for day, path in enumerate(paths):
        listed = [k for k in range(3) if (k, day) not in ((2, 0), (2, 1), (0, 4))]
        pl.concat(bars(prices[[day], :, k], stamps[[day]], "ABC"[k]) for k in listed).write_csv(
            path
        )
    return paths


def assert_same(first, second):
    first, second = map(cg.read_estimate, (first, second))
    assert (first.labels, first.symbols) == (second.labels, second.symbols)
    np.testing.assert_allclose(first.cov, second.cov, rtol=1e-9)
    np.testing.assert_allclose(first.closes, second.closes, rtol=1e-12)


@pytest.mark.parametrize("suffix", [".npz", ".parquet", ".csv", ".json", "/"])
def test_a_day_at_a_time_equals_all_at_once(run, days, suffix):
    run(f"{JOB} -o whole.npz", *days)
    pl.read_csv(days[2]).head(30).write_csv("unfinished.csv")
    for path in (days[0], days[3], days[1], "unfinished.csv", days[2], days[4], days[4], days[1]):
        said = run(f"{JOB} --append history{suffix}", path).err
        assert ("no night" in said) == (path == days[0])
    assert_same(f"history{suffix}", "whole.npz")
    assert (
        "had more assets or more hours" in run(f"{JOB} --append history{suffix} unfinished.csv").err
    )


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (f"{JOB} --method mrc", "method"),
        (f"{JOB} --max-cut 5", "max_cut"),
        (f"{JOB} --jumps remove", "jumps"),
        (JOB.replace("16:00", "15:00"), "session"),
        (JOB.removesuffix(" --overnight"), "overnight"),
        (f"{JOB} --shrink factor", "Shrink its forecast"),
    ],
)
def test_a_day_made_another_way_is_refused(run, days, tmp_path, other, cause):
    run(f"{JOB} --append h.parquet", days[0])
    before = (tmp_path / "h.parquet").read_bytes()
    assert cause in run(f"{other} --append h.parquet", days[1], status=2).err
    assert (tmp_path / "h.parquet").read_bytes() == before


def test_ticks_are_never_taken_for_a_history(run, days):
    assert "not a saved estimate" in run(f"{JOB} --append", days[0], days[1], status=2).err


def sabotaged(code, day):
    program = f"import os, resource, sys, covgpu.cli\n{code}\ncovgpu.cli.main(sys.argv[1:])"
    command = [sys.executable, "-c", program, *JOB.split(), "--append", "h.npz", day]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "status"),
    [
        ("os.fsync = lambda _: os.kill(os.getpid(), 9)", -9),
        (
            "import numpy; numpy.savez = lambda f, **_: (f.write(b'PK'), os.kill(os.getpid(), 9))",
            -9,
        ),
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))", 2),
    ],
    ids=["killed before the rename", "killed while writing", "a full disk"],
)
def test_a_failed_job_leaves_the_history_whole(run, days, tmp_path, code, status):
    run(f"{JOB} --append h.npz", days[0])
    before, job = (tmp_path / "h.npz").read_bytes(), sabotaged(code, days[1])
    said = job.communicate()[1]
    assert job.returncode == status, said
    assert (tmp_path / "h.npz").read_bytes() == before
    run(f"{JOB} --append h.npz", days[1])
    assert len(cg.read_estimate("h.npz")) == 2
    assert not list(tmp_path.glob(".*.partial"))


@pytest.mark.slow
def test_jobs_at_once_lose_no_day(run, days):
    run(f"{JOB} -o whole.npz", *days[:3])
    slow = "import time; os.fsync = lambda _: time.sleep(1)"
    for job in [sabotaged(slow, day) for day in days[:3]]:
        assert job.communicate() and job.returncode == 0
    assert_same("h.npz", "whole.npz")


@pytest.fixture
def history(tmp_path):
    """B delists, and the names are awkward."""
    made = histories.priced(histories.market(histories.alike(4), 90), None, [(1, slice(50, None))])
    names, dates = ["<b>A&", "B", "=1+1", "$x$"], np.busday_offset("2024-01-02", np.arange(90))
    made = cg.Estimate.from_matrices(
        made.cov, names, dates.tolist(), opens=made.opens, closes=made.closes
    )
    made.save(tmp_path / "h.npz")
    return made


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
def test_weights_and_a_portfolios_risk(run, history, write):
    ahead = cg.forecast(history, overnight=True).shrink(method="nonlinear").annualised(365)
    line = "forecast h.npz --overnight --shrink nonlinear --periods 365 --format json"
    rows = json.loads(run(f"{line} --weights").out)
    np.testing.assert_allclose([row["weight"] for row in rows], ahead.weights()[[0, 2, 3]])
    held = write(
        "My book\n\nTicker;Weight\n'=1+1;60 %\n$x$;-12,5 %\n$x$;2,5%\nTotal;50%\n", "p.csv"
    )
    rows = json.loads(run(f"{line} --portfolio", held).out)
    expected = ahead.risk({"=1+1": 0.6, "$x$": -0.1})
    assert sum(row["contribution"] for row in rows) == pytest.approx(expected)
    for symbol in ("B", "ZZZ"):
        assert f"holds {symbol}" in run(f"{line} --portfolio", write(f"{symbol},1\n"), status=2).err


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
def test_a_book_of_money_against_a_benchmark(run, history, write, tmp_path):
    ahead, line = cg.forecast(history), "forecast h.npz --portfolio p.csv --benchmark b.csv"
    write("Symbol,Now,Then\n$x$,60000,1\n<b>A&,30000,2\nCash,10000,3\n", "p.csv")
    write("Symbol,Weight,Old weight\n$x$,50,1\n=1+1,50,2\n", "b.csv")
    write("$x$,[red]\n<b>A&,Mines\n", "g.csv")
    assert "--portfolio-columns value=Now" in run(line, status=2).err
    line += " --portfolio-columns value=Now"
    risk, tracking = ahead.risk([0.3, 0, 0, 0.6]), ahead.risk([0.3, 0, -0.5, 0.1])
    shown = run(f"{line} --groups g.csv").out
    assert f"is {1e5 * risk:,.2f} ({risk:.3%} of the book's 100,000)" in shown
    assert f"tracking error is {1e5 * tracking:,.2f} ({tracking:.3%}" in shown
    assert re.search(r"\[red\] +0.6 .* 60,000", shown)
    rows = json.loads(run(f"{line} --format json").out)
    assert [(row["weight"], row["value"]) for row in rows] == [(0.3, 30000), (0.6, 60000)]
    run(line.replace("forecast", "report"))
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in (f"{risk:.2%}", f"{1e5 * risk:,.0f}", f"{tracking:.2%}"))
    other = run(f"{line} --portfolio-columns", "benchmark.weight=Old weight").out
    assert f"{ahead.risk([0.3, 0, -2, -0.4]):.3%}" in other


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
def test_the_report_says_what_the_library_does(run, history, write, tmp_path):
    run("report h.npz --overnight --portfolio", write("symbol,weight\n<b>A&,1\n$x$,-0.5\n"))
    page = (tmp_path / "report.html").read_text()
    assert f">{cg.forecast(history, overnight=True).risk([1, 0, 0, -0.5]):.2%}<" in page
    assert html.escape("<b>A&") in page and "<b>A&" not in page
    assert re.search("No longer trading</dt><dd>B", page)
    assert all(link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="(.*?)"', page))


def test_a_report_of_a_few_days_says_that_it_cannot_score_them(run, days, tmp_path):
    run("report --session 09:30-16:00", *days)
    assert "cannot be scored" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_the_report_in_a_browser(run, history, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("neither chromium nor google-chrome is installed")
    run("report h.npz --overnight")
    (tmp_path / "probe.html").write_text(
        '<iframe src="report.html" width="1200" height="1200" onload="d = this.contentDocument;'
        "document.title = [[...d.images].filter(i => i.naturalWidth > 400).length,"
        "d.documentElement.scrollWidth <= 1200, d.querySelectorAll('td b').length]\"></iframe>"
    )
    flags = "--headless --no-sandbox --disable-background-networking --allow-file-access-from-files"
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path}/profile", "--dump-dom"]
    command += [
        "--window-size=1250,1250",
        "--screenshot=page.png",
        (tmp_path / "probe.html").as_uri(),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert "<title>3,true,0</title>" in done.stdout
    pixels = matplotlib.image.imread(tmp_path / "page.png")[..., :3]
    assert 0.05 < np.mean(np.ptp(pixels, axis=-1) > 0.2) < 0.5


@pytest.mark.slow
def test_watch_follows_a_growing_file(days, tmp_path):
    first, second = (day.read_bytes() for day in days[:2])
    (path := tmp_path / "feed.csv").write_bytes(first[:-9])
    command = [*COMMAND, "watch", path, "--every", "0.1", "--session", "09:30-16:00"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as job:
        try:
            assert json.loads(job.stdout.readline())["ticks"] == 2 * 79 - 1
            with path.open("ab") as stream:
                stream.write(first[-9:] + second.partition(b"\n")[2])
            line = json.loads(job.stdout.readline())
        finally:
            job.send_signal(signal.SIGINT)
    expected = cg.estimate(cg.read_ticks(days[1], session="09:30-16:00"))
    assert (line["label"], job.returncode) == ("2024-03-05", 0)
    np.testing.assert_allclose(line["cov"], expected.cov)


@pytest.mark.slow
def test_watch_draws_a_table_on_a_terminal(days):
    screen, terminal = pty.openpty()
    subprocess.run(
        [*COMMAND, "watch", "-"], input=days[0].read_bytes(), stdout=terminal, check=True
    )
    time.sleep(0.1)
    assert re.search(rb"\x1b\[2J158 ticks.*volatility +A +B", os.read(screen, 9999), re.DOTALL)


def test_watch_on_a_terminal_counts_the_other_lines(days, run, monkeypatch):
    days[0].write_text(days[0].read_text() + "heartbeat\n")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    screen = run(f"watch {days[0]} --idle 0.01").out.split("\x1b[2J")[-1]
    assert re.match(r"158 ticks, and 1 other lines,.*volatility +A +B", screen, re.DOTALL)


def test_the_table_of_intervals_has_each_pairs_bounds(days, run):
    printed = run(f"estimate {days[0]} --ci --level 0.9 --output day.csv").out
    row = re.search(r"90% intervals.*\nA +B +(.*?)\n", printed, re.DOTALL)[1]
    saved = pl.read_csv("day.csv").row(1, named=True)
    bounds = [saved[name] for name in ("cov_low", "cov_high", "corr_low", "corr_high")]
    assert row.split() == [f"{bound:.4g}" for bound in bounds]
