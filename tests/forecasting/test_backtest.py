import json
from pathlib import Path

import numpy as np
import pytest

import covgpu as cg
from covgpu.forecasting.scores import diebold_mariano
from tests.conftest import SHARED
from tests.forecasting.histories import history, realized, without

MODELS = ["auto", "har", "arfima", "ewma", "ewma:auto", "previous", lambda past: past[-5:].mean()]
pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


def test_changing_the_future_moves_no_earlier_forecast():
    cov = without(without(realized(200), 0, slice(0, 165)), 1, slice(0, 185))
    other = np.concatenate([cov[:180], without(5 * realized(20, seed=1), 2, slice(None))])
    one, two = (cg.backtest(history(x), MODELS, 160, 7, 2).forecasts for x in (cov, other))
    for name, made in one.items():
        np.testing.assert_allclose(made.cov[:21], two[name].cov[:21], rtol=1e-12, err_msg=name)
        assert not np.allclose(made.cov[21, 3, 3], two[name].cov[21, 3, 3], atol=0)
        assert np.isfinite(made.cov[6:, 0, 0]).all()


def test_a_refitted_forecast_is_that_of_the_history_so_far():
    past = history(realized(190))
    test = cg.backtest(past, MODELS, start=160, refit=10, horizon=3)
    assert test.labels == tuple(range(160, 188))
    for model, made in zip(MODELS, test.forecasts.values(), strict=True):
        np.testing.assert_allclose(made[20].cov, cg.forecast(past[:180], model, 3).cov, rtol=1e-6)


def test_scores_are_their_formulas(backend):
    cov, proxy = realized(30), without(realized(30, seed=1), 3, slice(None))
    other = history(proxy[:, ::-1, ::-1], symbols=["A4", "A3", "A2", "A1"])
    test = cg.backtest(history(cov, backend), ["previous", "ewma"], 24, horizon=2, proxy=other)
    made, found = 2 * cov[23:28, :3, :3], (proxy[24:29] + proxy[25:])[:, :3, :3]
    ratio, weights = np.linalg.solve(made, found), np.linalg.inv(made).sum(axis=2)
    weights /= weights.sum(axis=1, keepdims=True)
    assert test.summary().row(0)[1:4] == pytest.approx(
        [
            np.mean(np.trace(ratio, 0, 1, 2) - np.linalg.slogdet(ratio)[1] - 3),
            np.linalg.norm(made - found, axis=(1, 2)).mean(),
            np.sqrt(np.einsum("ti,tij,tj->t", weights, found, weights).mean()),
        ],
        rel=1e-9,
    )


def test_blocks_change_no_score_and_singular_outcomes_have_one():
    past = history(realized(60, 30, returns=10))
    with pytest.warns(cg.DataWarning, match="singular"):
        whole = cg.backtest(past, ["previous", "ewma"]).summary()
    cg.configure(working_memory="1MB")
    np.testing.assert_allclose(
        cg.backtest(past, ["previous", "ewma"], keep=False).summary()["qlike"], whole["qlike"]
    )
    assert np.isfinite(whole["qlike"].to_numpy()).all()


def test_diebold_mariano_is_statsmodels_and_holds_its_size():
    api, rng = pytest.importorskip("statsmodels.api"), np.random.default_rng(0)
    gaps = np.convolve(rng.normal(size=400_000), [1, 0.5], "same").reshape(1000, 400)
    theirs = api.OLS(gaps[0], np.ones(400)).fit(cov_type="HAC", cov_kwds={"maxlags": 5})
    assert diebold_mariano(gaps[0], 1) == pytest.approx((theirs.tvalues[0], theirs.pvalues[0]))
    assert 0.03 < np.mean([diebold_mariano(row, 1)[1] < 0.05 for row in gaps]) < 0.09


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("djia10", 0.85), ("macro5", 0.79)])
def test_auto_wins_on_real_series(name, most):
    if not (path := SHARED / "markets" / "daily" / f"{name}.npz").is_file():
        pytest.skip(f"{name}.npz is not in ../shared/markets/daily")
    data = np.load(path)
    past = history(data["rcov"], symbols=data["symbols"], labels=data["dates"])
    auto, ewma = cg.backtest(past, start=1000, keep=False).summary()["qlike"]
    assert auto / ewma <= most


@pytest.mark.slow
def test_skfolio_walks_forward_without_seeing_ahead():
    pytest.importorskip("skfolio")
    import pandas as pd
    from skfolio import model_selection, optimization, prior

    from covgpu.forecasting.skfolio import ForecastCovariance

    days = pd.bdate_range("2020-01-01", periods=260)
    past = history(realized(260), labels=days)
    returns = np.random.default_rng(0).normal(0, 0.01, (260, 3))
    table = pd.DataFrame(returns, days, ["A3", "A1", "A2"])
    model = optimization.MeanRisk(
        min_weights=None,
        max_weights=None,
        prior_estimator=prior.EmpiricalPrior(covariance_estimator=ForecastCovariance(past)),
    )
    walk = model_selection.WalkForward(train_size=200, test_size=20)
    portfolios = model_selection.cross_val_predict(model, table, cv=walk)
    for end, portfolio in zip((200, 220, 240), portfolios, strict=True):
        weights = np.linalg.inv(cg.forecast(past[:end].select(table.columns)).cov).sum(axis=1)
        np.testing.assert_allclose(portfolio.weights, weights / weights.sum(), atol=1e-3)


def test_the_commands_take_ticks_or_a_saved_estimate(run):
    run("simulate --assets 3 --days 8 -o ticks.parquet")
    direct = run("forecast ticks.parquet --horizon 2 --format json")
    assert "leaves out the night" in direct.err
    for name in ("days.csv", "days.parquet", "days.npz"):
        run(f"estimate ticks.parquet -o {name}")
        run(f"forecast {name} --horizon 2 -o next.json")
        np.testing.assert_allclose(
            cg.read_estimate("next.json").cov, json.loads(direct.out)["cov"][0]
        )
    printed = run(
        "backtest days.npz --models auto,ewma:0.7 --start 5 --proxy days.csv --plot p.png "
        "--format json"
    )
    expected = cg.backtest(cg.read_estimate("days.npz"), ["auto", "ewma:0.7"], 5).summary()
    assert [row["qlike"] for row in json.loads(printed.out)] == pytest.approx(
        list(expected["qlike"])
    )
    assert Path("p.png").stat().st_size > 10_000
    assert "goes alone" in run("forecast days.npz --method mrc", status=2).err
    assert "input" in run("forecast days.npz -o days.npz", status=2).err
