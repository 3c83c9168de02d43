"""Commands that take dataclasses of options, and whose help lists those under headings."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterator
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import typer
from typer.core import TyperCommand

Text = str | None
Texts = list[str] | None
Count = int | None
File = Path | None


def flag(value: str | None, help: str, *names: str, **more: Any) -> Any:
    """An option, whose value the help shows as ``value``."""
    return typer.Option(*names, metavar=value, help=help, **more)


def output_flag(help: str) -> Any:
    return flag("FILE", help, "--output", "-o")


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take dataclasses of options, whose fields Typer then sees one by one."""
    options = list(_options(command))

    @functools.wraps(command)
    def run(**values: Any) -> None:
        _call(command, values)

    run.__annotations__ = {option.name: option.annotation for option, _ in options}
    vars(run)["headings"] = {option.name: heading for option, heading in options}
    vars(run)["__signature__"] = inspect.Signature([option for option, _ in options])
    return run


def _options(owner: Any, hidden: Collection[str] = ()) -> Iterator[tuple[inspect.Parameter, str]]:
    """Each option with its heading. A group's ``HEADINGS`` name the fields at which each starts.

    An owner's own option hides one of the same name in its groups.
    """
    heading, parameters = "Options", inspect.signature(owner, eval_str=True).parameters
    own = [name for name, p in parameters.items() if not is_dataclass(p.annotation)]
    for name, parameter in parameters.items():
        heading = getattr(owner, "HEADINGS", {}).get(name, heading)
        if name not in own:
            yield from _options(parameter.annotation, [*hidden, *own])
        elif name not in hidden:
            yield parameter.replace(kind=parameter.KEYWORD_ONLY), heading


def _call(owner: Any, values: dict[str, Any]) -> Any:
    """Call a command, or build a group, taking its options out of ``values``."""
    parameters = inspect.signature(owner, eval_str=True).parameters
    groups = {name: p.annotation for name, p in parameters.items() if is_dataclass(p.annotation)}
    own = {name: values.pop(name) for name in (parameters.keys() - groups.keys()) & values.keys()}
    return owner(**own, **{name: _call(group, values) for name, group in groups.items()})


class Headed(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        headings = getattr(self.callback, "headings", {})
        sections: dict[str, list[Any]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            heading = headings.get(parameter.name, "Options")
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                sections.setdefault("Arguments" if is_argument else heading, []).append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
