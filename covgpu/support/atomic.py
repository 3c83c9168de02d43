"""Writing a file so that it is either whole or untouched."""

import contextlib
import os
import secrets
import shutil
import sys
import threading
import time
import zlib
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import IO

from covgpu.errors import InputError

PARTIAL = ".partial"
PARSING = threading.Lock()
"""Held round ``ast.literal_eval``, which ``np.load`` uses: in Python 3.11, threads can break it."""
_WAITS = tuple(0.01 * 2**attempt for attempt in range(10))
"""Seconds between attempts to replace a file on Windows; ten in all."""


def check_target(
    path: str | os.PathLike[str], suffixes: Collection[str], inputs: Iterable[Path] = ()
) -> Path:
    """Refuse early what could not, or must not, be written."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise InputError(
            f"Cannot tell a format from the name {str(path)!r}; end it with {', '.join(suffixes)}."
        )
    try:
        if not target.absolute().parent.is_dir():
            raise InputError(f"The folder {target.parent} does not exist; make it first.")
        if target.exists() and not target.is_file():
            raise InputError(f"{target} is not a regular file; use another name.")
        if target.exists() and any(
            source.exists() and target.samefile(source) for source in inputs
        ):
            raise InputError(f"{target} is one of the inputs; write to another file.")
    except OSError as error:
        raise InputError(f"Cannot write {target} ({error.strerror}); use another name.") from error
    return target


def tag(path: Path) -> str:
    """A short mark for the hidden files that go with this one, whose own name may be long."""
    return f"{zlib.crc32(os.fsencode(path.name)):08x}"


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Writers of one file take turns, whoever they run as. What killed ones left is removed."""
    import filelock

    try:
        with filelock.FileLock(path.with_name(f".{tag(path)}.lock"), mode=0o666):
            for partial in path.parent.glob(f".{tag(path)}.*{PARTIAL}"):
                partial.unlink(missing_ok=True)
            yield
    except OSError as error:
        raise InputError(
            f"Cannot lock {path} ({error.strerror}); check the folder's permissions and space."
        ) from error


def _copy_access(source: Path, target: Path) -> None:
    """Its mode, and its group and owner as far as we may give them."""
    shutil.copymode(source, target)
    status = source.stat()
    for owner in (-1, status.st_uid):
        with contextlib.suppress(OSError, AttributeError):  # Windows has no chown
            os.chown(target, owner, status.st_gid)


def _sync_folder(folder: Path) -> None:
    """So that the new name outlasts a power cut, where the system allows it."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _replace(partial: Path, target: Path) -> None:
    """Windows refuses while a reader, an indexer or a virus scanner has either file open."""
    for wait in _WAITS if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            partial.replace(target)
            return
        time.sleep(wait)
    partial.replace(target)


@contextlib.contextmanager
def replacing(path: Path, like: Path | None = None) -> Iterator[IO[bytes]]:
    """A stream whose content takes the place of ``path`` once the block ends without an error.

    Whoever could use the old file, or the one that it is to be ``like``, can use the new.
    """
    target = path.resolve()
    partial = target.with_name(f".{tag(target)}.{secrets.token_hex(6)}{PARTIAL}")
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if (like or target).exists():
            _copy_access(like or target, partial)
        _replace(partial, target)
        _sync_folder(target.parent)
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror or error}); check the folder's permissions and "
            "space, and that no other program has the file open."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
