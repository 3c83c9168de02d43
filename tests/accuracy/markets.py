"""Real markets, where there is no truth: each estimate is scored on the proxy of other days."""

import functools
import sys
from pathlib import Path

import numpy as np

import covgpu as cg
from covgpu.plots.style import label, line, panels
from tests.accuracy import correlation, rms
from tests.conftest import SHARED

FILES = {
    "JSE": ("jse_trades.parquet", "07:00-14:50"),
    "NSE": ("nse_trades.parquet", "09:15-15:30"),
    "US": ("us_minutes.parquet", "09:30-16:00"),
    "Binance": ("binance_triangles.parquet", None),
}
RIVALS = {
    "5-minute RC, subsampled": functools.partial(cg.realized_covariance, subsample=5),
    "Realized kernel": cg.realized_kernel,
    "MRC, automatic θ": functools.partial(cg.mrc, theta="auto"),
}
ESTIMATORS = {
    "Default": cg.estimate,
    **RIVALS,
    "Fourier, automatic N": functools.partial(cg.fourier, stamp="mid"),
}
SCORES = ["Neighbour RMSE", "Portfolio risk, %", "Correlation bias", "Variance ratio"]


@functools.cache
def market(name, every=1, least=2):
    """Every so many of the assets that have ``least`` ticks on all days."""
    ticks = cg.read_ticks(SHARED / "markets" / FILES[name][0], session=FILES[name][1])
    return ticks.select(np.array(ticks.symbols)[ticks.counts.min(axis=0) >= least][::every])


def scored_markets():
    return {"JSE": market("JSE"), "NSE": market("NSE"), "US": market("US", 7, 201)}


@functools.cache
def proxy(ticks):
    return cg.realized_covariance(ticks, interval="15min", subsample=15).cov


def correlations(cov):
    return correlation(cov)[:, *np.triu_indices(cov.shape[1], 1)]


def neighbour_errors(ticks, cov):
    near = correlations(proxy(ticks))
    return correlations(cov)[1:-1] - (near[:-2] + near[2:]) / 2


def portfolio_risk(cov, outcomes):
    """Annual percent, of each matrix's minimum-variance weights held over its outcome."""
    weights = np.linalg.solve(cov, np.ones((*cov.shape[:2], 1)))
    weights /= weights.sum(axis=1, keepdims=True)
    return 100 * np.sqrt(252 * np.mean(weights.mT @ outcomes @ weights))


def scores(ticks, cov):
    near = proxy(ticks)
    return [
        rms(neighbour_errors(ticks, cov)),
        portfolio_risk(cov[:-1], near[1:]),
        correlations(cov).mean() - correlations(near).mean(),
        np.mean(cov.mean(axis=0).diagonal() / near.mean(axis=0).diagonal()),
    ]


def shown(values):
    return [format(v, form) for v, form in zip(values, (".3f", ".2f", "+.3f", ".2f"), strict=True)]


def draw(fits, path):
    figure, axes = panels(
        1, 3, "Error of each day's correlations, over the default's (lower is better)"
    )
    for ax, (name, (ticks, covs)) in zip(axes, fits.items(), strict=True):
        daily = {
            k: np.sqrt((neighbour_errors(ticks, c) ** 2).mean(axis=1)) for k, c in covs.items()
        }
        for number, method in enumerate(["Default", *RIVALS]):
            style = line(number) if number else line(0, marker="", linewidth=2.2)
            ax.plot(
                np.arange(2, len(ticks)), daily[method] / daily["Default"], label=method, **style
            )
        kind = "minute bars" if name == "US" else "trades"
        title = f"{name}: {kind} of {len(ticks.symbols)} stocks"
        label(ax, "Trading day", "Neighbour RMSE, over the default's", title=title)
        ax.xaxis.get_major_locator().set_params(integer=True)
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
    figure.set_figwidth(12.5)
    cg.plots.save(figure, path)


def triangles(ticks, cov):
    """The variance of X_USDT - X_BTC - BTC_USDT, over that of X_USDT, for each coin."""
    cov, at = cov.mean(axis=0), {symbol: k for k, symbol in enumerate(ticks.symbols)}
    for coin in (symbol[:-4] for symbol in ticks.symbols if symbol.endswith("_BTC")):
        legs = [at[f"{coin}_USDT"], at[f"{coin}_BTC"], at["BTC_USDT"]]
        yield coin, cov[np.ix_(legs, legs)] @ [1, -1, -1] @ [1, -1, -1] / cov[legs[0], legs[0]]


def tables():
    if not (SHARED / "markets").is_dir():
        print("Skipped: the real markets are not in ../shared/markets.", file=sys.stderr)
        return
    fits = {
        name: (ticks, {method: run(ticks).cov for method, run in ESTIMATORS.items()})
        for name, ticks in scored_markets().items()
    }
    rows = [
        [
            f"{name}, {len(ticks.symbols)} stocks" * (method == "Default"),
            method,
            *shown(scores(ticks, cov)),
        ]
        for name, (ticks, covs) in fits.items()
        for method, cov in covs.items()
    ]
    yield "Real markets", ["Market", "Method", *SCORES], rows
    draw(fits, Path(__file__).parents[2] / "docs/default.png")

    whole = market("US")
    rows = [
        [method, *shown(scores(whole, run(whole).shrink().cov))]
        for method, run in ESTIMATORS.items()
    ]
    rows.append(["Default, not shrunk", *shown(scores(whole, cg.estimate(whole).cov))])
    yield f"All {len(whole.symbols)} US stocks, shrunk", ["Method", *SCORES], rows

    coins = market("Binance")
    shares = {method: dict(triangles(coins, run(coins).cov)) for method, run in ESTIMATORS.items()}
    rows = [[method, *(f"{v:.2%}" for v in each.values())] for method, each in shares.items()]
    yield "The triangles' residual variance", ["Method", *shares["Default"]], rows
