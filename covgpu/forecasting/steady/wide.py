"""The forecast of a wide market, on NumPy, which never holds a d × d array: (16) to (20)."""

import collections
import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from covgpu.forecasting.history import MONTH
from covgpu.forecasting.steady import twins
from covgpu.forecasting.steady.days import PRIOR_DAYS
from covgpu.forecasting.steady.model import WEEK, Steady
from covgpu.results import Factored, Factors
from covgpu_backends import Floats, Ints


class Wide(Steady):
    """The slow average of standardised days, as a stack of rows and its exact diagonal."""

    def init(self) -> None:
        width, self.end = self.history.width, 0
        self.decay = 0.5 ** (1 / self.settings.slow)
        self.stack, self.diagonal = np.zeros((0, width)), np.zeros(width)
        self.recent = collections.deque[Floats](maxlen=MONTH)
        self.search: Callable[[], tuple[Ints, Floats]] = lambda: (np.arange(width), np.zeros(width))
        self.sums = np.zeros((3, width))
        """Of each asset's days, its variances and its squared returns."""
        self.in_groups = self.members(np.arange(width))
        self.pairs = np.zeros(self.in_groups.shape[1])
        """Of the products within each group, less the squares."""

    def step(self, end: int) -> None:
        days, settings = self.days, self.settings
        for day in (day for day in range(self.end, end) if days.known[day].any()):
            squares = days.returns[day] ** 2 if days.priced[day] else days.variances[day]
            self.sums = self.decay * self.sums + [days.known[day], days.variances[day], squares]
            rows, diagonal = self._standardised(day, squares)
            self.stack = np.vstack([self.stack * self.decay**0.5, rows])
            self.diagonal = self.decay * self.diagonal + diagonal
            self.pairs = self.decay * self.pairs + _within(self.in_groups, rows.T)
            self.recent.append(rows.astype(np.float32))
            if (day + 1) % WEEK == 0:
                sizes, leading = np.sqrt(self.diagonal), self._leading(2 * settings.factors)[1]
                self.stack = leading * sizes
                given = list(self.recent), sizes, leading[: self._factors // 2]
                self.search = functools.cache(functools.partial(twins.search, *given))
        self.end = end

    @property
    def _factors(self) -> int:
        return min(self.settings.factors, self.history.width // 4)

    def _standardised(self, day: int, squares: Floats) -> tuple[Floats, Floats]:
        """(16): its rows and their diagonal. An absent asset stands in as the average one."""
        days, history, known = self.days, self.history, self.days.known[day]
        usual = self.sums[1, known] / self.sums[0, known]
        share = self.settings.wide_returns * days.priced[day]
        sizes = ((1 - share) * days.variances[day] + share * squares)[known] / usual
        capped = np.minimum(sizes / np.exp(np.log(sizes).mean()), self.settings.wide_cap)
        terms = cast(Factored, history.measured).factors.loadings[day, known].T
        terms = terms[terms.any(axis=1)] * history.scales.screened[day, known] * (1 - share) ** 0.5
        found = np.vstack([terms, days.returns[day, known] * share**0.5])
        found *= np.sqrt(capped / sizes / usual)
        rows = np.repeat(found.mean(axis=1, keepdims=True), known.size, axis=1)
        diagonal = np.full(known.size, capped.mean())
        rows[:, known], diagonal[known] = found, capped
        return rows, diagonal

    def _leading(self, count: int) -> tuple[Floats, Floats]:
        """(17): the largest eigenvalues of the correlations, and a row of that length for each."""
        stack = self.stack / np.sqrt(self.diagonal)
        values, vectors = np.linalg.eigh(stack @ stack.T)
        return values[::-1][:count], np.ascontiguousarray(vectors[:, ::-1][:, :count].T) @ stack

    def _correlations(self) -> tuple[Floats, Floats]:
        """(18): loadings and specific shares. The first direction left out shows the noise."""
        values, rows = self._leading(2 * self._factors)
        count, loadings = len(values) // 2, np.zeros((self.history.width, self._factors))
        clear = 1 - values[count] / values[:count].clip(1e-300)
        loadings[:, :count] = rows[:count].T * np.sqrt(clear.clip(0, 1))
        specific = np.maximum(1 - np.vecdot(loadings, loadings), twins.LEAST)
        loadings[:, 1:] *= self.settings.faint**0.5
        sizes, groups = np.sqrt(self.diagonal)[:, None], self.in_groups
        weight = self.diagonal @ groups / groups.sum(axis=0)
        more = self.lacking(groups, self.pairs / weight, _within(groups, loadings * sizes) / weight)
        more = np.minimum(more, np.sqrt(specific / 2)[:, None])
        return np.hstack([loadings, more]), specific - np.vecdot(more, more)

    def _links(self, end: int, assets: Ints) -> tuple[Ints, Floats]:
        """Among the listed assets. Those that were mostly absent have only the same stand-in."""
        other, rho = (table[assets] for table in self.search())
        own, places = np.arange(assets.size), np.searchsorted(assets, other) % assets.size
        seen = self.days.known[max(end - MONTH, 0) : end, assets].mean(axis=0) > 0.5
        linked = (assets[places] == other) & (np.abs(rho) > self.settings.least_link) & seen
        linked &= linked[places] & (places[places] == own) & (places != own)
        return np.where(linked, places, own), np.where(linked, (rho + rho[places]) / 2, 0.0)

    def nothing(self) -> Factors:
        width, rank = self.history.width, self._factors + self.pairs.size + 1
        absent = np.full(width, np.nan), np.arange(width), np.zeros(width)
        return Factors(np.zeros((width, rank)), *absent)

    def predict(self, end: int, assets: Ints, market: Floats, own: Floats) -> Factors:
        days, (partner, rho) = self.days, self._links(end, assets)
        own = own if self.quick else self._steady_variances(end, assets, market, own)
        common, individual = self._variances(end, assets, own, partner)
        loadings, specific = (table[assets] for table in self._correlations())
        loadings, specific = loadings * np.sqrt(common)[:, None], specific * individual
        betas = loadings[:, 0] * np.sign(loadings[:, 0].sum())
        low = np.clip(betas, 0, max(np.quantile(betas, 1 / 3), 0))
        loadings = np.column_stack([loadings, self.settings.unhedged * low])  # (20)
        found = Factors(loadings, specific, partner, rho * np.sqrt(specific * specific[partner]))

        linked, ages = assets[rho != 0], days.priced[:end] * self.decay ** np.arange(end)[::-1]
        weights = days.known[:end, linked] * ages[:, None]
        found = twins.with_spreads(found, days.returns[:end, linked], weights)
        whole = self.nothing()
        for table, part in zip(whole, found._replace(partner=assets[partner]), strict=True):
            table[assets] = part
        return whole

    def _steady_variances(self, end: int, assets: Ints, market: Floats, own: Floats) -> Floats:
        """Those of (7), at the market's level, but after a great fall in ``own``."""
        days, scales = self.days, np.exp(-self.days.market_rise)
        averages = [days.mean(days.variances, h, end, scales) for h in self.half_lives]
        slow = (self.coming @ averages)[assets]
        slow *= np.exp(np.log(market / slow).mean())
        return np.asarray(slow * np.exp(self.collapse(np.log(own / slow), end, assets)))

    def _variances(self, end: int, assets: Ints, own: Floats, partner: Ints) -> Floats:
        """(19): ``(2, d)``, the variances that scale the loadings, and the specific shares."""
        settings, (count, variances, squares) = self.settings, self.sums[:, assets]
        usual = variances / count
        # Whole days' returns correct them only by what exceeds the chance of so few days.
        excess = np.log((count * squares / variances + PRIOR_DAYS) / (count + PRIOR_DAYS))
        chance = 2 / count
        excess *= 1 - chance / np.maximum(excess**2, chance)
        change = np.log(own / usual)
        level, change = change.mean(), change - change.mean()
        common = settings.followed * change.clip(0) + self.collapse(change, end, assets)
        both = np.array([common, change]) + settings.returns * excess
        # Twins share their changes, so that their spread stays small.
        return np.asarray(usual * np.exp(level + (both + both[:, partner]) / 2))


def _within(groups: Floats, loadings: Floats) -> Floats:
    """``(G,)``: the sum of ``loadings @ loadings.T`` over each group's pairs."""
    totals = groups.T @ loadings
    return np.asarray(np.vecdot(totals, totals) - np.vecdot(loadings, loadings) @ groups)
