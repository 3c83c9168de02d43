"""Groups of options that several commands share."""

from __future__ import annotations

import math
import unicodedata
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import typer
from typer import Option

from covgpu.cli import output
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

    files: Annotated[
        list[str], typer.Argument(metavar="FILES", help="Tick files, folders or patterns.")
    ]
    session: Annotated[
        str | None,
        Option(metavar="HOURS", help="Like 09:30-16:00, or 'all'. Default: each calendar day."),
    ] = None
    tz: Annotated[
        str | None, Option(metavar="ZONE", help="The zone of the session, like America/New_York.")
    ] = None
    calendar: Annotated[
        str | None,
        Option(metavar="CODE", help="An exchange's zone, hours and holidays, like XNYS."),
    ] = None
    early_close: Annotated[
        list[str] | None, Option(metavar="DATE=TIME", help="Like 2024-11-29=13:00. Repeatable.")
    ] = None
    start: Annotated[str | None, Option(metavar="DATE", help="The first day to read.")] = None
    end: Annotated[str | None, Option(metavar="DATE", help="The last day to read.")] = None
    symbols: Annotated[str | None, Option(metavar="A,B", help="Use only these assets.")] = None
    clean: Annotated[Literal["standard", "none"], Option(help="The cleaning rules.")] = "standard"
    ties: Annotated[
        Literal["last", "median", "vwap"] | None, Option(help="How equal times merge.")
    ] = None
    venue: Annotated[str | None, Option(metavar="CODE", help="Keep only this exchange.")] = None
    quotes: Annotated[
        Literal["all", "improving"] | None,
        Option(help="Prefer quotes to trades, and which to keep."),
    ] = None
    values: Annotated[
        Literal[
            "prices", "log-prices", "log_prices", "returns", "log-returns", "log_returns", "levels"
        ],
        Option(
            metavar="KIND",
            help="What the numbers are: prices, log_prices, returns, log_returns or levels.",
        ),
    ] = "prices"
    bar_stamp: Annotated[
        Literal["auto", "start", "end"], Option(help="Which end of a bar its time marks.")
    ] = "auto"
    splits: Annotated[
        list[str] | None,
        Option(
            "--splits",
            "--split",
            metavar="FILE|SYMBOL:DATE=N",
            help="A CSV file of symbol, date and ratio; or AAA:2024-03-06=4. Repeatable.",
        ),
    ] = None
    dividends: Annotated[
        list[str] | None,
        Option(
            "--dividends",
            "--dividend",
            metavar="FILE|SYMBOL:DATE=X",
            help="Likewise cash a share, by ex-date, to add back to the nights.",
        ),
    ] = None
    column: Annotated[
        list[str] | None,
        Option(metavar="ROLE=NAME", help="Name a column, like price=px. Repeatable."),
    ] = None
    source_tz: Annotated[
        list[str] | None,
        Option(
            metavar="[WHICH=]ZONE",
            help="The clock that the digits are on; for all, or a file, folder or symbol.",
        ),
    ] = None
    date: Annotated[
        str | None, Option("--date", metavar="DATE", help="The day of times that have none.")
    ] = None
    dayfirst: Annotated[
        bool | None,
        Option("--dayfirst/--monthfirst", help="How to read 03/04/2024.", show_default=False),
    ] = None
    time_unit: Annotated[
        Literal["s", "ms", "us", "ns", "excel", "hhmm", "hhmmss"] | None,
        Option(help="The unit of numeric times."),
    ] = None
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark.")] = None
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The text encoding, if it is guessed wrongly.")
    ] = None

    def open(self) -> Files:
        from covgpu.reading.api import options_of
        from covgpu.reading.stream import Files

        return Files(self.files, options_of(**self.options()))

    def options(self) -> dict[str, Any]:
        """As ``read_ticks`` takes them."""
        columns: dict[str, Any] = {}
        for role, name in pairs("--column", self.column or [], "price=px"):
            earlier = columns.get(role, [])
            if role in columns:
                columns[role] = [*([earlier] if isinstance(earlier, str) else earlier or []), name]
            else:
                columns[role] = name or None
        zones: Any = self.source_tz or None
        if zones and any("=" in zone for zone in zones):
            zones = dict(pairs("--source-tz", zones, "fxcm=UTC-5"))
        given = {k: v for k, v in vars(self).items() if k not in ("files", "column", "early_close")}
        early_closes = pairs("--early-close", self.early_close or [], "2024-11-29=13:00")
        return given | {
            "columns": columns,
            "values": self.values.replace("-", "_"),
            "splits": _dated("--splits", self.splits),
            "dividends": _dated("--dividends", self.dividends),
            # With no hours given, the other assets' ticks still set each window's ends.
            "symbols": self.chosen if self.chosen and self._has_hours else None,
            "source_tz": zones[0] if isinstance(zones, list) and len(zones) == 1 else zones,
            "early_closes": dict(early_closes),
        }

    @property
    def _has_hours(self) -> bool:
        return self.session != "all" and bool(self.session or self.calendar)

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
    working_memory: Annotated[
        str | None, Option(metavar="SIZE", help="A bound on temporary arrays, like 2GB.")
    ] = None
    threads: Annotated[int | None, Option(metavar="N", help="Threads for the CPU kernels.")] = None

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

    def start(self, work: float = math.inf) -> Backend:
        return chosen_backend(self.name(), work)

    def take(self, ticks: Ticks, estimates: int = 1) -> Ticks:
        return ticks.to(self.start(estimates * work_of(ticks)))


