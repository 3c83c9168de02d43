"""Groups of options that several commands share."""

from __future__ import annotations

import unicodedata
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import typer
from typer import Option

from covgpu.cli import output
from covgpu.cli.groups import Count, Text, Texts, flag
from covgpu.errors import InputError
from covgpu.running import cluster
from covgpu.running.placement import chosen_backend, work_of
from covgpu.support import settings
from covgpu.ticks import Ticks
from covgpu_backends import Backend, get_backend
from covgpu_backends.registry import has_driver

if TYPE_CHECKING:
    from covgpu.reading.stream import Files


def pairs(flag: str, items: list[str], example: str) -> list[tuple[str, str]]:
    for item in items:
        if "=" not in item:
            raise InputError(f"{flag} {item!r} needs an equals sign, like {example}.")
    split = str.partition if "column" in flag else str.rpartition
    return [split(item, "=")[::2] for item in items]


def _dated(flag: str, items: list[str] | None) -> Any:
    if not items or (len(items) == 1 and Path(items[0]).is_file()):
        return items[0] if items else None
    table: dict[str, dict[str, Any]] = {}
    for key, amount in pairs(flag, items, "AAA:2024-03-06=4; or name a file"):
        symbol, _, date = key.rpartition(":")
        table.setdefault(symbol, {})[date] = number_or_text(amount)
    return table


@dataclass(frozen=True)
class Reading:
    HEADINGS: ClassVar = {
        "files": "Days, hours and assets",
        "clean": "Cleaning, and what the numbers mean",
        "column": "If a file is refused or misread",
    }

    files: Annotated[list[str], typer.Argument(metavar="FILES", help="Files, folders or patterns.")]
    session: Annotated[Text, flag("HOURS", "Like 09:30-16:00, or 'all'. Else each date.")] = None
    tz: Annotated[Text, flag("ZONE", "The zone of the session, like America/New_York.")] = None
    calendar: Annotated[Text, flag("CODE", "An exchange's hours and holidays, like XNYS.")] = None
    early_close: Annotated[Texts, flag("DATE=TIME", "Like 2024-11-29=13:00. Repeatable.")] = None
    start: Annotated[Text, flag("DATE", "The first day to read.")] = None
    end: Annotated[Text, flag("DATE", "The last day to read.")] = None
    symbols: Annotated[Text, flag("A,B", "Use only these assets.")] = None
    clean: Annotated[Literal["standard", "none"], Option(help="The cleaning rules.")] = "standard"
    ties: Annotated[Literal["last", "median", "vwap"] | None, Option(help="How ties merge.")] = None
    venue: Annotated[Text, flag("CODE", "Keep only this exchange.")] = None
    quotes: Annotated[
        Literal["all", "improving"] | None,
        Option(help="Prefer quotes to trades, and which to keep."),
    ] = None
    values: Annotated[
        Literal[
            "prices", "log-prices", "log_prices", "returns", "log-returns", "log_returns", "levels"
        ],
        flag("KIND", "What the numbers are: prices, log_prices, returns, log_returns or levels."),
    ] = "prices"
    bar_stamp: Annotated[
        Literal["auto", "start", "end"], Option(help="Which end of a bar its time marks.")
    ] = "auto"
    splits: Annotated[
        Texts,
        flag(
            "FILE|SYMBOL:DATE=N",
            "A CSV file of symbol, date and ratio; or AAA:2024-03-06=4. Repeatable.",
            "--splits",
            "--split",
        ),
    ] = None
    dividends: Annotated[
        Texts,
        flag(
            "FILE|SYMBOL:DATE=X",
            "Likewise cash a share, by ex-date, to add back to the nights.",
            "--dividends",
            "--dividend",
        ),
    ] = None
    column: Annotated[Texts, flag("ROLE=NAME", "Name a column, like price=px. Repeatable.")] = None
    source_tz: Annotated[
        Texts, flag("[WHICH=]ZONE", "The digits' clock; for all, or a file, folder or symbol.")
    ] = None
    date: Annotated[Text, flag("DATE", "The day of times that have none.", "--date")] = None
    dayfirst: Annotated[
        bool | None,
        Option("--dayfirst/--monthfirst", help="How to read 03/04/2024.", show_default=False),
    ] = None
    time_unit: Annotated[
        Literal["s", "ms", "us", "ns", "excel", "hhmm", "hhmmss"] | None,
        Option(help="The unit of numeric times."),
    ] = None
    decimal: Annotated[Text, flag(".|,", "The decimal mark.")] = None
    encoding: Annotated[Text, flag("NAME", "The text encoding, if it is guessed wrongly.")] = None

    def open(self, table: Path | None = None, plot: Path | None = None) -> Files:
        """The files, once it is known that a command's table and plot can be saved."""
        from covgpu.reading.api import options_of
        from covgpu.reading.stream import Files

        files = Files(self.files, options_of(**self.options()))
        output.check_targets(files.paths, table, plot)
        return files

    def options(self) -> dict[str, Any]:
        """As ``read_ticks`` takes them."""
        columns: dict[str, Any] = {}
        for role, name in pairs("--column", self.column or [], "price=px"):
            if role in columns:  # a repeated role names several columns
                earlier = columns[role] or []
                columns[role] = [earlier, name] if isinstance(earlier, str) else [*earlier, name]
            else:
                columns[role] = name or None
        zones: Any = self.source_tz or None
        if zones and any("=" in zone for zone in zones):
            zones = dict(pairs("--source-tz", zones, "fxcm=UTC-5"))
        given = {k: v for k, v in vars(self).items() if k not in ("files", "column", "early_close")}
        early_closes = pairs("--early-close", self.early_close or [], "2024-11-29=13:00")
        has_hours = self.session != "all" and (self.session or self.calendar)
        return given | {
            "columns": columns,
            "values": self.values.replace("-", "_"),
            "splits": _dated("--splits", self.splits),
            "dividends": _dated("--dividends", self.dividends),
            # With no hours given, the other assets' ticks still set each window's ends.
            "symbols": self.chosen if self.chosen and has_hours else None,
            "source_tz": zones[0] if isinstance(zones, list) and len(zones) == 1 else zones,
            "early_closes": dict(early_closes),
        }

    @property
    def chosen(self) -> list[str]:
        symbols = self.symbols.split(",") if self.symbols else []
        return [unicodedata.normalize("NFC", symbol.strip()) for symbol in symbols]

    def selected(self, ticks: Ticks) -> Ticks:
        return ticks.select(self.chosen) if self.chosen else ticks


