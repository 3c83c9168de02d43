"""Designs and estimators as plain JSON, by which a store knows what it was made for."""

import dataclasses
import datetime as dt
import functools
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

_OPAQUE = "(the user's own)"


def describe(thing: Any) -> Any:
    """Equal settings give equal descriptions. What is opaque is checked by rerunning it."""
    if thing is None or isinstance(thing, str | bool):
        return thing
    if isinstance(thing, dt.timedelta):
        return thing.total_seconds()
    if isinstance(thing, functools.partial):
        inner = describe(thing.func)
        settings = describe(thing.keywords | dict(enumerate(thing.args)))
        return {**(inner if isinstance(inner, dict) else {"type": inner}), **settings}
    ours = str(getattr(thing, "__module__", "")).startswith("covgpu.")
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        # Defaults are left out, so that a later release may add a setting.
        chosen = {}
        for field in (field for field in dataclasses.fields(thing) if field.init):
            value = describe(getattr(thing, field.name))
            if not ours or value != describe(field.default):
                chosen[field.name] = value
        return {"type": type(thing).__name__ if ours else _OPAQUE, **chosen}
    if ours and hasattr(thing, "__name__"):
        return {"type": thing.__name__}
    if isinstance(thing, Mapping):
        return {str(key): describe(value) for key, value in thing.items()}
    return _numbers(thing)


def is_users(thing: Any) -> bool:
    """Whether it holds code that is not ours. A description leaves out such a required field."""
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    return _OPAQUE in str(describe(thing)) or any(is_users(getattr(thing, x.name)) for x in fields)


def _numbers(thing: Any) -> Any:
    if not isinstance(thing, int | float | list | tuple | range | np.ndarray | np.generic):
        return _OPAQUE
    try:
        values = np.asarray(thing)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        return [describe(item) for item in thing] if isinstance(thing, list | tuple) else str(thing)
    values = values.astype("<f8")
    if values.size <= 64 and np.isfinite(values).all():
        return values.tolist()
    return {"shape": list(values.shape), "sha256": hashlib.sha256(values.tobytes()).hexdigest()}
