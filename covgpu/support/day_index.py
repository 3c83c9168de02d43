"""A ``DatetimeIndex`` that can also be searched by a result's labels, which are plain dates."""

import datetime as dt
from typing import Any

import pandas as pd


class _AnyDatetimeIndex(type(pd.DatetimeIndex)):  # type: ignore[misc]
    """pandas lines up two indexes only if their types are equal, or instances of each other."""

    def __instancecheck__(cls, other: object) -> bool:
        return isinstance(other, pd.DatetimeIndex)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is pd.DatetimeIndex

    __hash__ = type.__hash__


class DayIndex(pd.DatetimeIndex, metaclass=_AnyDatetimeIndex):  # type: ignore[misc]
    def get_loc(self, key: Any) -> Any:
        return super().get_loc(pd.Timestamp(key) if type(key) is dt.date else key)

    def __reduce__(self) -> Any:
        """A pickle needs only pandas to be opened."""
        return pd.DatetimeIndex(self.to_numpy(), name=self.name).__reduce__()
