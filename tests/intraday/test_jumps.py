"""Finding jumps, and what is left without them."""

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu import estimators, sim
from tests.accuracy import rms
from tests.accuracy.jumps import MODEL, SAMPLINGS, share_found, simulated, variance_errors
from tests.samples import assert_close, host, ticks_of

DAY, BUSY = 23400, SAMPLINGS["Ticks every 5 and 10 s"]


def calm(seed, count=3000):
    """Times and log prices of a day with a volatility of 1%."""
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, DAY, count))
    moves = rng.normal(size=count) * np.sqrt(np.diff(times, prepend=0) / DAY)
    return times, 4 + 0.01 * np.cumsum(moves) + 1e-4 * rng.normal(size=count)


def with_steps(series, *steps):
    times, prices = series
    return times, prices + sum(size * (times > at) for at, size in steps)


def day_of(*series):
    return ticks_of(series, DAY)


@pytest.mark.slow
@pytest.mark.parametrize("design", SAMPLINGS)
@pytest.mark.parametrize("level", [0.01, 0.1])
def test_false_jumps_are_at_most_twice_the_level(design, level):
    ticks = simulated(*SAMPLINGS[design], paths=500).ticks
    assert (cg.find_jumps(ticks, level=level).counts > 0).mean() <= 2 * level


@pytest.mark.slow
def test_two_jumps_a_day_are_found_and_leave_the_continuous_variance():
    smooth, rough = (simulated(*BUSY, size, 300) for size in (0, 0.6))
    assert share_found(rough.ticks) >= 0.9
    left = variance_errors(cg.estimate(rough.ticks, jumps="remove"))
    assert abs(left.mean()) < 0.05
    assert rms(left) <= 1.4 * rms(variance_errors(cg.estimate(smooth.ticks)))
    assert rms(left) < rms(variance_errors(cg.bipower(rough.ticks)))
    variation = cg.find_jumps(rough.ticks).variation
    assert rms(variation.cov - rough.jumps) < 0.25 * rms(rough.jumps)
    assert variation.min_eigenvalue.min() > -1e-12


def test_the_simulator_splits_its_truth(backend):
    design = sim.Design(sim.WithJumps(MODEL, own=2), sim.Regular(1), length=4000)
    days = cg.simulate(design, paths=8, backend=backend)
    truth, smooth, jumps = (host(days.ticks, x) for x in (days.truth, days.continuous, days.jumps))
    np.testing.assert_allclose(truth, smooth + jumps)
    np.testing.assert_allclose(jumps, np.broadcast_to(0.36 + 0.72 * np.eye(2), jumps.shape))
    realized = host(days.ticks, cg.realized_covariance(days.ticks, interval=1).cov)
    np.testing.assert_allclose(realized.mean(axis=0), truth.mean(axis=0), atol=0.06)
    robust = host(days.ticks, cg.bipower(days.ticks, interval=1).cov)
    np.testing.assert_allclose(robust.mean(axis=0), smooth.mean(axis=0), atol=0.15)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_planted_jumps_are_placed_sized_joined_and_cut_out(backend, dtype):
    plain = [calm(seed) for seed in range(3)]
    first = with_steps(plain[0], (5000, 0.01), (15000, -0.008))
    ticks = day_of(first, with_steps(plain[1], (15000, 0.006)), plain[2]).to(backend, dtype)
    found = cg.find_jumps(ticks)
    table = found.to_polars().sort("symbol", "time")
    assert table.columns == ["label", "symbol", "time", "size"]
    assert found.counts.tolist() == [2, 1, 0]
    following = [t[t > at][0] for (t, _), at in ((first, 5000), (first, 15000), (plain[1], 15000))]
    np.testing.assert_allclose(table["time"], following)
    np.testing.assert_allclose(table["size"], [0.01, -0.008, 0.006], atol=7e-4)
    own, common, other = table["size"]
    expected = np.diag([own**2, 0, 0]) + np.outer(*[[common, other, 0]] * 2)
    np.testing.assert_allclose(host(ticks, found.variation.cov), expected, rtol=1e-6)
    smooth = with_steps(first, (5000, -own), (15000, -common)), plain[2]
    for symbol, (_, prices) in zip(("A1", "A3"), smooth, strict=True):
        np.testing.assert_allclose(found.removed.series(symbol)[1], prices, atol=1e-7)


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("at", [0, 1, 1500, 2997])
def test_a_bad_print_is_no_jump(width, at):
    times, prices = calm(3)
    prices[at : at + width] += 0.02
    edge = at == 0 or at + width == times.size  # with no tick beyond it, nothing undoes it
    assert cg.find_jumps(day_of((times, prices))).counts[0] <= (edge and width > 1)


