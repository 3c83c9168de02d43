"""The accuracy studies in the docs. Each yields a title, a header and rows."""

import numpy as np

from covgpu.support import matrices
from covgpu_backends import get_backend


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def correlation(cov):
    return matrices.correlation(get_backend("numpy"), cov)
