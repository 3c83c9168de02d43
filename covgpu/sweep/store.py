"""A folder of chunks of paths, under a manifest. docs/sweeps.md has the format.

Every file appears whole or not at all. A manifest only ever gains paths, scenarios and estimators,
and a chunk only rows, so what a reader finds in either is true.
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
_COLUMNS = [f"{target}_{score}" for target in TARGETS for score in SCORES]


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
        pairs = {name: (getattr(self, name), getattr(other, name)) for name in _SETTINGS}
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


_SETTINGS = ("seed", "backend", "truth", "coverage")


class Scored(NamedTuple):
    scores: Floats
    """``(estimators, paths, targets, scores)``."""
    done: Mask
    """``(estimators, paths)``: those that have every score that is asked for."""

    @staticmethod
    def empty(estimators: int, paths: int) -> "Scored":
        shape = estimators, paths, len(TARGETS), len(SCORES)
        return Scored(np.full(shape, np.nan), np.zeros(shape[:2], bool))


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
                fields["targets"] = tuple(fields.get("targets", Manifest.targets))
                return cls(folder, Manifest(**fields))
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{folder} is not a sweep store with a readable manifest ({error}); check the path."
            ) from error
        raise InputError(f"{folder} is in format {version}, which is too new. Upgrade covgpu.")

    @classmethod
    def matching(cls, path: str | os.PathLike[str], wanted: Manifest) -> Self:
        """The store as it is, if it can take this sweep; a new one is not yet written."""
        folder = Path(path).expanduser()
        if (folder / _MANIFEST).exists():
            if conflicts := (store := cls.open(folder)).manifest.conflicts(wanted):
                raise store.refusal(", ".join(conflicts))
            return store
        if folder.exists() and not (folder.is_dir() and all(map(_is_scratch, folder.iterdir()))):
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
            before = self.matching(folder, wanted).manifest  # another may have written since
            if (manifest := before.widened(wanted)) != before or not (folder / _MANIFEST).exists():
                fields = {"format": _KIND, "version": VERSION, **asdict(manifest)}
                with replacing(folder / _MANIFEST) as stream:
                    stream.write(json.dumps(fields, indent=1).encode())
            yield Store(folder, manifest)

    def refusal(self, what: str) -> InputError:
        return InputError(
            f"The store {self.folder} was made with another {what}. Restore it, leave that entry "
            "out, or use a new store; cg.read_sweep still opens this one."
        )

    def read(self, scenario: str, chunk: int, paths: range, wanted: Manifest) -> Scored:
        """For the estimators that are ``wanted``. A score that was not worked out is null."""
        found, names = Scored.empty(len(wanted.estimators), len(paths)), list(wanted.estimators)
        if (table := self._table(scenario, chunk)) is None:
            return found
        needed = [f"{t}_error" for t in wanted.targets] + ["cov_covered"] * bool(wanted.coverage)
        table = table.filter(pl.col("estimator").is_in(names), pl.col("path").is_in(list(paths)))
        table = table.drop_nulls(needed)
        rows = table["estimator"].cast(pl.Enum(names)).to_physical().to_numpy()
        at = rows, (table["path"].to_numpy() - paths.start) // paths.step
        found.scores[at] = table.select(_COLUMNS).to_numpy().reshape(-1, *found.scores.shape[2:])
        found.done[at] = True
        return found

    def add(self, scenario: str, chunk: int, paths: range, new: Scored, wanted: Manifest) -> None:
        rows, columns = np.nonzero(new.done)
        names = pl.Series(list(wanted.estimators))
        keys = {"estimator": names[rows], "path": np.array(paths)[columns]}
        scores = pl.DataFrame(new.scores[new.done].reshape(rows.size, -1), _COLUMNS, orient="row")
        table = pl.DataFrame({"scenario": scenario} | keys).hstack(scores)
        if not wanted.coverage:
            table = table.with_columns(pl.when(False).then(pl.col("^.*_covered$")))
        if (old := self._table(scenario, chunk)) is not None:
            table = pl.concat([old.join(table, list(keys), "anti"), table], how="diagonal_relaxed")
        with replacing(self._file(scenario, chunk)) as stream:
            table.write_parquet(stream)

    def _file(self, scenario: str, chunk: int) -> Path:
        return self.folder / f"s{list(self.manifest.scenarios).index(scenario)}-c{chunk}.parquet"

    def _table(self, scenario: str, chunk: int) -> pl.DataFrame | None:
        is_listed = scenario in self.manifest.scenarios
        if not is_listed or not (file := self._file(scenario, chunk)).exists():
            return None
        first, _, step = self.manifest.paths
        try:
            table = pl.read_parquet(file.read_bytes())
            places = (table["path"] - first) // step // self.manifest.chunk_paths[scenario]
            repeated = table.select("estimator", "path").is_duplicated()
            if not (places == chunk).all() or repeated.any():
                raise ValueError("it holds other paths")
            table.select("cov_error", "cov_square")
        except (*FAILURES, ValueError) as error:
            message = f"{file} is damaged ({error}); delete it, and rerun the sweep to replace it."
            raise InputError(message) from error
        lacking = (name for name in _COLUMNS if name not in table.columns)
        return table.with_columns(pl.lit(None, pl.Float64).alias(name) for name in lacking)


def _is_scratch(file: Path) -> bool:
    return file.name == _LOCK or (file.name.startswith(".") and file.suffix == PARTIAL)
