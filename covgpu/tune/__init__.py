"""Choosing a cutoff, window, interval or thinning from the data."""

from typing import Any

from covgpu.ticks.cards import follow_their_ticks
from covgpu.tune.calendar_rules import interval, lead_lag, ranking
from covgpu.tune.choice import Choice
from covgpu.tune.cutoff import n_cut
from covgpu.tune.thinning import every
from covgpu.tune.window_rule import theta

__all__ = ["Choice", "Tuning", "every", "fit", "interval", "lead_lag", "n_cut", "ranking", "theta"]


def __getattr__(name: str) -> Any:
    """Fitting runs the estimators, which use this folder's rules, so it loads on first use."""
    if name not in ("Tuning", "fit"):
        raise AttributeError(f"module 'covgpu.tune' has no attribute {name!r}")
    from covgpu import fitting

    return getattr(fitting, name)


follow_their_ticks(globals())
