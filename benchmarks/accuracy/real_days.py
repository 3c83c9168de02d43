"""Five days of AIG, BAC, IBM and SPY, where there is no truth but five-minute returns."""

import sys

import numpy as np

import covgpu as cg
from tests.accuracy import rms
from tests.conftest import SHARED
from tests.samples import mean_correlation

CALLS = [
    ("realized_covariance", {}),
    ("realized_covariance", {"interval": "auto"}),
    ("auto", {}),
    ("fourier", {}),
    ("whittle", {}),
    ("mrc", {}),
    ("mrc", {"theta": "auto"}),
    ("preaveraged_hy", {}),
    ("preaveraged_hy", {"theta": "auto"}),
    ("realized_kernel", {}),
    ("two_scale", {}),
    ("hayashi_yoshida", {}),
    ("hayashi_yoshida", {"every": "auto"}),
    ("censoring_corrected", {}),
    ("descrambled", {}),
]


def tables():
    if not (SHARED / "data").is_dir():
        print("Skipped: the real tick data are not in ../shared/data.", file=sys.stderr)
        return
    ticks = cg.read_ticks(SHARED / "data/lean/equity/usa/tick/*/*_trade.zip", session="09:30-16:00")
    sparse, pairs, rows = cg.realized_covariance(ticks, subsample=30), np.triu_indices(4, 1), []
    for method, options in CALLS:
        fit = cg.estimate(ticks, method=method, **options)
        ratios, corr = ((fit.volatility / sparse.volatility) ** 2).mean(axis=0), fit.corr[:, *pairs]
        name = f"`{method}`" + "".join(f", automatic `{key}`" for key in options)
        change = rms(corr[:-1] - sparse.corr[1:, *pairs])
        rows.append(
            [name, mean_correlation(fit), f"{ratios.min():.2f} to {ratios.max():.2f}", change]
        )
    header = ["Method", "Mean correlation", "Variances over 5-minute", "Next-day RMSE"]
    yield "On real trades", header, rows
