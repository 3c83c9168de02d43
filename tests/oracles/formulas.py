"""The estimators exactly as they are defined, with no thought for speed.

``series`` is a list of ``(times, log_prices)``, in a window from 0 to ``length``.
"""

import itertools
import math

import numpy as np


def table(series, entry):
    return np.array([[entry(a, b) for b in series] for a in series])


def calendar(length, interval, shift=0.0):
    points = (shift * interval + m * interval for m in range(math.ceil(length / interval) + 1))
    return [0.0, *(point for point in points if 0 < point < length), length]


def previous_tick(series, grid):
    return np.array([[p[t <= at][-1] if t[0] <= at else p[0] for at in grid] for t, p in series])


def refresh_times(series):
    grid = [max(t[0] for t, _ in series)]
    while all(t[-1] > grid[-1] for t, _ in series):
        grid.append(max(t[t > grid[-1]][0] for t, _ in series))
    return grid


def parzen(x):
    return 1 - 6 * x**2 + 6 * x**3 if x <= 0.5 else 2 * (1 - x) ** 3


KERNELS = {"flat": lambda x: 1, "bartlett": lambda x: 1 - x, "parzen": parzen}


def lagged_products(returns, leads, lags, kernel):
    total, n = 0, returns.shape[1]
    for lag in range(-lags, leads + 1):
        weight = KERNELS[kernel](abs(lag) / ((leads if lag > 0 else lags) + 1))
        for m in range(max(-lag, 0), min(n - lag, n)):
            total = total + weight * np.outer(returns[:, m], returns[:, m + lag])
    return total


def realized_covariance(series, length, interval, leads=0, lags=0, kernel="flat", subsample=1):
    grids = [calendar(length, interval, s / subsample) for s in range(subsample)]
    returns = [np.diff(previous_tick(series, grid)) for grid in grids]
    return np.mean([lagged_products(r, leads, lags, kernel) for r in returns], axis=0)


def overlapping(a, b, leads=0, lags=0):
    """Each of a and b is the opening times, closing times and values of its intervals."""
    total = 0.0
    for opens, closes, value in zip(*a, strict=True):
        run = np.flatnonzero((b[0] < closes) & (opens < b[1]))
        if run.size:
            total += value * b[2][max(run[0] - lags, 0) : run[-1] + 1 + leads].sum()
    return total


def hayashi_yoshida(series, length, every=1, subsample=False, leads=0, lags=0):
    def thinned(t, p, offset):
        kept = sorted({0, *range(offset, len(t), every), len(t) - 1})
        return t[kept][:-1], t[kept][1:], np.diff(p[kept])

    return np.mean(
        [
            table(
                [thinned(*s, offset) for s in series], lambda a, b: overlapping(a, b, leads, lags)
            )
            for offset in range(every if subsample else 1)
        ],
        axis=0,
    )


def coefficients(series, length, n_cut, stamp):
    s = np.arange(-n_cut, n_cut + 1)
    stamps = [t[:-1] if stamp == "left" else (t[:-1] + t[1:]) / 2 for t, _ in series]
    return s, np.array(
        [
            np.exp(-2j * np.pi * np.outer(s, tau) / length) @ np.diff(p)
            for tau, (_, p) in zip(stamps, series, strict=True)
        ]
    )


def fourier(series, length, n_cut, kernel="dirichlet", stamp="left"):
    s, c = coefficients(series, length, n_cut, stamp)
    w = np.ones(s.size) if kernel == "dirichlet" else 1 - np.abs(s) / (n_cut + 1)
    return ((c * w) @ c.conj().T).real / w.sum()


def factor_fourier(series, length, n_cut, factors):
    """For one factor, taken from the assets with the highest cutoff or ten ticks to its cycle."""
    assert factors == 1
    cuts = np.array(n_cut[0])
    s, c = coefficients(series, length, cuts.max(), "mid")

    def inner(x, y, cut):
        return (x * y.conj())[np.abs(s) <= cut].real.mean()

    counts = np.array([len(t) for t, _ in series])
    sources = c[(cuts == cuts.max()) | (counts >= 10 * cuts.max())]
    sources = np.array([x / math.sqrt(inner(x, x, cuts.max())) for x in sources])
    values, vectors = np.linalg.eigh(table(sources, lambda x, y: inner(x, y, cuts.max())))
    factor = vectors[:, -1] @ sources / math.sqrt(values[-1])
    betas = [inner(x, factor, n) / inner(factor, factor, n) for x, n in zip(c, cuts, strict=True)]
    return table(
        [(beta, x - beta * factor, n) for beta, x, n in zip(betas, c, cuts, strict=True)],
        lambda a, b: a[0] * b[0] + (a[2] == b[2]) * inner(a[1], b[1], a[2]),
    )


def tent(k):
    return np.array([min(j / k, 1 - j / k) for j in range(k + 1)])


