"""Returns, log prices, levels and splits; choosing symbols and days; and the last check."""

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu.errors import withheld

MINUTES = 60_000 * np.arange(391)
TIMES = np.concatenate([np.datetime64(f"2024-03-0{day}T09:30", "ms") + MINUTES for day in (5, 6)])
LOGS = np.log([[80], [120]]) + np.random.default_rng(0).normal(0, 5e-4, (2, TIMES.size)).cumsum(1)
SESSION = {"session": "09:30-16:00"}


def wide(values, times=TIMES):
    return pl.DataFrame({"time": times, "AAA": values[0], "BBB": values[1]})


def cov(frame, **options):
    ticks = cg.Ticks.from_frame(frame, **SESSION, **options)
    return cg.estimate(ticks, method="hayashi_yoshida", overnight=True).cov


def heard(frame, **options):
    with withheld() as messages:
        cg.Ticks.from_frame(frame, **options)
    return " ".join(map(str, messages))


@pytest.mark.parametrize(
    ("values", "frame"),
    [
        ("log_prices", wide(LOGS - 9)),
        ("levels", wide(LOGS - LOGS[:, 400:401])),
        ("log_returns", wide(np.diff(LOGS), TIMES[1:])),
        ("returns", wide(np.expm1(np.diff(LOGS)), TIMES[1:])),
    ],
)
def test_other_values_give_the_same_matrices(values, frame):
    np.testing.assert_allclose(cov(frame, values=values), cov(wide(np.exp(LOGS))), rtol=1e-8)


def test_returns_as_prices_and_percentages_as_returns_are_refused():
    with pytest.raises(cg.InputError, match="values='log_returns'"):
        cov(wide(np.diff(LOGS), TIMES[1:]))
    with pytest.raises(cg.InputError, match="percentages"):
        cov(wide(1000 * np.diff(LOGS), TIMES[1:]), values="log_returns")


def test_a_spread_that_crosses_zero_is_named():
    prices = np.exp(LOGS)
    prices[1] -= np.quantile(prices[1], 0.05)
    assert "negative prices of BBB" in heard(wide(prices))


def test_a_split_is_warned_of_and_mended(tmp_path, run):
    prices = np.exp(LOGS)
    prices[0, 391:] /= 4
    assert "open of 2024-03-06, AAA falls by a factor of 4" in heard(wide(prices))
    table = pl.DataFrame({"Symbol": ["AAA", "OTHER"], "Date": "2024-03-06", "Ratio": 4})
    for splits in ({"AAA": {"2024-03-06": 4}}, table, table.to_pandas()):
        np.testing.assert_allclose(cov(wide(prices), splits=splits), cov(wide(np.exp(LOGS))))
        assert not heard(wide(prices), splits=splits, session="all")
    with pytest.raises(cg.InputError, match="no symbol 'AA'"):
        cov(wide(prices), splits={"AA": {"2024-03-06": 4}})
    wide(prices).write_csv("t.csv"), table.write_csv("splits.csv")
    for flag in ("splits.csv", "AAA:2024-03-06=4"):
        assert "warning" not in run(f"estimate t.csv --splits {flag}").err


def test_a_change_of_unit_and_two_assets_in_one_column_are_warned_of():
    prices = np.exp(LOGS)
    mixed = pl.DataFrame({"time": TIMES.repeat(2), "price": prices.T.ravel()})
    assert "A1 hops back and forth" in heard(mixed)
    prices[1, 200:210] /= 100
    assert (
        "2024-03-05 12:50:00, BBB falls by a factor of 100, which is likely a change of unit"
        in heard(wide(prices))
    )


def test_news_is_not_warned_of():
    prices = np.exp(LOGS)
    prices[0, 200:] *= 1.12
    prices[1, 391:] *= 0.72
    assert not heard(wide(prices))


def test_a_rule_that_takes_much_of_one_asset_names_it():
    frame = wide(np.exp(LOGS)).unpivot(index="time", variable_name="symbol", value_name="price")
    late = (pl.col("symbol") == "BBB") & (pl.col("time").dt.minute() < 24)
    assert "of the rows of BBB have a condition" in heard(
        frame.with_columns(cond=pl.when(late).then(pl.lit("Z")))
    )


def test_feeds_that_are_hours_apart_are_warned_of():
    times = np.datetime64("2024-03-05", "ms") + 100_000 * np.arange(LOGS.shape[1])
    assert not heard(wide(np.exp(LOGS), times))
    shifted = np.exp([LOGS[0], np.roll(LOGS[0], 108)])
    assert "BBB repeats the moves of AAA 3 hours later" in heard(wide(shifted, times))


def test_annualising_many_days_as_one_is_warned_of():
    times = np.datetime64("2024-03-05", "ms") + 3_600_000 * np.arange(LOGS.shape[1])
    month = cg.estimate(cg.Ticks.from_frame(wide(np.exp(LOGS), times), session="all"))
    with pytest.warns(cg.DataWarning, match="spans 33 days"):
        month.annualised(252)
    with withheld() as messages:
        month.annualised(11)
    assert not messages


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_symbols_and_days_can_be_chosen(tmp_path, suffix):
    frame = wide(np.exp(LOGS)).unpivot(index="time", variable_name="symbol", value_name="price")
    later = frame.with_columns(pl.col("time").dt.offset_by("1y"))
    getattr(pl.concat([frame, later]), f"write_{suffix}")(path := tmp_path / f"t.{suffix}")
    ticks = cg.read_ticks(path, symbols=["BBB"], start="2024-03-06", end="2024-03-09", **SESSION)
    assert (ticks.symbols, str(ticks.labels[0]), ticks.counts.tolist()) == (
        ("BBB",),
        "2024-03-06",
        [391],
    )
    assert (ticks.report.rows, ticks.report["not_selected"]) == (8 * 391, 7 * 391)
    with pytest.raises(cg.InputError, match="did you mean 'BBB'"):
        cg.read_ticks(path, symbols=["AAA", "BB"])
    with pytest.raises(cg.InputError, match="Check symbols, start and end"):
        cg.read_ticks(path, start="2030-01-01")


@pytest.mark.slow
def test_the_last_check_is_quiet_on_real_data(shared, real_markets):
    files = [
        f
        for f in (*(shared / "data").rglob("*.*"), *real_markets.glob("*.parquet"))
        if f.suffix != ".md"
    ]
    with withheld() as messages:
        for file in [*files, shared / "data/lean/equity/usa/tick/*/*_trade.zip"]:
            cg.read_ticks(file)
    assert not messages
