"""Checking the arguments of the closed forms."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from covgpu.errors import InputError
from covgpu_backends import Floats

Pair: TypeAlias = tuple[ArrayLike, ArrayLike]
"""One value, or array of values, for each of two assets."""


def bounded(name: str, value: ArrayLike, least: float = 0.0, most: float = np.inf) -> Floats:
    values = np.asarray(value, np.float64)
    if not ((values >= least) & (values <= most) & np.isfinite(values)).all():
        raise InputError(f"{name} must be finite, and within [{least:g}, {most:g}].")
    return values


def above_zero(name: str, value: ArrayLike) -> Floats:
    if not (np.asarray(value) > 0).all():
        raise InputError(f"{name} must be above zero.")
    return bounded(name, value)


def pair(name: str, values: Pair, zero: bool = False) -> tuple[Floats, Floats]:
    if not hasattr(values, "__len__") or len(values) != 2:
        raise InputError(f"{name} must be a pair, with a value for each of the two assets.")
    check = bounded if zero else above_zero
    return check(name, values[0]), check(name, values[1])
