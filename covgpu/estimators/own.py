"""A user's function from ticks to matrices, as a method like any other."""

import functools
import inspect
import math
import pkgutil
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from covgpu.errors import GapWarning, InputError, warn, withheld
from covgpu.estimators.base import Cells, Computed, Findings, Plan
from covgpu.estimators.runner import PLANNERS
from covgpu.estimators.shortfalls import enough_ticks, named
from covgpu.results import Estimate, matrix_of
from covgpu.ticks import Ticks, panel_of
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Ints, backend_of

Method = str | Callable[..., Any]
"""The name of one of ours, or a user's function."""

_ARRAYS = 8
"""A guess: the arrays over a window's ticks that a user's function is assumed to hold."""


def imported(name: str) -> Callable[..., Any]:
    """The function that ``package.module:function`` names."""
    try:
        function = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"{name} cannot be imported ({error}); check PYTHONPATH.") from error
    if not callable(function):
        raise InputError(f"{name} is not a function; name one that takes ticks.")
    return function  # type: ignore[no-any-return]


def name_of(method: Method) -> str:
    if isinstance(method, str):
        return method
    inner = getattr(method, "func", method)
    name = getattr(inner, "__qualname__", type(inner).__name__)
    return f"{getattr(inner, '__module__', None)}:{name}"


def planner(method: Method) -> Callable[..., Plan]:
    return PLANNERS[method] if isinstance(method, str) else functools.partial(_plan, method)


def check_arguments(function: Callable[..., Any], options: dict[str, Any]) -> None:
    try:
        inspect.signature(function).bind(None, **options)
    except TypeError as error:
        raise InputError(f"{name_of(function)} cannot be called with ticks so: {error}.") from error


def _plan(function: Callable[..., Any], ticks: Ticks, /, **options: Any) -> Plan:
    alone = threading.Lock()  # the function need not be safe for threads

    def compute(panel: Panel, _: Cells, windows: Ints) -> Computed:
        backend, labels = panel.backend, tuple(ticks.labels[at] for at in windows)
        origins = None if ticks._origins is None else ticks._origins[windows]
        batch = replace(ticks, _panel=panel, labels=labels, _batched=True, _origins=origins)
        with alone, withheld() as said:
            cov = as_matrices(backend, name_of(function), function(batch, **options), batch)
        for warning in (each for each in said if not isinstance(each, GapWarning)):
            warn(warning)
        return Computed(cov, checks={"failed": backend.xp.isnan(backend.diagonal(cov))})

    panel, usable = panel_of(ticks), enough_ticks(ticks)
    return Plan(
        options,
        usable,
        compute,
        panel.tick_bytes(_ARRAYS),
        math.nan,
        tables=(np.arange(len(ticks)),),
        review=_review,
        symmetric=False,
        separable=False,
    )


def _review(ticks: Ticks, tables: Findings) -> None:
    if (failed := tables["failed"] & (panel_of(ticks).counts > 1)).any():
        warn(f"The function gave NaN for {named(ticks, failed)}: too few ticks?", GapWarning)


def as_matrices(backend: Backend, name: str, result: Any, ticks: Ticks) -> Array:
    """What an estimator gave for a batch of ticks, as an array of the backend's."""
    if isinstance(result, Estimate) and result.symbols != ticks.symbols:
        result = result.select(ticks.symbols)
    own = matrix_of(result) if isinstance(result, Estimate) else None
    cov, shape = own.dense() if own else result, (len(ticks), *[len(ticks.symbols)] * 2)
    if getattr(cov, "shape", None) != shape:
        raise InputError(
            f"The estimator {name!r} must return an Estimate, or an array of shape (paths, assets, "
            f"assets), here {shape}. It gave {getattr(cov, 'shape', type(cov).__name__)}."
        )
    owner = own.backend if own else backend_of(cov)
    if not owner.xp.isdtype(cov.dtype, "real floating"):
        raise InputError(f"The estimator {name!r} must return real numbers, not {cov.dtype}.")
    return cov if owner is backend else backend.asarray(owner.to_host(cov))
