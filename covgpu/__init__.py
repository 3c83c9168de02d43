"""Covariance matrices from noisy, asynchronous tick data, on CPUs and GPUs."""

from covgpu import sim, theory, tune
from covgpu.config import configure
from covgpu.dispatch import estimate
from covgpu.errors import DataWarning, InputError
from covgpu.estimators import *
from covgpu.rectangular import Betas, betas
from covgpu.result import Estimate
from covgpu.sim.design import simulate
from covgpu.ticks import Ticks
