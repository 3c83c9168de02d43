"""``covgpu forecast`` and ``covgpu backtest``."""

from __future__ import annotations

import dataclasses
import re
from pathlib import Path
from typing import Annotated

from typer import Option

import covgpu as cg
from covgpu.cli import output
from covgpu.cli.estimate import Finish, Overnight, Saved, deliver, estimated
from covgpu.cli.options import Cluster, Compute, Method, Reading, chosen_backend
from covgpu.errors import InputError
from covgpu.results import derived
from covgpu.results.estimate import Estimate

Horizon = Annotated[int, Option(metavar="N", help="The windows to sum over.")]
_MODELS = "auto, har, previous, ewma, ewma:0.7, ewma:auto, arfima or arfima:P,Q."


def _history(
    reading: Reading, how: Method, compute: Compute, workers: Cluster, overnight: bool
) -> Estimate:
    """A saved estimate as it is, or each day's from tick files; on the backend asked for."""
    from covgpu.reading.formats.refusals import is_estimate

    if any(is_estimate(Path(name)) for name in reading.files):
        plain = Reading(reading.files, symbols=reading.symbols)
        if len(reading.files) > 1 or overnight or how != Method() or reading != plain:
            raise InputError(
                "A saved estimate goes alone, and of the options for ticks takes only --symbols."
            )
        compute.name()
        history = cg.read_estimate(reading.files[0])
        history = history.select(reading.chosen) if reading.chosen else history
    else:
        history = estimated(reading, how, Finish(overnight), compute, workers)[0]
    backend = chosen_backend(compute.backend, 1e-8 * history._cov.size)
    return dataclasses.replace(
        history, _backend=backend, _cov=backend.asarray(history._cov), _ordered=None
    )


def _check_targets(reading: Reading, path: Path | None, plot: Path | None, *suffixes: str) -> None:
    from covgpu.reading.formats.refusals import is_estimate

    paths = [Path(name) for name in reading.files]
    inputs = paths if any(map(is_estimate, paths)) else reading.open().paths
    output.check_targets(inputs, path, plot, (*output.TABLE_SUFFIXES, *suffixes))


def forecast(
    reading: Reading,
    how: Method,
    compute: Compute,
    workers: Cluster,
    model: Annotated[str, Option(metavar="NAME", help=_MODELS)] = "auto",
    horizon: Horizon = 1,
    overnight: Overnight = False,
    annualise: Annotated[
        bool, Option("--annualise", "--annualize", help="Scale to a year of 252 windows.")
    ] = False,
    form: output.Format = "table",
    path: Saved = None,
    plot: output.Plot = None,
) -> None:
    """Forecast the next days' matrix, from tick files or a saved estimate."""

    _check_targets(reading, path, plot, ".npz")
    history = _history(reading, how, compute, workers, overnight)
    result = derived.on_host(cg.forecast(history, model, horizon))
    result = result.annualised() if annualise else result
    if "overnight" not in history.params:
        output.note("The forecast leaves out the night unless its history has it (--overnight).")
    deliver(result, {}, form, (path, plot))


def backtest(
    reading: Reading,
    how: Method,
    compute: Compute,
    workers: Cluster,
    model: Annotated[
        list[str] | None,
        Option("--model", "--models", metavar="NAME", help=f"Repeatable: {_MODELS}"),
    ] = None,
    first: Annotated[
        int | None,
        Option(metavar="N", help="Windows before the first forecast. Default: half of them."),
    ] = None,
    refit: Annotated[int, Option(metavar="N", help="The windows between fits.")] = 21,
    horizon: Horizon = 1,
    proxy: Annotated[
        Path | None, Option(metavar="FILE", help="A saved estimate to score against.")
    ] = None,
    overnight: Overnight = False,
    form: output.Format = "table",
    path: output.Output = None,
    plot: output.Plot = None,
) -> None:
    """Score models' forecasts out of sample, from tick files or a saved estimate."""
    if first is None and reading.start and reading.start.isdigit() and len(reading.start) < 8:
        first, reading = int(reading.start), dataclasses.replace(reading, start=None)  # not a date
    _check_targets(reading, path, plot)
    output.check_targets([proxy] if proxy else [], path)
    outcomes = cg.read_estimate(proxy) if proxy else None
    history = _history(reading, how, compute, workers, overnight)
    models = [name for names in model or ["auto,ewma"] for name in re.split(r",(?!\d)", names)]
    test = cg.backtest(history, models, first, refit, horizon, outcomes, keep=False)
    output.note(f"Scored {len(test.labels):,} windows from {test.labels[0]}.")
    output.show_table(test.summary(), form)
    output.save_table(test.summary(), path)
    output.save_plot(plot, "backtest", test)
