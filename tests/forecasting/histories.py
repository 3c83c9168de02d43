"""Histories with known dynamics."""

from dataclasses import replace

import numpy as np
import polars as pl
import scipy.signal

import covgpu as cg
from covgpu.results import Factors, derived
from covgpu_backends import get_backend
from tests.results.factor_days import estimate_of

TRUE = np.array([0.4, 0.3, 0.2])


def har_logs(days, width, rng):
    weights = np.repeat(
        [TRUE @ [1, 1 / 5, 1 / 22], TRUE[1:] @ [1 / 5, 1 / 22], TRUE[2] / 22], [1, 4, 17]
    )
    return scipy.signal.lfilter([1], [1, *-weights], rng.normal(0, 0.4, (days, width)), axis=0)


def realized(days=300, width=4, returns=60, seed=0, logs=har_logs):
    """Variances follow ``logs`` exactly; correlations are samples around a slowly moving one."""
    rng = np.random.default_rng(seed)
    scales = np.exp(logs(days, width, rng) / 2) / 100
    level = (0.45 + 0.3 * np.sin(np.arange(days) / 15))[:, None, None]
    draws = np.sqrt(1 - level) * rng.normal(size=(days, width, returns))
    draws += np.sqrt(level) * rng.normal(size=(days, 1, returns))
    draws *= (scales / np.linalg.norm(draws, axis=2))[..., None]
    return draws @ draws.mT


def history(cov, backend=None, **names):
    estimate = cg.Estimate.from_matrices(cov, **names)
    if backend is None:
        return estimate
    return derived.moved(estimate, backend)


def without(cov, asset, days):
    cov[days, asset, :] = cov[days, :, asset] = np.nan
    return cov


def market(cov, days, bars=26, night=0.3, seed=0):
    """Log prices ``(days, bars + 1, d)``. Each day has ``cov``, a share of which comes at night."""
    rng = np.random.default_rng(seed)
    shares = np.sqrt([night, *[(1 - night) / bars] * bars])[:, None]
    steps = rng.normal(size=(days, bars + 1, len(cov))) @ np.linalg.cholesky(cov).T * shares
    return steps.reshape(-1, len(cov)).cumsum(axis=0).reshape(steps.shape)


def priced(paths, backend=None, absent=()):
    """The sessions' realized covariances, with their opens and closes."""
    returns, paths = np.diff(paths, axis=1), paths.copy()
    cov = returns.mT @ returns
    for asset, days in absent:
        without(cov, asset, days)
        paths[days, :, asset] = np.nan
    return history(cov, backend, opens=paths[:, 0], closes=paths[:, -1])


def alike(width, rho=0.4):
    return 1e-4 * (rho + (1 - rho) * np.eye(width))


def bars(paths, start="09:30", minutes=15, symbols=None):
    """A wide table of prices on weekdays."""
    days, count, width = paths.shape
    first = np.busday_offset("2024-01-01", np.arange(days)).astype("datetime64[us]")
    clock = int(start[:2]) * 60 + int(start[3:]) + minutes * np.arange(count)
    prices = 100 * np.exp(paths).reshape(-1, width)
    columns = dict(zip(symbols or [f"S{k}" for k in range(width)], prices.T, strict=True))
    return pl.DataFrame(
        {"time": (first[:, None] + clock.astype("timedelta64[m]")).ravel(), **columns}
    )


def thin(paths, absent=()):
    """As ``priced``, in factor form: each day's returns are its measured rows."""
    paths, host = paths.copy(), get_backend("numpy")
    rows, specific = np.diff(paths, axis=1).mT, np.zeros(paths.shape[::2])
    for asset, days in absent:
        rows[days, asset], specific[days, asset], paths[days, :, asset] = 0, np.nan, np.nan
    shrunk = Factors.unlinked(host, rows / 2, specific + 0.75 * np.vecdot(rows, rows))
    made = estimate_of(shrunk, measured=Factors.unlinked(host, rows, specific))
    return replace(made, _source={"open": paths[:, 0], "close": paths[:, -1]})
