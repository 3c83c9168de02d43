"""The estimators, a family to a file."""

from covgpu.estimators.censoring import censoring_corrected, descrambled
from covgpu.estimators.factor_fourier import factor_fourier
from covgpu.estimators.factor_model.estimator import factor_model
from covgpu.estimators.fourier import fourier
from covgpu.estimators.hayashi_yoshida import hayashi_yoshida
from covgpu.estimators.kernel import realized_kernel
from covgpu.estimators.likelihood.whittle import whittle
from covgpu.estimators.powers import bipower
from covgpu.estimators.preaveraging.hayashi_yoshida import preaveraged_hy
from covgpu.estimators.preaveraging.mrc import mrc
from covgpu.estimators.realized import realized_covariance
from covgpu.estimators.spectral.estimator import spectral
from covgpu.estimators.two_scale import two_scale
from covgpu.ticks.cards import follow_their_ticks

__all__ = [
    "bipower",
    "censoring_corrected",
    "descrambled",
    "factor_fourier",
    "factor_model",
    "fourier",
    "hayashi_yoshida",
    "mrc",
    "preaveraged_hy",
    "realized_covariance",
    "realized_kernel",
    "spectral",
    "two_scale",
    "whittle",
]
follow_their_ticks(globals())
