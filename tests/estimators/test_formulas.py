"""Every estimator against its literal formula, on every backend."""

import functools

import numpy as np
import pytest

import covgpu as cg
from tests.oracles import formulas
from tests.samples import assert_close, host, ticks_of, window

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")

# Shared stamps, a late start, an early stop, and windows of different lengths.
WINDOWS = [
    (window([1031, 150, 90], spans={1: (200, 1000), 2: (0, 850)}), 1000.0),
    (window([70, 410, 129], 437.5, seed=1), 437.5),
]
SETTINGS = [
    ("realized_covariance", {"interval": 30}),
    ("realized_covariance", {"interval": 7, "leads": 3, "lags": 1, "kernel": "bartlett"}),
    ("realized_covariance", {"interval": 20, "lags": 2, "kernel": "parzen", "subsample": 4}),
    ("hayashi_yoshida", {}),
    ("hayashi_yoshida", {"every": 4}),
    ("hayashi_yoshida", {"every": 3, "subsample": True}),
    ("hayashi_yoshida", {"leads": 2, "lags": 1}),
    ("hayashi_yoshida", {"every": 2, "lags": 3}),
    ("fourier", {"n_cut": 31}),
    ("fourier", {"n_cut": 12, "kernel": "fejer", "stamp": "mid"}),
    ("factor_fourier", {"n_cut": [[30, 30, 9]], "factors": 1}),
    ("mrc", {}),
    ("mrc", {"theta": 0.8, "delta": 0.1}),
    ("mrc", {"sync": 9.0}),
    ("mrc", {"pairwise": True}),
    ("preaveraged_hy", {}),
    ("preaveraged_hy", {"theta": 0.5, "window": "universe"}),
    ("preaveraged_hy", {"window": 5}),
    ("realized_kernel", {"bandwidth": 6}),
    ("realized_kernel", {"bandwidth": 2, "jitter": 1}),
    ("two_scale", {"slow": 7, "fast": 2}),
    ("censoring_corrected", {"interval": 8}),
    ("censoring_corrected", {"interval": 8, "blocks": 7}),
    ("descrambled", {"interval": 8}),
    ("bipower", {"interval": 30}),
    ("bipower", {"interval": 17, "subsample": 3}),
]
each_setting = pytest.mark.parametrize(
    "number",
    range(len(SETTINGS)),
    ids=[f"{name}{list(given.values())}" for name, given in SETTINGS],
)


@functools.cache
def literal(number):
    method, options = SETTINGS[number]
    return np.array([getattr(formulas, method)(*each, **options) for each in WINDOWS])


def batch():
    return cg.Ticks.stack(ticks_of(*each) for each in WINDOWS)


@each_setting
def test_a_batch_equals_the_formula(backend, number):
    method, options = SETTINGS[number]
    ticks, expected = batch().to(backend), literal(number)
    result = getattr(cg, method)(ticks, **options)
    assert_close(host(ticks, result.ordered), expected)
    assert_close(host(ticks, result.cov), (expected + expected.mT) / 2)


@each_setting
def test_each_window_alone_equals_the_formula(number):
    method, options = SETTINGS[number]
    for each, expected in zip(WINDOWS, literal(number), strict=True):
        assert_close(cg.estimate(ticks_of(*each), method=method, **options).ordered, expected)


@each_setting
def test_betas_are_columns_of_the_matrix(number):
    method, options = SETTINGS[number]
    cov = (literal(number) + literal(number).mT)[:, :, [2, 0]] / 2
    result = cg.betas(batch(), against=["A3", "A1"], method=method, **options)
    np.testing.assert_allclose(result.cov, cov, rtol=1e-8)
    np.testing.assert_allclose(result.beta @ cov[:, [2, 0]], cov, rtol=1e-7)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("hayashi_yoshida", {}),
        ("hayashi_yoshida", {"leads": 1, "lags": 2}),
        ("preaveraged_hy", {"window": 2}),
        ("fourier", {"n_cut": 20}),
        ("realized_covariance", {"interval": 50}),
    ],
)
def test_a_wide_window_with_a_thousandfold_spread_of_counts(backend, method, options):
    series = window([3000, 3, *range(5, 70, 2), 0, 1, 2], seed=2, spans={4: (0, 90), 5: (90, 400)})
    usable = [at for at, (t, _) in enumerate(series) if len(t) > 1 + (method == "preaveraged_hy")]
    expected = np.full((len(series), len(series)), np.nan)
    expected[np.ix_(usable, usable)] = getattr(formulas, method)(
        [series[at] for at in usable], 1000.0, **options
    )
    ticks = ticks_of(series).to(backend)
    assert_close(host(ticks, cg.estimate(ticks, method=method, **options).ordered), expected)


def test_on_synchronous_ticks_lead_lag_hy_is_lead_lag_realized_covariance():
    prices = np.random.default_rng(0).normal(size=(3, 201)).cumsum(axis=1) / 100
    ticks = cg.Ticks.from_arrays([np.arange(201.0)] * 3, list(prices))
    assert_close(
        cg.hayashi_yoshida(ticks, leads=2, lags=1).ordered,
        cg.realized_covariance(ticks, interval=1, leads=2, lags=1).ordered,
    )


def test_automatic_bandwidths_follow_their_formulas():
    series = window([3000, 2000], 9000.0)
    n, ratios = len(formulas.refresh_times(series)) - 1, []
    for t, p in series:
        sparse = formulas.realized_covariance([(t, p)], 9000.0, 1200, subsample=20).item()
        ratios.append(np.mean(np.diff(p) ** 2) / 2 / sparse)
    ticks, ratios = ticks_of(series, 9000.0), np.array(ratios)
    assert cg.realized_kernel(ticks).params["bandwidth"] == np.ceil(
        np.mean(3.51 * ratios**0.4 * n**0.6)
    )
    assert cg.two_scale(ticks).params["slow"] == np.ceil(np.mean(np.cbrt(12 * (ratios * n) ** 2)))


def test_the_overnight_return_joins_each_later_day():
    jump = np.array(
        [b[0] - a[-1] for (_, a), (_, b) in zip(WINDOWS[0][0], WINDOWS[1][0], strict=True)]
    )
    expected = literal(0) + np.array([np.zeros((3, 3)), np.outer(jump, jump)])
    for dtype, tolerance in (("float64", 1e-9), ("float32", 1e-5)):
        ticks = batch().to("numpy", dtype)
        result = cg.estimate(ticks, method="realized_covariance", interval=30, overnight=True)
        assert_close(result.cov, expected, tolerance)


def test_semicovariances_equal_their_formulas_and_sum_to_the_whole(backend):
    ticks = batch().to(backend)
    split = cg.semicovariance(ticks, interval=20)
    parts = [host(ticks, part.cov) for part in (split.positive, split.negative, split.mixed)]
    expected = np.array([formulas.semicovariance(*each, 20) for each in WINDOWS]).swapaxes(0, 1)
    np.testing.assert_allclose(parts, expected, rtol=1e-9, atol=1e-18)
    assert_close(sum(parts), cg.realized_covariance(batch(), interval=20).cov)
