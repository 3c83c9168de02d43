"""Monte Carlo sweeps: scenarios times estimators, in chunks, in one process or on a cluster."""

from covgpu.sweep.runner import read_sweep, run_sweep
from covgpu.sweep.summary import SweepResult

__all__ = ["SweepResult", "read_sweep", "run_sweep"]
