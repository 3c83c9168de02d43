"""Simulated ticks with a known covariance: a price model, a sampling scheme and noise."""

from covgpu.sim.arrivals import Censored, Halted, Poisson, Regular
from covgpu.sim.design import Design, Simulation
from covgpu.sim.jumps import WithJumps
from covgpu.sim.models import Brownian, FactorBrownian, FactorSV, GarchDiffusion
from covgpu.sim.noise import DependentNoise, IIDNoise, Rounding, ScaledNoise, Sluggish
from covgpu.sim.protocols import Draws, Latent, Model, Noise, Observed, Sampling
from covgpu.sim.universe import universe

__all__ = [
    "Brownian",
    "Censored",
    "DependentNoise",
    "Design",
    "Draws",
    "FactorBrownian",
    "FactorSV",
    "GarchDiffusion",
    "Halted",
    "IIDNoise",
    "Latent",
    "Model",
    "Noise",
    "Observed",
    "Poisson",
    "Regular",
    "Rounding",
    "Sampling",
    "ScaledNoise",
    "Simulation",
    "Sluggish",
    "WithJumps",
    "universe",
]
