"""What covgpu raises, and what it warns of."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterable, Iterator

from covgpu_backends import InputError as InputError


class DataWarning(UserWarning):
    """The result is usable, but the data limit it in a way that the message explains.

    Every one is a ``ReadingWarning``, a ``GapWarning`` or a ``MethodWarning``, so that a job can
    silence one kind and fail on another.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", cg.GapWarning)
        ...     warnings.simplefilter("error", cg.ReadingWarning)
        ...     days = cg.estimate(cg.read_ticks("trades.csv"))
    """

    __module__ = "covgpu"


class ReadingWarning(DataWarning):
    """A file may have been misread, or holds something that no market does.

    That is a wrong clock, a split, filled prices, unreadable rows, or one asset taken for two.

    Examples:
        >>> issubclass(cg.ReadingWarning, cg.DataWarning)
        True
    """

    __module__ = "covgpu"


class GapWarning(DataWarning):
    """An asset, a night or a day is absent or too thin, so part of the result is NaN or left out.

    Examples:
        >>> issubclass(cg.GapWarning, cg.DataWarning)
        True
    """

    __module__ = "covgpu"


class MethodWarning(DataWarning):
    """The method does not suit these data: noise dominates it, say, or it did not converge.

    Examples:
        >>> issubclass(cg.MethodWarning, cg.DataWarning)
        True
    """

    __module__ = "covgpu"


_withheld = contextvars.ContextVar[list[DataWarning] | None]("withheld", default=None)
_UNHEARD: list[DataWarning] = []


def warn(message: str | DataWarning, kind: type[DataWarning] = MethodWarning) -> None:
    """Issue a warning, new or withheld, at the first line outside this package."""
    warning = kind(message) if isinstance(message, str) else message
    if (held := _withheld.get()) is not None:
        if is_heard():
            held.append(warning)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("covgpu", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def is_heard() -> bool:
    """False where warnings are thrown away, so that a check which only warns can be skipped."""
    return _withheld.get() is not _UNHEARD


@contextlib.contextmanager
def withheld(*, keep: bool = True) -> Iterator[list[DataWarning]]:
    """Collect our warnings from this thread alone, which ``warnings.catch_warnings`` cannot do."""
    messages: list[DataWarning] = [] if keep else _UNHEARD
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
