"""What happened to the rows that were read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True, eq=False, repr=False)
class Report(Mapping[str, int]):
    """A mapping from each rule to the rows that it dropped; ``rows`` less their sum is ``kept``.

    ``first_unreadable`` gives the file, line and text of the first row that could not be read,
    and ``files`` lists the inputs.
    """

    rows: int = 0
    _dropped: Mapping[str, int] = field(default_factory=dict)
    first_unreadable: str | None = None
    files: tuple[Path, ...] = ()

    @property
    def kept(self) -> int:
        return self.rows - sum(self.values())

    def __getitem__(self, rule: str) -> int:
        return self._dropped[rule]

    def __iter__(self) -> Iterator[str]:
        return iter(self._dropped)

    def __len__(self) -> int:
        return len(self._dropped)

    def __repr__(self) -> str:
        lines = [f"{self.rows:,} rows read, {self.kept:,} ticks kept"]
        lines += [f"  {rule}: {dropped:,}" for rule, dropped in self.items() if dropped]
        if self.first_unreadable:
            lines.append(f"  first unreadable row: {self.first_unreadable}")
        return "\n".join(lines)


def combine(reports: Iterable[Report]) -> Report:
    rows, dropped, first, files = 0, Counter[str](), None, dict[Path, None]()
    for report in reports:
        rows += report.rows
        dropped.update(report)
        first = first or report.first_unreadable
        files.update(dict.fromkeys(report.files))
    return Report(rows, dict(dropped), first, tuple(files))
