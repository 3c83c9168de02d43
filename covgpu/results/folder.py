"""A history as a folder, to which a day is added without touching the others.

``covgpu.json`` holds the format's version, the symbols, and the name of each day's NPZ file. A
day's file is never changed once it is listed. A writer adds files under new names, replaces the
list in one step, and only then removes those that are no longer on it. So a reader, or a job that
is killed, sees the history as it was or as it became.
"""

import contextlib
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from covgpu.errors import InputError
from covgpu.results import derived, endpoints, headers, nights
from covgpu.results.factored import Factored, Factors
from covgpu.results.matrix import Dense, Matrix
from covgpu.results.record import AnyRecord, Record, host_variances
from covgpu.results.stacking import Stack, all_symbols
from covgpu.support import atomic
from covgpu.support.progress import progress_bar
from covgpu.ticks import Label, check_symbols, position_of, positions
from covgpu_backends import get_backend

INDEX, KIND, VERSION = "covgpu.json", "covgpu.history", 1
_DAY_FILE = re.compile(r"[-\d]+_\d+\.npz")
_PREFIXES = {"_matrix": "", "_measured": "measured_", "_ordered": "ordered_"}


@dataclass(frozen=True)
class Index:
    symbols: Sequence[str] = ()
    files: Sequence[tuple[Label, str]] = ()
    """In order of label."""
    edition: int = 0
    """How often the folder has been written. It goes into the names of new files."""
    batched: bool = True

    @property
    def labels(self) -> list[Label]:
        return [label for label, _ in self.files]


def is_folder(path: Any) -> bool:
    """Whether this name means a folder. A ``Path`` has lost its final slash."""
    return str(path).endswith(("/", "\\")) or Path(path).expanduser().is_dir()


def index_of(folder: Path) -> Index:
    if not (folder / INDEX).exists():
        return Index()
    with headers.blamed(folder / INDEX):
        found = headers.checked(json.loads((folder / INDEX).read_bytes()), folder, KIND, VERSION)
        files = [(headers.label_of(day["label"]), Path(day["file"]).name) for day in found["days"]]
        return Index(found["symbols"], files, found["edition"], found["batched"])


def read(
    folder: Path, kind: type[AnyRecord], days: slice, symbols: Iterable[str] | None = None
) -> AnyRecord:
    """``days`` is a slice of positions or of dates."""
    while True:
        if not (index := index_of(folder)).files:
            raise InputError(
                f"{folder} holds no days saved by covgpu, which a {INDEX} would list. For a folder "
                "of ticks, use read_ticks."
            )
        try:
            return _read(folder, index, kind, days, symbols)
        except FileNotFoundError as error:
            if index_of(folder) == index:  # else a writer has just replaced that day
                raise InputError(
                    f"{error.filename} is missing from the history. Restore it, or take its line "
                    f"out of {folder / INDEX} and append that day again."
                ) from error


def _read(
    folder: Path, index: Index, kind: type[AnyRecord], days: slice, symbols: Iterable[str] | None
) -> AnyRecord:
    if not (files := index.files[position_of(days, index.labels)]):
        raise InputError(f"There is no window for {days}; {folder} has {len(index.files):,}.")
    names = list(index.symbols if symbols is None else symbols)
    positions(index.symbols, check_symbols(names, len(names)))
    stack: Stack[AnyRecord] = Stack([label for label, _ in files], names)
    wanted = set(names)
    with progress_bar("Days", len(files)) as advance:
        for label, name in files:
            with headers.blamed(folder / name):
                day = _read_day(folder / name, kind)
                if day.labels != (label,):
                    raise ValueError(f"it holds window {day.labels[0]}")
            if symbols is not None:
                day = _among(day, [s for s in day.symbols if s in wanted], names[0])
            stack.add(day)
            advance(1)
    whole = stack.estimate()
    return whole if index.batched or len(files) > 1 else derived.windows(whole, 0)


def _among(day: AnyRecord, symbols: list[str], spare: str) -> AnyRecord:
    """A day that has none of the assets is given one, as absent."""
    if symbols:
        return derived.assets(day, symbols)
    stack: Stack[AnyRecord] = Stack(day.labels, [*day.symbols, spare])
    stack.add(day)
    return derived.assets(stack.estimate(), [spare])


def _read_day(path: Path, kind: type[AnyRecord]) -> AnyRecord:
    with atomic.PARSING, path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive}
    header = json.loads(str(arrays.pop("header")))
    header["symbols"] = arrays.pop("symbols").tolist()
    arrays = {name: values[None] for name, values in arrays.items()}
    for name in arrays:
        group, dot, key = name.partition(".")
        if dot:
            header[group][key] = arrays[name]

    def matrix(prefix: str) -> Matrix | None:
        host = get_backend("numpy")
        if f"{prefix}cov" in arrays:
            return Dense(host, arrays[f"{prefix}cov"])
        if f"{prefix}loadings" not in arrays:
            return None
        factors = Factors.unlinked(host, arrays[f"{prefix}loadings"], arrays[f"{prefix}specific"])
        links = {x: arrays[prefix + x] for x in ("partner", "link") if prefix + x in arrays}
        return Factored(host, factors._replace(**links))

    prices = {name: arrays[name] for name in endpoints.NAMES if name in arrays}
    return headers.restored(kind, header, prices, *map(matrix, _PREFIXES.values()))


