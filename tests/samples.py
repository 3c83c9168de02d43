"""Small, awkward windows, and ways to compare results."""

import numpy as np

import covgpu as cg
from covgpu.ticks import panel_of

AUTOMATIC = {
    "spectral": {"max_cut": "auto"},
    "fourier": {"n_cut": "auto"},
    "factor_fourier": {"n_cut": "auto"},
    "whittle": {"n_cut": "auto"},
    "realized_covariance": {"interval": "auto"},
    "hayashi_yoshida": {"every": "auto"},
    "mrc": {"theta": "auto"},
    "preaveraged_hy": {"theta": "auto"},
    "realized_kernel": {"bandwidth": "auto"},
    "two_scale": {"slow": "auto"},
}
"""For each method, the argument that it can choose from the data."""


def window(counts, length=1000.0, seed=0, spans=None):
    """Correlated, noisy series on eighths of a second, so that many stamps are shared."""
    rng = np.random.default_rng(seed)
    market, series = np.cumsum(rng.normal(size=int(8 * length) + 1)), []
    for asset, count in enumerate(counts):
        first, last = (int(8 * t) for t in (spans or {}).get(asset, (0, length)))
        slots = first + np.sort(rng.choice(last - first + 1, count, replace=False))
        own = np.cumsum(rng.normal(size=market.size))
        series.append((slots / 8, 5 + 1e-4 * ((market + own)[slots] + rng.normal(size=count))))
    return series


def ticks_of(series, length=1000.0):
    return cg.Ticks.from_arrays(*zip(*series, strict=True), span=(0, length))


def host(ticks, array):
    return panel_of(ticks).backend.to_host(array)


def assert_close(got, expected, tolerance=1e-9):
    """Relative to the product of volatilities, with NaN in the same places."""
    assert got.shape == expected.shape
    np.testing.assert_array_equal(np.isnan(got), np.isnan(expected))
    scale = np.sqrt(np.abs(expected.diagonal(0, -2, -1)))
    miss = np.abs(got - expected) / (scale[..., :, None] * scale[..., None, :])
    assert np.nanmax(miss) <= tolerance


def mean_correlation(estimate):
    return np.mean(estimate.corr[..., *np.triu_indices(len(estimate.symbols), 1)])


def prices_of(ticks):
    """One window as plain lists: each symbol's seconds and prices."""
    return {
        symbol: (times.round(9).tolist(), np.exp(logs).round(7).tolist())
        for symbol in ticks.symbols
        for times, logs in [ticks.series(symbol)]
    }
