"""What covgpu raises, and what it warns of."""

from __future__ import annotations

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterable, Iterator

from covgpu_backends import InputError

__all__ = ["DataWarning", "InputError", "is_heard", "listing", "missing_extra", "warn", "withheld"]

_withheld = contextvars.ContextVar[list[str] | None]("withheld", default=None)
_UNHEARD: list[str] = []


class DataWarning(UserWarning):
    """The result is usable, but the data limit it in a way that the message explains."""

    __module__ = "covgpu"


def warn(message: str) -> None:
    """Issue a ``DataWarning`` at the first line outside this package."""
    if (messages := _withheld.get()) is not None:
        if is_heard():
            messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("covgpu", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def is_heard() -> bool:
    """False where warnings are thrown away, so that a check which only warns can be skipped."""
    return _withheld.get() is not _UNHEARD


@contextlib.contextmanager
def withheld(*, keep: bool = True) -> Iterator[list[str]]:
    """Collect our warnings from this thread alone, which ``warnings.catch_warnings`` cannot do."""
    messages: list[str] = [] if keep else _UNHEARD
    token = _withheld.set(messages)
    try:
        yield messages
    finally:
        _withheld.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    names = [str(item) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def missing_extra(purpose: str, package: str, extra: str) -> InputError:
    return InputError(f"{purpose} needs {package}. Install covgpu with its '{extra}' extra.")
