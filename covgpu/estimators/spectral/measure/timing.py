"""What the tick times imply for the coefficients, from the gaps at the clock's bins: (5)-(7)."""

import math
from typing import NamedTuple

from covgpu.estimators.spectral.settings import LEAST_KEPT, SURPRISE
from covgpu.support import matrices
from covgpu.ticks.clock import Clock
from covgpu.ticks.gaps import Gaps, longest_ordinary
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Layout

TYPICAL = 0.4
"""Derived: the root mean square of the frequencies under Fejér's weights, over the cutoff."""


class Probes(NamedTuple):
    """Each asset's gap around the start of each of P bins."""

    readings: Array
    """``(B, d, 3, P)``, flat: α, β and β′ on the clock."""
    shares: Array
    """``(B, P + 1)``: the bins' edges on the clock."""
    inner: Array
    idle: Array
    """``(B, d, P + 1)``, as in ``Gaps``."""


class Timing(NamedTuple):
    """Float64 ``(B, d)`` tables, unless one says otherwise."""

    attenuation: Array
    """b: the amplitude at frequency s is 1 / (1 + b s²)."""
    noise_slope: Array
    """g: the noise's power grows as g s²."""
    cover: Array
    """z: the share of the clock that an asset's returns cover."""
    roots: Array
    """``(B, d, P)``: √m, where m is a bin's share of the clock if the asset covers it."""
    displacement: Array
    """``(B, d, P)``: √m δ, where δ is how far from its time a move is placed."""
    spread: Array
    """V: the mean square of δ."""
    usual_across: Array
    """The most that the moves across idle gaps ordinarily are, over the variance of the rest."""


class Overlap(NamedTuple):
    """``(B, d, d)`` tables."""

    common: Array
    """o: the share of a correlation that lies in the time that both cover."""
    unshared: Array
    """u: zero for equal tick times, and one for independent ones."""


def probe(panel: Panel, edges: Gaps, clock: Clock) -> Probes:
    longest = longest_ordinary(panel)
    tables = (table[..., None] for table in (panel.layout.starts, panel.counts, longest))
    times = panel.backend.run(_neighbours, panel.times, edges, *tables)
    batch = panel.shape[0]
    readings = clock.read(times, Layout.dense((batch, 1, times.shape[0] // batch)))
    return Probes(readings, clock.shares, edges.inner, edges.idle)


def _neighbours(
    backend: Backend, times: Array, edges: Gaps, first: Array, count: Array, longest: Array
) -> Array:
    """``(B, d, 3, P)``, flat: each gap's two ends, and the end of the next unless that is idle."""
    xp = backend.xp
    start, end, slot = (table[..., :-1] for table in (edges.start, edges.end, edges.slot))
    following = backend.take(times, xp.minimum(slot + 2, first + count - 1))
    following = xp.where(following - end > longest, end, following)
    return xp.reshape(xp.stack([start, end, following], axis=2), (-1,))


def of_assets(backend: Backend, probes: Probes, limit: Array, returns: Array) -> Timing:
    """(5)."""
    xp = backend.xp
    readings = xp.reshape(probes.readings, (*limit.shape, 3, -1))
    start, end, following = (readings[:, :, k, :] for k in range(3))
    inner, idle = probes.inner[..., :-1], probes.idle[..., :-1]
    weights = backend.cast(inner & ~idle, xp.float64) * xp.diff(probes.shares, axis=1)[:, None, :]
    roots, gap, cover = matrices.root(backend, weights), end - start, xp.sum(weights, axis=-1)

    # A return is placed at its gap's middle, which keeps sinc(s Δ) of its amplitude.
    typical = TYPICAL * xp.maximum(xp.minimum(limit, returns), 1.0)
    angle = gap * (math.pi * typical[..., None]) + 1e-9
    lost = cover - xp.vecdot(weights, xp.sin(angle) / angle)
    kept = xp.maximum(cover - lost, LEAST_KEPT * cover)
    attenuation = xp.maximum(lost, 0.0) * matrices.reciprocal(backend, kept) / typical**2

    # Noise grows as 4π² Σ δ² over the steps δ between midpoints, and Σ δ² is (Σ Δ² + Σ Δ Δ') / 2
    # over neighbouring gaps. A bin meets each gap in proportion to its Δ.
    noise_slope = 2 * math.pi**2 * xp.vecdot(weights, following - start)

    displacement = roots * (start + gap / 2 - probes.shares[:, None, :-1])
    spread = xp.vecdot(weights, gap**2) / 12 + 1e-30
    halted, trading = (xp.sum(backend.cast(x, xp.float64), axis=-1) for x in (inner & idle, ~idle))
    usual = SURPRISE * halted / xp.maximum(trading, 1.0)
    return Timing(attenuation, noise_slope, cover, roots, displacement, spread, usual)


def of_pairs(backend: Backend, timing: Timing) -> Overlap:
    """(6) and (7). What two assets are displaced by together, as bars are, costs no correlation."""
    common = backend.gram(timing.roots * matrices.inverse_root(backend, timing.cover)[..., None])
    together = backend.gram(timing.displacement)
    own, spread = backend.diagonal(together), timing.spread
    apart = own[:, :, None] + own[:, None, :] - 2 * together
    unshared = apart / (spread[:, :, None] + spread[:, None, :])
    return Overlap(common, matrices.clip(backend, unshared, 0.0, 1.0))


def with_idle_moves(
    backend: Backend, variance: Array, across: Array, timing: Timing
) -> tuple[Array, Array]:
    """(30): √G, by which an asset's covariances grow, and its whole variance.

    The moves across idle gaps are all part of the variance, but news in a halt is the asset's own.
    """
    xp = backend.xp
    share = xp.minimum(across * matrices.reciprocal(backend, variance), timing.usual_across)
    return xp.sqrt(1 + share), variance + across
