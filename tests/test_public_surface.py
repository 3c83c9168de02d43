"""Every public name, argument and flag is pinned in ``stored/surface.txt``.

``python -m tests.test_public_surface`` adds new lines to that file, and never removes one.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest
import typer

import covgpu as cg
from covgpu.cli import app

PINNED = Path(__file__).parent / "stored/surface.txt"
OPTIONAL = "covgpu.autodiff"


def arguments(name, function):
    """A line for each argument, with its position if it has one, and its default."""
    for at, p in enumerate(inspect.signature(function).parameters.values()):
        if not p.name.startswith("_") and p.name != "self":
            place = f" at {at}" if p.kind is p.POSITIONAL_OR_KEYWORD else ""
            default = "" if p.default is p.empty else f" = {p.default!r}"
            yield f"{name}({'*' * (p.kind is p.VAR_KEYWORD)}{p.name}{place}{default})"


def names(name, thing):
    yield name
    if inspect.ismodule(thing):
        for inner in thing.__all__:
            if f"{name}.{inner}" != OPTIONAL:
                yield from names(f"{name}.{inner}", getattr(thing, inner))
    elif inspect.isclass(thing):
        fields = (
            [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        for inner in {*fields, *dir(thing)} - {*dir(Exception)}:
            if not inner.startswith("_"):
                yield from names(f"{name}.{inner}", getattr(thing, inner, None))
        if name.startswith(("covgpu.sim.", "covgpu.theory.")) and fields:
            yield from arguments(name, thing)
    elif inspect.isfunction(thing):
        yield from arguments(name, thing)


def flags():
    for command in app.registered_commands:
        name, hints = command.callback.__name__, command.callback.__annotations__
        for option in typer.main.get_command(app).commands[name].params:
            choices = re.findall(r"Literal\[(.*?)\]", str(hints[option.name]))[:1]
            for flag in (*option.opts, *option.secondary_opts):
                yield f"$ {name} {flag}"
                yield from (f"$ {name} {flag} {c}" for text in choices for c in text.split(", "))


def surface(autodiff=False):
    return set(names(OPTIONAL, cg.autodiff)) if autodiff else {*names("covgpu", cg), *flags()}


@pytest.mark.parametrize("autodiff", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_surface_is_the_pinned_one(autodiff):
    lines = PINNED.read_text("utf-8").splitlines()
    pinned, now = (
        {line for line in lines if line.startswith(OPTIONAL) == autodiff},
        surface(autodiff),
    )
    assert sorted(pinned - now) == [], "released, so these must keep working"
    assert sorted(now - pinned) == [], "new; pin them with python -m tests.test_public_surface"


if __name__ == "__main__":
    lines = {*PINNED.read_text("utf-8").splitlines(), *surface(), *surface(autodiff=True)}
    PINNED.write_text("\n".join(sorted(lines)) + "\n", "utf-8")
