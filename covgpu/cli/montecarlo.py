"""``covgpu simulate``, ``covgpu sweep`` and ``covgpu reproduce``."""

import importlib
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

import covgpu as cg
from covgpu.cli import output
from covgpu.cli.demo import market
from covgpu.cli.groups import Count, File, Text, flag, output_flag
from covgpu.cli.options import Cluster, Compute, Seed
from covgpu.errors import InputError
from covgpu.results import formats, make_estimate
from covgpu.sim import export
from covgpu.sim.design import path_bytes
from covgpu.studies.base import Run
from covgpu.support import arguments
from covgpu.support.atomic import check_target
from covgpu.sweep import grids
from covgpu.sweep.study import read_study

_BYTES_A_SECOND = 2e9
"""Tuned: of a simulation's traffic, on a few CPU cores."""

Paths = Annotated[Count, flag("N", "Paths in each scenario, instead of the study's own number.")]
Store = Annotated[File, flag("FOLDER", "Keep finished chunks here, and resume from them.")]


def simulate(
    compute: Compute,
    path: Annotated[Path, output_flag("CSV or Parquet.")] = Path("ticks.csv"),
    truth: Annotated[File, flag("FILE", "Also save the true covariance, as an estimate.")] = None,
    assets: Annotated[int, flag("N", "Assets in the built-in market.")] = 5,
    days: Annotated[int, flag("N", "Days, each a path of its own.", "--days", "--paths")] = 1,
    universe: Annotated[
        bool, Option("--universe", help="Use very uneven liquidity, halts and late starts.")
    ] = False,
    study: Annotated[File, flag("FILE", "Take the design from a sweep's TOML file.")] = None,
    scenario: Annotated[Text, flag("NAME", "Which of its scenarios. Default: the first.")] = None,
    seed: Seed = 0,
) -> None:
    """Write simulated ticks that covgpu estimate can read."""
    check_target(path, export.SUFFIXES)
    if truth and check_target(truth, formats.WRITERS).resolve() == path.resolve():
        raise InputError("--truth and --output are the same file; give each its own.")
    if (scenario and not study) or (study and universe):
        raise InputError("Give --study, with or without --scenario; or --universe; or neither.")
    if study:
        designs = read_study(study)["scenarios"]
        design = designs[arguments.choice("scenario", scenario or next(iter(designs)), designs)]
    else:
        design = (cg.sim.universe if universe else market)(assets, seed=seed)
    dates, start, session = export.calendar(arguments.count("days", days, 1, 40_000), design.length)
    backend = compute.start(days * path_bytes(design) / _BYTES_A_SECOND)
    paths = cg.simulate(design, paths=days, seed=seed, backend=backend)
    export.write_ticks(paths.ticks, dates, start, path)
    count = paths.ticks.counts.sum()
    output.note(f"Saved {count:,} ticks. Try: covgpu estimate {path} --session {session}")
    if truth:
        names: dict[str, Any] = {"symbols": paths.ticks.symbols, "labels": tuple(dates)}
        make_estimate(backend, paths.truth, **names, batched=days > 1, method="truth").save(truth)
        output.note(f"Saved {truth}")


def sweep(
    study: Annotated[Path, Argument(metavar="STUDY.toml", help="Or a store, to print its result.")],
    compute: Compute,
    cluster: Cluster,
    paths: Paths = None,
    seed: Annotated[Count, flag("N", "The seed, instead of the study's own.")] = None,
    store: Store = None,
    against: Annotated[Text, flag("NAME", "Add each RMSE over this estimator's.")] = None,
    form: output.Format = "table",
    path: output.Output = None,
    plot: output.Plot = None,
) -> None:
    """Run a Monte Carlo study of estimators' bias and RMSE."""
    output.check_targets([study], path, plot)
    folder = study if study.is_dir() else store
    if folder and folder.resolve() in (file.resolve().parent for file in (path, plot) if file):
        raise InputError("--output or --plot is inside the store; save it elsewhere.")
    if study.is_dir():
        if (paths, seed, store) != (None, None, None):
            raise InputError("A store is only printed; --paths, --seed and --store need its study.")
        result = cg.read_sweep(study)
    else:
        sys.path.append(str(study.resolve().parent))  # for its estimators named module:function
        given: dict[str, Any] = {"paths": paths, "seed": seed}
        options = read_study(study) | {name: x for name, x in given.items() if x is not None}
        if against:  # before the work, so that none is lost to a mistyped name
            names = grids.expanded(options["estimators"], options["grid"], grids.with_arguments)
            arguments.choice("--against", against, names)
        backend = compute.name(remote=cluster.is_set)
        with cluster.connect(backend) as client:
            result = cg.run_sweep(**options, backend=backend, client=client, store=store)
    output.save_table(table := result.summary(against=against), path)
    output.show_table(table, form, left=3)
    output.save_plot(plot, "sweep", result)


def reproduce(
    paper: Annotated[
        Literal["ckp", "sheppard", "griffin-oomen", "mancino-sanfelici", "bandi-russell"],
        Argument(help="Whose study."),
    ],
    compute: Compute,
    cluster: Cluster,
    paths: Paths = None,
    seed: Seed = 0,
    store: Store = None,
    folder: Annotated[
        Path, flag("FOLDER", "Where the figures and CSV tables go.", "--output", "-o")
    ] = Path("reproduced"),
) -> None:
    """Rerun a paper's simulation study, beside its published figures or formulas."""
    if store and paper != "ckp":
        raise InputError("Only ckp is a single sweep that a store can hold; leave out --store.")
    module = importlib.import_module(f"covgpu.studies.{paper.replace('-', '_')}")
    count = arguments.count("paths", module.PATHS if paths is None else paths, 2)
    backend = compute.name(remote=cluster.is_set)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder} ({error.strerror}); change --output.") from error
    with cluster.connect(backend) as client:
        findings = module.reproduce(Run(count, seed, backend, client, store))
    for title, table in findings.shown.items():
        output.say(title)
        output.show_table(table)
        output.say()
    output.say("\n".join([f"{count:,} paths, seed {seed}.", *findings.notes]))
    for name, table in findings.tables.items():
        output.save_table(table, folder / f"{name}.csv")
    for name, figure in findings.figures.items():
        cg.plots.save(figure, folder / f"{name}.png")
        output.note(f"Saved {folder / name}.png")
