"""``covgpu watch``."""

import contextlib
import json
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Annotated

from covgpu.cli import output, views
from covgpu.cli.groups import Text, flag
from covgpu.cli.options import Compute, Method, Reading, number_or_text
from covgpu.errors import DataWarning, InputError, withheld
from covgpu.results.estimate import Estimate, host_corr, host_cov
from covgpu.results.headers import plain
from covgpu.running import dispatch
from covgpu.support import arguments

_BLOCK, _PAUSE = 1 << 22, 0.05
_SEEN = 1 << 12
"""The bytes last read, which must still be in their place if a file has only grown."""
_CLEAR = "\x1b[H\x1b[2J"


def watch(
    reading: Reading,
    how: Method,
    compute: Compute,
    every: Annotated[str, flag("TIME", "How often to report, like 5s.")] = "2s",
    idle: Annotated[Text, flag("TIME", "Stop once the file has not grown for so long.")] = None,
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
            ticks = reading.selected(whole := feed.ticks).to(backend)
            result = dispatch.estimate(ticks, method=method, jumps=how.jumps, **options)
            _show(result, int(ticks.counts.sum()), feed.skipped(whole), said)

    due, fresh = 0.0, False
    blocks = _from_file(path, patience, feed.restart) if path else _from_pipe(sys.stdin.buffer)
    with contextlib.suppress(KeyboardInterrupt, BrokenPipeError):
        for block in blocks:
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


def _from_file(path: Path, patience: float, restart: Callable[[], None]) -> Iterator[bytes]:
    """Nothing, while it waits."""
    grew = time.monotonic()
    for block in _growth(path, restart):
        yield block
        if block:
            grew = time.monotonic()
        elif time.monotonic() - grew >= patience:
            return
        else:
            time.sleep(_PAUSE)


def _growth(path: Path, restart: Callable[[], None]) -> Iterator[bytes]:
    """A rotated file is read to its end, and a new or rewritten one from its start."""
    place, seen = 0, b""
    while True:
        with contextlib.suppress(FileNotFoundError, PermissionError), path.open("rb", 0) as stream:
            while True:
                is_old = _is_replaced(path, stream.fileno())
                stream.seek(place - len(seen))
                if stream.read(len(seen)) != seen:
                    place, seen = stream.seek(0), b""
                    restart()
                place += len(block := stream.read(_BLOCK))
                seen = (seen + block)[-_SEEN:]
                if block:
                    yield block
                elif is_old or sys.platform == "win32":  # there an open file cannot be rotated
                    break
                else:
                    yield b""
            if is_old and not seen.endswith((b"\n", b"\n\0")):
                yield b"\n"
        yield b""


def _is_replaced(path: Path, handle: int) -> bool:
    """Until the new file has something in it, the writer may still be at the old one."""
    with contextlib.suppress(FileNotFoundError):
        return (new := path.stat()).st_size > 0 and not os.path.samestat(new, os.fstat(handle))
    return False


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


def _show(result: Estimate, ticks: int, skipped: int, said: list[DataWarning]) -> None:
    if sys.stdout.isatty():
        sys.stdout.write(_CLEAR)
        others = f", and {skipped:,} other lines," if skipped else ""
        output.say(f"{ticks:,} ticks{others} at {time.strftime('%H:%M:%S')}. Ctrl-C stops.")
        views.show_estimate(result, {}, 0)
        for warning in said[:3]:
            output.say(f"warning: {output.with_flags(str(warning))}")
        return
    tables = {"cov": plain(host_cov(result)[0]), "corr": plain(host_corr(result)[0])}
    line = {"label": str(result.labels[0]), "ticks": ticks, "symbols": result.symbols, **tables}
    line |= {"skipped": skipped, "warnings": list(map(str, said))}
    output.emit(json.dumps(line).encode() + b"\n")
