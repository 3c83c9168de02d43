"""Writing a file so that it is either whole or untouched."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import IO

from covgpu.errors import InputError

PARTIAL = ".partial"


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
            raise InputError(f"{target} is not a regular file; choose another name.")
        if target.exists() and any(
            source.exists() and target.samefile(source) for source in inputs
        ):
            raise InputError(f"{target} is one of the inputs; write to another file.")
    except OSError as error:
        raise InputError(
            f"Cannot write {target} ({error.strerror}); choose another name."
        ) from error
    return target


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose content takes the place of ``path`` once the block ends without an error."""
    target = path.resolve()
    partial = target.with_name(f".{secrets.token_hex(6)}{PARTIAL}")
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path} ({error.strerror or error}); check the folder's permissions and "
            "space."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
