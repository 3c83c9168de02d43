"""A covariance estimator for skfolio, which forecasts from a history of realized matrices."""

from __future__ import annotations

import bisect
from typing import Any

import numpy as np

from covgpu.errors import InputError, missing_extra
from covgpu.forecasting.forecaster import forecast
from covgpu.forecasting.models import Choice
from covgpu.results.derived import as_labels
from covgpu.results.estimate import Estimate, host_cov

try:
    from skfolio.moments import BaseCovariance
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise missing_extra("ForecastCovariance", "skfolio", "skfolio") from error


class ForecastCovariance(BaseCovariance):  # type: ignore[misc]
    """Each fit uses the days of ``history`` up to the last row of its returns, and none after.

    The returns are a pandas table, indexed like the history's labels, with its symbols as columns.
    ``covariance_`` is for one window: the mean over the ``horizon``.
    """

    def __init__(self, history: Estimate, model: Choice = "auto", horizon: int = 1) -> None:
        super().__init__(nearest=False)
        self.history, self.model, self.horizon = history, model, horizon

    def fit(self, X: Any, y: Any = None) -> ForecastCovariance:
        if not (hasattr(X, "index") and hasattr(X, "columns")):
            raise InputError("The returns must be a pandas table, with days and symbols as labels.")
        last, labels = as_labels([X.index.max()])[0], self.history.labels
        if isinstance(last, int) != isinstance(labels[0], int):
            raise InputError(
                f"The returns end at {last} and the history at {labels[-1]}; index both alike."
            )
        if not (end := bisect.bisect_right(labels, last)):
            raise InputError(f"The history starts after {last}, the last day of the returns.")
        result = forecast(self.history[:end].select(map(str, X.columns)), self.model, self.horizon)
        validate_data(self, X, ensure_all_finite="allow-nan")
        self._set_covariance(np.array(host_cov(result)[0], np.float64) / result.periods)
        return self
