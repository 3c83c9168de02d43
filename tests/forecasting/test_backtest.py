import json
from pathlib import Path

import numpy as np
import pytest

import covgpu as cg
from covgpu.forecasting.scores import diebold_mariano
from tests.conftest import SHARED
from tests.forecasting.histories import alike, history, market, priced, realized, without
from tests.oracles.forecast import average
from tests.oracles.formulas import qis

MODELS = ["auto", "steady", "har", "arfima", "ewma", "ewma:auto", "previous"]
MODELS.append(lambda past: past[-5:].mean())
pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


@pytest.mark.parametrize("day", [174, 177], ids=["a refit day", "between refits"])
def test_changing_the_future_moves_no_earlier_forecast(day):
    absent = [(0, slice(0, 165)), (1, slice(0, day))]
    paths = market(alike(5), 182)
    other = np.concatenate([paths[:day], 3 * market(alike(5, 0.9), 182 - day, seed=1)])
    one, two = (
        cg.backtest(past, [*MODELS, "daily"], 160, 7, 2, overnight=True).forecasts
        for past in (
            priced(paths, None, absent),
            priced(other, None, [*absent, (2, slice(day, None))]),
        )
    )
    known = day - 160 + 1
    for name, made in one.items():
        np.testing.assert_allclose(
            made.cov[:known], two[name].cov[:known], rtol=1e-11, err_msg=name
        )
        assert not np.allclose(made.cov[known, 3, 3], two[name].cov[known, 3, 3], atol=0)
        assert np.isfinite(made.cov[6:, 0, 0]).all()


def test_a_worse_model_has_a_positive_statistic():
    past = history(realized(200))
    models = {"ewma": "ewma:0.7", "thrice": lambda past: 3 * past[-5:].mean().cov}
    assert cg.backtest(past, models).summary()["dm_statistic"][1] > 5
    assert cg.backtest(past, dict(reversed(models.items()))).summary()["dm_statistic"][1] < -5


def test_a_proxys_units_are_those_of_the_history():
    past, proxy = history(realized(40)), history(realized(40, seed=1))
    plain = cg.backtest(past, "ewma", proxy=proxy).summary()["qlike"]
    for one, other in ((past, proxy.annualised()), (past.annualised(365), proxy)):
        np.testing.assert_allclose(cg.backtest(one, "ewma", proxy=other).summary()["qlike"], plain)


@pytest.mark.parametrize("horizon", [1, 3])
def test_held_scores_are_their_formulas(backend, horizon):
    paths = market(alike(4), 60)
    cg.configure(working_memory="1MB")
    test = cg.backtest(priced(paths, backend), "ewma", 30, horizon=horizon, overnight=True)
    made = backend.to_host(test.forecasts["ewma"].cov)
    returns = paths[29 + horizon :, -1] - paths[29:-horizon, -1]
    weights = np.linalg.inv(made).sum(axis=2)
    weights /= weights.sum(axis=1, keepdims=True)
    earned, scaled = (
        (weights * returns).sum(axis=1),
        np.linalg.solve(made, returns[..., None])[..., 0],
    )
    assert test.summary().select("held_risk", "bias", "log_loss", "turnover").row(
        0
    ) == pytest.approx(
        [
            np.sqrt(np.mean(earned**2)),
            np.sqrt(np.mean(earned**2 / np.einsum("ti,tij,tj->t", weights, made, weights))),
            np.mean(np.linalg.slogdet(made)[1] + (scaled * returns).sum(axis=1)) / 8,
            np.abs(np.diff(weights, axis=0)).sum(axis=1).mean(),
        ]
    )
    yearly = cg.backtest(priced(paths).annualised(), "ewma", 30, horizon=horizon, overnight=True)
    assert yearly.summary()["bias"][0] == pytest.approx(test.summary()["bias"][0])
    assert len(cg.plots.backtest(test).axes) == 3


def test_daily_is_its_formula(backend):
    paths = market(alike(5), 90)
    returns = np.diff(paths[:, -1], axis=0, prepend=paths[:1, 0])
    volatility = np.sqrt(average(returns**2, np.ones((90, 5), bool), 40))
    scores, weights = np.clip(returns / volatility, -4.2, 4.2), 2 ** (np.arange(-89, 1) / 250)
    products = scores.T * weights @ scores
    scales = volatility[-1] / np.sqrt(products.diagonal())
    expected = qis(products * np.outer(scales, scales), weights.sum() ** 2 / (weights**2).sum())
    found = cg.forecast(priced(paths, backend), "daily").cov
    np.testing.assert_allclose(backend.to_host(found), expected, rtol=1e-9)


def test_a_users_model_may_be_annualised_or_in_another_order():
    past = history(realized(60))
    expected = cg.forecast(past, lambda p: p[-5:].mean()).cov
    for model in (
        lambda p: p[-5:].mean().annualised(),
        lambda p: p[-5:].mean().to_pandas().iloc[::-1, ::-1],
    ):
        np.testing.assert_allclose(cg.forecast(past, model).cov, expected)


def test_a_broken_rival_is_named():
    def broken(past):
        return without(past.cov[-1:].copy(), 0, 0)[0]

    with pytest.warns(cg.DataWarning, match="broken gives no forecast"):
        cg.backtest(history(realized(40)), ["ewma", broken])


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
