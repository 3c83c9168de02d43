import numpy as np
import pytest
import scipy

import covgpu as cg
from covgpu.forecasting import history as histories
from covgpu.forecasting import sums
from tests.forecasting.histories import TRUE, history, realized, without

MODELS = ["auto", "steady", "har", "arfima", "ewma", "ewma:auto", "previous"]
quietly = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


def means(series, day):
    return np.stack([series[day - span : day].mean(axis=0) for span in (1, 5, 22)], axis=-1)


def literal_har(cov, horizon=1, every=1):
    days, width = cov.shape[:2]
    logs = np.log(cov.diagonal(0, 1, 2))
    corr = cov / np.exp((logs[:, :, None] + logs[:, None, :]) / 2)
    variances = np.zeros(width)
    for asset, series in enumerate(logs.T):
        terms = np.array([[1, *means(series, day)] for day in range(22, days)])
        slopes = np.linalg.lstsq(terms, series[22:])[0]
        smear, shock = np.exp(series[22:] - terms @ slopes).mean(), np.eye(22)[-1]
        for step in range(horizon):
            series = np.append(series, slopes @ [1, *means(series, days + step)])
            variances[asset] += np.exp(series[-1]) * smear ** np.sum(shock**2)
            shock = np.append(shock, slopes[1:] @ means(shock, shock.size))
    moves, pairs = corr - corr.mean(axis=0), tuple(i[::every] for i in np.triu_indices(width, 1))
    terms = np.concatenate([means(moves, day)[pairs] for day in range(22, days)])
    slopes = scipy.optimize.nnls(terms, moves[22:, *pairs].ravel())[0]
    for step in range(horizon):
        moves = np.concatenate([moves, [means(moves, days + step) @ slopes]])
    return (corr.mean(axis=0) + moves[days:].mean(axis=0)) * np.sqrt(np.outer(variances, variances))


@pytest.mark.parametrize("horizon", [1, 7])
def test_har_is_its_formula(backend, horizon):
    cov = realized(returns=200)
    found = cg.forecast(history(cov, backend), "har", horizon).cov
    np.testing.assert_allclose(backend.to_host(found), literal_har(cov, horizon), rtol=1e-7)


def test_a_long_history_fits_on_fewer_pairs(monkeypatch):
    cov = realized(200, 4, returns=200)
    monkeypatch.setattr(histories, "_CELLS", 200 * 3)  # half of the six pairs
    found = cg.forecast(history(cov), "har").cov
    np.testing.assert_allclose(found, literal_har(cov, every=2), rtol=1e-7)
    assert not np.allclose(found, literal_har(cov), rtol=1e-7, atol=0)


def test_ewma_and_previous_are_their_formulas(backend):
    cov = realized(90)
    expected = cov[:22].mean(axis=0)
    for day in cov[22:]:
        expected = 0.94 * expected + 0.06 * day
    for model, right in (("ewma", expected), ("previous", cov[-1])):
        found = cg.forecast(history(cov, backend), model, 3).cov
        np.testing.assert_allclose(backend.to_host(found), 3 * right, rtol=1e-12)


@quietly
@pytest.mark.parametrize(
    ("model", "days"), [("auto", 30), ("auto", 200), ("arfima", 120), ("ewma:auto", 40)]
)
def test_backends_agree(backend, model, days):
    cov = without(realized(days), 1, slice(9, 15))
    found = backend.to_host(cg.forecast(history(cov, backend), model, 2).cov)
    np.testing.assert_allclose(found, cg.forecast(history(cov), model, 2).cov, rtol=1e-4)


def test_har_finds_known_coefficients_and_agrees_with_arch():
    univariate = pytest.importorskip("arch.univariate")
    cov = realized(2400, 8)
    found = cg.forecast(history(cov), "har").info["variance"]
    np.testing.assert_allclose(found.mean(axis=0), TRUE, atol=0.05)
    theirs = univariate.HARX(np.log(cov[:, 0, 0]), lags=[1, 5, 22], rescale=False).fit(disp="off")
    np.testing.assert_allclose(found[0], theirs.params.iloc[1:4], rtol=1e-6)


def test_a_fitted_decay_is_the_known_one():
    def garch(days, width, rng):
        level, out = np.ones(width), []
        for shock in rng.gamma(50, 1 / 50, (days, width)):
            out.append(level * shock)
            level = 0.8 * level + 0.2 * out[-1]
        return np.log(out)

    result = cg.forecast(history(realized(1500, 6, logs=garch)), "ewma:auto")
    assert result.info["decay"] == pytest.approx(0.8, abs=0.02)


def fractional(d, ar=0.0, ma=0.0):
    def logs(days, width, rng):
        steps = np.arange(1, 2 * days)
        memory = np.cumprod(np.append(1, (steps - 1 + d) / steps))
        shocks = rng.normal(0, 0.3, (2 * days, width))
        return scipy.signal.lfilter(np.convolve(memory, [1, ma]), [1, -ar], shocks, axis=0)[days:]

    return logs


def test_arfima_finds_known_parameters():
    past = history(realized(2000, 12, logs=fractional(0.3, ma=0.5)))
    info = cg.forecast(past, "arfima:0,1").info
    assert (info["d"], *info["ma"]) == pytest.approx((0.3, 0.5), abs=0.03)
    assert len(cg.forecast(past, "arfima").info["ar"]) == 2


