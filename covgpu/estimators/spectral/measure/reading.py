"""The passes over a window's ticks, which ``spectral`` and ``factor_model`` share: (1) to (4)."""

from typing import NamedTuple

import numpy as np

from covgpu.estimators.spectral.measure import coefficients, timing
from covgpu.estimators.spectral.settings import Settings
from covgpu.ticks.clock import BINS, Clock, at_edges
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Floats, Ints, stage

_BIN_COUNTS = (32, 128, BINS)
"""A window takes the first that is as many as its returns. They are few, to be compiled once."""


class TickSummary(NamedTuple):
    """All that later stages need of the ticks. Its size does not depend on their number."""

    transform: coefficients.Transform
    end_prices: coefficients.EndPrices
    probes: timing.Probes
    returns: Array
    limit: Array
    """Float64 ``(B, d)``: each asset's n, and its highest frequency."""


def typical_returns(counts: Ints) -> Ints:
    """``(B, 1)``: n̄ of (1), the geometric mean over all returns of their own asset's count."""
    n = np.maximum(counts - 1, 0)
    mean = np.vecdot(n, np.log(np.maximum(n, 1))) / np.maximum(n.sum(axis=1), 1)
    return np.asarray(np.rint(np.exp(mean))[:, None], np.int64)


def bins(counts: Ints) -> Ints:
    """``(B,)``: P of (1)."""
    return np.asarray(_BIN_COUNTS)[np.searchsorted(_BIN_COUNTS[:-1], typical_returns(counts)[:, 0])]


def read(
    panel: Panel,
    limits: Ints,
    resolved: Floats,
    clock_kind: str,
    bins: int,
    settings: Settings,
    fastest: float | None = None,
) -> TickSummary:
    """``resolved`` is the ``(B, 1)`` share of a typical asset's returns that its band resolves."""
    # Where every return is told apart already, bending time could only merge some.
    evenness = np.clip(2 * resolved - 1, 0, 1) if clock_kind == "variance" else None
    end_prices, probes = _at_edges(panel, evenness, fastest, bins=bins, settings=settings)
    clock = Clock(panel.backend, probes.shares, panel.durations)
    transform = coefficients.transform(panel, clock, limits)
    return TickSummary(transform, end_prices, probes, 1.0 * panel.steps.counts, 1.0 * limits)


@stage
def _at_edges(
    panel: Panel, evenness: Floats | None, fastest: float | None, *, bins: int, settings: Settings
) -> tuple[coefficients.EndPrices, timing.Probes]:
    """What is looked up around the bins' edges. With no ``evenness``, time is not bent."""
    edges = at_edges(panel, bins)
    if evenness is None:
        clock = Clock.calendar(panel, bins)
    else:
        clock = Clock.of(
            panel, edges, evenness, settings.smoothing, settings.smoothed_assets, fastest
        )
    return coefficients.end_prices(panel), timing.probe(panel, edges, clock)
