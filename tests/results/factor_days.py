"""Days in factor form, and the matrices that they stand for, written out by hand."""

import datetime as dt

import numpy as np

from covgpu.results import Factors, make_estimate
from covgpu_backends import get_backend


def factors(days=3, width=7, rank=2, seed=0):
    """Assets 1 and 4 are linked every day, and 0 and 2 on the first. 4 is absent on the second."""
    rng = np.random.default_rng(seed)
    loadings = 0.01 * rng.normal(0.5, 0.5, (days, width, rank))
    specific = 1e-4 * rng.uniform(0.5, 2, (days, width))
    partner, link = np.tile(np.arange(width), (days, 1)), np.zeros((days, width))
    partner[:, [1, 4]], link[:, [1, 4]] = (4, 1), 4e-5
    partner[0, [0, 2]], link[0, [0, 2]] = (2, 0), -3e-5
    specific[1:2, 4] = loadings[1:2, 4] = np.nan
    return Factors(loadings, specific, partner, link)


def written_out(given):
    loadings, specific, partner, link = given
    cov = loadings @ loadings.mT
    for day, asset in np.ndindex(specific.shape):
        cov[day, asset, asset] += specific[day, asset]
        cov[day, asset, partner[day, asset]] += link[day, asset]
    absent = np.isnan(specific)
    return np.where(absent[:, :, None] | absent[:, None, :], np.nan, cov)


def estimate_of(cov, backend=None, *, first=0, measured=None, **fields):
    """From factors, or from matrices. Its days start ``first`` weekdays into 2024."""
    backend = backend or get_backend("numpy")

    def moved(x):
        return Factors(*map(backend.asarray, x)) if isinstance(x, Factors) else backend.asarray(x)

    days, width = (cov.specific if isinstance(cov, Factors) else cov).shape[:2]
    labels = np.busday_offset(dt.date(2024, 1, 1), first + np.arange(days)).tolist()
    usual = {"symbols": tuple(f"S{at:04}" for at in range(width)), "method": "factor_model"}
    return make_estimate(
        backend,
        moved(cov),
        measured=None if measured is None else moved(measured),
        labels=tuple(labels),
        batched=True,
        observations=78,
        **usual | fields,
    )
