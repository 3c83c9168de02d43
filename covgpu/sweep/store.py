"""A folder of chunks of paths, under a manifest. docs/sweeps.md has the format.

Every file appears whole or not at all. A manifest only ever gains paths, scenarios and estimators,
and a chunk loses no row, so what a reader finds in either is true.
"""

import contextlib
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import filelock
import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.support.atomic import PARTIAL, replacing
from covgpu.support.safe_tables import FAILURES
from covgpu.sweep.scoring import SCORES, TARGETS
from covgpu_backends import Floats, Mask

VERSION = 2
_KIND, _MANIFEST, _LOCK = "covgpu.sweep", "manifest.json", ".lock"
_SCHEMA = {f"{target}_{score}": pl.Float64 for target in TARGETS for score in SCORES}
_KEYS, _CELLS = ["estimator", "path"], pl.col(*_SCHEMA)


@dataclass(frozen=True)
class Manifest:
    """The fields with defaults are those that format 1 lacks."""

    seed: int
    backend: str
    paths: list[int]
    """Start, stop and step."""
    scenarios: dict[str, Any]
    estimators: dict[str, Any]
    chunk_paths: dict[str, int]
    truth: str = "total"
    coverage: float | None = None
    targets: Sequence[str] = TARGETS[:3]

    def chunks(self, scenario: str) -> list[range]:
        paths, size = range(*self.paths), self.chunk_paths[scenario]
        return [paths[at : at + size] for at in range(0, len(paths), size)]

    def conflicts(self, other: Self) -> list[str]:
        """What the two both settle, and differently."""
        settings = "seed", "backend", "truth", "coverage"
        pairs = {name: (getattr(self, name), getattr(other, name)) for name in settings}
        pairs["first path or step of the paths"] = self.paths[::2], other.paths[::2]
        for kind in ("scenarios", "estimators"):
            mine, theirs = getattr(self, kind), getattr(other, kind)
            pairs |= {f"{kind[:-1]} {x!r}": (mine[x], theirs.get(x)) for x in mine}
        return [name for name, (a, b) in pairs.items() if None not in (a, b) and a != b]

    def widened(self, other: Self) -> Self:
        """With all that either asks for. What was here keeps its place."""
        return replace(
            self,
            paths=max(self.paths, other.paths, key=lambda spans: len(range(*spans))),
            scenarios=self.scenarios | other.scenarios,
            estimators=self.estimators | other.estimators,
            chunk_paths=other.chunk_paths | self.chunk_paths,
            coverage=self.coverage or other.coverage,
            targets=tuple(dict.fromkeys([*self.targets, *other.targets])),
        )

    def lacks(self, chunk: "Scored") -> Mask:
        """``(estimators, paths)``: those without some score that this asks for."""
        known = chunk.known[:, :, [TARGETS.index(target) for target in self.targets]]
        return np.asarray(~known[..., : None if self.coverage else -1].all(axis=(2, 3)))


class Scored(NamedTuple):
    """Each is ``(estimators, paths, targets, scores)``. A NaN that is known is a failure."""

    scores: Floats
    known: Mask

    @staticmethod
    def empty(estimators: int, paths: int) -> "Scored":
        shape = estimators, paths, len(TARGETS), len(SCORES)
        return Scored(np.full(shape, np.nan), np.zeros(shape, bool))


