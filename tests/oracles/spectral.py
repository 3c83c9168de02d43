"""docs/spectral.md, equation by equation, for one window. It shares no code with the library."""

from itertools import product
from types import SimpleNamespace

import numpy as np
from scipy.fft import dct, idct


def clip(x, low, high):
    return np.minimum(np.maximum(x, low), high)


def over(top, bottom):
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0.0)


def plus(x):
    return np.maximum(x, 0)


def fejer(cut, s):  # (9)
    w = plus(1 - s / (cut + 1)) * np.where(s > 0, 2, 1)
    return w / w.sum()


def observations(cut):  # (10)
    return 1.5 * cut + 1


def signal(power, noise):  # (10)
    return np.maximum(power - noise, power / 4)


def mean(cuts):
    return over(np.sum(cuts**3), np.sum(cuts**2))


def fade(x):
    return clip((x - 1) / 2, 0, 1)


def off(matrix):
    return matrix - np.diag(np.diag(matrix))


def limits(n):  # (1)
    typical = round(np.exp(n @ np.log(n) / n.sum()))
    top = max(12 * np.cbrt(typical) + 50, 4 * np.sqrt(typical) * (len(n) >= 50))
    bins = 32 if typical <= 32 else 128 if typical <= 128 else 384
    return np.floor(np.minimum(max(min(top, typical - 1), 1), 2 * n)), bins, typical


def binned(t, p, length, bins):
    """An asset, with the gap around each edge of a bin."""
    n = len(t) - 1
    longest = length * max(10 / (n + 1), 0.02) * (1 + 1e-9)
    edges = np.arange(bins + 1) * length / bins
    passed = np.array([np.sum(t <= edge * (1 + 1e-12)) for edge in edges])
    fenced = np.concatenate([[0], t, [length, np.inf]])
    start, end, following = (fenced[passed[:-1] + k] for k in range(3))
    following = np.where((passed[:-1] >= n) | (following - end > longest), end, following)
    trades = end - start <= longest
    between = (passed[:-1] > 0) & (passed[:-1] <= n)
    squares = trades * np.diff(p[plus(passed - 1)]) ** 2
    return SimpleNamespace(
        t=t,
        p=p,
        n=n,
        longest=longest,
        gap=(start, end, following),
        x=trades,
        y=squares,
        between=between,
    )


def rates(assets, bins, evenness, fastest=None):  # (2)
    moving = [a for a in assets if a.y.sum() > 0]
    Y = sum((a.y * a.x.sum() / a.y.sum() for a in moving), np.zeros(bins))
    X = sum((1.0 * a.x for a in moving), np.zeros(bins))
    Y = np.minimum(Y, fastest * X * (np.sqrt(X * Y).sum() / X.sum()) ** 2) if fastest else Y
    w = 3 * max(20 / sum(min((a.n + 1) / bins, 1) for a in assets), 1)
    gain = np.exp(-((np.pi * w * np.arange(bins) / bins) ** 2) / 2) - 1 / (w * np.sqrt(2 * np.pi))
    rate = plus(idct(dct(Y) * gain) / np.maximum(idct(dct(X) * gain), 1e-6))
    return 1e-6 + (X > 0) * (evenness + (1 - evenness) * rate)


def read(a, tau, edges, s, masked=True):  # (3)-(5), and the h of (8)
    idle, r = np.diff(a.t) > a.longest, np.diff(a.p)
    a.A, r = np.sum(r[idle] ** 2), np.where(idle, 0, r)
    a.c = np.exp(-2j * np.pi * np.outer(s, tau(a.t[:-1]) + tau(a.t[1:])) / 2) @ r
    Q, E = r @ r, plus(-r[:-1] @ r[1:])
    a.omega = plus(E - over(Q**2, a.n * E)) / a.n
    a.gamma = over(a.n * a.omega, max(Q - 2 * a.n * a.omega, Q / np.sqrt(a.n)))

    alpha, beta, later = map(tau, a.gap)
    a.m = np.diff(tau(edges)) * a.between * a.x
    a.z, typical = a.m.sum(), 0.4 * max(min(a.M, a.n), 1)
    lost = a.z - a.m @ np.sinc(typical * (beta - alpha))
    a.b = over(plus(lost), typical**2 * max(a.z - lost, a.z / 10))
    a.g = 2 * np.pi**2 * a.m @ (later - alpha)
    a.delta, a.V = (alpha + beta) / 2 - tau(edges[:-1]), a.m @ (beta - alpha) ** 2 / 12
    a.h, a.a = 1 / (1 + a.b * s**2), 2 + a.g * s**2 / (1 + a.g * s**2 / (4 * a.n))
    a.M *= Q > 0
    a.c = a.c * (s <= a.M) if masked else a.c


