"""A small text table, as a spreadsheet or a person saves it."""

from __future__ import annotations

import csv
import io
import re

from covgpu.errors import InputError


def cells_of(text: str, where: str) -> tuple[list[list[str]], str]:
    """Its rows, less blank lines, comments and empty last fields; and its delimiter."""
    lines = [
        line for line in text.split("\n") if line.strip() and not re.match("#|```|sep=.$", line)
    ]
    shares = {mark: sum(mark in line for line in lines) for mark in "\t|;, "}
    marks = (mark for mark, share in shares.items() if share >= 0.7 * max(shares.values()))
    delimiter = next(marks)
    try:
        table = list(
            csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
        )
    except csv.Error as error:
        raise InputError(f"{where} is not a table ({error}); save it as CSV.") from error
    rows = [[cell.strip("\0 \t\xa0") for cell in row] for row in table]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    return [row for row in rows if row], delimiter
