"""docs/forecast-equations.md, from (2) on, as it is written. Nothing is carried between days."""

import math

import numpy as np

PACES = {"steady": ((2, 12, 80), (0.18, 0.35, 0.47)), "auto": ((1, 8, 80), (0.22, 0.38, 0.4))}
BETA, GAMMA, GRID = (-0.9, -0.7, 0.35), (0, 0, 0.5), np.arange(-20, 12.1, 0.25)


def average(x, present, half_life, prior=0):
    """Row t is over the days to t."""
    ages = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    weights = np.where(ages >= 0, 2.0 ** (-np.abs(ages) / half_life), 0)
    total = weights @ present + prior
    return weights @ np.where(present, x, 0) / np.where(total > 0, total, 1)


class Forecast:
    """``matrices`` and the returns have been through (1), with NaN for the absent."""

    def __init__(self, matrices, nights, returns, name):
        self.p = p = ~np.isnan(matrices.diagonal(0, 1, 2))
        self.M, self.priced = np.nan_to_num(matrices), returns is not None
        self.n, self.r = (p * np.nan_to_num(0.0 if x is None else x) for x in (nights, returns))
        self.v = v = self.M.diagonal(0, 1, 2)
        self.name, (self.h, self.a) = name, PACES[name]
        y = np.log(np.where(p, np.maximum(v - self.n**2, v / 50), 1))
        slow = average(y, p, 100)
        u = sum(w * (average(y, p, h) - slow) for w, h in ((0.45, 0.5), (0.3, 3), (0.15, 15)))
        self.heat = [u[t, self.listed(t + 1)].mean() for t in range(len(v))]  # (2)
        f = np.exp(slow + u)  # (3)
        surprise = np.minimum(v / np.vstack([f[:1], f[:-1]]), 30) - 1
        self.q = f * (1 + average(surprise, p & (p.cumsum(axis=0) > 1), 150, 5))  # (4)

    def listed(self, end):
        return np.flatnonzero(self.p[max(end - 22, 0) : end].any(axis=0))

    def one_average(self, k, end):
        at, gamma = self.listed(end), GAMMA[k] * self.priced
        S = shared = days = 0
        for t in range(end):
            w, n, r, p = (
                2 ** ((t + 1 - end) / self.h[k]),
                self.n[t, at],
                self.r[t, at],
                self.p[t, at],
            )
            X = (1 - gamma) * self.M[t][np.ix_(at, at)] + BETA[k] * np.outer(n, n)
            X = (X + gamma * np.outer(r, r)) * np.exp(-self.heat[t])  # (5)
            S, shared, days = S + w * X, shared + w * np.outer(X.diagonal(), p), days + w * p
        own = S.diagonal()
        R, kappa = S / np.sqrt(np.outer(own, own)), shared / own[:, None]
        o = np.sqrt(kappa * kappa.T)
        c = (R.sum(axis=1) - 1) / (o.sum(axis=1) - 1)
        b = np.clip(c / np.sqrt(abs(c.mean())), -0.95, 0.95)
        R = R / np.maximum(o, 0.9) + np.maximum(1 - o / 0.9, 0) * np.outer(b, b)  # (6)
        return R * np.sqrt(np.outer(own / days, own / days))

    def shape(self, shares, end):
        at = self.listed(end)
        A = sum(a * self.one_average(k, end) for k, a in enumerate(shares))  # (7)
        logs = np.log(A.diagonal())
        s = np.exp((0.9 * logs + 0.1 * logs.mean()) / 2)
        values, V = np.linalg.eigh(A / np.outer(s, s))  # (8)
        values = np.maximum(abs(values), 1e-8)
        return at, s, values, V, lambda x: np.exp(np.mean(np.log(x[at]) - logs))  # (9)

    def trials(self, end):
        done, start = [], 1
        while True:
            wait = min(start, max(math.ceil(self.listed(start).size ** 2 / 6000), 5), 63)
            if (over := start + min(wait, 5)) > end:
                return done
            at, s, values, V, g = self.shape(self.a, start)
            days = [t for t in range(start, over) if self.p[t, at].any()]
            e = x = z = 0
            for t in days:  # (10)
                part, held = V * self.p[t, at, None], V / s[:, None]
                e = e + np.diag(part.T @ (V * values @ V.T) @ part)
                x = x + np.diag(held.T @ self.M[t][np.ix_(at, at)] @ held) / g(self.q[t - 1])
                z = z + (self.r[t, at] @ held) ** 2 / g(self.q[t - 1])
            x, z, whole = x / e, z / e, len(days) * values
            weight = len(days) * np.minimum(e / whole, whole / e) ** 2
            cut = np.minimum(8 * np.maximum(rho(done, values, over), 1) / x, 1) if done else 1
            done.append({"day": over, "values": values, 1: weight})
            done[-1] |= {"x": weight * cut * x, "z": weight * cut * z}
            start += wait

    def __call__(self, horizon, har=None):
        end, a = len(self.M), self.a

        def phi(h):
            return np.mean([(1 + j / h) ** -0.3 for j in range(horizon)])

        def ahead(x):
            return x ** phi(15) * average(self.v, self.p, 150)[-1] ** (1 - phi(15))

        first = a[0] * phi(self.h[0])
        second = (a[0] + a[1] - first) * phi(self.h[1])
        at, s, values, V, g = self.shape((first, second, 1 - first - second), end)  # (13)
        done = self.trials(end)
        now = done[-1]["day"]
        new = values * rho(done, values, now)
        if self.priced:
            n, x, z = (
                np.interp(np.log(values), GRID, pooled(done, k, 120, now)) for k in (1, "x", "z")
            )
            new *= np.clip(1 - n / (n + 40) + n / (n + 40) * z / x, 0.02, 3)  # (12)
        B = V * np.sqrt(g(ahead(self.q[-1])) * np.maximum(new, 1e-8)) @ V.T  # (14)
        D = np.ones(at.size)
        if self.name == "auto":
            own = 0.8 * (self.q[-1] if har is None else har) + 0.2 * average(self.v, self.p, 2)[-1]
            D = (ahead(own)[at] / (s**2 * np.diag(B @ B))) ** np.clip(6 / at.size, 0.4, 1)  # (15)
        out = np.full(self.M.shape[1:], np.nan)
        out[np.ix_(at, at)] = horizon * (B * D @ B) * np.outer(s, s)
        return out