def each_pair(assets, function):
    return np.reshape([function(a, b) for a, b in product(assets, assets)], (len(assets), -1))


def unshared(a, b):  # (7)
    apart = np.sqrt(a.m) * a.delta - np.sqrt(b.m) * b.delta
    return clip(over(apart @ apart, a.V + b.V), 0, 1)


def kappa(a, s):  # (11)
    w = fejer(min(np.sqrt(a.n), a.M), s)
    return 2 * a.u * a.b + over(a.omega * a.g, signal(w @ abs(a.c) ** 2, a.omega * w @ a.a))


def balanced(assets, s, times):  # (11)
    return np.array([clip(1.56 / np.sqrt(times * kappa(a, s) + 1e-30), 3, a.M) for a in assets])


def products(a, b):
    return over(np.sqrt(a.w * b.w) @ (a.c * b.c.conj()).real, np.sqrt(a.W * b.W))


def pilot(assets, s):  # (12)-(16)
    d, B = len(assets), balanced(assets, s, 2)
    for a in assets:
        a.w = fejer(mean(B), s) * (s <= a.M)
        a.w /= a.w.sum()
        a.W = a.w @ abs(a.c) ** 2
    W, seen = (
        np.array([a.W for a in assets]),
        clip(max(a.n for a in assets), 1, observations(mean(B))),
    )
    R = each_pair(assets, products)
    values, vectors = np.linalg.eigh(R)
    values, vectors = plus(values[::-1]), vectors[:, ::-1]

    f = plus(1 - (d - 1) / seen)
    on_all = f * np.diag(np.linalg.inv(R + 1e-5 * np.eye(d)))
    on_one = d ** (-2 / seen) / (1 + 1e-5 - np.max(off(R) ** 2, axis=1))
    psi = np.where(W > 0, 1 / np.maximum(np.maximum(on_all, on_one), 1), 1)
    for a, own in zip(assets, psi, strict=True):
        theta = min(over(own * a.W, a.omega * a.w @ a.a), 1)
        a.omega, a.gamma = theta * a.omega, theta * a.gamma
        a.k = np.sqrt(over(signal(a.W, a.omega * a.w @ a.a), a.W)) * (1 - a.u * (1 - a.w @ a.h))

    ranked, k = np.append(values, np.zeros(21)), B * [a.k for a in assets]
    edge = max((1 + 1e-5 - values[0] / d) * (1 + np.sqrt(d / seen)) ** 2, ranked[20])
    return SimpleNamespace(
        cut=mean(B), W=W, f=f, psi=psi, values=values, vectors=vectors,
        F=(vectors * fade(values / edge))[:, :20],
        q=over(vectors[:, 0], np.sqrt(W)),
        lead=fade(values[0] / (ranked[1] + 1e-5)),
        rho=min(over(B @ off(abs(R)) @ B, off(np.outer(k, k)).sum()), 0.95),
    )  # fmt: skip


def end_shifts(a, length):  # (17)
    a.a = a.a - 2
    for prices, distance, sign in (a.p, a.t[0], -1), (a.p[::-1], length - a.t[-1], 1):
        K = min(np.sqrt(max(3 * a.gamma, 1)), clip((a.n + 1) / 2, 1, 16))
        K = K if distance < a.longest / 2 else 1
        weights = clip(K - np.arange(a.n + 1), 0, 1) / K
        a.c = a.c + sign * weights @ (prices - prices[0])
        a.a = a.a + weights @ weights


