"""What the tick times imply for the coefficients, from the gaps at the clock's bins: (5)-(7)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from covgpu.support import matrices
from covgpu.ticks.clock import Clock
from covgpu.ticks.gaps import Gaps, longest_ordinary
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Ints, Layout

TYPICAL = 0.4
"""Derived: the root mean square of the frequencies under Fejér's weights, over the cutoff."""
SURPRISE = 9
"""Tuned: a move across a gap is the asset's own news beyond three standard deviations."""


class Sampling(NamedTuple):
    """Float64 ``(B, d)`` tables, unless one says otherwise."""

    blur: Array
    """b: the amplitude at frequency s is 1 / (1 + b s²)."""
    bounce: Array
    """g: the noise's power grows as g s²."""
    cover: Array
    """The share of the clock that an asset's returns cover."""
    common: Array
    """``(B, d, d)``: the share of a correlation that lies in the time that both cover."""
    unshared: Array
    """``(B, d, d)``: u, which is zero for equal tick times and one for independent ones."""
    usual_across: Array
    """The most that the moves across idle gaps ordinarily are, over the variance of the rest."""


def survey(panel: Panel, edges: Gaps, clock: Clock, limits: Ints) -> Sampling:
    backend, limit = panel.backend, longest_ordinary(panel)[..., None]
    first, count = panel.layout.starts[..., None], panel.counts[..., None]
    times = backend.run(_neighbours, panel.times, edges, first, count, limit)
    batch = panel.shape[0]
    readings = clock.read(times, Layout.dense((batch, 1, times.shape[0] // batch)))
    typical = TYPICAL * np.maximum(np.minimum(limits, panel.counts - 1), 1)
    sampling: Sampling = backend.run(_sampling, readings, clock.shares, edges, typical)
    return sampling


def _neighbours(
    on: Backend, times: Array, edges: Gaps, first: Array, count: Array, limit: Array
) -> Array:
    """``(B, d, 3, P)``, flat: each gap's two ends, and the end of the next unless that is idle."""
    xp = on.xp
    start, end, slot = (table[..., :-1] for table in (edges.start, edges.end, edges.slot))
    following = on.take(times, xp.minimum(slot + 2, first + count - 1))
    following = xp.where(following - end > limit, end, following)
    return xp.reshape(xp.stack([start, end, following], axis=2), (-1,))


def _sampling(on: Backend, readings: Array, shares: Array, edges: Gaps, typical: Array) -> Sampling:
    xp = on.xp
    readings = xp.reshape(readings, (*typical.shape, 3, -1))
    start, end, following = (readings[:, :, k, :] for k in range(3))
    inner, idle = edges.inner[..., :-1], edges.idle[..., :-1]
    weights = on.cast(inner & ~idle, xp.float64) * xp.diff(shares, axis=1)[:, None, :]
    roots, gap = matrices.root(on, weights), end - start
    overlap = on.gram(roots)
    cover = on.diagonal(overlap)

    # A return is placed at its gap's middle, which keeps sinc(s Δ) of its amplitude.
    angle = gap * (math.pi * typical[..., None]) + 1e-9
    lost = cover - xp.vecdot(weights, xp.sin(angle) / angle)
    odds = xp.maximum(lost, 0.0) * matrices.reciprocal(on, xp.maximum(cover - lost, cover / 5))

    # Noise grows as 4π² Σ δ² over the steps δ between midpoints, and Σ δ² is (Σ Δ² + Σ Δ Δ') / 2
    # over neighbouring gaps. A bin meets each gap in proportion to its Δ.
    bounce = 2 * math.pi**2 * xp.vecdot(weights, following - start)

    # What two assets are displaced by together, as bars are, costs no correlation.
    moved = on.gram(roots * (start + gap / 2 - shares[:, None, :-1]))
    own, spread = on.diagonal(moved), xp.vecdot(weights, gap**2) / 12 + 1e-30
    apart = own[:, :, None] + own[:, None, :] - 2 * moved
    unshared = matrices.clip(on, apart / (spread[:, :, None] + spread[:, None, :]), 0.0, 1.0)

    halted, trading = (xp.sum(on.cast(x, xp.float64), axis=-1) for x in (inner & idle, ~idle))
    common = overlap * matrices.outer(matrices.inverse_root(on, cover))
    usual = SURPRISE * halted / xp.maximum(trading, 1.0)
    return Sampling(odds / typical**2, bounce, cover, common, unshared, usual)
