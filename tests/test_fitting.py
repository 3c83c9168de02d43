"""``cg.tune.fit``, against its scores written out, and against a grid."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import covgpu as cg
from covgpu import autodiff, fitting, sim
from covgpu.cli.output import cell
from tests.accuracy import markets

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::covgpu.DataWarning")]


@functools.cache
def days(waits=(10, 20, 30), paths=10):
    model = sim.Brownian(0.6 + 0.4 * np.eye(3))
    design = sim.Design(model, sim.Poisson(waits), sim.IIDNoise(5e-4), step=5)
    return cg.simulate(design, paths=paths).ticks


@functools.cache
def fitted(method):
    return cg.tune.fit(days(), method=method)


def daily_errors(ticks, **options):
    near = markets.correlations(markets.proxy(ticks))
    near = np.array([near[1], *(near[:-2] + near[2:]) / 2, near[-2]])
    return np.mean((markets.correlations(cg.estimate(ticks, **options).cov) - near) ** 2, axis=1)


@pytest.mark.parametrize(("method", "name"), [("fourier", "n_cut"), ("mrc", "theta")])
def test_it_does_as_well_as_a_grid_and_scores_the_days_that_it_did_not_see(method, name):
    found, seen, unseen = fitted(method), days()[:7], days()[7:]
    tuned = {"method": method, **found.params}
    grid = found.params[name] * np.geomspace(0.25, 2, 10)
    least = min(daily_errors(seen, **tuned | {name: value}).mean() for value in grid)
    assert daily_errors(seen, **tuned).mean() < 1.1 * least

    daily = [daily_errors(unseen, **each) for each in (tuned, tuned | {name: "auto"}, {})]
    rmse = np.sqrt(np.mean(daily, axis=1))
    assert found.scores["choice"].to_list() == ["tuned", "auto", "default"]
    np.testing.assert_allclose(found.scores["loss"], rmse)
    np.testing.assert_allclose(
        found.scores["loss_se"], np.std(daily, 1, ddof=1) / 3**0.5 / 2 / rmse
    )
    np.testing.assert_allclose(found.scores["over_auto"], rmse / rmse[1])

    scrambled = unseen.with_log_prices(np.random.default_rng(0).permutation(unseen.log_prices))
    assert cg.tune.fit(cg.Ticks.stack([seen, scrambled]), method=method).params == found.params


def test_a_thin_day_among_those_held_out_can_bear_the_choice():
    ticks = cg.Ticks.stack([days()[:7], days()[7:9], days((10, 20, 700), 1)])
    found = cg.tune.fit(ticks, method="mrc")
    assert np.isfinite(cg.mrc(ticks, **found.params).cov).all()
    least = fitting.bearable(ticks, "mrc")[0]
    assert np.isfinite(cg.mrc(ticks, theta=least).cov).all()
    assert np.isnan(cg.mrc(ticks, theta=0.99 * least).cov[-1]).all()


def test_the_least_theta_is_bearable_as_the_command_prints_it():
    for day in days():
        printed = float(cell(fitting.bearable(day, "mrc")[0]))
        assert np.isfinite(cg.mrc(day, theta=printed).cov).all()


@pytest.mark.parametrize(("method", "name"), [("fourier", "n_cut"), ("mrc", "theta")])
def test_the_estimator_itself_corrects_where_the_gradient_ended(method, name, monkeypatch):
    astray = replace(fitted(method).solution, value=1.5 * fitted(method).solution.value)
    monkeypatch.setattr(autodiff, "minimize", lambda *_, bounds: astray)
    found, (low, high) = cg.tune.fit(days(), method=method), fitting.bearable(days(), method)
    grid = np.clip(found.solution.value * 2 ** np.linspace(-1, 1, 17), low, high)
    tuned, *others = (
        daily_errors(days()[:7], method=method, **found.params | {name: value}).mean()
        for value in (found.params[name], *grid)
    )
    assert tuned == pytest.approx(min(others))


def test_a_day_without_refresh_times_is_passed_over():
    dead = cg.Ticks.from_arrays([[0.0]] * 3, [[0.0]] * 3, days().symbols, span=(0, 23400))
    found = cg.tune.fit(cg.Ticks.stack([dead, days()[1:]]), method="mrc")
    expected = daily_errors(days()[1:7], method="mrc", theta=found.solution.value).mean()
    assert found.solution.converged
    assert found.solution.loss == pytest.approx(expected, rel=0.1)  # the smooth window is not whole


def test_each_asset_gets_a_cutoff_and_a_loss_may_be_the_users():
    found = cg.tune.fit(
        days(), per_asset=True, loss=lambda corr, near: abs(corr - near).sum((1, 2))
    )
    assert np.ptp(found.params["n_cut"]) > 1
    assert found.solution.loss < found.solution.history[0][1]
    assert cg.estimate(days(), **found.params).params["n_cut"].shape == (10, 3)


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (3, {}, "needs 4 days"),
        (9, {"held_out": 1}, "held_out"),
        (9, {"loss": "risk"}, "neighbours"),
        (10, {"loss": lambda corr, near: (corr - near).mean()}, "one number a day"),
        (10, {"loss": lambda corr, near: corr - near}, "one number a day"),
        (9, {"method": "mrc", "per_asset": True}, "one window for all"),
    ],
)
def test_what_cannot_be_fitted_says_why(count, options, message):
    with pytest.raises(cg.InputError, match=message):
        cg.tune.fit(days()[:count], **options)


def test_a_search_that_does_not_converge_is_warned_of(monkeypatch):
    monkeypatch.setattr(autodiff, "minimize", functools.partial(autodiff.minimize, max_steps=1))
    with pytest.warns(cg.DataWarning, match="did not converge"):
        cg.tune.fit(days(), per_asset=True)
