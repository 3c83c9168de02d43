"""What holds for every estimator."""

import datetime as dt
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import covgpu as cg
from covgpu import estimators
from covgpu.errors import withheld
from tests.samples import assert_close, host, ticks_of, window

METHODS = estimators.__all__
VALID = (
    "spectral",
    "factor_model",
    "fourier",
    "factor_fourier",
    "whittle",
    "realized_kernel",
    "realized_covariance",
)
AUTOMATIC = {
    "realized_covariance": {"interval": "auto"},
    "hayashi_yoshida": {"every": "auto"},
    "mrc": {"theta": "auto"},
    "preaveraged_hy": {"theta": "auto"},
    "censoring_corrected": {"interval": "auto"},
    "descrambled": {"interval": "auto"},
}
SERIES = window([2500, 1800, 1200])
TICKS = ticks_of(SERIES)
BATCH = cg.Ticks.stack([TICKS, ticks_of(window([900, 1100, 2000], 600, seed=1), 600)])


def tuned(ticks, method):
    return cg.estimate(ticks, method=method, **AUTOMATIC.get(method, {}))


@pytest.mark.parametrize("method", METHODS)
def test_automatic_choices_are_each_windows_own_and_can_be_passed_back(method):
    result = tuned(BATCH, method)
    assert not any(isinstance(value, str) and value == "auto" for value in result.params.values())
    assert_close(cg.estimate(BATCH, method=result.method, **result.params).cov, result.cov)
    for at in range(2):
        assert_close(tuned(BATCH[at], method).cov, result.cov[at])


@pytest.mark.parametrize(
    "method", ["spectral", "fourier", "factor_fourier", "mrc", "hayashi_yoshida", "realized_kernel"]
)
def test_backends_make_the_same_automatic_choice(backend, method):
    ticks = cg.Ticks.stack(ticks_of(window([500, 300, 200], seed=seed)) for seed in (0, 1))
    moved = ticks.to(backend)
    assert_close(host(moved, tuned(moved, method).cov), tuned(ticks, method).cov)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [0, 1])
def test_a_dead_asset_is_nan_and_disturbs_no_other(method, count):
    ticks = ticks_of([SERIES[0], (np.full(count, 3.0), np.full(count, 5.0)), *SERIES[1:]])
    with pytest.warns(cg.DataWarning, match="A2") as caught:
        cov = cg.estimate(ticks, method=method).cov
    assert len(caught) == 1 + (method == "bipower")  # which has too few returns here, too
    assert sum("A2" in str(warning.message) for warning in caught) == 1
    assert np.isnan(cov[1]).all()
    assert np.isnan(cov[:, 1]).all()
    others = cov[np.ix_([0, 2, 3], [0, 2, 3])]
    assert_close(
        others, cg.estimate(TICKS, method=method).cov, 1e-5 if method == "whittle" else 1e-9
    )


@pytest.mark.parametrize("method", METHODS)
def test_memory_and_threads_do_not_change_a_result(method):
    many = cg.Ticks.stack([BATCH] * 8)
    expected = cg.estimate(many, method=method).cov
    large = method in ("whittle", "spectral", "factor_model")
    cg.configure(working_memory="3MB" if large else "500kB", threads=1)
    assert_close(cg.estimate(many, method=method).cov, expected, 1e-12)


def test_a_job_that_cannot_fit_is_refused_with_its_size(backend):
    cg.configure(working_memory="1MB")
    with pytest.raises(cg.InputError, match=r"needs [\d.]+ MB .* limit is 1 MB"):
        cg.fourier(ticks_of(window([7000] * 30)).to(backend), n_cut=500)


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([0, 1, 2, 3, 9, 21, 60, 300]), min_size=1, max_size=9).filter(any),
    st.booleans(),
)
def test_any_ticks_give_a_result_and_the_valid_methods_a_valid_one(counts, frozen):
    series = window(counts, seed=sum(counts))
    if frozen:
        series[0] = series[0][0], np.ones(counts[0])
    ticks = ticks_of(series)
    for method in METHODS:
        with withheld():
            result = tuned(ticks, method)
        assert not np.isinf(result.cov).any()
        np.testing.assert_array_equal(result.cov, result.cov.T)
        assert not (method in VALID and result.min_eigenvalue < -1e-15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mrc", "theta": 0}, "theta=0 must be"),
        ({"method": "mrc", "theta": float("nan")}, "theta=nan"),
        ({"method": "mrc", "pairwise": True, "sync": 5}, "needs sync='refresh'"),
        ({"n_cut": True}, "finite number"),
        ({"n_cut": 10**9}, "past the limit"),
        ({"n_cut": [5, 6, 7]}, "3 entries for 2 window"),
        ({"theta": 1}, "set method to mrc"),
        ({"method": "fourrier"}, "unknown; use"),
        ({"method": "realized_covariance", "interval": "1ns"}, "Use a longer one"),
        ({"method": "realized_covariance", "interval": "soon"}, "'5min'"),
        ({"method": "two_scale", "slow": 2, "fast": 2}, "3 or more"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(cg.InputError, match=message):
        cg.estimate(BATCH, **options)


def test_durations_are_seconds_text_or_timedeltas():
    for interval in (90, "90s", "1.5 min", dt.timedelta(seconds=90), np.timedelta64(90_000, "ms")):
        assert cg.realized_covariance(TICKS, interval=interval).params["interval"] == 90


def test_warnings_name_the_asset_that_holds_the_others_back():
    ticks = ticks_of(window([4000, 4000, 25]))
    with pytest.warns(cg.DataWarning, match=r"keeps only 0.\d+% .* held back by A3"):
        cg.mrc(ticks)
    with pytest.warns(cg.DataWarning, match="slowest asset is A3"):
        assert np.isnan(cg.realized_kernel(ticks, bandwidth=40).cov).all()
    with pytest.warns(cg.DataWarning, match="Nyquist .* A3"):
        cg.fourier(ticks, n_cut=13)


def test_an_estimate_is_immutable_and_its_views_agree():
    result = cg.estimate(TICKS)
    with pytest.raises(ValueError, match="read-only"):
        result.cov[0, 0] = 1
    with pytest.raises(TypeError):
        result.params["n_cut"] = 1
    np.testing.assert_allclose(
        result.corr * np.outer(result.volatility, result.volatility), result.cov
    )
    np.testing.assert_allclose(result.beta("A2"), result.cov[1] / result.cov[1, 1])
    np.testing.assert_allclose(result.annualised(252).annualised(365).cov, 365 * result.cov)
    assert result.to_pandas().loc["A1", "A3"] == result.cov[0, 2]
    assert result.to_polars().filter(a="A1", b="A3")["corr"].item() == result.corr[0, 2]
    assert f"{result.corr[0, 2]:.3f}" in repr(result)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).cov, result.cov)


def test_a_correlation_beyond_one_is_warned_of_and_kept():
    ticks = cg.Ticks.from_arrays([[0, 1, 2], [0, 2]], [[0, 1, 2], [0, 2]])
    with pytest.warns(cg.DataWarning, match=r"outside \[-1, 1\]"):
        assert cg.hayashi_yoshida(ticks).corr[0, 1] == pytest.approx(np.sqrt(2))
