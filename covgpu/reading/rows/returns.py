"""Tables of returns, as levels."""

from dataclasses import replace

import numpy as np

from covgpu.errors import InputError
from covgpu.reading.rows.rows import Rows, runs_of

_LARGEST_TYPICAL = 0.15


def accumulate(rows: Rows, values: str) -> Rows:
    """Each row has as its open the level before it, one usual step earlier."""
    rows = rows[np.lexsort((rows.time, rows.code))]
    returns = rows.price if values == "log_returns" else np.log1p(rows.price)
    if np.median(np.abs(returns)) > _LARGEST_TYPICAL:
        raise InputError(
            f"Half of these {values.replace('_', ' ')} are over 15%, so they look like "
            "percentages or prices. Divide them by 100, or set values='prices'."
        )
    levels, spans = np.empty_like(returns), np.empty_like(rows.time)
    for start, count in zip(*runs_of(rows.code), strict=True):
        own = slice(start, start + count)
        steps = np.diff(np.unique(rows.time[own]))
        levels[own], spans[own] = np.cumsum(returns[own]), np.median(steps) if steps.size else 0
    return replace(rows, price=levels, open=levels - returns, span=spans)
