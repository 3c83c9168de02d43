"""Each asset's Fourier coefficients on the clock, and what its ticks imply for them.

At frequency s a coefficient holds the efficient price's, times an amplitude h(s) that asynchrony
lowers, and noise of power ω² a(s). Returns across idle gaps are set aside: each is one number,
with no frequencies of its own, and would swamp the rest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from covgpu.support import matrices
from covgpu.ticks import moments
from covgpu.ticks.clock import Clock, at_edges
from covgpu.ticks.gaps import Gaps, longest_ordinary, scattered
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Ints, Layout

PROBES = 512
"""Points of the clock at which gaps are measured; their error is a tenth of the Epps loss."""

_END_TICKS = 16
"""The most prices that are averaged at an end, which suits noise of 85 times a tick's variance."""
_LONGEST_END = 0.05
"""The largest share of an asset's ticks that is so averaged."""
_SATURATION = 4
"""a(s) levels off at so many times the ticks; this matches the s⁴ term for Poisson ticks."""
_SURPRISE = 9
"""A move across a gap is the asset's own news beyond three standard deviations."""


@dataclass(frozen=True, eq=False)
class Spectra:
    """Float64 tables for B windows and d assets, each ``(B, d)`` unless it says otherwise."""

    backend: Backend
    coefficients: Array
    """``(B, d, F, 2)``."""
    live: Array
    """``(B, d, P)``: one where a return covers the probe, else zero."""
    returns: Array
    noise: Array
    """ω²."""
    end_noise: Array
    """a(0), from the first and last prices."""
    bounce: Array
    """a(s) grows as this times s²."""
    blur: Array
    """1 / h(s) grows as this times s²."""
    across: Array
    """The sum of the squared returns across idle gaps."""
    usual_across: Array
    """The most that it ordinarily is, over the variance of the rest."""

    @property
    def frequencies(self) -> Array:
        backend = self.backend
        return backend.cast(backend.arange(self.coefficients.shape[2]), backend.xp.float64)

    def amplitude(self) -> Array:
        """``(B, d, F)``: h(s), in the form that is exact for Poisson ticks."""
        return 1 / (1 + self.blur[..., None] * self.frequencies**2)

    def noise_power(self) -> Array:
        """``(B, d, F)``: ω² a(s)."""
        rising = self.bounce[..., None] * self.frequencies**2
        level = _SATURATION * self.backend.xp.maximum(self.returns, 1.0)[..., None]
        return self.noise[..., None] * (self.end_noise[..., None] + rising / (1 + rising / level))

    def power(self) -> Array:
        return self.coefficients[..., 0] ** 2 + self.coefficients[..., 1] ** 2

    def weights(self, cut: Array) -> Array:
        """Fejér's, summing to one, for ``(B, d or 1)`` real cutoffs; s also stands for -s."""
        xp, s = self.backend.xp, self.frequencies
        shape = xp.maximum(1 - s / (cut[..., None] + 1), 0.0)
        shape = xp.where(s > 0, 2 * shape, shape)
        return shape / xp.sum(shape, axis=-1, keepdims=True)

    def kept(self, weights: Array) -> Array:
        """The share of its covariance with a continuously seen asset that each one keeps."""
        xp = self.backend.xp
        return xp.vecdot(weights, self.amplitude()) * xp.sqrt(xp.mean(self.live, axis=-1))

    def vectors(self, scale: Array) -> Array:
        """``(B, d, 2F)``: the coefficients times a real ``scale`` for each frequency."""
        scaled = self.coefficients * scale[..., None]
        return self.backend.xp.reshape(scaled, (*scaled.shape[:2], -1))

    def pick(self, assets: Ints, length: int | None) -> Spectra:
        """``(B, m)`` of the assets, with their first ``length`` frequencies. -1 is an empty one."""
        backend = self.backend
        whole = replace(self, coefficients=self.coefficients[:, :, :length, :])
        index, present = (
            backend.table(np.maximum(assets, 0)),
            backend.table(1.0 * (assets >= 0)),
        )
        tables = (rows_of(backend, getattr(whole, f.name), index) for f in fields(self)[1:])
        return Spectra(backend, *(t * present[(..., *[None] * (t.ndim - 2))] for t in tables))


