"""``covgpu forecast``, ``backtest`` and ``report``."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import covgpu as cg
from covgpu.cli import estimate, output
from covgpu.cli.estimate import Annualise, Delivery, Finish, Origin, Overnight, Periods, Shrink
from covgpu.cli.groups import Count, File, Texts, flag, output_flag
from covgpu.cli.options import Method, Reading
from covgpu.cli.portfolio import Book, show_risk
from covgpu.errors import InputError, withheld
from covgpu.reading.formats.refusals import is_estimate
from covgpu.results import Estimate, derived, portfolios
from covgpu.running.placement import chosen_backend
from covgpu.support import arguments
from covgpu.support.atomic import check_target, replacing

Horizon = Annotated[int, flag("N", "The windows to sum over.")]
_MODELS = "auto, steady, daily, har, previous, ewma, ewma:0.7, ewma:auto, arfima or arfima:P,Q."
_CELL_SECONDS = 1e-8
"""A rough time for a CPU to forecast from one entry of one day's matrix."""


def _history(origin: Origin, overnight: bool) -> Estimate:
    """A saved estimate as it is, or each day's from tick files; on the backend asked for."""
    reading, compute = origin.reading, origin.compute
    if any(is_estimate(Path(name)) for name in reading.files):
        part: dict[str, Any] = {"start": reading.start, "end": reading.end}
        plain = Reading(reading.files, symbols=reading.symbols, **part)
        if len(reading.files) > 1 or origin.how != Method() or reading != plain:
            raise InputError(
                "A saved estimate goes alone, and of the options for ticks takes only --start, "
                "--end, --symbols and --overnight."
            )
        compute.name()
        history = cg.read_estimate(reading.files[0], **part, symbols=reading.chosen or None)
    else:
        history = origin.estimated(Finish(overnight), Delivery(), "float64")[0]
    work = _CELL_SECONDS * len(history) * len(history.symbols) ** 2
    return derived.moved(history, chosen_backend(compute.backend, work))


def _inputs(reading: Reading, *outputs: str | Path | None) -> list[Path]:
    """The files that are read, once it is known that no output is a saved history."""
    if not (saved := [path for path in map(Path, reading.files) if is_estimate(path)]):
        return reading.open().paths
    estimate.spare(saved[0], outputs)
    return saved


def forecast(
    origin: Origin,
    book: Book,
    model: Annotated[str, flag("NAME", _MODELS)] = "auto",
    horizon: Horizon = 1,
    overnight: Overnight = False,
    shrink: Shrink = None,
    annualise: Annualise = False,
    periods: Periods = None,
    weights: Annotated[
        bool, Option("--weights", help="Print the minimum-variance portfolio, and its risk.")
    ] = False,
    *,
    delivery: Delivery,
) -> None:
    """Forecast the next days' matrix, from tick files or a saved estimate."""
    if weights and book.portfolio:
        raise InputError("--weights chooses a portfolio, and --portfolio gives one; use either.")
    finish = Finish(shrink=shrink, annualise=annualise, periods=periods)
    finish.check("", {})
    delivery.check([*_inputs(origin.reading, delivery.path, delivery.plot), *book.files(weights)])
    history = _history(origin, overnight)
    held, benchmark = book.holdings(history)
    groups = book.sectors(history)
    ahead = cg.forecast(history, model, horizon, overnight=overnight, groups=groups)
    result, _ = finish.apply(ahead)
    if not overnight and "overnight" not in history.params:
        output.note("The forecast leaves out the night; --overnight adds it.")
    delivery.send(result, {}, shown=not (weights or held))
    if weights or held:
        show_risk(result, held, benchmark, groups, delivery.form)


def report(
    origin: Origin,
    book: Book,
    model: Annotated[str, flag("NAME", _MODELS)] = "auto",
    overnight: Overnight = False,
    periods: Annotated[float | None, flag("N", "Windows in a year: 252 or 365.")] = None,
    path: Annotated[Path, output_flag("The page.")] = Path("report.html"),
) -> None:
    """Write one HTML page of tomorrow's risk, from a saved history or tick files."""
    from covgpu.report.page import page

    target = check_target(path, (".html", ".htm"), book.files(True))
    periods = None if periods is None else arguments.positive("periods", periods)
    with withheld() as said:
        history = _history(origin, overnight)
        books, groups = book.holdings(history), book.sectors(history)
    text = page(history, books, groups, model, overnight, periods, said)
    with replacing(target) as stream:
        stream.write(text.encode())
    output.note(f"Saved {path}")


def backtest(
    origin: Origin,
    book: Book,
    model: Annotated[Texts, flag("NAME", f"Repeatable: {_MODELS}", "--model", "--models")] = None,
    first: Annotated[Count, flag("N", "Windows before the first forecast, if not half.")] = None,
    refit: Annotated[int, flag("N", "The windows between fits.")] = 21,
    horizon: Horizon = 1,
    proxy: Annotated[File, flag("FILE", "A saved estimate to score against.")] = None,
    overnight: Overnight = False,
    form: output.Format = "table",
    path: output.Output = None,
    plot: output.Plot = None,
) -> None:
    """Score models' forecasts out of sample, from tick files or a saved estimate."""
    reading = origin.reading
    # --start N, with too few digits for a date, means --first N.
    if first is None and reading.start and reading.start.isdigit() and len(reading.start) < 8:
        first, origin = int(reading.start), replace(origin, reading=replace(reading, start=None))
    inputs = [*_inputs(origin.reading, path, plot), *book.files(False), *filter(None, [proxy])]
    output.check_targets(inputs, path, plot)
    outcomes = cg.read_estimate(proxy) if proxy else None
    history = _history(origin, overnight)
    models = [name for names in model or () for name in re.split(r",(?!\d)", names)]
    held, benchmark = book.holdings(history)
    books = {"portfolio": held} if held else {}
    if held and benchmark:
        books["less the benchmark"] = portfolios.holdings(held, history[-1], benchmark)[0]
    options: dict[str, Any] = {"models": models} if models else {}
    options |= {"keep": False, "overnight": overnight, "groups": book.sectors(history)}
    options |= {"start": first, "refit": refit, "horizon": horizon, "proxy": outcomes}
    test = cg.backtest(history, portfolios=books or None, **options)
    output.note(f"Scored {len(test.labels):,} windows from {test.labels[0]}.")
    if books and form == "table":
        output.show_table(test.summary(), form)
    table = test.portfolios() if books else test.summary()
    output.show_table(table, form)
    output.save_table(table, path)
    output.save_plot(plot, "backtest", test)