@dataclass(frozen=True)
class Store:
    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        folder = Path(path).expanduser()
        try:
            fields = json.loads((folder / _MANIFEST).read_bytes())
            if (kind := fields.pop("format")) != _KIND:
                raise ValueError(f"its format is {kind!r}")
            if (version := fields.pop("version")) in (1, VERSION):
                return cls(folder, Manifest(**fields))
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{folder} is not a sweep store with a readable manifest ({error}); check the path."
            ) from error
        raise InputError(f"{folder} is in format {version}, which is too new. Upgrade covgpu.")

    @classmethod
    def matching(cls, path: str | os.PathLike[str] | None, wanted: Manifest) -> Self:
        """The store as it is, if it can take this sweep; a new one is not yet written."""
        if path is None:
            return cls(Path(), replace(wanted, scenarios={}))  # which holds nothing
        folder = Path(path).expanduser()
        if (folder / _MANIFEST).exists():
            if conflicts := (store := cls.open(folder)).manifest.conflicts(wanted):
                raise store.refusal(", ".join(conflicts))
            return store
        if folder.is_file() or any(folder.glob("[!.]*")):  # our lock and partial files are hidden
            raise InputError(f"{folder} holds other files; give store a new or empty folder.")
        return cls(folder, wanted)

    @contextlib.contextmanager
    def writing(self, wanted: Manifest) -> Iterator["Store"]:
        """The store, locked, with this sweep in its manifest."""
        folder = self.folder
        with contextlib.ExitStack() as stack:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(folder / _LOCK, timeout=0))
            except filelock.Timeout as error:
                advice = "wait for it, or use another store"
                raise InputError(f"Another sweep is writing to {folder}; {advice}.") from error
            except OSError as error:
                message = f"Cannot write to {folder} ({error.strerror}); use another store."
                raise InputError(message) from error
            for leftover in folder.glob(f".*{PARTIAL}"):
                leftover.unlink()
            # Read again, as another sweep may have written since.
            manifest = self.matching(folder, wanted).manifest.widened(wanted)
            fields = {"format": _KIND, "version": VERSION, **asdict(manifest)}
            with replacing(folder / _MANIFEST) as stream:
                stream.write(json.dumps(fields, indent=1).encode())
            yield Store(folder, manifest)

    def refusal(self, what: str) -> InputError:
        return InputError(
            f"The store {self.folder} was made with another {what}. Restore it, rename that "
            "entry, or use a new store; cg.read_sweep still opens this one."
        )

    def read(self, scenario: str, chunk: int, paths: range, names: list[str]) -> Scored:
        """For the estimators of those names. A score that was never worked out is null."""
        found = Scored.empty(len(names), len(paths))
        if (table := self._table(scenario, chunk)) is not None:
            table = table.filter(pl.col("estimator").is_in(names), pl.col("path").is_in(paths))
            rows = table["estimator"].cast(pl.Enum(names)).to_physical().to_numpy()
            at = rows, (table["path"].to_numpy() - paths.start) // paths.step
            for whole, cells in zip(found, (_CELLS, _CELLS.is_not_null()), strict=True):
                whole[at] = table.select(cells).to_numpy().reshape(-1, *whole.shape[2:])
        return found

    def write(self, scenario: str, chunk: int, paths: range, names: list[str], new: Scored) -> None:
        rows, places = has = np.nonzero(new.known.any(axis=(2, 3)))
        scores, known = (each[has].reshape(rows.size, -1).T for each in new)
        keys = {"estimator": pl.Series(names)[rows], "path": np.array(paths)[places]}
        cells = zip(_SCHEMA, map(pl.Series, scores), map(pl.Series, known), strict=True)
        columns = {name: values.set(~is_known, None) for name, values, is_known in cells}
        table = pl.DataFrame({"scenario": scenario} | keys | columns)
        if (old := self._table(scenario, chunk)) is not None:
            table = pl.concat([old, table], how="diagonal_relaxed")
        self._save(scenario, chunk, table)

    def set_aside(self, scenario: str, name: str) -> None:
        """Rename an estimator's rows. The first chunk is the one checked, so it goes last."""
        for chunk in reversed(range(len(self.manifest.chunks(scenario)))):
            if (table := self._table(scenario, chunk)) is not None:
                renamed = pl.col("estimator").replace(name, f"{name} (set aside)")
                self._save(scenario, chunk, table.with_columns(renamed))

    def has(self, scenario: str, chunk: int) -> bool:
        return scenario in self.manifest.scenarios and self._file(scenario, chunk).exists()

    def _save(self, scenario: str, chunk: int, table: pl.DataFrame) -> None:
        """Of rows for one estimator and path, the last stays."""
        with replacing(self._file(scenario, chunk)) as stream:
            table.unique(_KEYS, keep="last", maintain_order=True).write_parquet(stream)

    def _file(self, scenario: str, chunk: int) -> Path:
        return self.folder / f"s{list(self.manifest.scenarios).index(scenario)}-c{chunk}.parquet"

    def _table(self, scenario: str, chunk: int) -> pl.DataFrame | None:
        if not self.has(scenario, chunk):
            return None
        file, (first, _, step) = self._file(scenario, chunk), self.manifest.paths
        try:
            table = pl.read_parquet(file.read_bytes())
            places = (table["path"] - first) // step // self.manifest.chunk_paths[scenario]
            if not (places == chunk).all() or table[_KEYS].is_duplicated().any():
                raise ValueError("it holds other paths")
            table.select("cov_error", "cov_square")
        except (*FAILURES, ValueError) as error:
            message = f"{file} is damaged ({error}); delete it, and rerun the sweep to replace it."
            raise InputError(message) from error
        return pl.concat([table, pl.DataFrame(schema=_SCHEMA)], how="diagonal")  # null if lacking
