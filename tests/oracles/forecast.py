"""docs/forecast-equations.md, as it is written. Nothing is carried between days."""

import math

import numpy as np

PACES = {"steady": ((2, 12, 80), (0.18, 0.35, 0.47)), "auto": ((1, 8, 80), (0.22, 0.38, 0.4))}
BETA, GAMMA, GRID = (0.1, 0.3, 0.85), (0, 0, 0.5), np.arange(-20, 12.1, 0.25)


def average(x, present, half_life, prior=0):
    """Row t is over the days to t."""
    ages = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    weights = np.where(ages >= 0, 2.0 ** (-np.abs(ages) / half_life), 0)
    total = weights @ present + prior
    return weights @ np.where(present, x, 0) / np.where(total > 0, total, 1)


def screened(variances, seen):
    """(1): the factor on each volatility, with NaN for a day that is left out."""
    (days, width), factors = variances.shape, np.full(variances.shape, np.nan)
    level, hours, count = np.zeros(width), np.zeros(width), np.zeros(width)
    for t in range(days):
        present = np.flatnonzero(variances[t] > 0)
        shares = {i: seen[t, i] / hours[i] for i in present if hours[i] > 0}
        m = np.median(list(shares.values())) if shares else 1
        for i in present:
            v, usual = variances[t, i], np.exp(level[i]) if count[i] else variances[t, i]
            out = v < usual and (m < 1 / 2 or shares.get(i, 1) < m / 3)
            v /= max(m, 1 / 2) if v < usual and m < 0.85 else 1
            kept = np.clip(v, usual / 200, 50 * usual) if count[i] >= 5 else v
            if not out and kept <= v:
                factors[t, i] = np.sqrt(kept / variances[t, i])
            count[i] += 1
            rate = max(1 / count[i], 0.1)
            level[i] += 0 if out else rate * (np.log(kept) - level[i])
            hours[i] += (rate if hours[i] > 0 else 1) * np.nan_to_num(seen[t, i] - hours[i])
    return factors


