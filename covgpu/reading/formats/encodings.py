"""Bytes in any common encoding and line ending, as whole lines of UTF-8."""

from __future__ import annotations

import codecs
import itertools
from collections.abc import Iterator
from typing import Any

from covgpu.errors import InputError, warn
from covgpu.reading.formats.archives import Source

MAX_LINE = 4 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = (start[parity:400:2].count(0) * 4 > len(start[:400]) for parity in (0, 1))
    return None if even == odd else "utf-16-be" if even else "utf-16-le"


def _transcoded(source: Source, size: int, encoding: str | None) -> Iterator[bytes]:
    blocks = source.blocks(size)
    first = next(blocks, b"")
    encoding = encoding or _wide_encoding(first)
    if encoding is None:
        yield from itertools.chain([first], blocks)
        return
    try:
        for text in codecs.iterdecode(itertools.chain([first], blocks), encoding):
            yield text.encode()
    except UnicodeError as error:
        raise InputError(
            f"{source} is not valid {encoding} ({error}); it is damaged, or needs another "
            "encoding=."
        ) from error


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("covgpu.cp1252", _as_cp1252)


def _tidy(lines: bytes, source: Source) -> bytes:
    if b"\r" in lines:
        lines = lines.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if lines.isascii():
        return lines
    lines = lines.replace(codecs.BOM_UTF8, b"")
    try:
        lines.decode()
    except UnicodeDecodeError:
        warn(
            f"{source} has bytes that are not UTF-8, which are read as Western Windows text. If "
            "names look wrong, set encoding."
        )
        return lines.decode(errors="covgpu.cp1252").encode()
    return lines


def line_blocks(source: Source, size: int, encoding: str | None) -> Iterator[bytes]:
    """Blocks that each end in a newline, and not inside a quoted field if that can be helped."""
    rest = b""
    for block in _transcoded(source, size, encoding):
        rest += block
        end = (rest.rfind(b"\n") if b"\n" in rest else rest.rfind(b"\r", 0, -2)) + 1
        if len(rest) - end > MAX_LINE:
            raise InputError(
                f"{source} has a line over {MAX_LINE >> 20} MB; it does not look like a table of "
                "ticks."
            )
        if end and (
            b'"' not in rest or rest.count(b'"', 0, end) % 2 == 0 or len(rest) > 2 * size + MAX_LINE
        ):
            yield _tidy(rest[:end], source)
            rest = rest[end:]
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of old Windows programs
        yield _tidy(rest if rest.endswith((b"\n", b"\r")) else rest + b"\n", source)