class Fit(NamedTuple):
    """Cells of the correlation matrix, and ``(B, d)`` tables."""

    corr: Array
    cuts: Array
    factor_cuts: Array
    variance: Array
    power: Array
    amplitude: Array


def rows_of(backend: Backend, table: Array, index: Array) -> Array:
    """``table[b, index[b, k]]``, with any further axes."""
    xp, (batch, width, *rest) = backend.xp, table.shape
    rows = xp.reshape(index + width * backend.arange(batch)[:, None], (-1,))
    taken = xp.take(xp.reshape(table, (batch * width, *rest)), rows, axis=0)
    return xp.reshape(taken, (*index.shape, *rest))


def observations(cut: Array) -> Array:
    """The independent returns that Fejér's weights are worth."""
    return 1.5 * cut + 1


def measure(panel: Panel, cuts: Ints, clock_kind: str) -> Spectra:
    """Each series gets its own ``(B, d)`` ``cuts`` of frequencies, at least."""
    backend = panel.backend
    edges, busiest = at_edges(panel), np.maximum(panel.counts.max(axis=1), 1)
    # A cutoff near the number of ticks resolves each one, and bending time could only merge some.
    evenness = np.clip(2 * cuts.max(axis=1) / busiest - 1, 0, 1)
    clock = Clock.of(panel, edges, evenness) if clock_kind == "variance" else Clock.calendar(panel)
    spectrum, squares, lagged = from_ticks(panel, clock, cuts)
    n = panel.sizes(-1)
    noise, gamma = moments.shrunk_noise(backend, squares, lagged, n)
    live, blur, bounce = _asynchrony(panel, clock, cuts)

    # The ends' noise enters every low frequency alike, so it would never average out.
    opening, closing, end_noise = quiet_ends(panel, gamma)
    spectrum += (opening + closing)[..., None, None] * backend.eye(2, backend.xp.float64)[0, :]

    return Spectra(
        backend, spectrum, live, n, noise, end_noise, bounce, blur, *_across(panel, edges)
    )


def from_ticks(panel: Panel, clock: Clock, cuts: Ints) -> tuple[Array, Array, Array]:
    """All that needs a pass over the ticks: the coefficients, and two autocovariances."""
    backend, xp = panel.backend, panel.backend.xp
    length = backend.padded_axis(int(cuts.max()) + 1)
    windows = np.repeat(np.arange(panel.shape[0]), panel.shape[1])[:, None]
    needed, limits = cuts.reshape(-1, 1) + 1, longest_ordinary(panel).reshape(-1, 1)

    def compute(part: Panel, block: slice) -> tuple[Array, Array, Array]:
        layout, steps, limit = part.layout, part.steps, limits[block]
        idle = backend.stencil(part.times, layout, [(1, 1 / limit), (0, -1 / limit)]) > 1
        returns = xp.where(idle, 0.0, part.returns())
        readings = clock.read(part.times, layout, windows[block])
        middles = backend.stencil(readings, layout, [(0, 0.5), (1, 0.5)])
        spectrum = backend.nufft(middles, returns, steps, needed[block])
        spare = backend.zeros((*part.shape, length - spectrum.shape[2], 2), spectrum.dtype)
        squares, lagged = (backend.dot(returns, returns, steps, lag) for lag in (0, 1))
        return xp.concat([spectrum, spare], axis=2), squares, lagged

    joined = (xp.concat(list(parts)) for parts in zip(*panel.by_series(compute, 4), strict=True))
    spectrum, squares, lagged = (xp.reshape(t, (*panel.shape, *t.shape[2:])) for t in joined)
    return backend.cast(spectrum, xp.float64), squares, lagged


def _across(panel: Panel, edges: Gaps) -> tuple[Array, Array]:
    """``across`` and ``usual_across``. Every idle gap holds an edge, and counts at its last."""
    backend, xp = panel.backend, panel.backend.xp
    halted = (edges.idle & edges.inner)[..., :-1]
    slots = edges.slot[..., :-1]
    moves = backend.take(panel.values, slots + 1) - backend.take(panel.values, slots)
    moves = xp.where(halted & (edges.slot[..., 1:] > slots), backend.cast(moves, xp.float64), 0.0)
    still, trading = (
        xp.sum(backend.cast(which, xp.float64), axis=-1) for which in (halted, ~edges.idle)
    )
    return xp.vecdot(moves, moves), _SURPRISE * still / xp.maximum(trading, 1.0)


