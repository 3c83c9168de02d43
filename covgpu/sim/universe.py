"""A whole stock market's day."""

import statistics

import numpy as np

from covgpu.sim.arrivals import Halted, Poisson
from covgpu.sim.design import Design, check_seed
from covgpu.sim.models import FactorBrownian
from covgpu.sim.noise import IIDNoise
from covgpu.support import arguments

_LENGTH = 23400
_SECTORS = 10
_SPREAD = 1.55
"""Tuned, of log counts: 3,000 assets with 30 million ticks then run from about 20 to a million."""


def universe(assets: int = 3000, *, ticks: float | None = None, seed: int = 0) -> Design:
    """A market with log-normal tick counts, ``ticks`` in all (by default 10,000 an asset).

    Loadings on the market are 0.3 to 0.8 of an asset's volatility, and on one of ten sectors 0.35.
    Daily volatilities are log-normal about 2%. The noise variance is half that of a tick's return.
    One asset in fifty starts up to two hours late, and one in fifty is halted for up to an hour.

    Args:
        assets: how many.
        ticks: the expected number in a window, over all assets.
        seed: for the assets' traits. ``simulate`` has its own, for the paths.

    Examples:
        >>> len(cg.simulate(cg.sim.universe(50, ticks=100_000)).ticks.symbols)
        50
    """
    assets = arguments.count("assets", assets, 2, arguments.MAX_ASSETS)
    total = 10_000.0 * assets if ticks is None else arguments.positive("ticks", ticks)
    rng = np.random.default_rng(check_seed(seed))
    shares = (rng.permutation(assets) + 0.5) / assets
    quantiles = [statistics.NormalDist().inv_cdf(share) for share in shares]
    counts = np.exp(_SPREAD * np.array(quantiles))
    counts = np.maximum(counts * total / counts.sum(), 20)

    volatility, market = 0.02 * rng.lognormal(0, 0.4, assets), rng.uniform(0.3, 0.8, assets)
    sectors = np.eye(_SECTORS)[rng.integers(_SECTORS, size=assets)]
    loadings = np.column_stack([market, 0.35 * sectors])
    own = np.sqrt(1 - (loadings**2).sum(axis=1))

    fate, share = rng.uniform(size=(2, assets))
    late, halted = fate < 0.02, fate > 0.98
    start = halted * rng.uniform(3600, _LENGTH - 7200, assets)
    stop = start + share * (7200 * late + 3600 * halted)
    model = FactorBrownian(loadings * volatility[:, None], own * volatility)
    sampling = Halted(Poisson(_LENGTH / counts, continuous=True), start, stop)
    return Design(model, sampling, IIDNoise(volatility**2 / counts / 2), _LENGTH)
