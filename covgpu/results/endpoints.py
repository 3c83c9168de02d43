"""Each asset's first and last price in a window, and when it moved."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.container import origins_of
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Floats, stage

Endpoints: TypeAlias = Mapping[str, Floats]
"""``(B, d)`` host tables, of which any may be missing; NaN is unknown.

``open`` and ``close`` are log prices. The price moved between the seconds ``since`` and ``until``,
which count from the midnight (UTC) of the window's date. ``covered`` is the length of the window's
parts that hold a tick. ``night`` is the return that the matrix has been given. The rest come from
reading, and let a night be found between parts that were read apart: ``rebased`` was added to the
window's quoted log prices, for splits and dividends to come;
``restated`` is how far a vendor has since shifted them, and not those of the window before;
``first_contract`` and ``last_contract`` are codes. ``paid`` and ``split`` are what actions add to
the night, in a window of several days and in files of version 2; other actions keep their dates.
"""
NAMES = (
    *("open", "close", "since", "until", "covered", "night"),
    *("rebased", "restated", "paid", "split", "first_contract", "last_contract"),
)

_PROBES = 64
"""The parts of a window in which a price is checked for movement."""


@stage
def _first_and_last(panel: Panel) -> Array:
    """``(5, B, d)``: both prices; the parts from the first move, up to the last, and in use."""
    backend, xp = panel.backend, panel.backend.xp
    edges = panel.lengths[:, None] * (np.arange(_PROBES + 1) / _PROBES * (1 + 1e-12))
    prices = backend.sample(panel.times, panel.values, panel.layout, backend.table(edges))
    moved = backend.cast(xp.diff(prices, axis=-1) != 0, xp.float64)
    place = backend.cast(backend.arange(_PROBES), xp.float64)
    spans = [xp.max(moved * weight, axis=-1) for weight in (_PROBES - place, place + 1)]
    ends = (backend.cast(end, xp.float64) for end in panel.end_values())
    ticks = xp.diff(backend.search(panel.times, panel.layout, backend.table(edges)), axis=-1)
    return xp.stack([*ends, *spans, xp.sum(backend.cast(ticks > 0, xp.float64), axis=-1)])


def measure(ticks: Ticks) -> Endpoints:
    panel = panel_of(ticks)

    def work(part: Panel, _: slice) -> Floats:
        return part.backend.to_host(_first_and_last(part))

    with panel.backend.active():
        parts = panel.blockwise(work, 40 * _PROBES * panel.shape[1], "One window's endpoints")
    first, last, rest, until, covered = np.where(panel.counts > 0, np.hstack(parts), np.nan)
    hours, step = [ticks._hours.get(label) for label in ticks.labels], panel.lengths / _PROBES
    start = [
        (each.opens[0] - np.datetime64(label, "ns").astype(np.int64)) / 1e9 if each else 0.0
        for each, label in zip(hours, ticks.labels, strict=True)
    ]
    counted = np.minimum(_PROBES - rest, until), until
    since, until = (np.c_[start] + probes * step[:, None] for probes in counted)
    origins = origins_of(ticks)
    tables = {"open": first + origins, "close": last + origins, "since": since, "until": until}
    tables["covered"] = covered * step[:, None]
    places = {symbol: asset for asset, symbol in enumerate(ticks.symbols)}
    for window, each in enumerate(hours):
        for (name, symbol), value in each.events.items() if each else ():
            if symbol in places:
                noted = tables.setdefault(name, np.full(panel.shape, np.nan))
                noted[window, places[symbol]] = value
    return tables
