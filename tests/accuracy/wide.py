"""Single days of whole markets: where ``factor_model`` overtakes ``spectral``, and its numbers."""

import functools
from statistics import geometric_mean

import numpy as np
import polars as pl

import covgpu as cg
from covgpu import sim
from covgpu.estimators import runner
from covgpu.estimators.factor_model.estimator import plan
from tests.accuracy import correlation, markets, rms, rules
from tests.conftest import SHARED

FILES = {
    "US": ("us3000_5m", "09:30-16:00", "15min", 3),
    "Shanghai": ("china1000_15m", "09:30-11:30,13:00-15:00", "15min", 1),
    "Coins": ("coins400_1h", None, "60min", 1),
}
"""Each market's file and session; and the interval and grids of the plain returns that judge it."""
WIDTHS = 25, 50, 100, 150, 200, 400
SETTINGS = ["factors", "rounds", "fastest", "measured_cut"]


def path(name):
    return SHARED / "markets/wide" / f"{FILES[name][0]}.parquet"


def bars(name):
    return pl.scan_parquet(path(name)).select(
        "symbol",
        time=pl.from_epoch(60 * pl.col("minute").cast(pl.Int64), "s"),
        price=pl.col("units") / 10.0 ** pl.col("digits").cast(float),
    )


@functools.cache
def ten_days(name):
    """From the middle, for the assets that move on each."""
    table, date = bars(name), pl.col("time").dt.date()
    dates = table.select(date.unique().sort()).collect().to_series()
    table = table.filter(date.is_in(dates[len(dates) // 2 :][:10].to_list())).collect()
    moving = (
        table.group_by("symbol", date).agg(pl.col("price").n_unique()).filter(pl.col("price") > 3)
    )
    kept = moving["symbol"].value_counts().filter(count=10)["symbol"].cast(str).sort()
    return cg.Ticks.from_frame(table, session=FILES[name][1]).select(kept)


@functools.cache
def sample(name, width):
    ticks = ten_days(name)
    return ticks.select(np.random.default_rng(0).permutation(ticks.symbols)[:width])


def day_scores(name, ticks, cov):
    """The neighbour RMSE; and the risk, on those days, of the most diversified portfolio."""
    near = cg.realized_covariance(ticks, interval=FILES[name][2], subsample=FILES[name][3]).cov
    size, corr = np.sqrt(near.diagonal(0, 1, 2).mean(axis=0)), correlation(cov[1:-1])
    miss = corr - (correlation(near[:-2]) + correlation(near[2:])) / 2
    weights = np.linalg.solve(corr, np.ones((*corr.shape[:2], 1)))
    weights /= weights.sum(axis=1, keepdims=True) * size[:, None]
    return rms(miss), np.sqrt(np.mean(weights.mT @ (near[:-2] + near[2:]) @ weights) / 2)


@functools.cache
def universe(assets):
    return cg.simulate(sim.universe(assets), paths=max(400 // assets, 2))


def true_scores(days, cov):
    errors = markets.correlations(cov) - markets.correlations(days.truth)
    return rms(errors), np.sqrt(rules.excess_risk(cov, days.truth))


def by_width():
    def ratios(judge, ticks):
        ours, theirs = (judge(run(ticks).cov) for run in (cg.factor_model, cg.spectral))
        return ", ".join(f"{a / b:.2f}" for a, b in zip(ours, theirs, strict=True))

    for width in WIDTHS:
        real = [
            ratios(functools.partial(day_scores, name, ticks), ticks)
            if len((ticks := sample(name, width)).symbols) == width
            else ""
            for name in FILES
        ]
        days = universe(width)
        yield [width, *real, ratios(functools.partial(true_scores, days), days.ticks)]


@functools.cache
def late_opening():
    """A twentieth of the assets start two hours late, together."""
    design = sim.universe(200)
    late = sim.Halted(design.sampling.sampling, 0, 7200 * (np.arange(200) % 20 == 0))
    return cg.simulate(sim.Design(design.model, late, design.noise), paths=3)


def scores(settings):
    def estimate(ticks):
        made = plan(ticks, "auto", "auto", "variance", settings)
        return runner.finish(ticks, "factor_model", made, runner.execute(ticks, made))

    real = [day_scores(name, t := sample(name, 600), estimate(t).cov) for name in FILES]
    found = dict(
        zip(["markets", "markets' risk"], map(geometric_mean, np.transpose(real)), strict=True)
    )
    for name, days in {"simulated": universe(400), "late": late_opening()}.items():
        fit = estimate(days.ticks)
        found[name], found[f"{name}, risk"] = true_scores(days, fit.cov)
    errors = correlation(fit.measured.cov) - correlation(days.truth)
    ticks, truth = days.ticks[0], days.truth[0].mean() + 0.03**2
    crash = ticks.with_log_prices(ticks.log_prices + 0.03 * (ticks.times > 9000))
    return found | {"measured": rms(errors), "a crash": truth / estimate(crash).cov.mean()}


def what_spectral_keeps():
    """At 100 assets: the error of what was measured, and the stated risk of a basket's hedge."""
    days, legs = universe(100), np.arange(100) < 5
    loadings = np.hstack([np.full((100, 1), 0.6), 0.8 * np.eye(100)])
    model = sim.FactorBrownian(np.vstack([loadings, loadings[legs].mean(axis=0)]), 0.02)
    basket, hedge = (
        cg.simulate(sim.Design(model, sim.Regular(60)), paths=3),
        np.append(legs / 5, -1),
    )
    for run in (cg.spectral, cg.factor_model):
        error = rms(correlation(run(days.ticks).measured.cov) - correlation(days.truth))
        stated = np.mean(run(basket.ticks).risk(hedge) / np.sqrt(basket.truth @ hedge @ hedge))
        yield [f"`{run.__name__}`", error, f"{stated:.1f}"]


def tables():
    header = ["Method", "RMSE of `measured`", "A basket less its five legs: stated over true risk"]
    yield "What spectral keeps", header, what_spectral_keeps()
    if all(path(name).is_file() for name in FILES):
        title = "factor_model's RMSE and risk, over spectral's"
        yield title, ["Assets", *FILES, "Simulated ticks"], by_width()
        rows = rules.halved_and_doubled(scores, SETTINGS)
        yield "The tuned numbers of factor_model", ["Setting", "Value", "Halved", "Doubled"], rows
