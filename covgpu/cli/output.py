"""Plain text for the terminal. Nothing here interprets markup, so users' text stays as it is."""

import ast
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import polars as pl
import typer
from rich.cells import cell_len

from covgpu.cli.groups import File, flag, output_flag
from covgpu.support.atomic import check_target, replacing
from covgpu.support.safe_tables import as_latex, guarded

Format = Annotated[
    Literal["table", "csv", "json"], typer.Option("--format", help="How to print the result.")
]
Output = Annotated[File, output_flag("Also save the table, as .csv, .parquet, .json or .tex.")]
Plot = Annotated[File, flag("FILE", "Save a plot, as .png, .svg or .pdf.")]
TABLE_SUFFIXES, PLOT_SUFFIXES = (".csv", ".parquet", ".json", ".tex"), (".png", ".svg", ".pdf")
_MOST_ROWS, _MOST_WARNINGS = 200, 30
_FLAGS = {
    "dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    "decimal=',' or decimal='.'": "--decimal , or --decimal .",
    "clean='none'": "--clean none",
    "quotes='all'": "--quotes all",
    ".nearest_psd()": "--nearest-psd clip",
    ".shrink()": "--shrink ledoit-wolf",
    "cg.configure(working_memory=...) or ": "",
    "source_tz": "--source-tz",
    "overnight=True": "--overnight",
    " date=.": " --date.",
    "time_unit": "--time-unit",
}


def with_flags(message: str) -> str:
    """The library's advice, in the command line's spelling."""

    def flags(match: re.Match[str]) -> str:
        try:
            roles = ast.literal_eval(re.sub(r": (\.\.\.|name)\}$", ": 'NAME'}", match[1]))
        except (ValueError, SyntaxError):
            return match[0]
        pairs = (
            f"{role}={'' if name is None else name}"
            for role, names in roles.items()
            for name in (names if isinstance(names, list) else [names])
        )
        return " ".join(f"--column {shlex.quote(pair)}" for pair in pairs)

    message = re.sub(r"columns=(\{'.*?\})", flags, message)
    message = re.sub(r"\bvalues='(\w+)'", r"--values \1", message)
    message = re.sub(r"([Ss]et) (tz|splits|calendar|values|encoding)", r"\1 --\2", message)
    for library, spelling in _FLAGS.items():
        message = message.replace(library, spelling)
    return message


def printable(text: object) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def _write(text: str, stream: Any) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    lines = "\n".join(map(printable, text.split("\n")))
    print(lines.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say(text: str = "") -> None:
    _write(text, sys.stdout)


def note(text: str) -> None:
    _write(text, sys.stderr)


def warning_printer() -> Callable[..., None]:
    seen: set[str] = set()

    def show(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in seen and len(seen) <= _MOST_WARNINGS:
            seen.add(str(message))
            text = with_flags(str(message))
            last = len(seen) > _MOST_WARNINGS
            note(f"warning: {'further warnings are not shown.' if last else text}")

    return show


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "" if value is None else printable(value)


def show_rows(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """Aligned columns, never cut to the terminal's width; the first ``left`` of them are text."""
    table = [[cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    for row in table:
        line = []
        for at, (text, width) in enumerate(zip(row, widths, strict=True)):
            gap = " " * (width - cell_len(text))
            line.append(text + gap if at < left else gap + text)
        say("  ".join(line).rstrip())


def show_table(table: pl.DataFrame, form: str = "table", left: int = 1) -> None:
    if form != "table":
        emit(_serialised(table, f".{form}"))
        return
    show_rows(table.columns, table.head(_MOST_ROWS).rows(), left)
    if table.height > _MOST_ROWS:
        say(f"and {table.height - _MOST_ROWS:,} more rows; use --format csv, or --output.")


def emit(data: bytes) -> None:
    sys.stdout.flush()
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def _serialised(table: pl.DataFrame, suffix: str) -> bytes:
    if suffix == ".tex":
        return as_latex(table).encode()
    table = table.fill_nan(None)
    return (guarded(table).write_csv() if suffix == ".csv" else table.write_json() + "\n").encode()


def check_targets(
    inputs: Iterable[Path],
    table: Path | None,
    plot: Path | None = None,
    suffixes: Sequence[str] = TABLE_SUFFIXES,
) -> None:
    """Before the work starts, so that none of it is lost to a mistyped name."""
    for path, allowed in ((table, suffixes), (plot, PLOT_SUFFIXES)):
        if path is not None:
            check_target(path, allowed, inputs)


def save_table(table: pl.DataFrame, path: Path | None) -> None:
    if path is None:
        return
    with replacing(check_target(path, TABLE_SUFFIXES)) as stream:
        if path.suffix.lower() == ".parquet":
            table.write_parquet(stream)
        else:
            stream.write(_serialised(table, path.suffix.lower()))
    note(f"Saved {path}")


def save_plot(path: Path | None, name: str, *arguments: Any) -> None:
    """Draw with the function of this name in ``cg.plots``, which is slow to import."""
    if path is not None:
        from covgpu import plots

        plots.save(getattr(plots, name)(*arguments), path)
        note(f"Saved {path}")
