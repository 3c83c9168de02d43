"""Looking after the folder in which the commands keep JAX's programs.

JAX writes an entry in place and never replaces it, so one that a kill or a full disk cut short
would be complained of for ever. Its own limit on the size stops all caching after such a cut.
"""

import contextlib
from pathlib import Path

import zstandard

MOST_BYTES = 1 << 30


def tidy(folder: Path) -> None:
    """Delete the oldest entries beyond the limit, and the new ones that are not whole."""
    with contextlib.suppress(OSError):  # a cache only saves time
        mark, total = folder / "checked", 0
        since = mark.stat().st_mtime if mark.exists() else 0.0
        mark.touch()
        entries = ((entry.stat(), entry) for entry in folder.glob("*-cache"))
        for facts, entry in sorted(entries, key=lambda each: -each[0].st_mtime):
            total += facts.st_size
            if total > MOST_BYTES or (facts.st_mtime >= since and _is_cut(entry.read_bytes())):
                entry.unlink()


def _is_cut(content: bytes) -> bool:
    if not zstandard.FRAME_HEADER.startswith(content[:4]):
        return False  # another compression, which we cannot judge
    try:
        zstandard.decompress(content)
    except zstandard.ZstdError:
        return True
    return False
