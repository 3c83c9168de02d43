"""Automatic choices, judged against the truth."""

import functools

import numpy as np
import pytest

import covgpu as cg
from covgpu import sim
from covgpu.studies import ckp
from tests.samples import mean_correlation

MODEL = sim.Brownian(0.4 * np.eye(4) + 0.6)
RULES = [(cg.tune.n_cut, {"rule": rule}) for rule in ("auto", "plugin", "mancino_sanfelici")] + [
    (cg.tune.theta, {"rule": "iteration"}),
    (cg.tune.theta, {}),
    (cg.tune.interval, {"rule": "bandi_russell", "target": "beta"}),
    (cg.tune.interval, {"rule": "bandi_russell"}),
    (cg.tune.interval, {"rule": "griffin_oomen", "leads": 1}),
    (cg.tune.every, {"rule": "griffin_oomen"}),
    (cg.tune.lead_lag, {}),
]


@functools.cache
def days(noise=0.0, half_life=0.0):
    noises = [sim.Sluggish(half_life), sim.IIDNoise(noise)]
    return cg.simulate(sim.Design(MODEL, sim.Poisson(5), noises), paths=30).ticks


def test_automatic_choices_are_near_the_best_in_hindsight():
    names = "0, (10, 20)", "0.001, (5, 10)", "0.01, (30, 60)"
    estimators = {"default": cg.estimate, "fixed": cg.estimate, "mrc": cg.mrc}
    grid = {
        "fixed": {"n_cut": [round(8 * 1.5**k) for k in range(10)]},
        "mrc": {"theta": [1, "auto"]},
    }
    table = cg.run_sweep(
        {name: ckp.SCENARIOS[name] for name in names}, estimators, grid=grid, paths=200
    ).summary()
    default, *fixed, plain, tuned = table.filter(target="corr")["rmse"].to_numpy().reshape(3, -1).T
    assert (default <= 1.25 * np.min(fixed, axis=0)).all()
    assert np.mean(tuned / plain) <= 1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "whittle"},
        {"method": "mrc", "theta": "auto"},
        {"method": "realized_covariance", "interval": "auto"},
        {"method": "hayashi_yoshida", "every": "auto"},
    ],
    ids=str,
)
def test_sluggish_prices_do_not_lead_into_the_epps_effect(options):
    ticks = days(1e-5, (0, 5, 15, 30))
    floor = mean_correlation(cg.realized_covariance(ticks)) - 0.05
    assert mean_correlation(cg.estimate(ticks, **options)) >= floor
    assert (
        mean_correlation(cg.estimate(ticks, n_cut=cg.tune.n_cut(ticks, rule="plugin").value))
        < floor
    )


@pytest.mark.parametrize(("rule", "options"), RULES)
def test_a_rule_chooses_for_each_window_or_for_all(rule, options):
    ticks = days(1e-3)[:3]
    each, pooled = rule(ticks, **options), rule(ticks, pooled=True, **options)
    assert each.value.tolist() == [rule(ticks[b], **options).value for b in range(3)]
    assert each.value.tolist() == each.grid[each.mse.argmin(axis=1)].tolist()
    assert pooled.value == pooled.grid[pooled.mse.argmin()]


def test_more_noise_means_coarser_sampling():
    def quiet_and_noisy(rule, **options):
        return [rule(days(noise), pooled=True, **options).value for noise in (1e-5, 3e-3)]

    assert np.greater(*quiet_and_noisy(cg.tune.n_cut))
    for rule in (cg.tune.theta, cg.tune.interval, cg.tune.every):
        assert np.less(*quiet_and_noisy(rule))


def test_the_iteration_finds_the_theoretical_theta():
    ticks = cg.simulate(sim.Design(MODEL, sim.Regular(), sim.IIDNoise(0.01)), paths=5).ticks
    best = cg.theory.optimal_theta(variance=1, noise=0.01)
    assert cg.tune.theta(ticks, rule="iteration", pooled=True).value == pytest.approx(best, rel=0.1)


def test_the_ranking_reverses_with_noise():
    def ranks(noise):
        return dict(cg.tune.ranking(days(noise), pooled=True)["estimator", "rank"].rows())

    assert ranks(0)["hayashi_yoshida"] < ranks(0)["lead_lag"] < ranks(0)["realized_covariance"]
    assert ranks(0.01)["hayashi_yoshida"] == 4


def test_a_nearly_dead_asset_does_not_set_the_cutoff():
    design = sim.Design(sim.FactorSV(30), sim.Poisson([5] * 29 + [2000]))
    with pytest.warns(cg.DataWarning, match="Nyquist .* A30"):
        assert cg.fourier(cg.simulate(design).ticks[0], stamp="mid").params["n_cut"] > 100
