"""Bytes in any common encoding and line ending, as whole lines of UTF-8."""

import codecs
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

from covgpu.errors import InputError, ReadingWarning, warn
from covgpu.reading.formats.archives import Source
from covgpu.reading.vocabulary import KNOWN, plain

MAX_LINE = 4 << 20
_START = 1 << 16
_CODE_PAGES = ("gb18030", "cp932", "cp1251", "cp949", "cp950")
_MARKS = dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32")
_MARKS |= dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16")


def wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = (start[parity:400:2].count(0) * 4 > len(start[:400]) for parity in (0, 1))
    return None if even == odd else "utf-16-be" if even else "utf-16-le"


def code_page(source: Source) -> str | None:
    """The code page of a file whose start is in a script beyond Western Europe's, and not Unicode.

    Column names that we know settle it; else it is charset-normalizer's guess, and is warned of.
    """
    start = next(source.blocks(_START), b"")
    start = start[: start.rfind(b"\n") + 1] or start
    if start.isascii() or wide_encoding(start) or _decoded(start, "utf-8") is not None:
        return None
    texts = {page: text for page in _CODE_PAGES if (text := _decoded(start, page)) is not None}
    names = {page: re.split(r"[,;|\t\n]", text[:2000]) for page, text in texts.items()}
    known = {p: sum(plain(x) in KNOWN and not x.isascii() for x in names[p]) for p in names}
    if any(known.values()):
        return max(known, key=known.__getitem__)
    if not texts or not re.search(rb"[\x80-\xff]{3}", start):  # Western accents seldom come in runs
        return None
    import charset_normalizer

    best = charset_normalizer.from_bytes(start, cp_isolation=list(texts), threshold=1.0).best()
    if best:
        warn(
            f"{source} is not UTF-8, and is read as {best.encoding}. If names look wrong, set "
            "encoding.",
            ReadingWarning,
        )
    return best.encoding if best else None


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _transcoded(source: Source, blocks: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
    first = next(blocks, b"")
    encoding = encoding or wide_encoding(first)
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


def tidy(lines: bytes, source: Source) -> bytes:
    if b"\r" in lines:
        lines = lines.replace(b"\r\n", b"\n")
    if b"\r" in lines:  # doubled by a text stream, or alone
        lines = lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if lines.isascii():
        return lines
    lines = lines.replace(codecs.BOM_UTF8, b"")
    try:
        lines.decode()
    except UnicodeDecodeError:
        warn(
            f"{source} has bytes that are not UTF-8, which are read as Western Windows text. If "
            "names look wrong, set encoding.",
            ReadingWarning,
        )
        return lines.decode(errors="covgpu.cp1252").encode()
    return lines


def line_blocks(
    source: Source, size: int, encoding: str | None, advance: Callable[[int], None] = lambda _: None
) -> Iterator[bytes]:
    """Blocks that each end in a newline, and not inside a quoted field if that can be helped."""
    rest = b""
    for block in _transcoded(source, source.blocks(size, advance), encoding):
        rest += block
        end = (rest.rfind(b"\n") if b"\n" in rest else rest.rfind(b"\r", 0, -2)) + 1
        for probe in range(MAX_LINE, len(rest), MAX_LINE):  # every longer line holds one
            start = rest.rfind(b"\n", 0, probe)
            start = max(start, rest.rfind(b"\r", start + 1, probe))
            ends = (rest.find(mark, probe, start + MAX_LINE + 2) for mark in (b"\n", b"\r"))
            if len(rest) - start > MAX_LINE + 1 and max(ends) < 0:
                raise InputError(
                    f"{source} has a line over {MAX_LINE >> 20} MB; it does not look like a table "
                    "of ticks."
                )
        is_closed = b'"' not in rest or rest.count(b'"', 0, end) % 2 == 0
        if end and (is_closed or len(rest) > 2 * size + MAX_LINE):
            yield tidy(rest[:end], source)
            rest = rest[end:]
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of old Windows programs
        yield tidy(rest if rest.endswith((b"\n", b"\r")) else rest + b"\n", source)
