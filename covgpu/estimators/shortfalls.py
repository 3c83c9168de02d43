"""Warning of data that fall short: too few ticks, too few hours, too few returns."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from covgpu.errors import GapWarning, is_heard, listing, warn
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.gaps import Gaps, scattered
from covgpu.ticks.panel import Panel
from covgpu.ticks.symbols import marked
from covgpu_backends import Array, Mask, stage

SPARE = "(no asset)"
"""The symbol of an empty series that only pads a window."""
FEW, FEW_TICKS = 4, 10
"""With fewer independent returns a correlation has no interval (Fisher's z needs n - 3 > 0); with
fewer ticks, its sign is a guess."""
_PROBES, IDLE = 64, 0.1
"""Idle time is measured at so many points. A tenth of it takes 5% off an asset's correlations."""


def named(ticks: Ticks, which: Mask) -> str:
    """The assets marked in a ``(B, d)`` table, with how many windows each is marked in."""
    return marked(ticks.symbols, ticks.labels, which)


def enough_ticks(ticks: Ticks, least: ArrayLike = 2, need: str = "") -> Mask:
    """The series with at least ``least`` ticks, after one warning that names the rest."""
    usable: Mask = panel_of(ticks).counts >= np.asarray(least)
    if (short := ~usable & np.array([symbol is not SPARE for symbol in ticks.symbols])).any():
        warn(
            f"Too few ticks for {named(ticks, short)}: this method needs "
            f"{need or f'at least {least!s}'}. Those rows and columns are NaN.",
            GapWarning,
        )
    return usable


def check_hours(
    ticks: Ticks, method: str, panel: Panel, usable: Mask, observations: ArrayLike
) -> None:
    """Warn of assets that trade for part of a window, and of windows with almost no data."""
    if not is_heard():
        return
    if panel.backend.is_traced(panel.times):  # a variance clock made from traced prices
        return
    # The prices are left out, as JAX may be tracing them.
    backend, panel = panel.backend, replace(panel.only(usable), values=panel.times)
    size = 64 * _PROBES * panel.shape[1]
    parts = panel.blockwise(lambda part, _: _idle_shares(part), size, "One window")
    table = np.concatenate([backend.to_host(part) for part in parts])
    open_share, alone = 1 - table[:, 0], table[:, 1:]
    if (partial := usable & (alone > IDLE * open_share[:, None])).any():
        warn(
            f"{named(ticks, partial)} did not trade for part of the window while others did. "
            f"{method} then shrinks those correlations or, on refresh time, cuts every asset's "
            "day short. The default method allows for it.",
            GapWarning,
        )
    scarce = (np.asarray(observations) * open_share < FEW) | (panel.counts.max(axis=1) < FEW_TICKS)
    if (scarce := scarce & usable.any(axis=1)).any():
        warn(
            f"In window {listing(np.array(ticks.labels)[scarce])}, {method} has too few "
            "independent returns for the estimate to say much. Use a longer window, or sample "
            "more finely."
        )


@stage
def _idle_shares(panel: Panel) -> Array:
    """``(B, 1 + d)``: the share of the window in which all are idle; then each, but not all."""
    xp, probes = panel.backend.xp, panel.lengths[:, None] * scattered(_PROBES)
    idle = Gaps.around(panel, probes).idle
    closed = xp.all(idle, axis=1, keepdims=True)
    both = panel.backend.cast(xp.concat([closed, idle & ~closed], axis=1), xp.float64)
    return xp.mean(both, axis=-1)
