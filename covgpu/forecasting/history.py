"""A batch of estimates as the models see it. Whatever takes an ``end`` uses earlier days only."""

import functools
import math
from itertools import pairwise

import numpy as np
import scipy.signal

from covgpu.errors import InputError
from covgpu.forecasting.screening import screen
from covgpu.forecasting.settings import TUNED, TunedNumbers
from covgpu.results import Estimate, derived, host_variances, joining, matrix_of, tails
from covgpu.results.record import endpoints_of, nights_of
from covgpu.support import arguments, matrices
from covgpu_backends import Array, Floats, Ints

MONTH = 22
"""In trading days. An asset that has been absent for so long is taken to be delisted."""
FITTED_DAYS = 2520
"""A fit looks back ten years at most, which keeps a backtest's time in step with its days."""
_NARROW = 200
"""Up to so many assets a forecast is dense, as the average in factor form has as many rows."""
_PAIRS, _CELLS = 512, 1 << 17
"""Coefficients that all pairs share are fitted on so many, evenly spread; in a long history, on
those that give about so many correlations."""
_SETTLED = 5
"""The days that an asset needs, for its hours and its volatility to be known."""
_FIVE_MINUTES = 78.0
"""The returns that a day is taken to hold when the history cannot show it."""


class History:
    """Tables of ``(days, d)`` are on the host, and the matrices stay on their device.

    JAX's are the exception, as it compiles for each shape and a history has a new one every day.
    So are those in factor form, which are too small to gain from a device.
    """

    def __init__(
        self, estimate: Estimate, overnight: bool = False, settings: TunedNumbers = TUNED
    ) -> None:
        if not isinstance(estimate, Estimate):
            raise InputError(
                f"A history is an Estimate of many windows, not {type(estimate).__name__}. For "
                "ticks use cg.estimate, and for an array cg.Estimate.from_matrices."
            )
        if any(later <= earlier for earlier, later in pairwise(estimate.labels)):  # type: ignore[operator]
            raise InputError("A history's labels must rise; put its windows in time order.")
        if matrix_of(estimate).is_traced:
            raise InputError("A forecast cannot be traced by JAX; make it outside jit and grad.")
        self.home, self.settings = matrix_of(estimate).backend, settings
        thin = not matrix_of(estimate.measured).is_dense
        estimate = derived.on_host(estimate) if self.home.compiles or thin else estimate
        if arguments.flag("overnight", overnight) and not estimate.params.get("overnight"):
            _require_prices(estimate, "overnight=True")
            estimate = joining.with_nights(estimate)
            joining.review(estimate, splits=False)
        self.estimate, self.backend = estimate, matrix_of(estimate).backend
        self.matrix, self.measured = matrix_of(estimate), matrix_of(estimate.measured)
        self.days, self.width = self.matrix.shape
        self.is_wide = thin and self.width > _NARROW
        self.bits = self.backend.xp.finfo(self.matrix.dtype).bits
        found = host_variances(estimate).astype(np.float64)
        found[~(found > 0)] = np.nan
        self.scales = screen(found, estimate.seen, settings.wild)
        self.variances = found * self.scales.screened**2
        self.present = ~np.isnan(self.variances)
        self.latest = _last_days(~np.isnan(found))
        """For each day and asset, the last day so far on which it has a variance."""

    @functools.cached_property
    def to_correlations(self) -> Floats:
        return np.asarray(self.scales.screened / np.sqrt(self.variances))

    def stopped(self, end: int) -> np.ndarray:
        """The assets that have missed the last two weekdays, and so cannot be traded."""
        days = range(max(end - MONTH, 0), end)
        labels = self.estimate.labels
        weekdays = [at for at in days if isinstance(day := labels[at], int) or day.weekday() < 5]
        last = self.latest[end - 1]
        return np.asarray((last >= 0) & (last < (weekdays[-2] if len(weekdays) > 1 else 0)))

    def listed(self, days: slice) -> np.ndarray:
        """Which assets have a forecast after each of these days."""
        return np.asarray(np.arange(self.days)[days, None] - self.latest[days] < MONTH)

    def assets(self, end: int) -> Ints:
        """The places of those that have a forecast for day ``end``."""
        return np.flatnonzero(self.listed(slice(end - 1, end))[0])

    def hours(self, end: int) -> tuple[Floats, Floats]:
        """When each price first and last moved in the past month; without limit if seldom."""
        tables = endpoints_of(self.estimate)
        if "since" not in tables:
            return np.full(self.width, -np.inf), np.full(self.width, np.inf)
        since, until = (tables[name][max(end - MONTH, 0) : end] for name in ("since", "until"))
        settled = (moved := until > since).sum(axis=0) >= _SETTLED
        opens = np.where(settled, since.min(axis=0, where=moved, initial=np.inf), -np.inf)
        return opens, np.where(settled, until.max(axis=0, where=moved, initial=-np.inf), np.inf)

    def freedom(self, ends: Ints) -> Floats:
        """Student's degrees of freedom: between one asset's, and a book's of them all."""
        some = np.argsort(self.estimate.symbols)[:: -(-self.width // _NARROW)]
        squares, known = self.variances[:, some], self.present[:, some]
        usual = np.roll(exponential_average(squares, known, MONTH / 2), 1, axis=0)
        if self.has_prices:
            squares = (self.returns[:, some] * self.scales.screened[:, some]) ** 2
        known = known & (np.cumsum(known, axis=0) > _SETTLED) & ~np.isnan(squares)
        scores = np.divide(squares, usual, out=np.zeros(known.shape), where=known)
        return tails.fitted(scores, known.sum(axis=1), of_returns=self.has_prices)[ends - 1]

    @property
    def has_prices(self) -> bool:
        return "close" in endpoints_of(self.estimate)

    @functools.cached_property
    def returns(self) -> Floats:
        """From close to close, in the units of the matrices. An unknown night counts as zero."""
        estimate = _require_prices(self.estimate, "The model 'daily'")
        own = endpoints_of(estimate)
        nights = own.get("night")
        if nights is None:
            nights = nights_of(estimate)
        return (own["close"] - own["open"] + np.nan_to_num(nights)) * math.sqrt(estimate.periods)

    @functools.cached_property
    def logs(self) -> Array:
        """Log variances. A missed day repeats the one before, and the unlisted past the first."""
        last = _last_days(self.present)
        day = np.where(last < 0, self.present.argmax(axis=0), last)
        logs = np.log(np.take_along_axis(self.variances, day, axis=0))
        return self.backend.asarray(np.nan_to_num(logs))

    def _sample(self, first: int, end: int) -> Array:
        """``(days, pairs)`` correlations among the assets seen so far, with NaN for the missing."""
        backend, xp = self.backend, self.backend.xp
        seen, first = np.flatnonzero(self.latest[end - 1] >= 0), max(first, 0)
        matrix, scales = self.matrix.windows(slice(first, end)), self.variances[first:end]
        scales = self.scales.screened[first:end] / np.sqrt(scales)
        if not matrix.is_dense and seen.size:  # as few assets as have that many pairs
            seen = seen[:: -(-seen.size // math.isqrt(2 * _PAIRS))]
            matrix, scales, seen = matrix.select(seen), scales[:, seen], np.arange(seen.size)
        rows, columns = seen[_spread_pairs(seen.size)] if seen.size > 1 else np.zeros((2, 1), int)
        flat = xp.reshape(matrix.dense(), (end - first, -1))
        cov = xp.take(flat, backend.asarray(rows * matrix.shape[1] + columns), axis=1)
        corr = backend.cast(cov, xp.float64) * backend.asarray(scales[:, rows] * scales[:, columns])
        return matrices.clip(backend, corr, -1.0, 1.0)

    def deviations(self, end: int) -> tuple[Array, Array]:
        """The sample over the fitted days, less its mean and zero where missing; and where not."""
        xp, sample = self.backend.xp, self._sample(end - FITTED_DAYS, end)
        sample = sample[:, :: max(round(math.prod(sample.shape) / _CELLS), 1)]
        known = self.backend.cast(~xp.isnan(sample), xp.float64)
        return centred(self, xp.where(known > 0, sample, 0.0), known)[0] * known, known

    def observations(self, end: int) -> float:
        """The returns that would make a day's correlations as erratic as they have lately been."""
        recent = self.backend.to_host(self._sample(end - 3 * MONTH, end))
        changes = np.diff(recent, axis=0)
        expected = np.sum(2 * (1 - recent[1:] ** 2) ** 2, where=~np.isnan(changes))
        found = np.nansum(changes**2)
        return float(np.clip(expected / found, 2, 1e5)) if found > 0 else _FIVE_MINUTES


def exponential_average(
    values: Floats, known: np.ndarray, half_life: float, prior: float = 0.0
) -> Floats:
    """Down each column, over its known rows so far. ``prior`` adds so many rows of zero."""
    poles = [1, -(0.5 ** (1 / half_life))]
    total, weight = (
        scipy.signal.lfilter([1], poles, np.where(known, x, 0.0), axis=0) for x in (values, 1.0)
    )
    return np.asarray(total / np.maximum(weight + prior, 1e-300))


def _require_prices(estimate: Estimate, what: str) -> Estimate:
    if "close" not in endpoints_of(estimate):
        raise InputError(
            f"{what} needs each window's opens and closes, which this history lacks. Estimate it "
            "from the ticks again, or give them to Estimate.from_matrices."
        )
    return estimate


def _last_days(flags: np.ndarray) -> Ints:
    return np.maximum.accumulate(
        np.where(flags, np.arange(len(flags), dtype=np.int32)[:, None], -MONTH - 1)
    )


def _spread_pairs(width: int) -> Ints:
    """``(2, pairs)``, evenly spread over the upper triangle."""
    starts = np.append(0, np.cumsum(np.arange(width - 1, 0, -1)))
    chosen = np.linspace(0, starts[-1] - 1, min(starts[-1], _PAIRS)).astype(np.int64)
    rows = np.searchsorted(starts, chosen, "right") - 1
    return np.stack([rows, chosen - starts[rows] + rows + 1])


def centred(history: History, values: Array, known: Array) -> tuple[Array, Array]:
    """``values`` less their means over the first axis where ``known`` is one, and those means."""
    xp = history.backend.xp
    means = xp.sum(values * known, axis=0) / xp.maximum(xp.sum(known, axis=0), 1.0)
    return values - means, means
