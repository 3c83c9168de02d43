"""Choosing a cutoff, window, interval or thinning from the data."""

from covgpu.tune.calendar_rules import interval, lead_lag, ranking
from covgpu.tune.choice import Choice
from covgpu.tune.cutoff import n_cut
from covgpu.tune.thinning import every
from covgpu.tune.window_rule import theta

__all__ = ["Choice", "every", "interval", "lead_lag", "n_cut", "ranking", "theta"]
