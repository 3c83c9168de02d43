"""From a history of matrices to the next ones, and how good such forecasts have been."""

from covgpu.forecasting.backtesting import Backtest, backtest
from covgpu.forecasting.forecaster import forecast

__all__ = ["Backtest", "backtest", "forecast"]