def test_arfima_is_its_formula_and_with_no_memory_is_statsmodels_arma():
    arima = pytest.importorskip("statsmodels.tsa.arima.model")
    cov = realized(2500, 1, logs=fractional(0, ar=-0.5))
    logs, result = np.log(cov[:, 0, 0]), cg.forecast(history(cov), "arfima:1,0")
    theirs = arima.ARIMA(logs, order=(1, 0, 0)).fit()
    assert result.info["ar"] == pytest.approx(theirs.arparams, abs=0.04)
    binomial = [(-1) ** lag * scipy.special.binom(result.info["d"], lag) for lag in range(251)]
    weights = np.convolve(binomial, [1, *-result.info["ar"]])[:251]
    shocks = np.convolve(logs - logs.mean(), weights)
    expected = np.exp(logs.mean() - shocks[2500]) * np.exp(shocks[:2500]).mean()
    assert result.cov[0, 0] == pytest.approx(expected, rel=1e-9)


@quietly
@pytest.mark.parametrize("model", MODELS)
def test_ragged_histories_of_low_rank_give_definite_forecasts(model):
    cov = realized(160, 200, returns=10)
    without(cov, 0, slice(100, None))  # delisted
    without(cov, 1, slice(0, 159))  # listed yesterday
    without(cov, 2, slice(159, None))  # so it never met that one
    without(cov, 3, slice(0, None, 3))
    without(cov, slice(None), 80)
    cov[150, 4, :] = cov[150, :, 4] = 0
    cov[155, 5, 6] = cov[155, 6, 5] = np.nan
    with pytest.warns(cg.DataWarning, match="no variance for A001"):
        result = cg.forecast(history(cov), model, 5).cov
    assert np.isnan(result[0]).all()
    assert np.linalg.eigvalsh(result[1:, 1:]).min() > 0
    ratios = result.diagonal()[1:] / 5 / np.nanmean(cov.diagonal(0, 1, 2)[-5:, 1:], axis=0)
    assert 0.2 < ratios.min() <= ratios.max() < 5


def test_a_newcomers_correlations_are_not_diluted():
    cov = realized(600, 5, returns=500)
    whole = cg.forecast(history(cov)).corr
    late = cg.forecast(history(without(cov, 0, slice(0, 506)))).corr
    np.testing.assert_allclose(late, whole, atol=0.03)


def test_blocks_and_the_limits_on_pairs_and_days_change_little(monkeypatch):
    past = history(realized(500, 12))
    whole = {model: cg.forecast(past, model).cov for model in ("auto", "har")}
    monkeypatch.setattr(sums, "_STREAMED", 1)
    monkeypatch.setattr(sums, "_CACHED", 1)
    for model, expected in whole.items():
        np.testing.assert_allclose(cg.forecast(past, model).cov, expected, rtol=1e-12)
    monkeypatch.setattr(histories, "_PAIRS", 20)
    np.testing.assert_allclose(cg.forecast(past, "har").cov, whole["har"], rtol=0.05)
    long = realized(2600, 2)
    found = cg.forecast(history(long), "har").info["variance"]
    np.testing.assert_allclose(found, cg.forecast(history(long[80:]), "har").info["variance"])


def test_short_histories():
    past = history(realized(44))
    assert cg.forecast(past).info["fallback"]
    with pytest.raises(cg.InputError, match="at least 5 windows, and has 3"):
        cg.forecast(past[:3])
    with pytest.raises(cg.InputError, match="at least 100"):
        cg.forecast(past, "arfima")


@pytest.mark.parametrize("suffix", [".csv", ".json", ".npz", ".parquet"])
def test_a_forecast_is_an_estimate(tmp_path, suffix):
    days = np.busday_offset("2024-01-01", np.arange(200))
    past = history(realized(200), labels=days)
    result = cg.forecast(past, horizon=5)
    assert str(result.labels[0]) == "2024-10-07"
    assert "over 5 windows" in repr(result)
    np.testing.assert_array_equal(cg.forecast(past, **result.params).cov, result.cov)
    np.testing.assert_allclose(result.annualised().cov, result.cov * 252 / 5)
    np.testing.assert_allclose(
        cg.forecast(past.annualised(), horizon=5).cov, result.annualised().cov
    )
    assert result.shrink().min_eigenvalue > 0
    result.save(tmp_path / f"next{suffix}")
    again = cg.read_estimate(tmp_path / f"next{suffix}")
    np.testing.assert_allclose(again.annualised().cov, result.annualised().cov)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: cg.forecast(h.cov), "from_matrices"),
        (lambda h: cg.forecast(h[::-1]), "time order"),
        (lambda h: cg.forecast(h, "ewma:1.5"), "between 0 and 1"),
        (lambda h: cg.forecast(h, "daily"), "opens and closes"),
        (lambda h: cg.forecast(h, overnight=True), "opens and closes"),
        (lambda h: cg.forecast(h, horizon=0), "horizon"),
        (lambda h: cg.forecast(h, lambda past: 1), "4 × 4"),
        (lambda h: cg.backtest(h, start=60), "none of the 60"),
        (lambda h: cg.backtest(h, ["ewma", "ewma"]), "each once"),
        (lambda h: cg.backtest(h, "ewma", proxy=h[:50]), "lacks the windows 50"),
        (lambda h: cg.backtest(h, "ewma", keep=False).forecasts, "keep=True"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cg.InputError, match=message):
        call(history(realized(60)))