@pytest.mark.parametrize("bar", [0, 1, 40, 76, 77])
def test_a_jump_is_found_in_any_bar(bar):
    moves = 1e-3 * np.random.default_rng(bar).normal(size=78)
    moves[bar] += 0.03
    found = cg.find_jumps(day_of((300.0 * np.arange(79), np.append(0, moves.cumsum()))))
    assert found.to_polars()["time", "size"].rows() == [
        (300 * (bar + 1), pytest.approx(moves[bar]))
    ]


def test_a_bounce_on_a_coarse_grid_is_no_jump():
    rng = np.random.default_rng(0)
    times, prices = calm(4)
    for cents in (
        np.round(300 * np.exp(prices - 4)),
        np.round(300 * np.exp(prices - 4)) + (rng.random(times.size) < 0.02),
    ):
        assert cg.find_jumps(day_of((times, np.log(cents)))).counts[0] == 0


def test_the_move_across_a_halt_is_no_jump():
    times, prices = with_steps(calm(5), (10000, 0.03))
    trading = np.abs(times - 10000) > 150
    assert cg.find_jumps(day_of((times, prices))).counts[0] == 1
    assert cg.find_jumps(day_of((times[trading], prices[trading]))).counts[0] == 0


def test_the_move_across_a_break_is_no_jump_and_times_skip_it(run, write):
    times, prices = with_steps(calm(6), (9000, 0.03), (12600, 0.01))
    wall = 9 * 3600 + times + 3600 * (times > 9000)
    stamps = np.datetime64("2024-03-04") + (wall * 1e6).astype("timedelta64[us]")
    table = pl.DataFrame({"time": stamps, "symbol": "=1+1", "price": np.exp(prices)})
    path = write(table.write_csv())
    run("jumps --session 09:00-11:30,12:30-16:30 -o found.csv --plot found.png", path)
    found = pl.read_csv("found.csv")
    assert found.height == 1
    assert (found["clock"][0][:16], found["symbol"][0]) == ("2024-03-04T13:30", "'=1+1")


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
@pytest.mark.parametrize("method", estimators.__all__)
def test_every_method_can_do_without_jumps(method):
    ticks = day_of(with_steps(calm(7, 600), (9000, 0.03)), calm(8, 600))
    result = cg.estimate(ticks, method=method, jumps="remove")
    assert result.cov[0, 0] < 2e-4
    assert_close(result.cov, cg.estimate(cg.find_jumps(ticks).removed, method=method).cov)
    assert_close(cg.estimate(ticks, method=method, **result.params).cov, result.cov)


def test_a_night_is_taken_from_the_true_close():
    ticks = cg.Ticks.stack([day_of(with_steps(calm(9), (9000, 0.03))), day_of(calm(10))])
    nights = [
        cg.estimate(ticks, jumps=how, overnight=True).cov - cg.estimate(ticks, jumps=how).cov
        for how in ("keep", "remove")
    ]
    np.testing.assert_allclose(*nights)


def test_blocks_and_batches_change_nothing():
    ticks = simulated(*BUSY, 0.6, 6).ticks
    whole = cg.find_jumps(ticks).to_polars()
    assert whole.equals(pl.concat(cg.find_jumps(day).to_polars() for day in ticks))
    cg.configure(working_memory="500kB")
    assert whole.equals(cg.find_jumps(ticks).to_polars())


def test_short_and_flat_series_and_bad_levels():
    times, prices = calm(11)
    ticks = day_of((times[:5], prices[:5]), (times, 0 * prices), (times[:0], prices[:0]))
    with pytest.warns(cg.DataWarning, match="Too few ticks to look for jumps"):
        found = cg.find_jumps(ticks)
    assert found.to_polars().height == 0
    np.testing.assert_array_equal(found.variation.volatility, [np.nan, 0, np.nan])
    with pytest.raises(cg.InputError, match="chance of a false jump"):
        cg.find_jumps(ticks, level=0.99)
    with pytest.raises(cg.InputError, match="remove"):
        cg.estimate(ticks, jumps="drop")


def test_the_estimate_command_removes_them(run):
    run("simulate --assets 2 --days 2")
    run("estimate ticks.csv --jumps remove --method mrc -o smooth.json")
    expected = cg.estimate(cg.read_ticks("ticks.csv"), method="mrc", jumps="remove")
    assert cg.read_estimate("smooth.json").params["jumps"] == "remove"
    assert_close(cg.read_estimate("smooth.json").cov, expected.cov)
