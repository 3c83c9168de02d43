"""``covgpu watch``."""

from __future__ import annotations

import contextlib
import json
import queue
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated

from typer import Option

from covgpu.cli import output, views
from covgpu.cli.options import Compute, Method, Reading, number_or_text
from covgpu.errors import DataWarning, InputError, withheld
from covgpu.results.estimate import Estimate, host_corr, host_cov
from covgpu.running import dispatch
from covgpu.support import arguments

if TYPE_CHECKING:
    from covgpu.reading.following import Follower

_BLOCK, _PAUSE = 1 << 22, 0.05
_CLEAR = "\x1b[H\x1b[2J"


def watch(
    reading: Reading,
    how: Method,
    compute: Compute,
    every: Annotated[str, Option(metavar="TIME", help="How often to report, like 5s.")] = "2s",
    idle: Annotated[
        str | None, Option(metavar="TIME", help="Stop once the file has not grown for so long.")
    ] = None,
) -> None:
    """Follow a growing file, or - for standard input, and keep today's matrix up to date."""
    from covgpu.reading.following import Follower

    method, options = dispatch.resolve(how.method, how.options())
    step = arguments.duration("every", number_or_text(every))
    patience = arguments.duration("idle", number_or_text(idle)) if idle else float("inf")
    if len(reading.files) != 1:
        raise InputError("watch follows one file, or - for standard input.")
    path = None if reading.files == ["-"] else Path(reading.files[0]).expanduser()
    if path and not path.is_file():
        raise InputError(f"There is no file {path}; check the path.")
    feed, backend = Follower(path, **reading.options()), compute.start(0)

    def report() -> None:
        with withheld() as said:
            ticks = reading.selected(feed.ticks).to(backend)
            result = dispatch.estimate(ticks, method=method, jumps=how.jumps, **options)
            _show(result, int(ticks.counts.sum()), said)

    due, fresh = 0.0, False
    with contextlib.suppress(KeyboardInterrupt, BrokenPipeError):
        for block in _from_file(path, patience, feed) if path else _from_pipe(sys.stdin.buffer):
            fresh |= feed.take(block)
            # While there is more to read, a report would be out of date.
            if fresh and len(block) < _BLOCK and time.monotonic() >= due:
                try:
                    report()
                except InputError as error:  # the next rows may settle it
                    output.note(f"waiting: {output.with_flags(str(error))}")
                due, fresh = time.monotonic() + step, False
        if path is None:
            feed.take(b"\n")
        report()


def _from_file(path: Path, patience: float, feed: Follower) -> Iterator[bytes]:
    """Nothing, while it waits. A file that is cut short or replaced is read from its start."""
    place, identity, grew = 0, None, time.monotonic()
    while time.monotonic() - grew < patience:
        block = b""
        with contextlib.suppress(FileNotFoundError), path.open("rb") as stream:
            status = path.stat()
            if status.st_size < place or status.st_ino != identity:
                place, identity = 0, status.st_ino
                feed.restart()
            stream.seek(place)
            place += len(block := stream.read(_BLOCK))
        yield block
        if block:
            grew = time.monotonic()
        else:
            time.sleep(_PAUSE)


def _from_pipe(stream: IO[bytes]) -> Iterator[bytes]:
    """A thread does the waiting, so that rows are reported though no more come."""
    blocks: queue.Queue[bytes] = queue.Queue(256)

    def read() -> None:
        while block := getattr(stream, "raw", stream).read(_BLOCK):
            blocks.put(block)
        blocks.put(b"")

    threading.Thread(target=read, daemon=True).start()
    while True:
        held = []
        with contextlib.suppress(queue.Empty):
            held.append(blocks.get(timeout=_PAUSE))
            while held[-1] and sum(map(len, held)) < _BLOCK:
                held.append(blocks.get_nowait())
        yield b"".join(held)
        if held and not held[-1]:
            return


def _show(result: Estimate, ticks: int, said: list[DataWarning]) -> None:
    from covgpu.results.formats import plain

    if sys.stdout.isatty():
        sys.stdout.write(_CLEAR)
        output.say(f"{ticks:,} ticks at {time.strftime('%H:%M:%S')}. Ctrl-C stops.")
        views.show_estimate(result, {}, 0)
        for warning in said[:3]:
            output.say(f"warning: {output.with_flags(str(warning))}")
        return
    tables = {"cov": plain(host_cov(result)[0]), "corr": plain(host_corr(result)[0])}
    line = {"label": str(result.labels[0]), "ticks": ticks, "symbols": result.symbols, **tables}
    output.emit(json.dumps(line | {"warnings": list(map(str, said))}).encode() + b"\n")
