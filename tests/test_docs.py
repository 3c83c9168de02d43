"""The examples in the README and the manual run, and their links lead somewhere."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import covgpu as cg
from covgpu.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HOMES = "sim", "tune", "theory", "diagnostics", "plots", "autodiff", "sampling", "testing"
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    """In order, in one folder. Other programs' commands, and ``text`` blocks, are not run."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            Path("study.toml").write_text(code)
        for line in re.findall(r"^covgpu (.*)", code * (language == "sh"), re.M):
            with pytest.raises(SystemExit) as stop:
                main(shlex.split(line, comments=True))
            assert stop.value.code == 0, line


@each_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text("utf-8")):
        text = (page.parent / target if target else page).read_text("utf-8").lower()
        headings = re.findall(r"^#+ (.*)", text, re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], anchor


@pytest.mark.slow
def test_the_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    for module in (cg, *(getattr(cg, home) for home in HOMES)):
        assert [name for name in module.__all__ if not re.search(rf"\b{name}\b", text)] == []


@pytest.fixture(scope="module")
def trades(tmp_path_factory):
    """A folder with the file that the docstrings read."""
    path = tmp_path_factory.mktemp("examples") / "trades.csv"
    with pytest.raises(SystemExit):
        main(["simulate", "--assets", "3", "--days", "30", "--output", str(path)])
    return path.parent


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
@pytest.mark.parametrize("home", ["", *HOMES])
def test_each_public_name_has_its_arguments_and_an_example_that_runs(home, trades, monkeypatch):
    from covgpu.forecasting.skfolio import ForecastCovariance

    monkeypatch.chdir(trades)
    module, runner = getattr(cg, home) if home else cg, doctest.DocTestRunner()
    things = [getattr(module, name) for name in module.__all__] + [ForecastCovariance] * (not home)
    for thing in filter(callable, things):
        assert "Examples:" in thing.__doc__, thing
        if inspect.isfunction(thing):
            listed = re.findall(r"^ +\**([\w, ]+):", thing.__doc__, re.M)
            assert {*inspect.signature(thing).parameters} <= {*", ".join(listed).split(", ")}, thing
        methods = [getattr(thing, name) for name in vars(thing) if not name.startswith("_")]
        for each in (thing, *filter(inspect.isroutine, methods)):
            parse = doctest.DocTestParser().get_doctest
            test = parse(each.__doc__ or "", {"cg": cg, "np": np}, repr(each), None, 0)
            assert not runner.run(test).failed
