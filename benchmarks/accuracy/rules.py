"""What each rule of the default buys: the scores with that rule switched off."""

import functools
from contextlib import nullcontext
from statistics import geometric_mean
from unittest.mock import patch

import numpy as np

import covgpu as cg
from benchmarks.accuracy import correlation, hedges, markets, part_of_day, rms, wrong_models
from covgpu import sim
from covgpu.estimators.spectral import stages
from covgpu.estimators.spectral.measure import coefficients, cutoffs, pilot
from covgpu.estimators.spectral.regularise import portfolios, structure
from covgpu.studies import ckp
from tests.conftest import SHARED

PATHS = 300
SECTORS = sim.Design(
    sim.FactorBrownian(np.hstack([np.full((120, 1), 0.55), np.repeat(np.eye(4), 30, 0) / 2]), 0.67),
    sim.Regular(300),
)
RULES = {
    "None": nullcontext(),
    "The clock (2)": patch.object(
        stages.Clock, "of", lambda panel, edges, _: calendar(panel, edges)
    ),
    "Mean end prices (17)": patch.object(coefficients, "END_TICKS", 1),
    "The lag's limit (19)": patch.object(cutoffs, "SIGNIFICANT", 1e6),
    "Factors beyond the first (15)": patch.object(pilot, "FACTORS", 1),
    "Shrinking residuals (24)": patch.object(structure, "SHRINKAGE", 0),
    "The floor (26)": patch.object(structure, "FLOOR", 0.01),
    "The market's band (27)": patch.object(portfolios, "with_market", lambda _, cov, *rest: cov),
    "The hedges' bands (29)": patch.object(portfolios, "with_hedges", lambda _, cov, *rest: cov),
}


def calendar(panel, edges):
    return stages.Clock.calendar(panel, edges.slot.shape[-1] - 1)


@functools.cache
def simulations():
    sluggish = wrong_models.design(*wrong_models.DESIGNS["One asset sluggish, 20 s"])
    return [
        cg.simulate(ckp.SCENARIOS["0.001, (10, 20)"], paths=PATHS),
        cg.simulate(ckp.SCENARIOS["0.01, (3, 6)"], paths=PATHS),
        cg.simulate(sluggish, paths=PATHS),
        cg.simulate(
            sim.Design(sim.Brownian(part_of_day.COV, u_shape=4), sim.Poisson(5)), paths=PATHS
        ),
        cg.simulate(sim.universe(500)),
    ]


def scores():
    real = [markets.scores(t, cg.estimate(t).cov) for t in markets.scored_markets().values()]
    simulated = [
        rms(markets.correlations(cg.estimate(s.ticks).cov) - markets.correlations(s.truth))
        for s in simulations()
    ]
    noisy, sectors = simulations()[1], cg.simulate(SECTORS, paths=5)
    within = (cg.estimate(sectors.ticks).corr - correlation(sectors.truth))[:, ::2, 1::2]
    return [
        *(geometric_mean(column) for column in np.array(real).T[:2]),
        geometric_mean(hedges.overstatement(hedges.default)),
        *simulated,
        rms(cg.estimate(noisy.ticks).cov[:, 0, 1] / noisy.truth[:, 0, 1] - 1),
        within.diagonal(0, 1, 2).mean(),
    ]


def tables():
    if not (SHARED / "markets/held").is_dir():
        return
    rows = []
    for name, switch in RULES.items():
        with switch:
            rows.append([name, *scores()])
    header = ["Switched off", "Markets: RMSE", "Markets: risk", "Hedges", "Noisy", "Very noisy"]
    yield (
        "The rules",
        [*header, "Sluggish", "U-shaped", "500 assets", "Covariance", "Sector bias"],
        rows,
    )
