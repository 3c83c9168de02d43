"""What an ``Estimate`` holds, and the functions by which the other folders read it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from covgpu.errors import InputError
from covgpu.results import endpoints, intervals, nights
from covgpu.results.labelled import Labelled
from covgpu.results.matrix import Matrix
from covgpu.results.tables import Tables
from covgpu.ticks import Ticks
from covgpu_backends import Floats

AnyRecord = TypeVar("AnyRecord", bound="Record")


@dataclass(frozen=True, eq=False, repr=False)
class Record(Labelled):
    """The fields of an ``Estimate``, for the modules that its methods are built from."""

    _params: Tables
    _matrix: Matrix
    _observations: Floats
    _ordered: Matrix | None = None
    """The statistic before symmetrising, if it differs."""
    _info: Tables = field(default_factory=Tables)
    ticks: Ticks | None = None
    """The data behind the estimate; ``None`` if it was read from a file, or derived."""
    periods: float = 1.0
    """The windows that ``cov`` spans: 1, a forecast's horizon, or a year's after ``annualised``."""
    _theory: intervals.Theory | None = None
    _source: Ticks | endpoints.Endpoints = field(default_factory=dict)
    """The windows' endpoints, or the ticks from which to measure them when first needed."""
    _made: Mapping[str, Any] = field(default_factory=dict)
    """What ``params`` does not show: which were automatic, the reading, its actions, any repair."""
    _measured: Matrix | None = None
    """The matrix before the method shrank it, if it did."""

    @functools.cached_property
    def _endpoints(self) -> endpoints.Endpoints:
        if not isinstance(self._source, Ticks):
            return self._source
        return {} if self._matrix.is_traced else endpoints.measure(self._source)

    def __len__(self) -> int:
        return len(self.labels)


def matrix_of(estimate: Record) -> Matrix:
    """Its matrices, as a batch even if it is one window. They know their backend."""
    if not isinstance(estimate, Record):
        raise InputError(f"Expected an Estimate, and got {type(estimate).__name__}.")
    return estimate._matrix


def endpoints_of(estimate: Record) -> endpoints.Endpoints:
    return estimate._endpoints


def nights_of(estimate: Record) -> Floats:
    """``(B, d)`` returns from each close to the next open, by its prices; NaN if unknown."""
    found = nights.Nights(estimate._endpoints, estimate.labels, estimate.symbols, estimate._made)
    return found.returns


def made_of(estimate: Record) -> Mapping[str, Any]:
    """How it was made, beyond ``params``: its ``"calendar"`` and ``"session"``, if any."""
    return estimate._made


def unit_of(estimate: Record) -> str:
    if estimate.periods == 1:
        return "per window"
    span = "over" if estimate.periods == estimate.params.get("horizon") else "per year of"
    return f"{span} {estimate.periods:g} windows"


def host_variances(estimate: Record) -> Floats:
    """``(B, d)`` in NumPy, whether or not the estimate is a batch."""
    matrix = matrix_of(estimate)
    with matrix.backend.active():
        return matrix.backend.to_host(matrix.diagonal())