@dataclass(frozen=True)
class Compute:
    HEADINGS: ClassVar = {"backend": "Where to compute"}

    backend: Annotated[
        Literal["auto", "numpy", "cupy", "jax"],
        Option(help="Where to compute; auto takes a GPU if the job is worth it."),
    ] = "auto"
    working_memory: Annotated[Text, flag("SIZE", "A bound on temporary arrays, like 2GB.")] = None
    threads: Annotated[Count, flag("N", "Threads for the CPU kernels.")] = None

    def name(self, dtype: str = "float64", *, remote: bool = False) -> str:
        """Apply the settings. A backend for workers need not run here, nor be chosen here."""
        settings.configure(working_memory=self.working_memory, threads=self.threads)
        if remote:
            output.note(f"Backend: {self.backend}, {dtype}, on the workers")
        elif self.backend == "auto" and has_driver():
            output.note(f"Backend: a GPU for large jobs and numpy for small, {dtype}")
        else:
            backend = get_backend(self.backend)
            output.note(f"Backend: {backend.name}, {dtype}, on {backend.describe()}")
        return self.backend

    def start(self, work: float) -> Backend:
        return chosen_backend(self.name(), work)

    def take(self, ticks: Ticks, estimates: int = 1) -> Ticks:
        self.name()
        return self.place(ticks, estimates)

    def place(self, ticks: Ticks, estimates: int = 1) -> Ticks:
        """Like ``take``, for each run of days after ``name`` has been called."""
        return ticks.to(chosen_backend(self.backend, estimates * work_of(ticks)))


