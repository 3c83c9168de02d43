"""Confidence intervals."""

import numpy as np
import pytest
import scipy.stats

import covgpu as cg
from covgpu.studies import ckp
from tests.accuracy.ckp import covered, entries
from tests.samples import host, ticks_of, window

TICKS = ticks_of(window([900, 700]))


@pytest.mark.parametrize("noise", [0, 0.001, 0.01])
@pytest.mark.parametrize("waits", [(3, 6), (10, 20), (60, 120)], ids=str)
def test_the_defaults_95_percent_intervals_cover_92_to_98(noise, waits):
    paths = cg.simulate(ckp.SCENARIOS[f"{noise:g}, {waits}"], paths=1000)
    hits = np.mean(covered(cg.estimate(paths.ticks), entries(paths.truth)), axis=1)
    assert ((hits >= 0.92) & (hits <= 0.98)).all(), hits


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
@pytest.mark.parametrize("method", ["spectral", "mrc", "whittle"])
def test_a_correlations_interval_stays_within_one(method):
    model = cg.sim.Brownian([[1, -0.97], [-0.97, 1]])
    design = cg.sim.Design(model, cg.sim.Poisson((60, 120)), cg.sim.IIDNoise(1e-3))
    ends = cg.estimate(cg.simulate(design, paths=20).ticks, method=method).confint("corr")
    assert 0.99 < np.nanmax(np.abs(np.array(ends)[..., 0, 1])) <= 1


@pytest.mark.parametrize(("method", "noise"), [("mrc", 0.001), ("mrc", 0.01), ("whittle", 0.001)])
@pytest.mark.slow
def test_95_percent_intervals_cover_91_to_97(method, noise):
    paths = cg.simulate(ckp.SCENARIOS[f"{noise:g}, (10, 20)"], paths=1000)
    options = {"n_cut": 350} if method == "whittle" else {}
    hits = covered(cg.estimate(paths.ticks, method=method, **options), entries(paths.truth))
    assert all(0.91 <= np.mean(target) <= 0.97 for target in hits)


@pytest.mark.parametrize(
    "options", [{"method": "mrc", "sync": 4}, {"method": "whittle", "n_cut": 150}, {}]
)
def test_backends_agree(backend, options):
    moved = TICKS.to(backend)
    got, expected = (cg.estimate(t, **options).confint("beta", market="A2") for t in (moved, TICKS))
    np.testing.assert_allclose([host(moved, end) for end in got], expected, rtol=1e-6)


def test_intervals_are_centred_and_scale_with_level_and_unit():
    estimate = cg.whittle(TICKS)
    (low, high), (_, narrow) = estimate.confint(), estimate.annualised(4).confint(level=0.6826895)
    np.testing.assert_allclose(low + high, 2 * estimate.cov)
    np.testing.assert_allclose(
        high - estimate.cov, 1.959964 * (narrow / 4 - estimate.cov), rtol=1e-6
    )


def test_a_factor_models_intervals_are_those_of_a_sample_of_the_thinner_asset():
    model = cg.sim.Brownian(1e-4 * (0.6 + 0.4 * np.eye(3)) * np.outer([1, 2, 3], [1, 2, 3]))
    day = cg.factor_model(cg.simulate(cg.sim.Design(model, cg.sim.Poisson((10, 60, 300)))).ticks[0])
    seen, variance, pairs = day.info["observations"][0], day.volatility**2, ~np.eye(3, dtype=bool)
    assert seen[0] > 2 * seen[2]
    half = scipy.stats.norm.ppf(0.95) / np.sqrt(np.minimum.outer(seen, seen))

    low, high = day.confint(level=0.9)
    wishart = np.sqrt(np.outer(variance, variance) + day.cov**2)
    np.testing.assert_allclose((high - low) / 2, half * wishart)
    np.testing.assert_allclose((high + low) / 2, day.cov * (1 + half**2))

    fisher = [np.tanh(np.arctanh(day.corr[pairs]) + side * half[pairs]) for side in (-1, 1)]
    np.testing.assert_allclose(np.array(day.confint("corr", level=0.9))[:, pairs], fisher)

    residual = np.sqrt(variance * (1 - day.corr[1] ** 2).clip(0) / variance[1])
    regression = [day.beta("A2") + side * half[1] * residual for side in (-1, 1)]
    np.testing.assert_allclose(day.confint("beta", level=0.9, market="A2"), regression)


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
def test_a_factor_models_95_percent_intervals_cover_92_or_more():
    paths = cg.simulate(cg.sim.universe(40, ticks=40_000), paths=50)
    days, truth = cg.factor_model(paths.ticks), cg.Estimate.from_matrices(paths.truth)
    pairs = ~np.eye(40, dtype=bool)
    for target, cells in (("cov", ~pairs), ("cov", pairs), ("corr", pairs)):
        (low, high), true = days.confint(target), getattr(truth, target)
        assert ((low <= true) & (true <= high))[:, cells].mean() >= 0.92, target


def test_a_negative_variance_gives_nan_and_a_warning():
    short = cg.Ticks.stack(ticks_of(window([30, 30], seed=seed)) for seed in range(60))
    with pytest.warns(cg.DataWarning, match="negative or NaN"):
        low, _ = cg.mrc(short).confint()
    assert 0 < np.isnan(low).mean() < 0.5


def test_where_there_is_no_theory_the_error_says_why(tmp_path):
    cg.mrc(TICKS).save(tmp_path / "saved.json")
    for estimate, message in [
        (cg.fourier(TICKS), "no theory .* fourier"),
        (cg.mrc(TICKS, pairwise=True), "pairwise"),
        (cg.mrc(TICKS).shrink(), "repaired or shrunk"),
        (cg.read_estimate(tmp_path / "saved.json"), "need the ticks"),
    ]:
        with pytest.raises(cg.InputError, match=message):
            estimate.confint()
