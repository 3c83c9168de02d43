"""Adding days to a saved history, which no crash, full disk or other job can damage."""

from __future__ import annotations

from pathlib import Path

import filelock
import numpy as np

from covgpu.errors import GapWarning, InputError, listing, warn
from covgpu.results.estimate import Estimate, host_cov, write_estimate
from covgpu.results.reopen import read_estimate
from covgpu.support import atomic

_LESS = 0.9
"""A day that is seen for under this share of its time in the history is a lesser copy."""


def append(part: Estimate, path: Path) -> Estimate:
    """The history is read and replaced under a lock, which the system frees if the job dies."""
    path = path.expanduser().resolve()
    try:
        with filelock.FileLock(path.with_name(f".{atomic.tag(path)}.lock")):
            atomic.remove_partials(path)
            parts = [read_estimate(path), part] if path.exists() else [part]
            whole = Estimate.concat(parts)
            _warn_of_losses(parts[0], part)
            write_estimate(whole, path)
    except OSError as error:
        raise InputError(
            f"Cannot lock {path} ({error.strerror}); check the folder's permissions and space."
        ) from error
    return whole


def _warn_of_losses(old: Estimate, new: Estimate) -> None:
    def extents(estimate: Estimate) -> dict[object, tuple[int, float]]:
        assets = np.isfinite(host_cov(estimate).diagonal(0, 1, 2)).sum(axis=1)
        seen = np.zeros((len(estimate), 1)) if estimate.seen is None else estimate.seen
        longest = np.nan_to_num(seen).max(axis=1)
        return dict(zip(estimate.labels, zip(assets, longest, strict=True), strict=True))

    before = extents(old)
    lesser = [
        label
        for label, (assets, seen) in extents(new).items()
        if label in before and (assets < before[label][0] or seen < _LESS * before[label][1])
    ]
    if lesser:
        warn(
            f"{listing(lesser)} had more assets or more hours in the history than in these files, "
            "and is replaced. Append the whole of that day's files to restore it.",
            GapWarning,
        )