def pooled(trials, name, half_life, now):  # (11)
    return sum(
        2 ** ((trial["day"] - now) / half_life)
        * (trial[name] @ np.exp(-2 * np.subtract.outer(np.log(trial["values"]), GRID) ** 2))
        for trial in trials
    )


def rho(trials, values, now):
    count, x = (pooled(trials, name, 25, now) for name in (1, "x"))
    seen = count > 0.05
    inside = np.maximum(values, np.exp(GRID[seen][0]))
    return (
        np.exp(np.interp(np.log(inside), GRID[seen], np.log(x[seen] / count[seen])))
        * inside
        / values
    )


def har_with_market(variances):
    """q′, for a history with no gaps."""
    y, spans = np.log(variances), (1, 5, 22, 66)

    def terms(day):
        own = np.stack([y[day - span : day].mean(axis=0) for span in spans], axis=1)
        return np.hstack([own, np.tile((own[:, :2] - own[:, 3:]).mean(axis=0), (len(own), 1))])

    X, target = np.stack([terms(day) for day in range(66, len(y))], axis=1), y[66:].T[..., None]
    Xc, yc = X - X.mean(axis=1, keepdims=True), target - target.mean(axis=1, keepdims=True)
    slopes = np.linalg.solve(*(m + m.mean(axis=0) for m in (Xc.mT @ Xc, Xc.mT @ yc)))
    level = target.mean(axis=1) + ((terms(len(y)) - X.mean(axis=1))[:, None] @ slopes)[:, 0]
    return (np.exp(level) * np.exp(yc - Xc @ slopes).mean(axis=1))[:, 0]