def _asynchrony(panel: Panel, clock: Clock, cuts: Ints) -> tuple[Array, Array, Array]:
    """``live``, ``blur`` and ``bounce``, from the gaps at probes spread evenly over the clock."""
    backend, xp = panel.backend, panel.backend.xp
    readings, seconds = (
        backend.table(scattered(PROBES)),
        backend.table(panel.durations[:, None]),
    )
    gaps = Gaps.around(panel, clock.calendar_shares(readings) * seconds)
    live = backend.cast(gaps.inner & ~gaps.idle, xp.float64)

    def on_clock(times: Array) -> Array:
        flat = clock.read(xp.reshape(times, (-1,)), Layout.dense(times.shape))
        return xp.reshape(flat, times.shape)

    # a(s) grows as 4π² Σ δ² over the steps δ between midpoints, and Σ δ² is (Σ Δ² + Σ Δ Δ') / 2
    # over neighbouring gaps. A probe meets each gap in proportion to its Δ.
    last = panel.end_slots()[1][..., None]
    following = backend.take(panel.times, xp.minimum(gaps.slot + 2, last))
    start, end = on_clock(gaps.start), on_clock(gaps.end)
    ordinary = following - gaps.end <= backend.table(longest_ordinary(panel)[..., None])
    pair = xp.where(ordinary, on_clock(following), end) - start
    bounce = 2 * math.pi**2 * xp.vecdot(pair, live) / PROBES

    # A return is placed at its gap's middle, which keeps sinc(s Δ) of its amplitude. That is
    # measured at a frequency that matters: Fejér's root mean square, at a usual cutoff.
    typical = 0.4 * xp.maximum(xp.minimum(backend.table(1.0 * cuts), panel.sizes() / 5), 1.0)
    angle = (end - start) * live * (math.pi * typical[..., None]) + 1e-9
    lost = xp.sum(1 - xp.sin(angle) / angle, axis=-1)
    odds = lost / xp.maximum(xp.sum(live, axis=-1) - lost, lost / 4 + 1e-9)

    # What all assets are displaced by together, as bars are, costs no correlation.
    moved = ((start + end) / 2 - readings) * live
    others = backend.table(1 / np.maximum((panel.counts > 0).sum(axis=1, keepdims=True) - 1, 1))
    own = xp.vecdot(moved, moved)
    shared = (xp.vecdot(moved, xp.sum(moved, axis=1, keepdims=True)) - own) * others
    unshared = 1 - xp.minimum(xp.maximum(shared * matrices.reciprocal(backend, own), -1.0), 1.0)
    return live, unshared * xp.maximum(odds, 0.0) / typical**2, bounce


def quiet_ends(panel: Panel, gamma: Array) -> tuple[Array, Array, Array]:
    """What replacing the end prices by means adds to the two outer returns, and the noise left.

    A mean of k ticks has an error of γ / k + k / 3 tick variances, which is least at √(3γ). The
    change is placed at the window's edge, so it is made only where the ticks reach that edge.
    """
    backend, xp = panel.backend, panel.backend.xp
    inward = backend.arange(_END_TICKS)
    position = backend.cast(inward, xp.float64)
    most = xp.minimum(_LONGEST_END * panel.sizes(), 1.0 * _END_TICKS)
    span, shifts, left = xp.minimum(xp.sqrt(3 * gamma), most), [], 0.0
    limit, close = backend.table(longest_ordinary(panel)), backend.table(panel.lengths[:, None])
    for sign, edge, outer in zip((-1, 1), (0.0, close), panel.end_slots(), strict=True):
        reaches = xp.abs(backend.take(panel.times, outer) - edge) < limit / 2
        ticks = xp.where(reaches, xp.maximum(span, 1.0), 1.0)[..., None]
        shares = xp.minimum(xp.maximum(ticks - position, 0.0), 1.0) / ticks
        prices = backend.cast(
            backend.take(panel.values, outer[..., None] - sign * inward), xp.float64
        )
        moves = xp.where(shares * position > 0, prices - prices[..., :1], 0.0)
        shifts.append(sign * xp.vecdot(shares, moves))
        left = left + xp.vecdot(shares, shares)
    return shifts[0], shifts[1], left
