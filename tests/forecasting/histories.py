"""Histories with known dynamics."""

import dataclasses

import numpy as np
import scipy.signal

import covgpu as cg

TRUE = np.array([0.4, 0.3, 0.2])


def har_logs(days, width, rng):
    weights = np.repeat(
        [TRUE @ [1, 1 / 5, 1 / 22], TRUE[1:] @ [1 / 5, 1 / 22], TRUE[2] / 22], [1, 4, 17]
    )
    return scipy.signal.lfilter([1], [1, *-weights], rng.normal(0, 0.4, (days, width)), axis=0)


def realized(days=300, width=4, returns=60, seed=0, logs=har_logs):
    """Variances follow ``logs`` exactly; correlations are samples around a slowly moving one."""
    rng = np.random.default_rng(seed)
    scales = np.exp(logs(days, width, rng) / 2) / 100
    level = (0.45 + 0.3 * np.sin(np.arange(days) / 15))[:, None, None]
    draws = np.sqrt(1 - level) * rng.normal(size=(days, width, returns))
    draws += np.sqrt(level) * rng.normal(size=(days, 1, returns))
    draws *= (scales / np.linalg.norm(draws, axis=2))[..., None]
    return draws @ draws.mT


def history(cov, backend=None, **names):
    estimate = cg.Estimate.from_matrices(cov, **names)
    if backend is None:
        return estimate
    return dataclasses.replace(estimate, _backend=backend, _cov=backend.asarray(cov))


def without(cov, asset, days):
    cov[days, asset, :] = cov[days, :, asset] = np.nan
    return cov
