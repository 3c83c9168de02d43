"""The options that name a user's book, and how its risk is printed."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import covgpu as cg
from covgpu.cli import output
from covgpu.cli.groups import File, Texts, flag
from covgpu.cli.options import pairs
from covgpu.errors import InputError
from covgpu.holdings.book import Holdings
from covgpu.holdings.groups import read_groups
from covgpu.results import Estimate, portfolios, unit_of


@dataclass(frozen=True)
class Book:
    HEADINGS: ClassVar = {"portfolio": "Your portfolio"}

    portfolio: Annotated[File, flag("FILE", "Holdings in CSV, as your broker wrote them.")] = None
    portfolio_columns: Annotated[
        Texts, flag("ROLE=NAME", "Like value=MV, or benchmark.weight=Wgt. Repeatable.")
    ] = None
    benchmark: Annotated[File, flag("FILE", "Likewise an index's, for the tracking error.")] = None
    groups: Annotated[File, flag("FILE", "A CSV file of symbols and their sectors.")] = None

    def files(self, has_default: bool = False) -> list[Path]:
        """Before the work starts. ``has_default`` says that there is a portfolio in any case."""
        if self.benchmark and not (self.portfolio or has_default):
            raise InputError("--benchmark is set against a portfolio; give --portfolio too.")
        given = self.portfolio, self.benchmark, self.groups
        paths = [path.expanduser() for path in given if path]
        for path in paths:
            if not path.is_file():
                raise InputError(f"There is no file {path}; check the path.")
        return paths

    def holdings(self, history: Estimate) -> tuple[Holdings | None, Holdings | None]:
        """The portfolio and the benchmark."""
        own = self._read(self.portfolio, "", history)
        return own, self._read(self.benchmark, "benchmark.", history)

    def _read(self, path: Path | None, prefix: str, history: Estimate) -> Holdings | None:
        columns: dict[str, Any] = {}
        items = re.split(r",(?=[^,=]+=)", ",".join(self.portfolio_columns or ()))
        for key, value in pairs("--portfolio-columns", list(filter(None, items)), "value=MV"):
            if key.startswith("benchmark.") == bool(prefix):
                role = key.removeprefix(prefix)
                columns[role] = [*columns.get(role, ()), value] if role == "cash" else value or None
        try:
            return cg.read_holdings(path, columns=columns, prices=history) if path else None
        except InputError as error:
            flag = rf"--portfolio-columns \1{prefix}"
            raise InputError(re.sub("--column ('?)", flag, output.with_flags(str(error)))) from None

    def sectors(self, history: Estimate) -> dict[str, str] | None:
        return read_groups(self.groups, history.symbols) if self.groups else None


def show_risk(
    ahead: Estimate, held: Holdings | None, benchmark: Holdings | None, groups: Any, form: str
) -> None:
    """Of the minimum-variance portfolio, if none is ``held``."""
    chosen = portfolios.holdings(held or ahead.weights(), ahead)[0]
    book = held or Holdings(dict(zip(ahead.symbols, chosen.tolist(), strict=True)), "fraction")
    say, money = output.say if form == "table" else output.note, book.unit == "money"
    risk, net = book.risk_text(float(ahead.risk(book))), chosen.sum() / book.total
    when = f"{ahead.labels[0]} is {risk} {unit_of(ahead)}"
    say(f"The portfolio's volatility for {when}; its weights sum to {net:,.6g}.")
    losses = (float(loss(book)) for loss in (ahead.value_at_risk, ahead.expected_shortfall))
    at_risk, shortfall = map(book.risk_text, losses)
    say(f"At 99%, its value at risk is {at_risk}, and its expected shortfall {shortfall}.")
    if benchmark:
        tracking = float(ahead.risk(book, benchmark=benchmark))
        say(f"Its tracking error is {book.risk_text(tracking)}.")
    output.show_table(portfolios.table(ahead, chosen, book.total if money else None), form)
    if groups and form == "table":
        parts = ahead.attribution(book, by=groups).sort("risk", descending=True)
        exposure, part = parts["exposure"], parts["risk"]
        shares = {"weight": exposure / book.total, "contribution": part / book.total}
        values = {"value": exposure, "contribution_value": part} if money else {}
        output.say()
        output.show_table(parts.select("group", **shares, share="share", **values))
