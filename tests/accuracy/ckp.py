"""Tuning, the likelihood and coverage, on Christensen, Kinnebrock and Podolskij's 15 scenarios."""

from collections import defaultdict
from statistics import geometric_mean

import numpy as np

import covgpu as cg
from covgpu.studies import ckp
from tests.accuracy import correlation, rms

PATHS, RUN = 1000, 250
CUTS = np.unique(np.geomspace(4, 256, 20).round().astype(int))
TARGETS = "cov", "corr", "beta"


def entries(cov):
    return np.array([cov[:, 0, 1], correlation(cov)[:, 0, 1], cov[:, 0, 1] / cov[:, 0, 0]])


def covered(estimate, truth):
    """A NaN interval counts as a miss."""
    hits = []
    for target, true in zip(TARGETS, truth, strict=True):
        ends = estimate.confint(target, market="A1" if target == "beta" else None)
        low, high = (end.reshape(len(true), -1)[:, 1] for end in ends)
        hits.append((low <= true) & (true <= high))
    return hits


def scenario(design):
    """Each estimator's RMSE, and each kind of interval's coverage, for the three targets."""
    errors, hits, stuck = defaultdict(list), defaultdict(list), 0
    for start in range(0, PATHS, RUN):
        paths = cg.simulate(design, paths=range(start, start + RUN))
        ticks, truth = paths.ticks, entries(paths.truth)
        fits = {"default": cg.estimate(ticks), "mrc": cg.mrc(ticks), "whittle": cg.whittle(ticks)}
        stuck += int((~fits["whittle"].info["converged"]).sum())
        for name, fit in fits.items():
            hits[name].append(covered(fit, truth))
        fits |= {"fourier": cg.fourier(ticks, stamp="mid"), "auto": cg.mrc(ticks, theta="auto")}
        fits |= {cut: cg.estimate(ticks, n_cut=cut) for cut in CUTS}
        for name, fit in fits.items():
            errors[name].append(entries(fit.cov) - truth)
    rmse = {name: np.array([rms(e) for e in np.hstack(runs)]) for name, runs in errors.items()}
    return rmse, {name: np.hstack(runs).mean(axis=1) for name, runs in hits.items()}, stuck


def with_mean(rows, ratios):
    means = [
        geometric_mean(column) if at in ratios else ""
        for at, column in enumerate(zip(*rows, strict=True))
    ]
    return [*rows, ["Geometric mean", *means[1:]]]


def tables():
    paper = ckp.published().filter(estimator="mrc", target="corr")["paper_rmse"]
    default, tuning, likelihood, coverage = [], [], [], []
    for (name, design), printed in zip(ckp.SCENARIOS.items(), paper, strict=True):
        rmse, hits, stuck = scenario(design)
        corr = {key: values[1] for key, values in rmse.items()}
        best = min(CUTS, key=corr.get)
        tuning.append(
            [
                name,
                corr["fourier"],
                best,
                corr["fourier"] / corr[best],
                corr["auto"],
                corr["auto"] / corr["mrc"],
            ]
        )
        likelihood.append(
            [
                name,
                corr["whittle"],
                corr["whittle"] / printed,
                *rmse["whittle"] / rmse["mrc"],
                stuck,
            ]
        )
        default.append(
            [name, corr["default"], corr["default"] / printed, *rmse["default"] / rmse["mrc"]]
        )
        coverage.append([name, *(f"{share:.1%}" for shares in hits.values() for share in shares)])
    first = "γ², waits"
    header = [first, "Fourier", "Best N", "Over best N's", "MRC, automatic θ", "Over θ = 1's"]
    yield "Correlation RMSE of the automatic choices", header, with_mean(tuning, (3, 5))
    header = [
        first,
        "Corr RMSE",
        "Over published MRC's",
        *(f"{t}, over our MRC's" for t in TARGETS),
        "Unconverged",
    ]
    yield "The default", header[:-1], with_mean(default, (2, 3, 4, 5))
    yield "Whittle", header, with_mean(likelihood, (2, 3, 4, 5))
    header = [
        first,
        *(f"{method} {t}" for method in ("Default", "MRC", "Whittle") for t in TARGETS),
    ]
    yield "Coverage of 95% intervals", header, coverage
