"""Commands that take dataclasses of options, and whose help lists those under headings."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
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


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options, whose fields Typer then sees one by one."""
    parameters = inspect.signature(command, eval_str=True).parameters
    kinds = {name: p.annotation for name, p in parameters.items()}
    groups: dict[str, Any] = {n: k for n, k in kinds.items() if dataclasses.is_dataclass(k)}
    own, flat = parameters.keys() - groups.keys(), []
    for name, parameter in parameters.items():
        if name in own:
            flat.append(parameter)
        else:  # the command's own option hides a group's of the same name
            fields = inspect.signature(groups[name], eval_str=True).parameters.values()
            flat += [field for field in fields if field.name not in own]
    flat = [field.replace(kind=inspect.Parameter.KEYWORD_ONLY) for field in flat]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: kind(**{f: values.pop(f) for f in _headings(kind).keys() - own})
            for name, kind in groups.items()
        }
        command(**values, **built)

    run.__annotations__ = {field.name: field.annotation for field in flat}
    headings = (item for kind in groups.values() for item in _headings(kind).items())
    vars(run)["headings"] = {name: heading for name, heading in headings if name not in own}
    vars(run)["__signature__"] = inspect.Signature(flat)
    return run


def _headings(group: Any) -> dict[str, str]:
    """A group's ``HEADINGS`` name the fields at which each starts."""
    heading, table = "Options", {}
    for field in dataclasses.fields(group):
        table[field.name] = heading = getattr(group, "HEADINGS", {}).get(field.name, heading)
    return table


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
