"""Finding files, and opening whatever compression they are in."""

import bz2
import contextlib
import functools
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeAlias
from urllib.parse import unquote

import zstandard

from covgpu.errors import InputError
from covgpu.reading.formats.refusals import WORKBOOK, refusal

Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
SUFFIXES = (
    *(".csv", ".tsv", ".psv", ".txt", ".dat", ".json", ".jsonl", ".ndjson"),
    *(".parquet", ".parq", ".pq", ".arrow", ".feather", ".ipc"),
    *(".gz", ".zip", ".zst", ".bz2", ".xz"),
)
_FOREIGN = (".h5", ".hdf5", ".dbn", ".pkl", ".pickle", ".xlsx", ".xls", ".npy", ".db", ".bin")
KEY_AND_VALUE = re.compile(r"(\w{2,}|[ymdYMD])=(.+)")
_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_STREAMS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_ZSTANDARD = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")
"""A frame, or a skippable one, with which all of pzstd's files start."""
_BAD_CONTAINERS = zipfile.BadZipFile, gzip.BadGzipFile
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError, *_BAD_CONTAINERS)


def find_files(source: Paths) -> list[list[Path]]:
    """The files that each given path, folder or pattern stands for, none of them twice."""
    given = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(given, Iterable) or hasattr(given, "columns") or hasattr(given, "read"):
        raise InputError(
            f"read_ticks takes paths, not a {type(source).__name__}. For a table, use "
            "Ticks.from_frame."
        )
    seen: set[Path] = set()
    found = []
    for item in given:
        text = os.fspath(item) if isinstance(item, str | os.PathLike) else ""
        if not text or "\0" in text:
            raise InputError(f"{item!r} is not a path; give files, folders or patterns.")
        files = {file.resolve(): file for file in _expand(Path(os.path.expanduser(item)))}  # noqa: PTH111
        found.append([file for real, file in files.items() if real not in seen])
        seen.update(files)
    if not seen:
        raise InputError("No files were given; name a file, a folder or a pattern.")
    return found


def _expand(path: Path) -> list[Path]:
    if os.path.exists(path):  # noqa: PTH110 - unlike Path.exists, it bears a name that is too long
        matches = [path]
    elif not (matches := [Path(name) for name in sorted(glob.glob(str(path), recursive=True))]):  # noqa: PTH207
        raise InputError(f"There is no file, folder or match for {path}; check the path.")
    files = []
    for match in matches:
        if not match.is_dir():
            if not match.is_file():
                raise InputError(f"{match} is not a regular file; save the data to a file first.")
            files.append(match)
            continue
        inside = [file for file in sorted(match.rglob("*")) if file.is_file()]
        inside = [file for file in inside if not _is_clutter(file.parts[len(match.parts) :])]
        foreign = [file for file in inside if file.suffix.lower() in _FOREIGN]  # to refuse by name
        files += [file for file in inside if file.suffix.lower() in SUFFIXES] or foreign
    if not files:
        raise InputError(f"{path} holds no tick files ({', '.join(SUFFIXES)}); name each file.")
    return files


def _is_clutter(parts: tuple[str, ...]) -> bool:
    is_hidden = any(part.startswith((".", "__MACOSX", "~$")) for part in parts)
    return is_hidden or parts[-1].lower().startswith(("readme", "license"))


@dataclass(frozen=True)
class Source:
    """A file, or one member of a zip archive."""

    path: Path
    member: str | None = None
    content: bytes | None = None
    """What stands for the file, where only some of its lines are to be read."""

    def __str__(self) -> str:
        return f"{self.path} ({self.member})" if self.member else str(self.path)

    @property
    def name(self) -> str:
        return PurePosixPath(self.member).name if self.member else self.path.name

    @functools.cached_property
    def parts(self) -> tuple[str, ...]:
        """Of its whole path, below the root."""
        return *self.path.absolute().parts[1:], *PurePosixPath(self.member or "").parts

    @property
    def keys(self) -> dict[str, str]:
        """From the folders that are named ``key=value``."""
        folders = (part for part in self.parts[:-1] if part != self.path.name)
        return {m[1]: unquote(m[2]) for m in map(KEY_AND_VALUE.fullmatch, folders) if m}

    def open(self) -> IO[bytes]:
        content = self.content
        return self.path.open("rb") if content is None else io.BufferedReader(io.BytesIO(content))

    def is_plain(self, start: bytes) -> bool:
        """Whether content that begins so lies in the file as it is, so that one can seek in it."""
        with _clear_errors(self), self.open() as raw:
            return raw.read(len(start)) == start

    def blocks(self, size: int, advance: Callable[[int], None] = lambda _: None) -> Iterator[bytes]:
        """The content, decompressed, in pieces of about ``size`` bytes.

        ``advance`` is told how many more bytes of the file each piece took.
        """
        with _clear_errors(self), self.open() as raw:
            done = None if self.member else 0
            for block in self._unpacked(raw, size):
                advance(raw.tell() - (raw.tell() if done is None else done))
                done = raw.tell()
                yield block

    def _unpacked(self, stream: Any, size: int) -> Iterator[bytes]:
        with contextlib.ExitStack() as stack:
            if self.member:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(self.member))
            start = stream.peek(8)
            if _ZSTANDARD.match(start):
                yield from _zstandard_blocks(stream, size)
                return
            for magic, opener in _STREAMS.items():
                if start.startswith(magic):
                    stream = stack.enter_context(opener(stream))
            while block := stream.read(size):
                yield block


def _zstandard_blocks(stream: IO[bytes], size: int) -> Iterator[bytes]:
    # The library's own stream reader ends quietly on a truncated file.
    new_frame = zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj  # --long=31
    frame = new_frame()
    while packed := stream.read(max(size // 8, 1 << 17)):
        while packed:
            if frame.eof:
                frame = new_frame()
            if block := frame.decompress(packed):
                yield block
            packed = frame.unused_data if frame.eof else b""
    if not frame.eof:
        raise EOFError("the last frame is incomplete")


@contextlib.contextmanager
def _clear_errors(where: object) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"{where} is truncated or damaged ({error}); fetch it again.") from error
    except (OSError, RuntimeError, UnicodeDecodeError) as error:
        raise InputError(
            f"{where} cannot be read ({error}); check that it is whole, unencrypted and permitted."
        ) from error


def sources_in(path: Path) -> list[Source]:
    with _clear_errors(path), path.open("rb") as stream:
        start = stream.read(4)
        names = zipfile.ZipFile(stream).namelist() if start in _ZIP else None
    if {"[Content_Types].xml", "mimetype"} & set(names or ()):
        raise refusal(path, *WORKBOOK)
    if names is None:
        return [Source(path)]
    files = sorted(name for name in names if not name.endswith("/"))
    members = [name for name in files if not _is_clutter(PurePosixPath(name).parts or (".",))]
    return [Source(path, member) for member in members] or [Source(path, content=b"")]
