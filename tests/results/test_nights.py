"""Nights, however the days were joined; and what an append may replace."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import covgpu as cg

JOB = "estimate --overnight --method realized-covariance --interval 30min --format json"
HOURS = "--session 09:30-16:00"


def table(days, logs, symbols="ABC", first=570, step=30):
    """From ``(days, times, assets)`` log prices, with no row for a NaN."""
    minutes = (first + step * np.arange(logs.shape[1])).astype("timedelta64[m]")
    times = (np.array(days, "datetime64[D]")[:, None] + minutes).astype("datetime64[us]").ravel()
    parts = (
        pl.DataFrame({"time": times, "symbol": name, "price": 100 * np.exp(logs[..., at].ravel())})
        for at, name in enumerate(symbols)
    )
    return pl.concat(parts).drop_nans("price").sort("time")


def walk(days, seed=0, times=14):
    steps = np.random.default_rng(seed).normal(0, 0.003, (days * times, 3))
    return steps.cumsum(axis=0).reshape(days, times, 3)


def weekdays(count):
    return np.busday_offset("2024-03-04", np.arange(count))


def estimate(frame, **options):
    ticks = cg.Ticks.from_frame(frame, session="09:30-16:00", **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cg.GapWarning)
        return cg.estimate(ticks, method="realized_covariance", interval=1800, overnight=True)


def doubted(said):
    """The kinds of doubt about nights, each with the assets that it names."""
    kinds = "contradict", "likely a split", "no close before [ABC]", "are missing", "for a holiday"
    lines = re.split("warning:", " ".join(said.split()))
    return {
        (kind, name)
        for kind in kinds
        for line in lines
        if re.search(kind, line)
        for name in ["", *re.findall(r"\b[ABC]\b", line)]
    }


@pytest.mark.parametrize("seed", range(6))
def test_night_by_night_from_a_folder_and_from_one_file_agree(run, tmp_path, seed):
    """C trades at weekends, days are missed, and actions fall on any day, stated or not."""
    rng = np.random.default_rng(seed)
    days = np.datetime64("2024-03-07") + np.cumsum(rng.choice([1, 1, 1, 1, 2, 5, 13], 7))
    clean, hours = walk(7, seed), rng.choice([HOURS, "", "--session 09:30-12:00,13:00-16:00"])
    clean[~np.is_busday(days), :, :2] = np.nan
    clean[rng.integers(1, 6), :, 1] = np.nan
    dates, logs = days[0] + rng.integers(1, np.ptp(days).astype(int), 3), clean.copy()
    for asset, date in enumerate(dates):
        logs[days >= date, :, asset] -= np.log([4, 1.02, 3][asset])
    job = f"{JOB} {hours} --splits A:{dates[0]}={[4, 4, 2][seed % 3]} --dividends B:{dates[1]}=2"
    (tmp_path / "days").mkdir()
    table(days, logs).write_csv("all.csv")
    for at, day in enumerate(days):
        table(days[[at]], logs[[at]]).write_csv(f"days/{day}.csv")

    said = doubted(run(f"{job} all.csv -o all.npz").err)
    assert doubted(run(f"{job} days -o folder.npz").err) == said
    assert doubted("".join(run(f"{job} days/{x}.csv --append h/").err for x in days)) == said
    for day in rng.permutation(days):
        run(f"{job} days/{day}.csv --append shuffled/")
    whole = cg.read_estimate("all.npz")
    for name in ("folder.npz", "h", "shuffled"):
        found = cg.read_estimate(name, symbols=whole.symbols)
        np.testing.assert_allclose(found.cov, whole.cov, atol=1e-14)
    if seed % 3 < 2:
        assert np.nanmax(whole.select(["A", "B"]).volatility) < 0.03


def test_an_asset_keeps_its_own_weekend():
    days, logs = np.datetime64("2024-03-07") + np.arange(6), walk(6)
    logs[2:4, :, 0] = np.nan
    beside, alone = (estimate(table(days, logs, symbols)) for symbols in ("ABC", "A"))
    np.testing.assert_allclose(beside["2024-03-11"].cov[0, 0], alone["2024-03-11"].cov[0, 0])


@pytest.mark.parametrize(
    ("fall", "actions"),
    [(20, {"splits": 12}), (1, {"splits": 1.5}), (1.02, {"dividends": 200})],
    ids=["a wrong ratio", "prices that allow for it", "pence for pounds"],
)
def test_an_action_that_the_prices_contradict_is_named(fall, actions):
    logs = walk(3)
    logs[2:, :, 1] -= np.log(fall)
    stated = {kind: {"B": {"2024-03-06": amount}} for kind, amount in actions.items()}
    with pytest.warns(cg.ReadingWarning) as said:
        estimate(table(weekdays(3), logs), **stated)
    assert any("contradict the stated split or dividend of B" in str(x.message) for x in said)


def test_a_dividend_that_a_list_repeats_is_paid_once():
    ticks = table(weekdays(3), walk(3))
    rows = pl.DataFrame({"symbol": "B", "date": "2024-03-06", "amount": [2.0, 0.5, 2.0]})
    once = estimate(ticks, dividends={"B": {"2024-03-06": 2.5}})
    np.testing.assert_allclose(estimate(ticks, dividends=rows).cov, once.cov, rtol=1e-12)


@pytest.mark.parametrize("again", [slice(4, 9), slice(3, 6)], ids=["the last days", "the middle"])
def test_days_that_a_vendor_has_restated_keep_their_nights(again):
    days, logs = weekdays(9), walk(9)
    old = estimate(table(days[:8], logs[:8] + np.log([4, 1, 1])))
    part = estimate(table(days[again], logs[again]))
    joined = cg.Estimate.concat([cg.Estimate.concat([old, part]), part])
    np.testing.assert_allclose(joined.cov, estimate(table(days, logs)).cov[: len(joined)])


@pytest.mark.parametrize("history", ["h.npz", "h/"])
def test_an_append_destroys_nothing_that_it_does_not_better(run, history):
    whole = table(weekdays(3), walk(3))
    first, day = whole.head(84), whole.slice(42, 42)
    first.write_csv("first.csv")
    run(f"{JOB} {HOURS} first.csv --append {history}")
    before = cg.read_estimate(history).cov
    for rows, flags, status, cause in (
        (day.head(36), "", 0, "more hours"),
        (day.filter(pl.col("symbol") > "A"), "", 0, "more assets"),
        (
            day.filter((pl.col("symbol") > "A") | (pl.col("time").dt.hour() < 11)),
            "",
            0,
            "more hours",
        ),
        (day.with_columns(pl.col("symbol") + "2"), "", 2, "all of its files in one run"),
        (day, "--values levels", 2, "values"),
        (day, "--interval 1h", 2, "interval"),
        (day, f"--output {history}", 2, "is the history"),
        (whole.tail(43), "", 0, "left as it was"),
    ):
        rows.write_csv("day.csv")
        assert cause in run(f"{JOB} {HOURS} day.csv {flags} --append {history}", status=status).err
        np.testing.assert_array_equal(cg.read_estimate(history).cov[:2], before)
    np.testing.assert_allclose(cg.read_estimate(history).cov, estimate(whole).cov)


@pytest.mark.parametrize("method", ["auto", "realized-covariance"])
@pytest.mark.parametrize("lost", ["ABC", "A"])
def test_a_day_with_a_hole_replaces_no_whole_one(run, method, lost):
    whole, job = (
        table(weekdays(1), walk(1, times=79), step=5),
        f"estimate {HOURS} --method {method}",
    )
    whole.write_csv("day.csv")
    hole = pl.col("time").dt.hour().is_between(11, 13) & pl.col("symbol").is_in(list(lost))
    whole.filter(~hole).write_csv("hole.csv")
    run(f"{job} day.csv --append h/")
    assert "left as it was" in " ".join(run(f"{job} hole.csv --append h/").err.split())


@pytest.mark.parametrize("change", ["more trades at a bid and an ask", "two cancelled trades"])
def test_a_better_copy_is_not_taken_for_one_with_a_hole(run, change):
    old = walk(1, times=391)
    new = old + 1e-3 * walk(1, seed=1, times=391)
    if change == "two cancelled trades":
        old[0, ~np.isin(np.arange(391), [0, 3, 60, 120, 190, 250, 320, 390]), 0] = np.nan
        new[np.isnan(old)] = new[0, [120, 250], 0] = np.nan
    else:
        old[0, :, 0] = new[0, :, 0] = 1e-3 * (np.arange(391) % 2)
        old[0, np.arange(391) % 7 > 0, 0] = np.nan
    for logs in (old, new):
        table(weekdays(1), logs, step=1).write_csv("day.csv")
        said = run(f"estimate {HOURS} day.csv --method realized-covariance --append h/").err
    assert "left as it was" not in " ".join(said.split())


@pytest.mark.parametrize("order", [(0, 1, 2, 1), (0, 2, 1)])
def test_a_split_outlives_a_day_that_its_asset_missed(run, order):
    days, logs = weekdays(3), walk(3)
    logs[1:, :, 1] -= np.log(2)
    logs[1, :, 1] = np.nan
    for at in order:
        table(days[[at]], logs[[at]]).write_csv("day.csv")
        run(f"{JOB} {HOURS} day.csv --splits B:{days[1]}=2 --append h/")
    assert cg.read_estimate("h").volatility[2, 1] < 0.03


def test_an_output_erases_no_days_of_a_folder(run):
    whole = table(weekdays(2), walk(2))
    whole.write_csv("both.csv"), whole.tail(42).write_csv("day.csv")
    for _ in range(2):
        run(f"{JOB} {HOURS} both.csv -o h/")
    assert "--append" in run(f"{JOB} {HOURS} day.csv -o h/", status=2).err
    assert len(cg.read_estimate("h")) == 2


def test_a_session_that_two_files_share_is_named(run):
    for at, day in enumerate(weekdays(2)):
        table([day], walk(2, times=48)[[at]], first=0).write_csv("day.csv")
        said = run(f"{JOB} --session 17:00-17:00 day.csv --append h/").err
    assert "give both in one run" in " ".join(said.split())


@pytest.mark.parametrize("history", ["h.csv", "h/"])
def test_an_append_that_names_no_method_uses_the_historys(run, history):
    whole = table(weekdays(2), walk(2))
    whole.head(42).write_csv("first.csv"), whole.tail(42).write_csv("second.csv")
    run(f"{JOB} {HOURS} first.csv --append {history}")
    run(f"estimate --overnight {HOURS} second.csv --append {history}")
    np.testing.assert_allclose(cg.read_estimate(history).cov, estimate(whole).cov)


@pytest.mark.filterwarnings("ignore::covgpu.GapWarning")
def test_a_csv_of_version_1_takes_a_day_and_one_cut_short_is_refused(run, tmp_path):
    whole = table(weekdays(3), walk(3))
    estimate(whole.head(84)).save("h.csv"), whole.tail(42).write_csv("day.csv")
    old = pl.read_csv("h.csv").select("label", "a", "b", "cov", "corr", "method", "unit", version=1)
    old.write_csv("h.csv")
    run(f"{JOB} {HOURS} day.csv --append h.csv")
    np.testing.assert_array_equal(cg.read_estimate("h.csv").cov[:2].ravel(), old["cov"])
    (tmp_path / "h.csv").write_text(old.head(8).write_csv() + "2024-03-04,C,C,0.00")
    with pytest.raises(cg.InputError, match="cut short"):
        cg.read_estimate("h.csv")


def test_a_year_of_seven_day_weeks_is_not_252_days():
    days = (np.datetime64("2024-01-01") + np.arange(9)).tolist()
    past = cg.Estimate.from_matrices(np.ones((9, 1, 1)), labels=days)
    for each in (past, cg.forecast(past, "previous")):
        with pytest.warns(cg.MethodWarning, match="365"):
            each.annualised()


def test_a_labelled_matrix_follows_its_labels():
    given = pd.DataFrame(np.diag([1.0, 4, 9]), [*"CAB"], [*"CAB"])
    np.testing.assert_array_equal(cg.Estimate.from_matrices(given, [*"ABC"]).volatility, [2, 3, 1])


def test_a_bar_that_was_saved_unfinished_gives_way():
    close = pl.col("price")
    done = table(weekdays(1), walk(1, times=13)).select(
        "time", "symbol", open=close * 1.001, high=close * 1.01, low=close * 0.99, close=close
    )
    half, done = done.with_columns(pl.col("close") * 1.002, volume=1), done.with_columns(volume=2)
    for copies in ([half, done], [done, half]):
        np.testing.assert_allclose(estimate(pl.concat(copies)).cov, estimate(done).cov)
