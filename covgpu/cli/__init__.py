"""The ``covgpu`` command. Results go to stdout, and everything else to stderr."""

import atexit
import gc
import logging
import sys
import warnings
from typing import Annotated

import typer

import covgpu
from covgpu.cli import (
    demo,
    diagnose,
    doctor,
    estimate,
    forecast,
    intraday,
    montecarlo,
    output,
    tune,
    watch,
)
from covgpu.cli.groups import Headed, grouped
from covgpu.errors import InputError
from covgpu_backends.registry import enable_x64, keep_compilations

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    demo.demo,
    estimate.estimate,
    forecast.forecast,
    forecast.backtest,
    forecast.report,
    watch.watch,
    intraday.jumps,
    intraday.spot,
    diagnose.inspect,
    tune.tune,
    diagnose.signature,
    montecarlo.simulate,
    montecarlo.sweep,
    montecarlo.reproduce,
    doctor.doctor,
):
    app.command(cls=Headed, short_help=_command.__doc__)(grouped(_command))


def _version(asked: bool) -> None:
    if asked:
        output.say(f"covgpu {covgpu.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Covariance matrices from noisy, asynchronous tick data. Start with: covgpu demo"""


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        output.note(record.getMessage())


def main(arguments: list[str] | None = None) -> None:
    enable_x64()
    keep_compilations()
    if "" not in sys.path:  # for --method module:function; last, so that it hides no package
        sys.path.append("")
    # Numba's many objects make collections, and above all the last, a fair share of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    log, notices = logging.getLogger("covgpu"), _Notices()
    log.setLevel(logging.INFO)
    log.addHandler(notices)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", covgpu.DataWarning)
            warnings.showwarning = output.warning_printer()
            app(arguments, prog_name="covgpu")
    except InputError as error:
        output.note(f"error: {output.with_flags(str(error))}")
        sys.exit(2)
    except MemoryError:
        output.note("error: out of memory. Lower --working-memory, or give fewer files or assets.")
        sys.exit(2)
    finally:
        log.removeHandler(notices)
