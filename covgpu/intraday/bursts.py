"""Short spells in which one asset moves far more than the others' activity explains.

A width that suits all assets would smooth such a spell away, and the market's profile would pass
it on to the rest. So it is divided out before those are fitted, and put back after.
"""

from covgpu.intraday import smoothing
from covgpu.intraday.filtered import POINTS
from covgpu.support import matrices
from covgpu.ticks.clock import BINS
from covgpu_backends import Array, Backend

_WIDTHS = 1 / 150, 1 / 50
"""Tuned: shares of the window, about three and eight minutes of a stock market's day."""
_DEVIATIONS = 4
"""Tuned: the normal quantile that a spell must pass. One calm window in a few hundred does."""
_FADE = 0.5
"""Tuned: a spell counts in full once it is this share above that."""
_CALM = 3
"""Tuned: in an asset's ordinary level, no moment counts as over so many times the market's."""


def bursts(backend: Backend, returns: Array, trading: Array, seen: Array) -> Array:
    """``(B, d, BINS)``: each asset's variance over its ordinary one; mostly exactly one."""
    xp = backend.xp
    hours = xp.mean(trading, axis=-1, keepdims=True)
    squares = hours * xp.mean(xp.reshape(returns**2, (*trading.shape, POINTS // BINS)), axis=-1)
    votes = seen[..., None] * matrices.indicator(backend, xp.max(squares, axis=-1, keepdims=True))
    found = xp.ones_like(squares)
    for width in _WIDTHS:
        widths = backend.zeros(1, xp.float64) + width
        kernel = smoothing.weights(backend, widths, BINS, BINS)[0, ...]
        total, time = (backend.gram(x, kernel) for x in (squares * trading / found, trading))
        voted = votes * total, votes * time
        others, voters = (xp.sum(x, axis=1, keepdims=True) - x for x in voted)
        market = xp.maximum(others / (voters + 1e-6), 1.0)
        level = total / (time + 1e-6)
        calm = xp.mean(xp.minimum(level, _CALM * market) * trading, axis=-1, keepdims=True)
        ratio = xp.maximum(level / market * hours * matrices.reciprocal(backend, calm), 1.0)

        # Wilson and Hilferty's quantile of a mean of so many squares.
        spread = 2 / (9 * xp.maximum(seen[..., None] * time / BINS, 1.0))
        chance = (1 - spread + _DEVIATIONS * xp.sqrt(spread)) ** 3
        credit = matrices.clip(backend, (ratio / chance - 1) / _FADE, 0.0, 1.0)
        found = found * ratio ** (trading * credit)
    return found
