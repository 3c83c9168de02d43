"""What happened to the rows that were read."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True, eq=False, repr=False)
class Report(Mapping[str, int]):
    """A mapping from each rule to the rows that it dropped.

    ``rows`` less their sum, plus ``added``, is ``kept``.
    ``first_unreadable`` gives the file, line and text of the first row that could not be read,
    and ``files`` lists the inputs. ``added`` counts ticks that were no row of their own, such as a
    session's first open. ``notes`` say how each file was understood.
    """

    rows: int = 0
    _dropped: Mapping[str, int] = field(default_factory=dict)
    first_unreadable: str | None = None
    files: tuple[Path, ...] = ()
    added: int = 0
    notes: tuple[str, ...] = ()

    @property
    def kept(self) -> int:
        return self.rows - sum(self.values()) + self.added

    def __getitem__(self, rule: str) -> int:
        return self._dropped[rule]

    def __iter__(self) -> Iterator[str]:
        return iter(self._dropped)

    def __len__(self) -> int:
        return len(self._dropped)

    def __repr__(self) -> str:
        lines = [f"{self.rows:,} rows read, {self.kept:,} ticks kept"]
        lines += [f"  {rule}: {dropped:,}" for rule, dropped in self.items() if dropped]
        if self.added:
            lines.append(f"  opening prices added: {self.added:,}")
        if self.first_unreadable:
            lines.append(f"  first unreadable row: {self.first_unreadable}")
        return "\n".join([*lines, *self.notes])


def combine(reports: Iterable[Report]) -> Report:
    each, dropped = list(reports), Counter[str]()
    for report in each:
        dropped.update(report)
    return Report(
        sum(report.rows for report in each),
        dict(dropped),
        next(filter(None, (report.first_unreadable for report in each)), None),
        tuple(dict.fromkeys(file for report in each for file in report.files)),
        sum(report.added for report in each),
        tuple(dict.fromkeys(note for report in each for note in report.notes)),
    )