@dataclass(frozen=True)
class Cluster:
    HEADINGS: ClassVar = {"workers": "Where to compute"}

    workers: Annotated[
        int | None, Option(metavar="N", help="Start a local Dask cluster of N processes.")
    ] = None
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use a running Dask cluster.")
    ] = None

    @property
    def is_set(self) -> bool:
        return self.workers is not None or bool(self.scheduler)

    def connect(self, backend: str) -> AbstractContextManager[Any]:
        return cluster.connect(scheduler=self.scheduler, workers=self.workers, backend=backend)


Dtype = Annotated[Literal["float64", "float32"], Option(help="The precision of prices.")]
JumpsFlag = Annotated[
    Literal["keep", "remove"], Option(help="Remove jumps first, to leave the continuous part.")
]
Seed = Annotated[int, Option(metavar="N", help="The random seed.")]


def number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _tuning(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help)


@dataclass(frozen=True)
class Method:
    HEADINGS: ClassVar = {"method": "The estimator", "n_cut": "Its tuning, which may be left out"}

    method: Annotated[
        str,
        Option(
            metavar="NAME",
            help="auto, spectral, factor-model, fourier, factor-fourier, whittle, mrc, "
            "preaveraged-hy, realized-covariance, hayashi-yoshida, realized-kernel, two-scale, "
            "censoring-corrected, descrambled, bipower, or your own as module:function.",
        ),
    ] = "auto"
    jumps: JumpsFlag = "keep"
    n_cut: Annotated[
        str | None, _tuning("N|auto", "The highest frequency (Fourier methods, whittle).")
    ] = None
    max_cut: Annotated[
        str | None, _tuning("N|auto", "A limit on that frequency (the default methods).")
    ] = None
    clock: Annotated[
        str | None, _tuning("calendar|variance", "How time is measured (Fourier methods, whittle).")
    ] = None
    theta: Annotated[
        str | None, _tuning("X|auto", "The pre-averaging window's scale (mrc, preaveraged-hy).")
    ] = None
    interval: Annotated[
        str | None, _tuning("TIME|auto", "The calendar grid's step, like 5min.")
    ] = None
    kernel: Annotated[
        str | None,
        _tuning(
            "NAME", "dirichlet or fejer (fourier); flat, bartlett or parzen (realized-covariance)."
        ),
    ] = None
    stamp: Annotated[str | None, _tuning("left|mid", "Where a return is placed (fourier).")] = None
    factors: Annotated[
        str | None, _tuning("N", "The most factors (factor-model, factor-fourier).")
    ] = None
    leads: Annotated[
        str | None, _tuning("N", "Later returns to add (realized-covariance, hayashi-yoshida).")
    ] = None
    lags: Annotated[str | None, _tuning("N", "Earlier returns to add.")] = None
    every: Annotated[str | None, _tuning("K|auto", "Use each K-th tick (hayashi-yoshida).")] = None
    subsample: Annotated[
        str | None,
        _tuning(
            "N|true",
            "Grids to average (realized-covariance, bipower); true to average offsets "
            "(hayashi-yoshida).",
        ),
    ] = None
    delta: Annotated[
        str | None, _tuning("X", "Above 0, like 0.1, for a positive semi-definite mrc.")
    ] = None
    sync: Annotated[str | None, _tuning("refresh|TIME", "How mrc synchronises.")] = None
    pairwise: Annotated[bool, Option("--pairwise", help="Refresh each pair alone (mrc).")] = False
    window: Annotated[
        str | None, _tuning("asset|universe|N", "The window's rule (preaveraged-hy).")
    ] = None
    bandwidth: Annotated[str | None, _tuning("N|auto", "Lags (realized-kernel).")] = None
    jitter: Annotated[
        str | None, _tuning("N", "Prices averaged at each end (realized-kernel).")
    ] = None
    slow: Annotated[str | None, _tuning("N|auto", "The slow scale (two-scale).")] = None
    fast: Annotated[str | None, _tuning("N", "The fast scale (two-scale).")] = None
    blocks: Annotated[str | None, _tuning("N", "Parts of the day (censoring-corrected).")] = None

    def options(self) -> dict[str, Any]:
        words, given = {"true": True, "false": False}, vars(self).items()
        return {
            name: value is True or words.get(value.lower(), number_or_text(value))
            for name, value in given
            if name not in ("method", "jumps") and value not in (None, False)
        }