def _arrays_of(day: Record) -> dict[str, Any]:
    """Of a batch of one, without the axis of its window."""
    header, arrays = headers.header_of(day, arrays=False), dict(day._endpoints)
    for group, tables in (("params", day._params), ("info", day._info)):
        for name, axes in tables.axes.items():
            if "window" in axes:
                arrays[f"{group}.{name}"] = tables[name]
    for field, prefix in _PREFIXES.items():
        if isinstance(matrix := getattr(day, field), Factored):
            loadings, specific, partner, link = matrix.factors
            # Seven digits are far more than a day can tell of a loading, and take half the room.
            arrays[f"{prefix}loadings"] = loadings.astype(np.float32)
            arrays[f"{prefix}specific"] = specific
            if link.any():
                arrays |= {f"{prefix}partner": partner.astype(np.int32), f"{prefix}link": link}
        elif matrix is not None:
            arrays[f"{prefix}cov"] = matrix.dense()
    symbols = np.array(header.pop("symbols"))
    return {"header": json.dumps(header), "symbols": symbols} | {k: x[0] for k, x in arrays.items()}


def _days_of(history: Record, labels: set[Label]) -> Iterator[Record]:
    """Each with only the assets that it has, and the actions that its nights may hold."""
    present = ~np.isnan(host_variances(history)) | ~np.isnan(history._endpoints.get("open", np.nan))
    present[~present.any(axis=1), 0] = True
    made, dates = dict(history._made), ["", *map(str, history.labels)]
    actions = made.pop("actions", [])
    before = nights.previous(np.where(present, 0.0, np.nan)) + 1
    for at in (at for at, label in enumerate(history.labels) if label in labels):
        day = derived.windows(history, slice(at, at + 1))
        day = derived.assets(day, np.array(history.symbols, object)[present[at]])
        last = dict(zip(day.symbols, before[at, present[at]], strict=True))
        own = [x for x in actions if dates[last.get(x[1], at)] < x[2] <= dates[at + 1]]
        yield replace(day, _made=made | ({"actions": own} if own else {}))


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[Index]:
    """Makes the folder if need be. It must be empty, or a history."""
    try:
        folder.mkdir(exist_ok=True)
        others = [x for x in folder.iterdir() if x.name[0] != "."]
    except OSError as error:
        raise InputError(
            f"Cannot keep a history in {folder} ({error.strerror}); choose another folder."
        ) from error
    if others and not (folder / INDEX).exists():
        raise InputError(
            f"{folder} holds other files, such as {others[0].name}, and no {INDEX}. Give a new "
            "or empty folder."
        )
    with atomic.locked(folder / INDEX):
        if not (folder / INDEX).exists():  # first, so that no day is ever there without it
            _write_index(folder, Index())
        yield index_of(folder)


def is_own_file(name: str) -> bool:
    return name == INDEX or bool(_DAY_FILE.fullmatch(name))


def _write_index(folder: Path, index: Index) -> None:
    """With a line for each day."""
    head = {"format": KIND, "version": VERSION, "edition": index.edition, "batched": index.batched}
    days = ({"label": headers.plain_label(label), "file": name} for label, name in index.files)
    text = json.dumps(head | {"symbols": index.symbols})[:-1] + ', "days": [\n'
    with atomic.replacing(folder / INDEX) as stream:
        stream.write((text + ",\n".join(map(json.dumps, days)) + "\n]}\n").encode())


def write(folder: Path, kept: Index, history: Record, labels: Iterable[Label]) -> Index:
    """List these days of ``history`` beside the ``kept`` ones. The caller holds the lock."""
    files, edition = dict(kept.files), kept.edition + 1
    try:
        for day in _days_of(history, set(labels)):
            files[day.labels[0]] = name = f"{day.labels[0]}_{edition}.npz"
            with atomic.replacing(folder / name, like=folder / INDEX) as stream:
                np.savez(stream, **_arrays_of(day))
        symbols = all_symbols([kept.symbols, history.symbols])
        index = Index(symbols, sorted(files.items()), edition, history._batched)
        _write_index(folder, index)
        return index
    finally:
        listed = {name for _, name in index_of(folder).files}
        for path in folder.iterdir():
            unlisted = _DAY_FILE.fullmatch(path.name) and path.name not in listed
            if unlisted or (path.name[0] == "." and path.name.endswith(atomic.PARTIAL)):
                with contextlib.suppress(OSError):  # on Windows, a reader may have it open
                    path.unlink()


def save(estimate: Record, folder: Path) -> None:
    """In place of any history that is there."""
    if list(estimate.labels) != sorted(set(estimate.labels)):
        raise InputError("A folder holds each window once, in order; save these to a file.")
    with locked(folder) as index:
        write(folder, Index(edition=index.edition), derived.on_host(estimate), estimate.labels)
