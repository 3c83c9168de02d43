"""docs/factor-model.md, equation by equation, for one window in which every asset moves.

It shares no code with the library. Each real Fourier term is a column of its own.
"""

import numpy as np

from tests.oracles.spectral import (
    binned,
    clip,
    end_shifts,
    limits,
    over,
    plus,
    rates,
    read,
    signal,
)

EPSILON = 1e-5


def pooled_noise(assets, typical):  # (F3)
    n = np.array([a.n for a in assets])
    returns = [np.where(np.diff(a.t) > a.longest, 0, np.diff(a.p)) for a in assets]
    Q, r = (
        np.array([x @ x for x in returns]),
        np.array([-x[1:] @ x[:-1] / (x @ x) for x in returns]),
    )
    mean = n @ r / n.sum()
    centre = plus(plus(mean) - over(1, typical * plus(mean)))
    tau2 = plus(n @ (r - mean) ** 2 - (len(n) - 1)) / n.sum()
    apart = clip(np.sqrt(n) * (r - centre) - np.sqrt(2 * np.log(1 + len(n))), 0, 1)
    noise = Q * plus(centre + (r - centre) * np.maximum(n * tau2 / (1 + n * tau2), apart))
    return noise / n, noise / np.maximum(Q - 2 * noise, Q / np.sqrt(n))


def amplitudes(assets, bins, s):  # (F4)
    delta = np.array([np.sqrt(a.m) * a.delta for a in assets])
    unit = over(delta, np.linalg.norm(delta, axis=1, keepdims=True))
    uncovered = np.array([a.m == 0 for a in assets])
    few = uncovered.sum(axis=0) - 1 < len(assets) / 10
    for a, own, mine, away in zip(assets, delta, unit, uncovered, strict=True):
        D = unit.sum(axis=0) - mine
        u = clip(over(own @ own - over((own @ D) ** 2, D @ D), a.V), 0, 1)
        yield np.sqrt(over(a.z, a.z + bins @ (away & few))) * (
            1 - u * a.b * s**2 / (1 + a.b * s**2)
        )


def calm_shares(assets, length, bins):  # (F11)
    y = np.array([over(a.y, a.y.sum()) for a in assets])
    market, found = y.sum(axis=0) / y.sum(), []
    for a, own in zip(assets, y, strict=True):
        first = (a.gap[0] * bins / length + 1e-7).astype(int)
        E = np.array([market[since : k + 1].sum() for k, since in enumerate(first)])
        found.append(1 - plus(np.max(own - 16 * E * (1 - own) / np.maximum(1 - E, 1 / bins))))
    return np.array(found)


def real_terms(c):
    return np.hstack([c.real, c.imag[:, 1:]])


def each_term(table):
    return np.hstack([table, table[:, 1:]])


def fit(z, h, x, used, low, K):
    (d, terms), eye = z.shape, np.eye(K)
    start = (z * h / (1 + x))[:, low] / np.sqrt(33)
    start = np.pad(start, ((0, 0), (0, 33 - low.sum())))
    b = start @ np.linalg.eigh(start.T @ start)[1][:, ::-1][:, :K]
    B, phi, psi = np.array([np.outer(v, v) + eye / K for v in b]), np.full(d, 0.5), np.full(d, 0.5)

    for _ in range(3):
        w = used / (psi[:, None] + phi[:, None] * (1 - h**2) + x)
        P = [np.linalg.inv(eye + np.tensordot(k, B, 1)) for k in (w * h**2).T]  # (F6)
        f = np.array([P[s] @ ((w * h * z)[:, s] @ b) for s in range(terms)])
        F = np.array([P[s] + np.outer(f[s], f[s]) for s in range(terms)])
        L = np.linalg.cholesky(F.mean(axis=0))
        back = np.linalg.inv(L)
        doubt = back @ np.array(P) @ back.T
        f, F, b, B = f @ back.T, back @ F @ back.T, b @ L, L.T @ B @ L
        m = b.mean(axis=0)
        prior = np.linalg.inv(B.mean(axis=0) - np.outer(m, m) + EPSILON * eye)

        P = [np.linalg.inv(prior + np.tensordot(k, F, 1)) for k in w * h**2]  # (F7)
        b = np.array([P[i] @ (prior @ m + (w * h * z)[i] @ f) for i in range(d)])
        B = np.array([P[i] + np.outer(b[i], b[i]) for i in range(d)])
        phi = np.trace(B, axis1=1, axis2=2)

        traces = B.reshape(d, -1) @ F.reshape(terms, -1).T  # (F8)
        left = z**2 - 2 * h * z * (b @ f.T) + h**2 * traces - phi[:, None] * (1 - h**2) - x
        own = np.maximum(np.average(left, axis=1, weights=w**2), EPSILON)
        seen = (w**2).sum(axis=1) ** 2 / (w**4).sum(axis=1)
        psi = (seen * own + 8 * own.mean()) / (seen + 8)
    return b, f, doubt, phi, psi


