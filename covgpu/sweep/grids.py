"""Scenarios and estimators, with every combination of the values on their axes."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from covgpu.errors import InputError
from covgpu.results.labelled import call_text
from covgpu.running import dispatch
from covgpu.support import arguments

Varied = Mapping[str, Mapping[str, Sequence[Any]]]


def expanded(things: Mapping[str, Any], grid: Varied, vary: Callable[..., Any]) -> dict[str, Any]:
    """``vary(thing, settings)`` at each point of its axes, under a name that shows them."""
    points = [
        (call_text(name, settings), vary(thing, settings)) if settings else (name, vary(thing, {}))
        for name, thing in things.items()
        for settings in _points(name, grid.get(name, {}))
    ]
    if len(dict(points)) < len(points):
        raise InputError("Two entries or grid points have the same name; remove the repeat.")
    return dict(points)


def _points(name: str, axes: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
    lists = [each.tolist() if isinstance(each, np.ndarray) else each for each in axes.values()]
    if not all(isinstance(values, list | tuple | range) and values for values in lists):
        raise InputError(f"Each entry of grid[{name!r}] must be a list of one or more values.")
    return (dict(zip(axes, values, strict=True)) for values in itertools.product(*lists))


def with_arguments(estimator: Any, settings: dict[str, Any]) -> Any:
    if isinstance(estimator, str):
        estimator = functools.partial(dispatch.estimate, method=dispatch.checked_method(estimator))
    return functools.partial(estimator, **settings) if settings else estimator


def with_settings(design: Any, settings: dict[str, Any]) -> Any:
    """Each key is a path like ``"noise.ratio"``; of several noises, ``"noise.1.ratio"``."""
    for key, value in settings.items():
        design = _replaced(design, key.split("."), value, f"In the axis {key!r}, the name")
    return design


def _replaced(part: Any, path: list[str], value: Any, where: str) -> Any:
    if not path:
        return value
    if isinstance(part, list | tuple):
        owners = [str(at) for at, each in enumerate(part) if hasattr(each, path[0])]
        place, *rest = owners + path if len(owners) == 1 else path
        at = int(arguments.choice(where, place, [str(at) for at in range(len(part))]))
        return [*part[:at], _replaced(part[at], rest, value, where), *part[at + 1 :]]
    if not dataclasses.is_dataclass(part) or isinstance(part, type):
        raise InputError(f"{where} {path[0]!r} is looked for in {part!r}, which has no fields.")
    name = arguments.choice(where, path[0], [field.name for field in dataclasses.fields(part)])
    changed = _replaced(getattr(part, name), path[1:], value, where)
    return dataclasses.replace(part, **{name: changed})
