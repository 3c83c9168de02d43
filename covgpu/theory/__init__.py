"""The papers' closed forms, on NumPy. Variances and rates are per window; arguments broadcast."""

from covgpu.theory.bandi_russell import (
    NoiseMoments,
    noisy_beta_mse,
    noisy_covariance_mse,
    optimal_steps,
)
from covgpu.theory.griffin_oomen import (
    Moments,
    cross_covariance,
    hayashi_yoshida,
    optimal_every,
    realized_covariance,
)
from covgpu.theory.mancino_sanfelici import fourier_bias, fourier_mse_bound
from covgpu.theory.preaveraging import mrc_variance, optimal_theta

__all__ = [
    "Moments",
    "NoiseMoments",
    "cross_covariance",
    "fourier_bias",
    "fourier_mse_bound",
    "hayashi_yoshida",
    "mrc_variance",
    "noisy_beta_mse",
    "noisy_covariance_mse",
    "optimal_every",
    "optimal_steps",
    "optimal_theta",
    "realized_covariance",
]
