"""Making, slicing and moving ``Ticks``."""

import datetime as dt
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import covgpu as cg
from covgpu.ticks import panel_of
from tests.samples import host, ticks_of, window

OPEN = np.datetime64("2024-03-04T14:30", "s")
MOMENTS = OPEN + np.array([90_000, 1500], "m8[ms]")


def in_new_york(moment):
    return moment.item().replace(tzinfo=dt.UTC).astimezone(dt.timezone(dt.timedelta(hours=-5)))


def test_arrays_are_sorted_and_the_last_of_equal_times_is_kept(backend):
    arrays = [backend.asarray(x) for x in ([3.0, 1, 3, 2], [4.0], [0.1, 0.2, 0.3, 0.4], [0.5])]
    ticks = cg.Ticks.from_arrays(arrays[:2], arrays[2:], ["B", "A"], span=(-1, 9))
    assert panel_of(ticks).backend is backend
    assert (ticks.symbols, ticks.counts.tolist(), ticks.report["same_time"]) == (
        ("B", "A"),
        [3, 1],
        1,
    )
    np.testing.assert_array_equal(ticks.series("B"), [[2, 3, 4], [0.2, 0.4, 0.3]])


def test_datetimes_keep_their_nanoseconds():
    times = np.datetime64("2024-03-04T09:30", "ns") + np.array([0, 7])
    assert cg.Ticks.from_arrays([times], [[1, 2]]).series("A1")[0].tolist() == [0, 7e-9]


@pytest.mark.parametrize(
    ("times", "span"),
    [
        (MOMENTS, (OPEN, OPEN + 600)),
        (MOMENTS, ("2024-03-04 14:30", "2024-03-04T14:40")),
        (MOMENTS.tolist(), (OPEN.item(), (OPEN + 600).item())),
        (pd.Series(MOMENTS), pd.to_datetime([OPEN, OPEN + 600])),
        (pd.Series(list(map(in_new_york, MOMENTS))), (OPEN, OPEN + 600)),
        (list(map(in_new_york, MOMENTS)), (OPEN, pd.Timestamp("2024-03-04 09:40-05:00"))),
        (MOMENTS, (in_new_york(OPEN), in_new_york(OPEN + 600))),
        (MOMENTS - OPEN + 1000, (dt.timedelta(seconds=1), np.timedelta64(601, "s"))),
    ],
)
def test_datetimes_count_from_the_start_of_their_span(times, span):
    ticks = cg.Ticks.from_arrays([times, []], [[1, 2], []], span=span)
    np.testing.assert_array_equal(ticks.series("A1"), [[1.5, 90], [2, 1]])
    assert (panel_of(ticks).lengths.tolist(), ticks.counts.tolist()) == ([600], [2, 0])


def test_datetimes_with_no_span_run_from_the_first_of_all_to_the_last():
    ticks = cg.Ticks.from_arrays([MOMENTS, OPEN + np.array([0, 60])], [[1, 2], [3, 4]])
    assert [ticks.series(name)[0].tolist() for name in ticks.symbols] == [[1.5, 90], [0, 60]]
    assert panel_of(ticks).lengths.tolist() == [90]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([MOMENTS, [0, 1]], [[1, 2]] * 2), "mixes datetimes with seconds"),
        (([np.array([OPEN, "NaT"], "M8[s]")], [[1, 2]]), "times of A1 hold NaT"),
        (([MOMENTS], [[1, 2]], None, (0, 600)), "must be two datetimes"),
        (([MOMENTS], [[1, 2]], None, ("open", "close")), "same kind as the times"),
        (([MOMENTS], [[1, 2]], None, "09:30-16:00"), "must be a pair"),
        (([MOMENTS], [[1, 2]], None, (OPEN + 2, OPEN + 600)), "leaves ticks out"),
        (([[0, 1]], [[1, np.nan]]), "log_prices of A1 hold NaN"),
        (([[0, np.inf]], [[1, 2]]), "times of A1 hold NaN or infinity"),
        (([[0, 1]], [[1]]), "2 times and 1 log prices"),
        (([[0, 5]], [[1, 2]], None, (0, 4)), "leaves ticks out"),
        (([[0], [1]], [[1], [2]], ["A", "A"]), "repeat"),
        (([0, 1], [1, 2]), "array for each asset"),
        (([[]], [[]]), "empty"),
    ],
)
def test_bad_arrays_are_named(arguments, message):
    with pytest.raises(cg.InputError, match=message):
        cg.Ticks.from_arrays(*arguments)


def test_prices_given_as_log_prices_are_warned_of():
    with pytest.warns(cg.DataWarning, match="look like prices"):
        cg.Ticks.from_arrays([[0, 1]], [[100, 101]])


def test_a_stack_matches_symbols_and_comes_apart_again(backend):
    series = window([30, 20, 10])
    ticks = ticks_of(series).to(backend)
    batch = cg.Ticks.stack([ticks.select(["A3", "A1"]), ticks, ticks.select("A2")])
    assert batch.counts.tolist() == [[10, 30, 0], [10, 30, 20], [0, 0, 20]]
    assert batch[::2].labels == (0, 2)
    np.testing.assert_array_equal(batch[::2][-1].series("A2"), series[1])
    np.testing.assert_allclose(batch.to(backend, "float32")[1].series("A1"), series[0], atol=1e-9)
    with pytest.raises(cg.InputError, match="did you mean 'A1'"):
        batch.select("a1")


def run(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    return done.stdout + done.stderr


def test_importing_and_help_load_nothing_heavy():
    code = """
import atexit, sys, covgpu.cli
atexit.register(lambda: print({"jax", "cupy", "dask", "matplotlib"} & set(sys.modules)))
covgpu.cli.main(["--help"])
"""
    assert run(code).endswith("set()\n")
    assert run("import sys, covgpu; print({'polars', 'numba'} & set(sys.modules))") == "set()\n"


@pytest.mark.slow
def test_jax_without_64_bits_names_the_setting():
    code = "import covgpu; covgpu.Ticks.from_arrays([[0]], [[1]]).to('jax')"
    assert "InputError: The jax backend needs 64-bit times" in run(code, JAX_ENABLE_X64="0")


@pytest.mark.slow
def test_cupy_without_a_device_is_an_error_by_name_and_passed_over_by_auto():
    code = (
        "import covgpu; t = covgpu.Ticks.from_arrays([[0]], [[1]]); print(t.to('auto').backend); "
        "t.to('cupy')"
    )
    output = run(code, CUDA_VISIBLE_DEVICES="")
    assert output.startswith("numpy\n")
    assert "'cuda13' extra" in output.splitlines()[-1]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_log_prices_are_flat_and_can_be_replaced(backend, dtype):
    days = [window([5, 0, 3], seed=seed) for seed in range(2)]
    ticks = cg.Ticks.stack(map(ticks_of, days)).to(backend, dtype)
    flat = np.concatenate([prices for day in days for _, prices in day])
    np.testing.assert_allclose(host(ticks, ticks.log_prices), flat, rtol=1e-8)
    doubled = ticks.with_log_prices(2 * flat)
    assert (doubled.dtype, doubled.backend) == (dtype, ticks.backend)
    np.testing.assert_allclose(doubled[1].series("A3")[1], 2 * days[1][2][1], rtol=1e-8)
    for wrong, words in ((flat[1:], "flat array of 16"), (flat * np.nan, "NaN")):
        with pytest.raises(cg.InputError, match=words):
            ticks.with_log_prices(wrong)