def links(y, g, u, b, P):  # (F9)
    d, rho = len(y), np.zeros((len(y), len(y)))
    unit = g * y / np.linalg.norm(g * y, axis=1, keepdims=True)
    closest = np.argmax(abs(unit @ unit.T) - 2 * np.eye(d), axis=1)
    for i, j in enumerate(closest):
        if closest[j] == i != j:
            t = g[i] * g[j]
            ij, ii, jj = (
                t @ (y[k] * y[m] + u[k] * u[m] * (b[k] @ P @ b[m]))
                for k, m in ((i, j), (i, i), (j, j))
            )
            r = ij / np.sqrt(ii * jj)
            kappa = t @ t / t.sum()
            nu = t.sum() / kappa
            errors = np.sqrt(plus(-nu * np.log(1 - r**2 + EPSILON)))
            credit = nu / (nu + 8) * clip(errors - 2 * np.sqrt(np.log(d)), 0, 1)
            rho[i, j] = clip(r / kappa, -1, 1) * credit
    return rho


def factor_model(series, length, factors=20, max_cut=None, clock="variance"):
    """The covariance of ``(times, log prices)`` pairs, and what was measured."""
    n = np.array([len(t) - 1 for t, _ in series])
    _, bins, typical = limits(n)
    N = np.floor(min(max(12 * np.cbrt(typical) + 50, 4 * np.sqrt(typical)), typical / 2))  # (F2)
    own_limits = np.minimum(N if max_cut is None else max_cut, n // 2)
    N = own_limits.max()
    s, edges = np.arange(N + 1.0), np.linspace(0, length, bins + 1)
    assets = [binned(t, p, length, bins) for t, p in series]
    rate = rates(assets, bins, clip(4 * N / typical - 1, 0, 1), fastest=2)
    readings = np.append(0, np.cumsum(rate if clock == "variance" else np.ones(bins)))
    readings /= readings[-1]

    def tau(t):
        return np.interp(t, edges, readings)

    noises = pooled_noise(assets, np.exp(n @ np.log(n) / n.sum()))
    for a, limit, *noise in zip(assets, own_limits, *noises, strict=True):
        a.M = limit
        read(a, tau, edges, s, masked=False)
        a.omega, a.gamma = noise
        step = a.z / a.n
        shape = 1 / max(a.g / (4 * np.pi**2 * a.n * step**2) - 1, EPSILON)
        a.a = 2 + 2 * a.n * (1 - ((1 - 2j * np.pi * s * step / shape) ** -shape).real)
        end_shifts(a, length)
        a.k, noise = np.where(s > 0, 2, 1) * (s <= limit), a.omega * a.a  # (F5)
        w = a.k / (1 + a.gamma * a.a / a.n) ** 2
        a.v = signal(np.average(abs(a.c) ** 2, weights=w), np.average(noise, weights=w))

    c, k, v, A = (np.array([getattr(a, name) for a in assets]) for name in ("c", "k", "v", "A"))
    amplitude = np.array(list(amplitudes(assets, np.diff(readings), s)))
    z, h = real_terms(np.sqrt(k / v[:, None]) * c), each_term(amplitude)
    x = each_term(np.array([a.omega * a.a / a.v for a in assets]))
    low = each_term(s[None] <= 16)[0]
    calm, used = calm_shares(assets, length, bins), each_term(k) > 0
    b, f, P, phi, psi = fit(z, np.sqrt(calm)[:, None] * h, x, used, low, factors)
    b, phi, psi = np.sqrt(calm)[:, None] * b, calm * phi, psi + (1 - calm) * phi
    w = used / (psi[:, None] + phi[:, None] * (1 - h**2) + x)
    y = np.sqrt(w) * (z - h * (b @ f.T))
    rho = links(y, h * np.sqrt(psi[:, None] * w), h * np.sqrt(w), b, P)

    usual = [9 * np.sum(a.between & ~a.x) / max(a.x.sum(), 1) for a in assets]
    G = 1 + np.minimum(A / v, usual)
    loadings = b * np.sqrt(G * v / (phi + psi))[:, None]
    sigma = np.sqrt(G * v * (1 - (b**2).sum(axis=1) / (phi + psi)))
    cov = loadings @ loadings.T + rho * np.outer(sigma, sigma)

    g, own = h / np.maximum(h**2, 0.5), real_terms(np.sqrt(np.where(s > 0, 2, 1)) * c)  # (F10)
    rows = g * own + (1 - g * h) * np.sqrt(v)[:, None] * (b @ f.T)
    rows = np.sqrt(G / low.sum())[:, None] * rows[:, low]
    measured = rows @ rows.T
    for matrix in (cov, measured):
        np.fill_diagonal(matrix, v + A)
    return cov, measured
