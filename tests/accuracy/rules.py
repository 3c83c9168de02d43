"""What each tuned number of ``spectral`` buys: the scores with it halved, and doubled."""

import dataclasses
import functools
from statistics import geometric_mean

import numpy as np

import covgpu as cg
from covgpu import sim
from covgpu.estimators import runner
from covgpu.estimators.spectral.estimator import plan
from covgpu.estimators.spectral.settings import TUNED
from covgpu.studies import ckp
from tests.accuracy import hedges, markets, part_of_day, rms, wrong_models
from tests.conftest import SHARED

PATHS = 300
SECTORS = sim.Design(
    sim.FactorBrownian(np.hstack([np.full((120, 1), 0.55), np.repeat(np.eye(4), 30, 0) / 2]), 0.67),
    sim.Regular(300),
)


def estimate(ticks, settings):
    made = plan(ticks, "auto", "variance", settings)
    return runner.finish(ticks, "spectral", made, runner.execute(ticks, made))


@functools.cache
def simulations():
    def sluggish(seconds):
        noise = [sim.Sluggish((0, seconds)), wrong_models.NOISE]
        return wrong_models.design(wrong_models.TICKS, noise)

    halted = sim.Halted(part_of_day.TICKS, (0, 7200), (0, 9000))
    pairs = {
        "noisy": ckp.SCENARIOS["0.001, (10, 20)"],
        "very noisy": ckp.SCENARIOS["0.01, (3, 6)"],
        "sparse": ckp.SCENARIOS["0.01, (60, 120)"],
        "a 20 s lag": sluggish(20),
        "a 90 s lag": sluggish(90),
        "U-shaped": sim.Design(sim.Brownian(part_of_day.COV, u_shape=4), sim.Poisson(5)),
        "a halt": sim.Design(sim.Brownian(part_of_day.COV), halted, part_of_day.NOISE),
    }
    return {name: cg.simulate(design, paths=PATHS) for name, design in pairs.items()} | {
        "uneven": cg.simulate(sim.universe(80), paths=4),
        "thin": cg.simulate(sim.universe(20, ticks=3000), paths=40),
        "sectors": cg.simulate(SECTORS, paths=5),
    }


def excess_risk(cov, truth):
    """The typical true variance of the minimum-variance portfolio, over the least."""
    weights = np.linalg.solve(cov, np.ones((*cov.shape[:2], 1)))
    weights /= weights.sum(axis=1, keepdims=True)
    return geometric_mean(
        (weights.mT @ truth @ weights)[:, 0, 0] * np.linalg.inv(truth).sum((1, 2))
    )


def scores(settings):
    """Each is an error or a risk, so less is better."""
    real = [markets.scores(t, estimate(t, settings).cov) for t in markets.scored_markets().values()]
    error, risk = (geometric_mean(column) for column in np.array(real).T[:2])
    hedged = hedges.overstatement(lambda ticks, _: estimate(ticks, settings))
    found = {"markets": error, "markets' risk": risk, "hedges": geometric_mean(hedged)}
    for name, (ticks, truth) in ((k, (s.ticks, s.truth)) for k, s in simulations().items()):
        cov = estimate(ticks, settings).cov
        found[name] = rms(markets.correlations(cov) - markets.correlations(truth))
        if cov.shape[1] > 2:
            found[f"{name}, risk"] = excess_risk(cov, truth)
        else:
            found[f"{name}, covariance"] = rms(cov[:, 0, 1] / truth[:, 0, 1] - 1)
    return found


def changes(found, tuned):
    """The score that loses most, and the one that gains most."""
    ratios = {name: found[name] / tuned[name] - 1 for name in tuned}
    picks = max(ratios, key=ratios.get), min(ratios, key=ratios.get)
    shown = [f"{ratios[name]:+.0%} {name}" for name in picks if abs(ratios[name]) >= 0.005]
    return "; ".join(shown) or "none"


def halved_and_doubled(scores, names):
    tuned = scores(TUNED)
    for name in names:
        value = getattr(TUNED, name)
        tried = (dataclasses.replace(TUNED, **{name: x}) for x in (half(name, value), 2 * value))
        yield [f"`{name}`", f"{value:g}", *(changes(scores(each), tuned) for each in tried)]


def half(name, value):
    return value // 2 if type(TUNED).__annotations__[name] is int else value / 2


def tables():
    if (SHARED / "markets/held").is_dir():
        names = [field.name for field in dataclasses.fields(TUNED)]
        rows = halved_and_doubled(scores, names[: names.index("rounds")])
        yield "The tuned numbers of spectral", ["Setting", "Value", "Halved", "Doubled"], rows
