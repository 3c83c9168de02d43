"""Pairs that move as one beyond the factors, such as two classes of a share: (21) and (22)."""

import numpy as np

from covgpu.estimators.factor_model.links import closest
from covgpu.forecasting.steady.days import PRIOR_DAYS
from covgpu.results import Factors
from covgpu_backends import Floats, Ints, get_backend

LEAST = 1e-3
"""The least share of a variance that is specific, and that a spread keeps. It only bounds."""
_CLOSEST = 1e-4
"""The least variance of a spread over its legs', which float32 can still tell from nothing."""


def search(days: list[Floats], sizes: Floats, leading: Floats) -> tuple[Ints, Floats]:
    """Each asset's closest, once the orthogonal ``leading`` rows are taken out; and the cosine."""
    leading = (leading / np.linalg.norm(leading, axis=1, keepdims=True).clip(1e-30)).astype("f4")
    rows = np.vstack(days) / sizes.astype("f4")
    left = (rows - rows @ leading.T @ leading).T
    left /= np.linalg.norm(left, axis=1, keepdims=True).clip(1e-30)
    other = closest(get_backend("numpy"), left[None])[0]
    return other, np.vecdot(left, left[other]).astype(float).clip(-1, 1) * (1 - LEAST)


def with_spreads(found: Factors, returns: Floats, weights: Floats) -> Factors:
    """A spread comes down to that of whole days' returns, as twins drift apart only for minutes.

    Each twin becomes mostly itself, and partly the other. The tables are ``(days, twins)``.
    """
    loadings, specific, partner, link = found
    own, other = np.flatnonzero(link), partner[link != 0]
    theirs = np.searchsorted(own, other)
    weights = weights * (weights[:, theirs] > 0)
    squares = np.sum(weights * returns**2, axis=0) + 1e-300
    ratio = np.sign(link[own]) * np.sqrt(squares / squares[theirs])
    actual = 1 - ratio * np.sum(weights * returns * returns[:, theirs], axis=0) / squares

    variances = np.vecdot(loadings, loadings) + specific
    cov = np.vecdot(loadings[own], loadings[other]) + link[own]
    foreseen = 1 - 2 * ratio * cov / (variances[own] + ratio**2 * variances[other])
    days = weights.sum(axis=0)
    kept = np.clip(actual.clip(_CLOSEST) / foreseen, LEAST, 1) ** (days / (days + PRIOR_DAYS) / 2)
    keep, take = np.ones_like(link), np.zeros_like(link)
    keep[own], take[own] = (1 + kept) / 2, (1 - kept) / 2 * ratio
    with_own, with_other = keep * specific + take * link, keep * link + take * specific[partner]
    return Factors(
        keep[:, None] * loadings + take[:, None] * loadings[partner],
        keep * with_own + take * with_other,
        partner,
        (take[partner] * with_own + keep * with_other) * (link != 0),
    )