class Forecast:
    """``matrices`` and the returns have been through (1), with NaN for the absent."""

    def __init__(self, matrices, nights, returns, name, measured=None, groups=()):
        self.measured, self.groups = (
            np.nan_to_num(matrices if measured is None else measured),
            groups,
        )
        self.p = p = ~np.isnan(matrices.diagonal(0, 1, 2))
        self.M, self.priced = np.nan_to_num(matrices), returns is not None
        self.n, self.r = (p * np.nan_to_num(0.0 if x is None else x) for x in (nights, returns))
        self.v = v = self.M.diagonal(0, 1, 2)
        self.name, (self.h, self.a) = name, PACES[name]
        y = np.log(np.where(p, np.maximum(v - self.n**2, v / 50), 1))
        slow = average(y, p, 120)
        u = sum(w * (average(y, p, h) - slow) for w, h in ((0.45, 0.5), (0.3, 3), (0.15, 15)))
        self.market_rise = [u[t, self.listed(t + 1)].mean() for t in range(len(v))]  # (2)
        f = np.exp(slow + u)  # (3)
        surprise = v / np.vstack([f[:1], f[:-1]]) - 1
        self.q = f * (1 + average(surprise, p & (p.cumsum(axis=0) > 1), 120, 5))  # (4)

    def listed(self, end):
        return np.flatnonzero(self.p[max(end - 22, 0) : end].any(axis=0))

    def one_average(self, k, end):
        at, gamma = self.listed(end), GAMMA[k] * self.priced
        S = missed = days = 0
        for t in range(end):
            w, n, r, p = (
                2 ** ((t + 1 - end) / self.h[k]),
                self.n[t, at],
                self.r[t, at],
                self.p[t, at],
            )
            X = (self.measured if k == 2 else self.M)[t][np.ix_(at, at)] - np.outer(n, n)
            X = (1 - gamma) * X + BETA[k] * np.outer(n, n)
            X = (X + gamma * np.outer(r, r)) * np.exp(-self.market_rise[t])  # (5)
            x = ((1 - gamma) * (self.v[t, at] - n**2) + BETA[k] * n**2 + gamma * r**2) * np.exp(
                -self.market_rise[t]
            )
            S, missed, days = S + w * X, missed + w * np.outer(x, ~p), days + w * p
        own = S.diagonal()
        R, kappa = S / np.sqrt(np.outer(own, own)), 1 - missed / own[:, None]
        o = np.sqrt(kappa * kappa.T)
        c = (R.sum(axis=1) - 1) / (o.sum(axis=1) - 1)
        b = np.clip(c / np.sqrt(abs(c.mean())), -0.95, 0.95)
        R = R / np.maximum(o, 0.9) + np.maximum(1 - o / 0.9, 0) * np.outer(b, b)  # (6)
        return R * np.sqrt(np.outer(own / days, own / days))

    def shape(self, shares, end):
        at = self.listed(end)
        A = sum(a * self.one_average(k, end) for k, a in enumerate(shares))  # (7)
        logs = np.log(A.diagonal())
        s = np.exp(logs / 2)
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
                both = np.array([M[t][np.ix_(at, at)] for M in (self.M, self.measured)])
                x = x + (held.T @ both @ held).diagonal(0, 1, 2) / g(self.q[t - 1])
                z = z + (self.r[t, at] @ held) ** 2 / g(self.q[t - 1])
            x, z, whole = x.max(axis=0) / e, z / e, len(days) * values
            weight = len(days) * np.minimum(e / whole, whole / e) ** 2
            cut = np.minimum(8 * np.maximum(rho(done, values, over), 1) / x, 1) if done else 1
            done.append({"day": over, "values": values, 1: weight})
            done[-1] |= {"x": weight * cut * x, "z": weight * cut * z}
            start += wait

    def over(self, horizon, har=None):
        """(13) and (14): the shares, and the market's and each asset's own variances."""

        def phi(h):
            return np.mean([(1 + j / h) ** -0.3 for j in range(horizon)])

        def ahead(x):
            return x ** phi(15) * average(self.v, self.p, 120)[-1] ** (1 - phi(15))

        first = self.a[0] * phi(self.h[0])
        second = (self.a[0] + self.a[1] - first) * phi(self.h[1])
        own = 0.8 * (self.q[-1] if har is None else har) + 0.2 * average(self.v, self.p, 2)[-1]
        return (first, second, 1 - first - second), ahead(self.q[-1]), ahead(own)

    def collapse(self, x, at):  # (15)
        week = x + np.log(self.q[-5:, at].max(axis=0) / self.q[-1, at])
        return x * np.clip(-week / 0.9 - 1, 0, 1)

    def lacking(self, at, measured, foreseen):  # (23)
        out = np.zeros((at.size, len(self.groups)))
        for g, group in enumerate(self.groups):
            inside = np.flatnonzero(np.isin(at, group))
            gaps = [measured[i, j] - foreseen[i, j] for i in inside for j in inside if i != j]
            out[inside, g] = np.sqrt(max(np.mean(gaps), 0))
        return out

    def __call__(self, horizon, har=None):
        end, (shares, market, own) = len(self.M), self.over(horizon, har)
        at, s, values, V, g = self.shape(shares, end)
        done = self.trials(end)
        now = done[-1]["day"]
        new = values * rho(done, values, now)
        if self.priced:
            n, x, z = (
                np.interp(np.log(values), GRID, pooled(done, k, 120, now)) for k in (1, "x", "z")
            )
            new *= np.clip(1 - n / (n + 40) + n / (n + 40) * z / x, 0.02, 3)  # (12)
        B = V * np.sqrt(g(market) * np.maximum(new, 1e-8)) @ V.T
        x = np.log(own[at] / (s**2 * np.diag(B @ B)))
        e, fall = np.clip(6 / at.size, 0.4, 1) * (self.name == "auto"), self.collapse(x, at)
        s = s * np.exp(fall / 2)
        F = (B * np.exp(e * (x - fall)) @ B) * np.outer(s, s)
        sizes, slow = np.sqrt(F.diagonal()), self.one_average(2, end)
        R, slow = F / np.outer(sizes, sizes), slow / np.sqrt(np.outer(*[slow.diagonal()] * 2))
        more = self.lacking(at, slow, R)
        sizes = sizes / np.sqrt(1 + (more**2).sum(axis=1))
        return self.placed(at, horizon * (R + more @ more.T) * np.outer(sizes, sizes))

    def placed(self, at, cov):
        out = np.full(self.M.shape[1:], np.nan)
        out[np.ix_(at, at)] = cov
        return out

    def wide(self, horizon, rows):
        """(16) to (22), with every matrix written out. ``rows`` are each day's measured terms."""
        (end, d), decay = self.v.shape, 2 ** (-1 / 80)
        usual, S, D, days = average(self.v, self.p, 80), 0, 0, []

        def leading(S, D):
            values, V = np.linalg.eigh(S / np.sqrt(np.outer(D, D)))
            return values[::-1], V[:, ::-1]

        for t, p in enumerate(self.p):  # (16)
            z = (0.67 * self.v[t] + 0.33 * self.r[t] ** 2)[p] / usual[t, p]
            c = np.full(d, np.nan)
            c[p] = np.minimum(z / np.exp(np.log(z).mean()), 6)
            X = np.vstack([0.67**0.5 * rows[t].T, 0.33**0.5 * self.r[t]])
            X[:, p] *= np.sqrt(c[p] / z / usual[t, p])
            X[:, ~p], c[~p] = X[:, p].mean(axis=1, keepdims=True), c[p].mean()
            S, D, days = decay * S + X.T @ X, decay * D + c, [*days, X]
            if (t + 1) % 5 == 0:  # (17)
                values, V = leading(S, D)
                S = (V[:, :200] * values[:200] @ V[:, :200].T) * np.sqrt(np.outer(D, D))
                left, V = np.vstack(days[-22:]) / np.sqrt(D), V[:, : d // 8]
                left -= left @ V @ V.T
        values, V, K = *leading(S, D), d // 4
        b = V[:, :K] * np.sqrt(values[:K] - values[K])  # (18)
        psi = np.maximum(1 - (b**2).sum(axis=1), 1e-3)
        b[:, 1:] *= 1.25**0.5
        exact = sum(decay ** (end - 1 - t) * X.T @ X for t, X in enumerate(days))
        weight = np.ones(d)
        for group in self.groups:
            weight[group] = D[group].mean()
        common = b @ b.T * np.sqrt(np.outer(D, D))
        more = self.lacking(np.arange(d), exact / weight, common / weight)
        more = np.minimum(more, np.sqrt(psi / 2)[:, None])
        at = self.listed(end)
        b, psi = np.hstack([b, more])[at], (psi - (more**2).sum(axis=1))[at]

        cosines = left.T @ left / np.outer(*[np.linalg.norm(left, axis=0)] * 2) - np.eye(d)
        best, seen = abs(cosines).argmax(axis=1), self.p[-22:].mean(axis=0) > 0.5
        pairs = [  # (21)
            (np.searchsorted(at, [i, j]), 0.999 * cosines[i, j])
            for i, j in enumerate(best)
            if i < j and best[j] == i and abs(cosines[i, j]) > 0.5 / 0.999 and seen[i] and seen[j]
        ]
        shares, market, own = (x if k == 0 else x[at] for k, x in enumerate(self.over(horizon)))
        if self.name == "steady":
            levelled = self.v * np.exp(-np.array(self.market_rise))[:, None]
            slow = sum(
                a * average(levelled, self.p, h)[-1, at]
                for a, h in zip(shares, self.h, strict=True)
            )
            slow *= np.exp(np.log(market / slow).mean())
            own = slow * np.exp(self.collapse(np.log(own / slow), at))
        ages, x = decay ** np.arange(end)[::-1], np.log(own / usual[-1, at])
        N, level, x = ages @ self.p[:, at], x.mean(), x - x.mean()
        actual = np.log((N * (ages @ self.r[:, at] ** 2) / (ages @ self.v[:, at]) + 5) / (N + 5))
        actual *= np.maximum(1 - 2 / (N * actual**2), 0)
        y = np.array([0.4 * np.maximum(x, 0) + self.collapse(x, at), x]) + 0.5 * actual  # (19)
        for pair, _ in pairs:
            y[:, pair] = y[:, pair].mean(axis=1, keepdims=True)
        b, psi = (
            b * np.sqrt(usual[-1, at] * np.exp(level + y[0]))[:, None],
            psi * usual[-1, at] * np.exp(level + y[1]),
        )
        beta = b[:, 0] * np.sign(b[:, 0].sum())
        low = 0.4 * np.clip(beta, 0, np.quantile(beta, 1 / 3))  # (20)
        F, T = b @ b.T + np.outer(low, low) + np.diag(psi), np.eye(at.size)
        for (i, j), r in pairs:  # (22)
            F[i, j] = F[j, i] = F[i, j] + r * np.sqrt(psi[i] * psi[j])
            w, one, other = ages * self.p[:, at[i]] * self.p[:, at[j]], *self.r[:, at[[i, j]]].T
            k = np.sign(r) * np.sqrt(w @ one**2 / (w @ other**2))
            actual = w @ (one - k * other) ** 2 / (w @ (one**2 + (k * other) ** 2))
            foreseen = (F[i, i] + k**2 * F[j, j] - 2 * k * F[i, j]) / (F[i, i] + k**2 * F[j, j])
            f = np.clip(max(actual, 1e-4) / foreseen, 1e-3, 1) ** (w.sum() / (w.sum() + 5) / 2)
            T[np.ix_([i, j], [i, j])] = np.array([[1 + f, (1 - f) * k], [(1 - f) / k, 1 + f]]) / 2
        return self.placed(at, horizon * T @ F @ T.T)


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
