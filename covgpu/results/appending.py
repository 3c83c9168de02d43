"""Adding days to a saved history, which no crash, full disk, other job or poorer copy harms."""

import bisect
import datetime as dt
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from covgpu.errors import GapWarning, InputError, listing, warn
from covgpu.results import derived, folder, joining
from covgpu.results.estimate import Estimate, write_estimate
from covgpu.results.record import host_variances
from covgpu.results.reopen import read_estimate
from covgpu.support import atomic
from covgpu.ticks import Label, positions
from covgpu.ticks.hours import LONGEST_NIGHT

_THINNER = 0.8
"""Under this share of a stored day's, a copy is a fragment. A few corrected trades change less."""
_SLACK = 2.5 / 64
"""Hours are known to 1/64 of a window at each end, so two copies may differ by this share."""
_FEW_TRADES = 0.25
"""This share of a window is added to what is covered, so that a few lost trades make no hole."""
_OTHER, _SPLIT, _POORER = (
    "The history has other assets for {} than these files, and is left as it was there. A day is "
    "estimated whole, so give all of its files in one run.",
    "These files and the history each hold only part of {}, which is left as it was. If a session "
    "spans two days' files, give both in one run.",
    "{} had more assets or more hours in the history than in these files, and is left as it was. "
    "To replace it all the same, use Estimate.concat and save.",
)


def way_of(path: Path) -> dict[str, Any]:
    """How the history was made; nothing, if there is none yet."""
    if not (folder.index_of(path).files if path.is_dir() else path.exists()):
        return {}
    last = folder.read(path, Estimate, slice(-1, None)) if path.is_dir() else read_estimate(path)
    return joining.way_of(last)


def append(part: Estimate, path: Path, *, as_folder: bool) -> tuple[Estimate, Sequence[Label], int]:
    """Gives the part's days as they now stand, and the history's labels and number of assets.

    The history is read and replaced under a lock, which the system frees if the job dies.
    """
    path = path.expanduser().resolve()
    if not as_folder:
        with atomic.locked(path):
            whole, _ = _added(read_estimate(path) if path.exists() else None, part)
            write_estimate(whole, path)
        return whole[part.labels[0] : part.labels[-1]], whole.labels, len(whole.symbols)
    with folder.locked(path) as index:
        near = _near(index.labels, part.labels)
        whole, changed = _added(folder.read(path, Estimate, near) if index.files else None, part)
        index = folder.write(path, index, whole, changed)
    return whole[part.labels[0] : part.labels[-1]], index.labels, len(index.symbols)


def _near(stored: Sequence[Any], new: Sequence[Any]) -> slice:
    """The stored days that a night could join to the new ones, and one more on each side."""
    if stored and not isinstance(stored[0], dt.date):
        raise InputError("This history has numbers for its windows, so dated days cannot join it.")
    reach = dt.timedelta(LONGEST_NIGHT)
    first, last = bisect.bisect(stored, new[0] - reach), bisect.bisect(stored, new[-1] + reach)
    return slice(max(first - 1, 0), last + 1)


def _added(old: Estimate | None, part: Estimate) -> tuple[Estimate, list[Label]]:
    """The two as one, and the days that are new or follow a new one."""
    if old is not None:
        joining.check_alike(old, part)
        if not (better := _no_poorer(old, part)).size:
            return old[:], []
        part = derived.picked(part, better)
    whole, seams = joining.joined([part] if old is None else [old, part])
    fresh = seams | np.isin(np.array(whole.labels), np.array(part.labels))[:, None]
    joining.review(whole, fresh)
    return whole, list(np.array(whole.labels)[fresh.any(axis=1)])


def _no_poorer(old: Estimate, new: Estimate) -> Any:
    """The places of the new windows, less those that lack some assets or hours of a stored copy."""
    stored, fresh = _Days(old), _Days(new)
    left: dict[Label, str] = {}
    for label in (label for label in new.labels if label in stored.places):
        had, has = stored.assets(label), fresh.assets(label)
        loses, gains = stored.exceeds(fresh, label), fresh.exceeds(stored, label)
        if loses and gains:
            left[label] = _SPLIT
        elif had - has and has - had:
            left[label] = _OTHER
        elif loses or had - has or any(fresh.size(label, had) < _THINNER * stored.size(label, had)):
            left[label] = _POORER
    for reason in dict.fromkeys(left.values()):
        text = reason.format(listing(label for label in left if left[label] == reason))
        if reason == _OTHER and len(left) == len(new.labels):
            raise InputError(text)
        warn(text, GapWarning)
    return np.flatnonzero([label not in left for label in new.labels])


class _Days:
    def __init__(self, estimate: Estimate) -> None:
        self.estimate, self.present = estimate, ~np.isnan(host_variances(estimate))
        self.places = {label: at for at, label in enumerate(estimate.labels)}

    def assets(self, label: Label) -> set[str]:
        return set(np.array(self.estimate.symbols, object)[self.present[self.places[label]]])

    def size(self, label: Label, symbols: set[str]) -> Any:
        """The day's observations, and each asset's hours, with holes and without; or NaN."""
        day = self.estimate[self.places[label]]
        unknown = np.full((1, len(day.symbols)), np.nan)
        seen = unknown if day.seen is None else day.seen
        span, covered = np.nan_to_num(seen).max(), day._endpoints.get("covered", unknown)
        hours = np.vstack([seen + _SLACK * span, covered + _FEW_TRADES * span])
        return np.append(day._observations, hours[:, positions(day.symbols, sorted(symbols))])

    def hours(self, label: Label) -> tuple[float, float]:
        """From the first move of any price to the last; NaN if that is unknown."""
        if "since" not in (tables := self.estimate._endpoints):
            return np.nan, np.nan
        since, until = (tables[name][self.places[label]] for name in ("since", "until"))
        if not (moved := until > since).any():
            return (np.nan, np.nan) if np.isnan(since).all() else (np.inf, -np.inf)
        return since[moved].min(), until[moved].max()

    def exceeds(self, other: "_Days", label: Label) -> bool:
        """Whether it has hours of that day which the other lacks."""
        (first, last), (since, until) = self.hours(label), other.hours(label)
        slack = _SLACK * max(last - first, until - since, 0)
        return bool(last > first and (first < since - slack or last > until + slack))