def squared_lag(assets, q, cut, s):
    market, G, phi = sum(weight * a.c for weight, a in zip(q, assets, strict=True)), [], []
    for weight, a in zip(q, assets, strict=True):
        w, C = fejer(cut, s) * (s <= a.M), weight * a.c * (market - weight * a.c).conj()
        G.append(plus(w @ C.real))
        x = w * s * C.imag
        shown = min(plus(abs(x.sum()) - over(4 * x @ x, abs(x.sum()))), G[-1] * w @ s)
        phi.append(over(shown, G[-1] * w @ s**2))
    return 2 * (1 - 1 / len(assets)) * over(np.dot(G, np.square(phi)), np.sum(G))


def cutoffs(assets, first, s):  # (18)-(20)
    rho, wide = first.rho, balanced(assets, s, 1 / (1 + first.rho))
    shared = mean(balanced(assets, s, 1 / (1 - rho)))
    lag = max(squared_lag(assets, first.q, cut, s) for cut in (shared, shared / 3))
    safe = max(((1 - rho**2) ** 2 / (6 * (rho * lag / 12) ** 2 + 1e-60)) ** 0.2, 3)
    return np.minimum(min(safe, shared), balanced(assets, s, 1)), np.minimum(
        min(safe, mean(wide)), wide
    )


def pair_signal(a, b):
    taper = np.sqrt(a.w * b.w)
    return signal(taper @ abs(a.c) ** 2, a.omega * taper @ a.a)


def pair_amplitude(a, b):
    return np.average(a.h * b.h, weights=np.sqrt(a.w * b.w))


def structure(T, k, first, clear, seen):  # (23)-(26), but for the last scaling
    d, psi, seen = len(T), first.psi, np.maximum(seen, 1)
    mu = np.maximum(seen * clear, 1)
    F = np.array([mu * f * over(np.linalg.norm(f), np.linalg.norm(mu * f)) for f in first.F.T]).T
    X = (T - np.diag(psi)) @ F
    H = F.T @ X
    D = T - X @ H @ np.linalg.inv(H @ H + 0.01 * np.eye(len(H))) @ X.T
    own = np.maximum(np.diag(D), psi)
    sigma = np.maximum(1 - clear * (1 - own), psi)
    Z = abs(D) * k * np.sqrt(np.maximum.outer(seen, seen) / np.outer(sigma, sigma))
    weak = clip(np.sqrt(2 * np.log(d)) + 1 - Z, 0, 1)
    chi = 1 + 3 * np.sqrt(plus(d - 2) / seen)
    T = T - off(
        D * weak * (1 - np.outer(chi, chi) ** -0.5) * np.sqrt(np.outer(psi / own, psi / own))
    )
    psi = clip(1 - np.max(off(T) ** 2, axis=1), 0.3 * psi, psi)
    U = np.diag(psi**0.5 * mu**-0.25)
    values, vectors = np.linalg.eigh(np.linalg.inv(U) @ (T - np.diag(psi) / 2) @ np.linalg.inv(U))
    return U @ (vectors * plus(values) @ vectors.T) @ U + np.diag(psi) / 2


def market(cov, assets, first, common, cuts, s):  # (27)
    q, rows = (
        first.q,
        [(q, fejer(cut, s), a) for q, cut, a in zip(first.q, cuts, assets, strict=True)],
    )
    power = np.sum(abs(sum(q * np.sqrt(w) * a.c for q, w, a in rows)) ** 2)
    noise = sum(q**2 * a.omega * w @ a.a for q, w, a in rows)
    y = np.array([q * np.sqrt(w) * (1 - a.u * (1 - a.h)) for q, w, a in rows])
    x = max(over(power - noise, q**2 @ np.diag(cov) + off(cov * common * (y @ y.T)).sum()), 0.25)
    return cov + first.lead * (x - 1) * over(np.outer(cov @ q, cov @ q), q @ cov @ q)


