"""A covariance estimator for skfolio, which forecasts from a history of realized matrices."""

import datetime as dt
import re
import sys
import traceback
from typing import Any

import numpy as np

from covgpu.errors import GapWarning, InputError, missing_extra, warn
from covgpu.forecasting.forecaster import forecast
from covgpu.forecasting.models import Requested
from covgpu.results import Estimate, derived, host_cov
from covgpu.results.record import made_of

try:
    from skfolio.distance import BaseDistance
    from skfolio.moments import BaseCovariance
    from skfolio.optimization import BaseOptimization
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise missing_extra("ForecastCovariance", "skfolio", "skfolio") from error

_STALE, _COARSE = 5, 4
"""The rows after a history's end, and the days between rows, that are warned of."""


class ForecastCovariance(BaseCovariance):  # type: ignore[misc]
    """Each fit uses the days of ``history`` that its returns cover, and no others.

    The returns are a pandas table, indexed like the history's labels, with its symbols as columns.
    ``covariance_`` is for one window: the mean over the ``horizon``.

    Args:
        history: an ``Estimate`` of many days.
        model: as for ``cg.forecast``.
        horizon: the windows to average over.

    Examples:
        >>> from covgpu.forecasting.skfolio import ForecastCovariance
        >>> history = cg.estimate(cg.read_ticks("trades.csv"), overnight=True)
        >>> returns = history.to_pandas("volatility")  # any table of those days and symbols
        >>> ForecastCovariance(history).fit(returns).covariance_.shape
        (3, 3)
    """

    def __init__(self, history: Estimate, model: Requested = "auto", horizon: int = 1) -> None:
        super().__init__(nearest=False)
        self.history, self.model, self.horizon = history, model, horizon

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "history": derived.on_host(self.history)}

    def fit(self, X: Any, y: Any = None) -> "ForecastCovariance":
        if not (hasattr(X, "index") and hasattr(X, "columns")):
            raise InputError("The returns must be a pandas table, with days and symbols as labels.")
        places = np.flatnonzero(_covered(self.history, X.index))
        if not places.size:
            raise InputError(f"The history has no whole day of the returns, up to {X.index[-1]}.")
        past = derived.on_host(self.history[places[0] : places[-1] + 1].select(map(str, X.columns)))
        result = forecast(derived.picked(past, places - places[0]), self.model, self.horizon)
        validate_data(self, X, ensure_all_finite="allow-nan")
        self._set_covariance(np.array(host_cov(result)[0], np.float64) / result.periods)
        return self


def _covered(history: Estimate, index: Any) -> np.ndarray:
    """Which windows lie within the returns, and so were neither held out nor unfinished."""
    rows = [derived.as_labels([row])[0] for row in index]
    if isinstance(rows[0], int) != isinstance(history.labels[0], int) or _is_lost(history, index):
        raise InputError(
            f"The returns end at {rows[-1]} and the history at {history.labels[-1]}; index both "
            "alike. A hierarchical optimiser drops the index before its distance_estimator, so "
            "give ForecastCovariance to its prior_estimator, and leave the distance as it is."
        )
    dated = not isinstance(rows[0], int)
    kind = "datetime64[D]" if dated else int
    days, windows = (np.array(x, kind).astype(np.int64) for x in (rows, history.labels))
    days = np.unique(days)
    if (days > windows.max()).sum() > _STALE:
        warn(
            f"The history ends at {history.labels[-1]}, and the returns at {max(rows)}, so the "
            "forecast is stale. Add the later days to the history.",
            GapWarning,
        )
    step = float(np.median(np.diff(days))) if days.size > _STALE else 1.0
    if step > (_COARSE if dated else 1):
        warn(
            f"The returns are {step:.0f} days apart, but covariance_ is for one window of the "
            "history. Scale it to match them, or give daily returns."
        )
    else:
        step = 1
    following = days[np.minimum(np.searchsorted(days, windows), days.size - 1)]
    covered = (following >= windows) & (following - windows < step)
    if dated and not _is_after_close(history, index.max()):
        covered &= np.append(covered[1:], days[-1] > windows[-1])
    return np.asarray(covered)


def _is_lost(history: Estimate, index: Any) -> bool:
    """A hierarchical optimiser numbers its distance's rows from 0, whichever windows they were.

    Nothing in the table shows that, so the callers are searched for such an optimiser.
    """
    if tuple(index) == history.labels or index[0] != 0:
        return False
    callers = [frame.f_locals.get("self") for frame, _ in traceback.walk_stack(sys._getframe())]
    kinds = BaseDistance, BaseOptimization
    return all(any(isinstance(caller, kind) for caller in callers) for kind in kinds)


def _is_after_close(history: Estimate, row: Any) -> bool:
    """A row at midnight is a plain date, and stands for the whole day."""
    if not isinstance(row, dt.datetime) or row.time() == dt.time():
        return True
    hours = re.findall(r"\d\d:\d\d", str(made_of(history).get("session")))
    return row.tzinfo is None and bool(hours) and f"{row:%H:%M}" >= hours[-1]
