"""Matplotlib figures for estimates, diagnostics and tuning. None touches pyplot's state."""

from covgpu.plots.curves import by_asset, cross_correlogram, daily, phi, signature, tuning
from covgpu.plots.intraday import jumps, spot
from covgpu.plots.matrix import heatmap
from covgpu.plots.risk import backtest
from covgpu.plots.style import save
from covgpu.plots.sweeps import sweep

__all__ = [
    "backtest",
    "by_asset",
    "cross_correlogram",
    "daily",
    "heatmap",
    "jumps",
    "phi",
    "save",
    "signature",
    "spot",
    "sweep",
    "tuning",
]
