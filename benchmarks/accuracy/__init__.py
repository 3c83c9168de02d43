"""The accuracy studies in the docs. Each yields a title, a header and rows."""

import numpy as np


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def correlation(cov):
    scale = np.sqrt(cov.diagonal(0, -2, -1))
    return cov / scale[..., :, None] / scale[..., None, :]
