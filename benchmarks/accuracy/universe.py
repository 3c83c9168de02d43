"""3,000 assets of very uneven liquidity: errors by decile, and minimum-variance portfolios."""

from dataclasses import replace

import numpy as np

import covgpu as cg
from tests.accuracy import correlation, rms

ASSETS = 3000


def errors(estimate, truth):
    miss = estimate.corr - correlation(truth)
    np.fill_diagonal(miss, np.nan)
    return miss


def with_twins(design):
    """Each asset shares half of its own variance with one other, of any liquidity."""
    own = np.asarray(design.model.own) / np.sqrt(2)
    twins = np.repeat(np.eye(ASSETS // 2), 2, axis=0) * own[:, None]
    return replace(
        design, model=cg.sim.FactorBrownian(np.hstack([design.model.loadings, twins]), own)
    )


def variance(weights, truth):
    return weights @ truth @ weights / weights.sum() ** 2


def least_variance(cov, truth):
    return variance(np.linalg.solve(cov, np.ones(len(cov))), truth)


def tables():
    design = cg.sim.universe(ASSETS)
    day = cg.simulate(design)
    ticks, truth = day.ticks[0], day.truth[0]
    order = np.argsort(ticks.counts)
    cuts = 8, 12, 16, 24, 32, 48, 64, 96, 128
    best = min(cuts, key=lambda cut: rms(errors(cg.fourier(ticks, n_cut=cut, stamp="mid"), truth)))
    fits = {
        "Default": cg.estimate(ticks),
        "`spectral`": cg.spectral(ticks),
        f"Fourier, best N ({best})": cg.fourier(ticks, n_cut=best, stamp="mid"),
        "5-minute RC": cg.realized_covariance(ticks),
    }
    misses = [errors(fit, truth) for fit in fits.values()]
    rows = [
        [
            f"Decile {rank}: {ticks.counts[part[0]]:,} to {ticks.counts[part[-1]]:,} ticks",
            *(rms(m[part]) for m in misses),
        ]
        for rank, part in enumerate(np.array_split(order, 10), 1)
    ]
    top = np.ix_(order[-100:], order[-100:])
    alone = cg.estimate(ticks.select(ticks.symbols[asset] for asset in order[-100:]))
    rows += [
        ["All pairs", *map(rms, misses)],
        ["Among the 100 busiest", *(rms(miss[top]) for miss in misses)],
        ["Those 100, estimated alone", rms(errors(alone, truth[top])), "", "", ""],
    ]
    yield "Correlation RMSE, of each decile against all assets", ["Assets", *fits], rows

    matrices = {name: fits[name].cov for name in ("Default", "`spectral`")}
    matrices["5-minute RC, shrunk"] = fits["5-minute RC"].shrink().cov
    optimum, rows = least_variance(truth, truth), []
    for name, cov in matrices.items():
        risk = least_variance(cov, truth)
        rows.append(
            [name, f"{risk / optimum:.1f}", f"{(least_variance(cov, cov) / risk) ** 0.5:.2f}"]
        )
    header = ["Estimate", "Its variance, over the least", "Stated volatility, over the true"]
    yield "The minimum-variance portfolio", header, rows

    day = cg.simulate(with_twins(design))
    ticks, truth, twins = (
        day.ticks[0],
        day.truth[0],
        (np.arange(0, ASSETS, 2), np.arange(1, ASSETS, 2)),
    )
    default = cg.estimate(ticks)
    busy = np.minimum(*(ticks.counts[side] for side in twins)) >= 2000
    apart = np.abs(np.log(np.divide(*(ticks.counts[side] for side in twins)))) > np.log(2.5)
    misses = [
        errors(fit, truth)
        for fit in (
            default,
            cg.spectral(ticks),
            cg.fourier(ticks, n_cut=best, stamp="mid"),
            cg.realized_covariance(ticks),
        )
    ]
    rows = [
        [
            "Bias, twins over 2.5 times apart in ticks",
            *(np.nanmean(m[twins][apart]) for m in misses),
        ],
        [
            "Those of them with 2,000 ticks each",
            *(np.nanmean(m[twins][apart & busy]) for m in misses),
        ],
        ["Bias, the other twins", *(np.nanmean(m[twins][~apart]) for m in misses)],
        ["RMSE, all pairs", *map(rms, misses)],
    ]
    yield "Correlation errors when residuals are correlated in pairs", ["", *fits], rows
