"""Every tuned number of ``"auto"`` and ``"steady"``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TunedNumbers:
    """Numbers in brackets are equations of docs/forecast-equations.md. Half-lives are in days.

    ``benchmarks/accuracy/forecast_settings.py`` fits them, and docs/accuracy.md has what each buys.
    """

    wild: float = 50
    """(1): the cap on a day's variance, over the usual. Earnings seldom pass it."""
    speeds: tuple[float, ...] = (0.5, 3, 15)
    speed_shares: tuple[float, ...] = (0.45, 0.3, 0.15)
    """(2): half-lives of the log variance's averages, and their weights."""
    usual: float = 120
    """(2), (4), (12) and (13): the half-life of whatever stands for an asset's long run."""
    auto_half_lives: tuple[float, ...] = (1, 8)
    auto_shares: tuple[float, ...] = (0.22, 0.38)
    steady_half_lives: tuple[float, ...] = (2, 12)
    steady_shares: tuple[float, ...] = (0.18, 0.35)
    """(5) and (7): the two quick averages. The slow one has the rest."""
    slow: float = 80
    nights: tuple[float, ...] = (0.1, 0.3, 0.85)
    """(5): each average's weight on the night. One return is noise to a quick average."""
    returns: float = 0.5
    """(5), (19): the share of whole days' returns, which show what is slow to arrive."""
    trials: float = 25
    pooling: float = 0.5
    """(11): the half-life of trials, and the width of their kernel in log eigenvalues."""
    trial_surprise: float = 8
    """(11): the cap on what one trial finds, over what was expected. It bounds a broken hedge."""
    prior_returns: float = 40
    """(12): returns correct the matrices only once they outnumber this."""
    fading: float = 0.3
    """(13): over the horizon, what is unusual fades as a power of the days."""
    recent: float = 0.2
    recent_half_life: float = 2
    """(14): a plain average, in which wild days count for more than they do in logarithms."""
    narrow: float = 6
    followed: float = 0.4
    """(15): among more assets than ``narrow``, each one's error moves every weight, so ``"auto"``
    follows only this share of its own variance. So do the loadings of (19)."""
    collapse: float = 0.9
    """(15): a log variance that has fallen by twice this, as after a bid, is followed in full."""

    factors: int = 100
    """(18): the directions that a wide market's forecast keeps. Its average keeps twice as many."""
    wide_returns: float = 0.33
    wide_cap: float = 6
    """(16): the rows' share of whole days' returns; and the cap on an asset's day over the
    market's."""
    faint: float = 1.25
    """(18): factors beyond the first grow by this, as a fit catches only part of an industry."""
    unhedged: float = 0.4
    """(20): the share of a low beta that no other beta hedges."""
    least_link: float = 0.5
    """(21): the least correlation of residuals that makes two assets twins."""


TUNED = TunedNumbers()
