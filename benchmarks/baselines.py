"""What a capable user would write without covgpu. Each uses every core, or says it does not."""

import math
from concurrent.futures import ThreadPoolExecutor

import finufft
import numba
import numpy as np
from scipy.signal import lfilter

from covgpu_backends import settings


@numba.njit(nogil=True, cache=True)
def _merge_rows(times, prices, starts, rows, out):
    for i in rows:
        for j in range(i + 1):
            a, b, total = np.uint64(starts[i] + 1), np.uint64(starts[j] + 1), 0.0
            one, a_end, b_end = np.uint64(1), np.uint64(starts[i + 1]), np.uint64(starts[j + 1])
            while a < a_end and b < b_end:
                closes_a, closes_b = times[a], times[b]
                overlap = (times[a - one] < closes_b) & (times[b - one] < closes_a)
                total += overlap * (prices[a] - prices[a - one]) * (prices[b] - prices[b - one])
                a, b = a + np.uint64(closes_a <= closes_b), b + np.uint64(closes_b <= closes_a)
            out[i, j] = out[j, i] = total


def pairwise_merge(series):
    """Hayashi–Yoshida by a compiled, branch-free merge of each pair."""
    times, prices = (np.concatenate(part) for part in zip(*series, strict=True))
    starts, out = np.cumsum([0] + [len(t) for t, _ in series]), np.empty((len(series),) * 2)
    with ThreadPoolExecutor(threads := settings.thread_count()) as pool:
        shares = [np.arange(first, len(series), threads) for first in range(threads)]
        list(pool.map(lambda rows: _merge_rows(times, prices, starts, rows, out), shares))
    return out


def finufft_fourier(series, length, n_cut):
    """FINUFFT an asset at a time, with one plan for each thread, then one real Gram product."""
    half, threads = np.empty((len(series), n_cut + 1), complex), settings.thread_count()

    def transform(first):
        plan = finufft.Plan(1, (2 * n_cut + 1,), eps=1e-10, isign=-1, nthreads=1)
        for asset in range(first, len(series), threads):
            times, prices = series[asset]
            plan.setpts(times[:-1] * (2 * np.pi / length))
            half[asset] = plan.execute(np.diff(prices).astype(complex))[n_cut:]

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(transform, range(threads)))
    half[:, 0] /= math.sqrt(2)
    flat = half.view(float)
    return flat @ flat.T * (2 / (2 * n_cut + 1))


def _preaveraged(prices, k):
    ramp = np.arange(1, k) / k
    return np.convolve(np.diff(prices), np.minimum(ramp, 1 - ramp), "valid")


def plain_replication(rng, waits=(3, 6), noise=0.001, steps=23400):
    """One path of the factor model and its five covariances, in plain NumPy on one thread."""
    shocks, dt = rng.normal(size=(3, steps)) / math.sqrt(steps), 1 / steps
    state = lfilter([1], [1, -math.exp(-dt / 40)], shocks[:2]) + rng.normal(0, 20**0.5, (2, 1))
    sigma = np.exp(state / 8 - 5 / 16)
    paths = np.cumsum(0.03 * dt + sigma * (0.91**0.5 * shocks[2] - 0.3 * shocks[:2]), axis=1)
    series = []
    for path, volatility, wait in zip(paths, sigma, waits, strict=True):
        times = np.flatnonzero(rng.random(steps) < 1 / wait)
        deviation = math.sqrt(noise * math.sqrt(np.mean(volatility**4)))
        series.append((times, path[times] + rng.normal(0, deviation, times.size)))

    def on(grid):
        return np.array([p[np.maximum(t.searchsorted(grid, "right") - 1, 0)] for t, p in series])

    results = [np.cov(np.diff(on(np.arange(0, steps + 1, m)))) * (steps / m) for m in (300, 60)]
    later = np.max(
        [np.append(t, steps)[t.searchsorted(np.arange(steps), "right")] for t, _ in series], 0
    )
    later, grid = later.tolist(), [max(t[0] for t, _ in series)]
    while later[grid[-1]] < steps:
        grid.append(later[grid[-1]])
    prices = on(grid)
    for power in (0.5, 0.6):
        k = int(len(grid) ** power)
        averaged, returns = np.array([_preaveraged(p, k) for p in prices]), np.diff(prices)
        results.append(
            12 / k * averaged @ averaged.T - (power == 0.5) * 6 / k**2 * returns @ returns.T
        )
    k, matrix = int(math.sqrt(sum(len(t) for t, _ in series))), np.empty((2, 2))
    bars = [(t[:-k], t[k:], _preaveraged(p, k)[:-1] * 4 / k) for t, p in series]
    for i, j in ((0, 0), (0, 1), (1, 1)):
        running = np.append(0, np.cumsum(bars[j][2]))
        low, high = (
            bars[j][1].searchsorted(bars[i][0], "right"),
            bars[j][0].searchsorted(bars[i][1]),
        )
        matrix[i, j] = matrix[j, i] = bars[i][2] @ (running[high] - running[low])
    return [*results, matrix]