def mrc(series, length, theta=1.0, delta=0.0, sync="refresh", pairwise=False):
    if pairwise:
        return table(series, lambda a, b: mrc([a, b], length, theta, delta)[0, 1])
    grid = refresh_times(series) if sync == "refresh" else calendar(length, sync)
    r = np.diff(previous_tick(series, grid))
    n = r.shape[1]
    k = math.floor(theta * n ** (0.5 + delta))
    g = tent(k)
    psi1, psi2 = k * (np.diff(g) ** 2).sum(), (g**2).sum() / k
    averaged = np.array([r[:, i : i + k - 1] @ g[1:k] for i in range(n - k + 2)])
    raw = n / (n - k + 2) / (psi2 * k) * averaged.T @ averaged
    c = 0 if delta else psi1 / (2 * k**2 * psi2)
    return (raw - c * r @ r.T) / (1 - c)


def preaveraged_hy(series, length, theta=1.0, window="asset"):
    def intervals(t, p):
        r, everything = np.diff(p), sum(len(t) - 1 for t, _ in series)
        k = window
        if isinstance(window, str):
            k = math.floor(theta * math.sqrt(2 * r.size if window == "asset" else everything))
        g = tent(k)
        return (
            t[:-k],
            t[k:],
            np.array([r[i : i + k - 1] @ g[1:k] / g.sum() for i in range(r.size - k + 1)]),
        )

    return table([intervals(*s) for s in series], overlapping)


def realized_kernel(series, length, bandwidth, jitter=2):
    p = previous_tick(series, refresh_times(series))
    p = np.column_stack([p[:, :jitter].mean(1), p[:, jitter:-jitter], p[:, -jitter:].mean(1)])
    return lagged_products(np.diff(p), bandwidth, bandwidth, "parzen")


def two_scale(series, length, slow, fast=1):
    p = previous_tick(series, refresh_times(series))
    n = p.shape[1] - 1
    (far, n_far), (near, n_near) = (
        ((p[:, k:] - p[:, :-k]) @ (p[:, k:] - p[:, :-k]).T / k, (n - k + 1) / k)
        for k in (slow, fast)
    )
    return (far - n_far / n_near * near) * n / ((slow - fast) * n_far)


def ticked(t, grid):
    return np.array([((t > a) & (t <= b)).any() for a, b in itertools.pairwise(grid)])


def censoring_corrected(series, length, interval, blocks=1):
    grid = calendar(length, interval)
    r, fresh = np.diff(previous_tick(series, grid)), np.array([ticked(t, grid) for t, _ in series])
    total = np.zeros((len(series), len(series)))
    for block in range(blocks):
        steps = np.arange(r.shape[1]) * blocks // r.shape[1] == block
        stale = 1 - fresh[:, steps].mean(axis=1)
        for (i, j), value in np.ndenumerate(r[:, steps] @ r[:, steps].T):
            if i != j and value:
                value /= (1 - stale[i]) * (1 - stale[j]) / (1 - stale[i] * stale[j])
            total[i, j] += value
    return total


def descrambled(series, length, interval):
    grid = calendar(length, interval)

    def entry(a, b):
        ends = np.array(grid[1:])[ticked(a[0], grid) & ticked(b[0], grid)]
        return np.prod(np.diff(previous_tick([a, b], ends)), axis=0).sum()

    return table(series, entry)


def bipower(series, length, interval, subsample=1):
    def variation(r):
        return math.pi / 2 * sum(abs(a) * abs(b) for a, b in itertools.pairwise(r))

    grids = [calendar(length, interval, s / subsample) for s in range(subsample)]
    return np.mean(
        [
            table(returns, lambda x, y: (variation(x + y) - variation(x - y)) / 4)
            for returns in (np.diff(previous_tick(series, grid)) for grid in grids)
        ],
        axis=0,
    )


def semicovariance(series, length, interval):
    returns = np.diff(previous_tick(series, calendar(length, interval)))
    return [
        table(returns, lambda x, y, keep=keep: (x * y)[keep(x, y)].sum())
        for keep in (
            lambda x, y: (x > 0) & (y > 0),
            lambda x, y: (x < 0) & (y < 0),
            lambda x, y: x * y < 0,
        )
    ]


def qis(cov, n):
    """Ledoit and Wolf (2022), on the correlations, one eigenvalue at a time."""
    scales = np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    values, vectors = np.linalg.eigh(cov / scales)
    p, c = len(values), len(values) / n
    x, h = 1 / values[max(p - round(n), 0) :], min(c**2, c**-2) ** 0.35 / p**0.35
    new = [1 / ((c - 1) * x.mean())] * (p - len(x))
    for each in x:
        below = (x - each) ** 2 + h**2 * x**2
        theta, conjugate = np.mean(x * (x - each) / below), np.mean(h * x**2 / below)
        power = theta**2 + conjugate**2
        spread = power if p > n else (1 - c) ** 2 + 2 * c * (1 - c) * theta + c**2 * power
        new.append(1 / (each * spread))
    shrunk = vectors * new @ vectors.T
    return shrunk / np.sqrt(np.outer(shrunk.diagonal(), shrunk.diagonal())) * scales
