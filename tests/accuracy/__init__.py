"""The accuracy studies that tests hold to limits. ``benchmarks.accuracy`` prints their tables."""

import numpy as np

from covgpu.support import matrices
from covgpu_backends import get_backend


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def correlation(cov):
    return matrices.correlation(get_backend("numpy"), cov)
