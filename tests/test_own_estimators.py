"""The public blocks, a user's function as a method, and the contract."""

import functools

import numpy as np
import pytest

import covgpu as cg
from covgpu import estimators, sampling
from tests.oracles.formulas import refresh_times
from tests.samples import assert_close, host, ticks_of, window

SERIES = [window([300, 200, 250]), window([120, 400, 1], seed=1)]
DAYS = cg.Ticks.stack(map(ticks_of, SERIES))
pytestmark = pytest.mark.filterwarnings("ignore::covgpu.GapWarning")


def realized(ticks, interval=20):
    returns, _ = sampling.on_grid(ticks, interval)
    return returns @ returns.mT


def previous(series, grid):
    return np.diff([p[np.maximum(t.searchsorted(grid, "right") - 1, 0)] for t, p in series])


def test_the_blocks_are_their_formulas(backend):
    ticks, close = DAYS.to(backend), functools.partial(np.testing.assert_allclose, atol=1e-12)
    (returns, counts), (sparse, steps) = sampling.refreshed(ticks), sampling.on_grid(ticks, 100)
    tables = returns, sparse, sampling.preaveraged(returns, 5), sampling.coefficients(ticks, 7)
    for day, series in enumerate([SERIES[0], SERIES[1][:2]]):
        got = [host(ticks, table)[day] for table in tables]
        r = previous(series, refresh_times(series))
        tent = [np.convolve(row, np.array([1, 2, 2, 1]) / 5, "valid") for row in r]
        angles = [np.exp(-2j * np.pi * np.outer(t[:-1], range(8)) / 1000) for t, _ in series]
        waves = [np.diff(p) @ angle for (_, p), angle in zip(series, angles, strict=True)]
        expected = r, previous(series, np.arange(0, 1001, 100)), np.array(tent), np.array(waves)
        for table, literal in zip(got, expected, strict=True):
            close(table[: len(series), : literal.shape[1]], literal)
            assert not table[: len(series), literal.shape[1] :].any()
            assert np.isnan(table[len(series) :]).all()
        assert (counts[day], steps[day]) == (r.shape[1], 10)
    np.testing.assert_array_equal(host(ticks, ticks.times)[:300], SERIES[0][0][0])


def test_counts_settle_where_returns_of_zero_end_a_window():
    returns = np.array([[[1.0, 1, 0, 0]]])
    assert sampling.preaveraged(returns, 3)[0, 0] == pytest.approx([2 / 3, 0, 0, 0])
    assert sampling.preaveraged(returns, 3, counts=3)[0, 0] == pytest.approx([2 / 3, 1 / 3, 0, 0])


def test_a_function_is_a_method_like_any_other(backend):
    ticks, expected = DAYS.to(backend), cg.realized_covariance(DAYS, interval=50)
    with pytest.warns(cg.GapWarning, match="A3") as caught:
        result = cg.estimate(ticks, method=realized, interval=50)
    assert len(caught) == 1
    assert_close(host(ticks, result.cov), expected.cov)
    assert (result.method, dict(result.params)) == (f"{__name__}:realized", {"interval": 50})
    beta = cg.betas(ticks[0], against="A1", method=realized, interval=50).beta
    np.testing.assert_allclose(host(ticks, beta)[:, 0], expected[0].beta("A1"))


def test_an_estimate_in_another_order_is_matched_by_symbol():
    result = cg.estimate(DAYS, method=lambda t: cg.hayashi_yoshida(t.select(t.symbols[::-1])))
    assert_close(result.cov, cg.hayashi_yoshida(DAYS).cov)


def test_its_name_gives_the_same_and_it_is_saved(tmp_path):
    result = cg.estimate(DAYS, method=realized, interval=[20, 50])
    again = cg.estimate(DAYS, method=result.method, interval=[20, 50])
    again.save(tmp_path / "own.json")
    assert_close(cg.read_estimate(tmp_path / "own.json").cov, result.cov)
    assert cg.estimate(DAYS, method=cg.mrc).method == "mrc"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "no.such:thing"}, "cannot be imported"),
        ({"method": "math:pi"}, "not a function"),
        ({"method": realized, "step": 5}, "unexpected keyword argument 'step'"),
        ({"method": lambda ticks: realized(ticks)[0]}, r"here \(2, 3, 3\). It gave \(3, 3\)"),
        ({"method": lambda ticks: realized(ticks) + 0j}, "real numbers"),
    ],
)
def test_a_function_that_cannot_serve_is_named(options, message):
    with pytest.raises(cg.InputError, match=message):
        cg.estimate(DAYS, **options)


@pytest.mark.parametrize("method", estimators.__all__)
def test_ours_meet_the_contract(method):
    cg.testing.check_estimator(getattr(cg, method), backends=())


def by_padded_length(ticks):
    returns, _ = sampling.refreshed(ticks)
    return returns @ returns.mT / returns.shape[-1]


@pytest.mark.parametrize(
    ("function", "rule"),
    [
        (lambda t: np.nan * realized(t), "finite"),
        (by_padded_length, "Batches"),
        (lambda t: realized(t) * np.arange(1, len(t.symbols) + 1), "Order"),
        (lambda t: realized(t) * (1 + (t.log_prices.mean() > 1)), "level"),
        (lambda t: realized(t) + 1e-6, "squared"),
        (lambda t: realized(t) / len(t.symbols), "Absent"),
        pytest.param(lambda t: realized(t) * len(t.backend), "same on jax", marks=pytest.mark.slow),
    ],
)
def test_each_broken_rule_is_named(function, rule):
    with pytest.raises(AssertionError, match=rule):
        cg.testing.check_estimator(function)


def test_a_cutoff_for_each_asset_weighs_a_pair_by_the_lower():
    cov = cg.fourier(DAYS[0], n_cut=[[30, 9, 30]]).cov
    low, high = (cg.fourier(DAYS[0], n_cut=cut).cov for cut in (9, 30))
    assert_close(cov, np.where(np.outer(*[[1, 0, 1]] * 2), high, low))
