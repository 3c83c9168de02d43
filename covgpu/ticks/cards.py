"""Public functions run on the card that holds their ticks, whichever is current."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

from covgpu.ticks.container import panel_of


def follow_their_ticks(public: dict[str, Any]) -> None:
    """Wrap each function in a module's ``__all__`` that takes ``ticks``, which come first."""
    for name in public["__all__"]:
        function = public.get(name)
        if not inspect.isfunction(function) or function.__globals__ is globals():  # or is wrapped
            continue
        if "ticks" in inspect.signature(function).parameters:
            public[name] = _following(function)
            setattr(sys.modules[function.__module__], name, public[name])  # where pickle looks


def _following(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def run(ticks: Any, *arguments: Any, **options: Any) -> Any:
        with panel_of(ticks).backend.active():
            return function(ticks, *arguments, **options)

    return run
