"""Progress on stderr."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 10
"""With no terminal for a bar, the log gets a line this often."""

log = logging.getLogger("covgpu.progress")


@contextlib.contextmanager
def progress_bar(
    description: str, total: int, shown: bool | None = None, *, in_bytes: bool = False
) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar. By default it shows on a terminal or notebook."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    columns = (
        progress.TextColumn(description, markup=False),
        progress.BarColumn(),
        progress.DownloadColumn() if in_bytes else progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
    )
    disable, said = not (live if shown is None else shown), time.monotonic()
    with progress.Progress(
        *columns, console=console, transient=live, disable=disable, redirect_stdout=False
    ) as bar:
        task = bar.add_task(description, total=total)

        def advance(steps: int) -> None:
            nonlocal said
            bar.advance(task, steps)
            if disable and shown is None and time.monotonic() - said >= _QUIET_SECONDS:
                said = time.monotonic()
                log.info(f"{description}: {bar.tasks[0].percentage:.0f}%")

        yield advance
