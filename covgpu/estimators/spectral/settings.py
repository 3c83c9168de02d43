"""Every tuned number of ``spectral`` and ``factor_model``."""

from dataclasses import dataclass

from covgpu.ticks import clock

# These only keep odd input within bounds. Halving or doubling them moves no score much.
TINY = 1e-5
"""ε of (13). Two copies of one asset still give a matrix that can be inverted."""
LEAST_KEPT = 0.1
"""(5) and (21): nothing is scaled up by more than the inverse of this."""
LEAST_CUT = 3.0
"""(11): the narrowest band. With fewer coefficients a correlation is nearly always ±1."""
END_TICKS = 16
"""(17): the most prices averaged at an end, which suits noise of 85 times a tick's variance."""
POOLING = 0.3
"""(28): portfolios whose eigenvalues' logarithms are this close are judged together."""
SURPRISE = 9
"""(30): a move across a gap is the asset's own news beyond three standard deviations."""
PRIOR_TERMS = 8
"""(F8) and (F9): what the market's mean, or no link, counts for beside an asset's own terms."""
CROWD = 0.1
"""(F4): if this share of the assets are idle together, they keep hours of their own."""


@dataclass(frozen=True)
class Settings:
    """Numbers in brackets are equations of docs/spectral.md and docs/factor-model.md.

    docs/accuracy.md has what each buys, from ``tests/accuracy/rules.py``, which halves and
    doubles it.
    """

    cube_roots: float = 12
    """(1): the limit for n returns is 12 ∛n + 50. Real prices fade with frequency in ways that the
    model lacks, and that a day of a few assets can seldom show."""
    least_limit: float = 50
    """(1): the 50 of that."""
    square_roots: float = 4
    """(1): many assets do show such a loss, so their limit may rise to 4 √n."""
    many_assets: float = 50
    """(1): from so many on."""
    smoothing: float = clock.SMOOTHING
    """(2): the clock's smoother, in bins."""
    smoothed_assets: float = clock.MANY
    """(2): with fewer assets the smoother widens."""
    least_signal: float = 0.25
    """(10): the share of an asset's measured power that is always taken as signal."""
    caution: float = 2
    """(12): the pilot assumes errors so many times as large as they seem."""
    factors: int = 20
    """(15): the most that are taken. A market, its sectors, and room to spare."""
    fade: float = 2
    """(15): a factor counts in full once its eigenvalue is three times what chance gives."""
    least_unshared: float = 0.05
    """(16): 1 - ρ̄ is at least this. Less is partly luck, and would ask for too narrow a band."""
    lag_errors: float = 2
    """(19): the standard errors by which a sign of a lag is shrunk before it counts."""
    lag_band: float = 3
    """(19): a long lag's phase levels off within the band, so it is sought in a third of it too."""
    damping: float = 0.1
    """(23): a factor whose variance is under this fades away, and is not divided by."""
    shrinkage: float = 3
    """(25): a residual correlation is divided by 1 + 3 √(assets / observations)."""
    floor: float = 0.5
    """(26): no portfolio has less than this share of the variance that ψ alone would give it."""
    least_own: float = 0.3
    """(26): the share of the pilot's ψ that the floor keeps, however close a corrected pair is."""
    hedge_band: float = 4
    """(28): a hedge is measured again at the pilot's cutoff over this, its square and its cube."""
    hedge_errors: float = 2
    """(28): the normal quantile of the upper bound that caps a hedge's variance."""
    hedge_size: float = 0.2
    """(29): a portfolio is a hedge if its eigenvalue is under this. The rest are left alone."""

    rounds: int = 3
    """(F6) to (F8) are repeated so often."""
    fastest: float = 2
    """(F2): a bin counts in the clock as at most so many typical ones. Around a jump of the whole
    market, the clock would otherwise stretch the seconds in which prices catch up."""
    measured_cut: int = 16
    """(F10): the highest frequency that is kept as measured. Each costs two columns on disk."""


TUNED = Settings()