def hedges(cov, c, first, s):  # (28), (29)
    values = first.values + 1e-8
    vectors = first.vectors * np.sqrt(first.values / values)
    held = over(vectors.T, np.sqrt(first.W))
    pool = np.exp(-((np.log(np.divide.outer(values, values)) / 0.3) ** 2) / 2) / values
    excess = []
    for cut in first.cut / np.array([4, 16, 64]):
        j = 2 / (9 * np.maximum(pool @ first.values * observations(cut), 1))
        low = pool @ (abs(held @ c) ** 2 @ fejer(cut, s)) + 1e-8
        excess.append(
            plus(1 - j - 2 * np.sqrt(j)) ** 3 * (pool @ np.diag(held @ cov @ held.T)) / low
        )
    zeta = (1 - np.maximum(first.f * np.max(excess, axis=0), 1) ** -0.5) * plus(1 - values / 0.2)
    J = np.eye(len(cov)) - (np.sqrt(first.W)[:, None] * vectors * zeta) @ held
    return J @ cov @ J.T


def spectral(series, length, max_cut=None, clock="variance"):
    """The covariance of ``(times, log prices)`` pairs, what was measured, and ``info``."""
    n = np.array([len(t) - 1 for t, _ in series])
    M, bins, typical = limits(n)
    M = M if max_cut is None else np.full(len(n), max_cut)
    s, edges = np.arange(M.max() + 1.0), np.linspace(0, length, bins + 1)
    assets = [binned(t, p, length, bins) for t, p in series]
    rate = rates(assets, bins, clip(2 * M.max() / typical - 1, 0, 1))
    readings = np.append(0, np.cumsum(rate if clock == "variance" else np.ones(bins)))
    for a, limit in zip(assets, M, strict=True):
        a.M = limit
        read(a, lambda t: np.interp(t, edges, readings / readings[-1]), edges, s)
    raw, M = np.array([a.c for a in assets]), np.array([a.M for a in assets])
    common = each_pair(
        assets, lambda a, b: over(np.sqrt(a.m * b.m).sum(), np.sqrt(a.z * b.z))
    )  # (6)
    u = each_pair(assets, unshared)
    for a, row in zip(assets, u, strict=True):
        a.u = over(row @ M, M.sum() - a.M)

    first = pilot(assets, s)
    for a in assets:
        end_shifts(a, length)
        a.c = a.c * (s <= a.M)
    cuts, wider = cutoffs(assets, first, s)
    for a, cut in zip(assets, cuts, strict=True):
        a.w = fejer(cut, s)
        a.W = a.w @ abs(a.c) ** 2

    S, (W, z) = each_pair(assets, pair_signal), np.transpose([(a.W, a.z) for a in assets])
    k = np.sqrt(over(S * S.T, np.outer(W, W))) * (1 - u * (1 - each_pair(assets, pair_amplitude)))
    k = np.maximum(common * k, 0.1)  # (21)
    T = off(each_pair(assets, products) / k) + np.eye(len(n))  # (22)
    v, eta = np.diag(S), np.sqrt(z) * [1 - a.u * (1 - a.w @ a.h) for a in assets]
    seen = np.minimum(z * observations(cuts), n)

    shape = structure(T, k, first, eta**2 * over(v, W), seen)
    scale = np.sqrt(v / np.diag(shape))
    cov = hedges(
        market(shape * np.outer(scale, scale), assets, first, common, wider, s), raw, first, s
    )

    A = np.array([a.A for a in assets])  # (30)
    usual = [9 * np.sum(a.between & ~a.x) / max(a.x.sum(), 1) for a in assets]

    def whole_window(cov):
        G = 1 + np.minimum(over(A, np.diag(cov)), usual)
        return off(cov * np.sqrt(np.outer(G, G))) + np.diag(np.diag(cov) + A)

    tables = {"n_cut": cuts, "factor_cut": wider, "amplitude": eta, "observations": seen}
    measured = whole_window(T * np.sqrt(np.outer(v, v)))
    return whole_window(cov), measured, tables | {"noise_share": 1 - over(v, W)}
