"""Covariance matrices from noisy, asynchronous tick data, on CPUs and GPUs."""

import importlib
from typing import TYPE_CHECKING, Any

from covgpu import sampling, sim, testing, theory, tune
from covgpu.errors import DataWarning, GapWarning, InputError, MethodWarning, ReadingWarning
from covgpu.estimators import (
    bipower,
    censoring_corrected,
    descrambled,
    factor_fourier,
    factor_model,
    fourier,
    hayashi_yoshida,
    mrc,
    preaveraged_hy,
    realized_covariance,
    realized_kernel,
    spectral,
    two_scale,
    whittle,
)
from covgpu.estimators.powers import Semicovariance, semicovariance
from covgpu.intraday.jumps import Jumps, find_jumps
from covgpu.intraday.spot import Spot, spot
from covgpu.results.estimate import Estimate
from covgpu.running.betas import Betas, betas
from covgpu.running.dispatch import estimate
from covgpu.sim.design import simulate
from covgpu.support.settings import configure
from covgpu.ticks import Ticks
from covgpu.ticks.cards import follow_their_ticks

if TYPE_CHECKING:
    from covgpu import autodiff, diagnostics, plots
    from covgpu.forecasting import Backtest, backtest, forecast
    from covgpu.holdings.reader import read_holdings
    from covgpu.reading.api import read_ticks
    from covgpu.reading.live import Live
    from covgpu.results.reopen import read_estimate
    from covgpu.sweep import SweepResult, read_sweep, run_sweep

__version__ = "0.1.0"
__all__ = [
    "Backtest",
    "Betas",
    "DataWarning",
    "Estimate",
    "GapWarning",
    "InputError",
    "Jumps",
    "Live",
    "MethodWarning",
    "ReadingWarning",
    "Semicovariance",
    "Spot",
    "SweepResult",
    "Ticks",
    "autodiff",
    "backtest",
    "betas",
    "bipower",
    "censoring_corrected",
    "configure",
    "descrambled",
    "diagnostics",
    "estimate",
    "factor_fourier",
    "factor_model",
    "find_jumps",
    "forecast",
    "fourier",
    "hayashi_yoshida",
    "mrc",
    "plots",
    "preaveraged_hy",
    "read_estimate",
    "read_holdings",
    "read_sweep",
    "read_ticks",
    "realized_covariance",
    "realized_kernel",
    "run_sweep",
    "sampling",
    "semicovariance",
    "sim",
    "simulate",
    "spectral",
    "spot",
    "testing",
    "theory",
    "tune",
    "two_scale",
    "whittle",
]
follow_their_ticks(globals())

# These need Polars, Matplotlib or JAX, so they load on first use.
_MODULES = ("autodiff", "diagnostics", "plots")
_HOMES = {
    "Backtest": "forecasting",
    "Live": "reading.live",
    "backtest": "forecasting",
    "forecast": "forecasting",
    "read_estimate": "results.reopen",
    "read_holdings": "holdings.reader",
    "read_ticks": "reading.api",
    "read_sweep": "sweep",
    "run_sweep": "sweep",
    "SweepResult": "sweep",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"covgpu.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"covgpu.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'covgpu' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