@dataclass(frozen=True)
class Cluster:
    HEADINGS: ClassVar = {"workers": "Where to compute"}

    workers: Annotated[Count, flag("N", "Start a local Dask cluster of N processes.")] = None
    scheduler: Annotated[Text, flag("ADDRESS", "Use a running Dask cluster.")] = None

    @property
    def is_set(self) -> bool:
        return self.workers is not None or bool(self.scheduler)

    def connect(self, backend: str) -> AbstractContextManager[Any]:
        return cluster.connect(scheduler=self.scheduler, workers=self.workers, backend=backend)


Dtype = Annotated[Literal["float64", "float32"], Option(help="The precision of prices.")]
JumpsFlag = Annotated[
    Literal["keep", "remove"], Option(help="Remove jumps first, to leave the continuous part.")
]
Seed = Annotated[int, flag("N", "The random seed.")]


def number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


@dataclass(frozen=True)
class Method:
    HEADINGS: ClassVar = {"method": "The estimator", "n_cut": "Its tuning, which may be left out"}

    method: Annotated[
        str,
        flag(
            "NAME",
            "auto, spectral, factor-model, fourier, factor-fourier, whittle, mrc, "
            "preaveraged-hy, realized-covariance, hayashi-yoshida, realized-kernel, two-scale, "
            "censoring-corrected, descrambled, bipower, or your own as module:function.",
        ),
    ] = "auto"
    jumps: JumpsFlag = "keep"
    n_cut: Annotated[Text, flag("N|auto", "The top frequency (Fourier methods, whittle).")] = None
    max_cut: Annotated[Text, flag("N|auto", "A limit on it (the default methods).")] = None
    clock: Annotated[
        Text, flag("calendar|variance", "How time is measured (Fourier methods, whittle).")
    ] = None
    theta: Annotated[Text, flag("X|auto", "The window's scale (mrc, preaveraged-hy).")] = None
    interval: Annotated[Text, flag("TIME|auto", "The calendar grid's step, like 5min.")] = None
    kernel: Annotated[
        Text,
        flag("NAME", "dirichlet, fejer (fourier); flat, bartlett, parzen (realized-covariance)."),
    ] = None
    stamp: Annotated[Text, flag("left|mid", "Where a return is placed (fourier).")] = None
    factors: Annotated[Text, flag("N", "The most factors (factor-model, factor-fourier).")] = None
    leads: Annotated[Text, flag("N", "Leads (realized-covariance, hayashi-yoshida).")] = None
    lags: Annotated[Text, flag("N", "Likewise lags: earlier returns to add.")] = None
    every: Annotated[Text, flag("K|auto", "Use each K-th tick (hayashi-yoshida).")] = None
    subsample: Annotated[
        Text,
        flag(
            "N|true",
            "Grids to average (realized-covariance, bipower); true to average offsets "
            "(hayashi-yoshida).",
        ),
    ] = None
    delta: Annotated[Text, flag("X", "Above 0, like 0.1, for a positive semi-definite mrc.")] = None
    sync: Annotated[Text, flag("refresh|TIME", "How mrc synchronises.")] = None
    pairwise: Annotated[bool, Option("--pairwise", help="Refresh each pair alone (mrc).")] = False
    window: Annotated[Text, flag("asset|universe|N", "The window's rule (preaveraged-hy).")] = None
    bandwidth: Annotated[Text, flag("N|auto", "Lags (realized-kernel).")] = None
    jitter: Annotated[Text, flag("N", "Prices averaged at each end (realized-kernel).")] = None
    slow: Annotated[Text, flag("N|auto", "The slow scale (two-scale).")] = None
    fast: Annotated[Text, flag("N", "The fast scale (two-scale).")] = None
    blocks: Annotated[Text, flag("N", "Parts of the day (censoring-corrected).")] = None

    def options(self) -> dict[str, Any]:
        words, given = {"true": True, "false": False}, vars(self).items()
        return {
            name: value is True or words.get(value.lower(), number_or_text(value))
            for name, value in given
            if name not in ("method", "jumps") and value not in (None, False)
        }
