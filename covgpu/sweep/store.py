"""A folder of finished chunks, under a manifest.

Format 1: ``manifest.json``, and ``s<scenario>-c<chunk>.parquet`` with a row for each estimator and
path. Every file appears whole or not at all, and the manifest never changes once written.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.support.atomic import PARTIAL, replacing
from covgpu.support.safe_tables import FAILURES
from covgpu.sweep.scoring import TARGETS
from covgpu_backends import Floats

VERSION = 1
_KIND, _MANIFEST, _LOCK = "covgpu.sweep", "manifest.json", ".lock"
_COLUMNS = [f"{target}_{score}" for target in TARGETS for score in ("error", "square")]


@dataclass(frozen=True)
class Manifest:
    seed: int
    backend: str
    paths: list[int]
    """Start, stop and step."""
    scenarios: dict[str, Any]
    estimators: dict[str, Any]
    chunk_paths: dict[str, int]

    def chunks(self, scenario: str) -> list[range]:
        paths, size = range(*self.paths), self.chunk_paths[scenario]
        return [paths[at : at + size] for at in range(0, len(paths), size)]

    def differences(self, other: Manifest) -> list[str]:
        found = [
            name
            for name in ("seed", "backend", "paths")
            if getattr(self, name) != getattr(other, name)
        ]
        for kind in ("scenarios", "estimators"):
            mine, theirs = getattr(self, kind), getattr(other, kind)
            found += [
                f"{kind[:-1]} {name!r}"
                for name in mine | theirs
                if mine.get(name, ()) != theirs.get(name, ())
            ]
        return found


class Store:
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest

    @staticmethod
    def open(path: str | os.PathLike[str]) -> Store:
        folder = Path(path).expanduser()
        try:
            fields = json.loads((folder / _MANIFEST).read_bytes())
            if (kind := fields.pop("format")) != _KIND:
                raise ValueError(f"its format is {kind!r}")
            version = fields.pop("version")
            manifest = Manifest(**fields) if version == VERSION else None
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{folder} is not a sweep store with a readable manifest ({error}); check the path."
            ) from error
        if manifest is None:
            raise InputError(
                f"{folder} is in format {version}, and this covgpu reads format {VERSION}. "
                "Upgrade covgpu."
            )
        return Store(folder, manifest)

    @staticmethod
    @contextlib.contextmanager
    def writing(path: str | os.PathLike[str], wanted: Manifest) -> Iterator[Store]:
        """The store for this sweep, made if need be, and locked unless it is finished."""
        folder = Path(path).expanduser()
        with contextlib.ExitStack() as stack:
            if not (folder / _MANIFEST).exists():
                if folder.exists() and (
                    not folder.is_dir() or any(not _is_scratch(file) for file in folder.iterdir())
                ):
                    raise InputError(
                        f"{folder} holds other files; give store a new or empty folder."
                    )
            elif (store := Store._matching(folder, wanted)).is_complete():
                yield store
                return
            try:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(folder / _LOCK, timeout=0))
            except filelock.Timeout as error:
                raise InputError(
                    f"Another sweep is writing to {folder}; wait for it, or use another store."
                ) from error
            except OSError as error:
                raise InputError(
                    f"Cannot write to {folder} ({error.strerror}); use another store."
                ) from error
            for leftover in folder.glob(f".*{PARTIAL}"):
                leftover.unlink()
            if not (folder / _MANIFEST).exists():
                with replacing(folder / _MANIFEST) as stream:
                    stream.write(
                        json.dumps(
                            {"format": _KIND, "version": VERSION, **asdict(wanted)}, indent=1
                        ).encode()
                    )
            yield Store._matching(folder, wanted)

    @staticmethod
    def _matching(folder: Path, wanted: Manifest) -> Store:
        store = Store.open(folder)
        if differences := store.manifest.differences(wanted):
            raise store.refusal(", ".join(differences))
        return store

    def refusal(self, what: str) -> InputError:
        return InputError(
            f"The store {self.folder} was made with another {what}. Restore that setting or use a "
            "new store; cg.read_sweep still opens this one."
        )

    def _file(self, scenario: str, chunk: int) -> Path:
        return self.folder / f"s{list(self.manifest.scenarios).index(scenario)}-c{chunk}.parquet"

    def finished(self, scenario: str) -> list[int]:
        return [
            chunk
            for chunk in range(len(self.manifest.chunks(scenario)))
            if self._file(scenario, chunk).exists()
        ]

    def is_complete(self) -> bool:
        return all(
            len(self.finished(name)) == len(self.manifest.chunks(name))
            for name in self.manifest.scenarios
        )

    def write(self, scenario: str, chunk: int, paths: range, scores: Floats) -> None:
        names = list(self.manifest.estimators)
        keys = {
            "scenario": scenario,
            "estimator": np.repeat(names, len(paths)),
            "path": np.tile(paths, len(names)),
        }
        table = pl.DataFrame(
            keys | dict(zip(_COLUMNS, scores.reshape(-1, len(_COLUMNS)).T, strict=True))
        )
        with replacing(self._file(scenario, chunk)) as stream:
            table.write_parquet(stream)

    def read(self, scenario: str, chunk: int, paths: range) -> Floats:
        file = self._file(scenario, chunk)
        try:
            table = pl.read_parquet(file.read_bytes())
            if table["path"].to_list() != list(paths) * len(self.manifest.estimators):
                raise ValueError("it holds other paths")
            return np.ascontiguousarray(table.select(_COLUMNS).to_numpy()).reshape(
                -1, len(paths), len(TARGETS), 2
            )
        except (*FAILURES, ValueError) as error:
            raise InputError(
                f"{file} is damaged ({error}); delete it, and rerun the sweep to replace it."
            ) from error


def _is_scratch(file: Path) -> bool:
    return file.name == _LOCK or (file.name.startswith(".") and file.suffix == PARTIAL)
