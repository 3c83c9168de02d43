"""Tidy Polars tables that show what the data will bear. ``cg.plots`` draws each one."""

from covgpu.diagnostics.assets import by_asset, refresh_share
from covgpu.diagnostics.history import daily
from covgpu.diagnostics.lead_lag import cross_correlogram, implied_bias, phi
from covgpu.diagnostics.signatures import signature
from covgpu.ticks.cards import follow_their_ticks

__all__ = [
    "by_asset",
    "cross_correlogram",
    "daily",
    "implied_bias",
    "phi",
    "refresh_share",
    "signature",
]
follow_their_ticks(globals())
