"""ARFIMA(p, d, q) by Whittle's likelihood: one fit for all log variances, one for correlations."""

import numpy as np
import scipy.optimize
import scipy.signal

from covgpu.forecasting.filters import Filters, Fit, VarianceFilter, carried
from covgpu.forecasting.history import FITTED_DAYS, MONTH, History, centred
from covgpu.forecasting.sums import Running
from covgpu.support import matrices
from covgpu_backends import Array, Floats

_LAGS = 250
"""The autoregressive form is cut after a year; older days count through the mean."""
_BOUND_D, _BOUND_PARTIAL = 0.499, 0.95


def fit(mean: Running, end: int, horizon: int, order: tuple[int, int]) -> Fit:
    history, backend, xp = mean.history, mean.history.backend, mean.history.backend.xp
    days = slice(max(end - FITTED_DAYS, 0), end)
    known = backend.asarray(history.present[days], xp.float64)
    deviations, level = centred(history, history.logs[days, :], known)
    deviations = deviations * backend.asarray(history.listed(days), xp.float64)
    for_variances, for_correlations = (
        whittle(_periodogram(history, series), days.stop - days.start, order)
        for series in (deviations, history.deviations(end)[0])
    )
    inverse = _inverse(for_variances, order[0], min(end, _LAGS))
    length = 2 * deviations.shape[0]
    gain = backend.asarray(np.fft.rfft(inverse, length)[:, None])
    residuals = xp.fft.irfft(xp.fft.rfft(deviations, n=length, axis=0) * gain, axis=0)
    growth = centred(history, xp.exp(residuals[: length // 2, :]), known)[1]

    own = backend.asarray(-inverse[:0:-1, None] * np.ones(history.width))
    young = backend.asarray(history.present[days].sum(axis=0) < MONTH)
    smear = xp.log(xp.where(young, 1.0, growth))
    variances = VarianceFilter(level * float(inverse.sum()), own, None, smear, young)
    step = -_inverse(for_correlations, order[0], min(end, _LAGS))[:0:-1]
    ar, ma = _polynomials(for_variances, order[0])
    found = {"d": for_variances[0], "ar": -ar[1:], "ma": ma[1:]}
    found["correlation_d"] = for_correlations[0]
    return Fit(Filters(history, horizon, variances, carried(step, horizon), mean.at(end)), found)


def _periodogram(history: History, series: Array) -> Floats:
    """The mean over series, each scaled to changes of one size, without frequency zero."""
    backend, xp = history.backend, history.backend.xp
    sizes = xp.sum((series[1:, :] - series[:-1, :]) ** 2, axis=0)
    power = xp.abs(xp.fft.rfft(series, axis=0)[1:, :]) ** 2 * matrices.reciprocal(backend, sizes)
    return backend.to_host(xp.mean(power, axis=1))


def _stable(partials: Floats) -> Floats:
    """Durbin and Levinson's polynomial, whose roots all lie outside the unit circle."""
    polynomial = np.ones(1)
    for partial in partials:
        polynomial = np.append(polynomial, 0) - partial * np.append(0, polynomial[::-1])
    return polynomial


def _polynomials(point: Floats, p: int) -> tuple[Floats, Floats]:
    return _stable(point[1 : 1 + p]), _stable(point[1 + p :])


def whittle(power: Floats, days: int, order: tuple[int, int]) -> Floats:
    """d, then the partial autocorrelations of the two polynomials."""
    lag = np.exp(-2j * np.pi * np.arange(1, power.size + 1) / days)
    difference = np.log(np.abs(1 - lag) ** 2)
    powers = lag[:, None] ** np.arange(max(order) + 1)

    def loss(point: Floats) -> float:
        ar, ma = (np.abs(powers[:, : x.size] @ x) for x in _polynomials(point, order[0]))
        log_density = 2 * np.log(ma / ar) - point[0] * difference
        return float(np.log(np.mean(power * np.exp(-log_density))) + log_density.mean())

    start = np.zeros(1 + sum(order))
    if not power.any():
        return start
    start[0] = 0.3
    bounds = [(-_BOUND_D, _BOUND_D)] + [(-_BOUND_PARTIAL, _BOUND_PARTIAL)] * sum(order)
    # The likelihood is nearly flat where roots cancel, so a loose stop would follow rounding.
    options = {"ftol": 1e-14, "gtol": 1e-9, "maxcor": 20}
    found = scipy.optimize.minimize(loss, start, jac="3-point", bounds=bounds, options=options)
    return np.asarray(found.x)


def _inverse(point: Floats, p: int, lags: int) -> Floats:
    """``ar(L) (1 − L)^d / ma(L)``, which turns the series into its shocks."""
    steps = np.arange(1, lags + 1)
    fractional = np.cumprod(np.append(1, (steps - 1 - point[0]) / steps))
    return np.asarray(scipy.signal.lfilter(*_polynomials(point, p), fractional))
