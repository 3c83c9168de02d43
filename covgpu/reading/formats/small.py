"""A small text table, as a spreadsheet or a person saves it."""

import csv
import re
from pathlib import Path

from covgpu.errors import InputError
from covgpu.reading.formats.archives import sources_in
from covgpu.reading.formats.encodings import code_page, line_blocks
from covgpu.reading.formats.refusals import is_binary

_COMMENT = re.compile(r"#(?![\t|;,])|```|sep=.$")


def cells_in(path: Path) -> tuple[list[list[str]], str]:
    """Its rows, less blank lines, comments and empty last fields; and its delimiter."""
    if not path.expanduser().is_file():
        raise InputError(f"There is no file {path}; check the path.")
    source = sources_in(path.expanduser())[0]
    text = b"".join(line_blocks(source, 1 << 20, code_page(source)))
    if is_binary(text[:4096]):
        raise InputError(f"{path} is not text; save it as CSV.")
    lines = [x for x in text.decode().split("\n") if x.strip() and not _COMMENT.match(x)]
    shares = {mark: sum(mark in line for line in lines) for mark in "\t|;,"}
    shares[" "] = sum(bool(re.fullmatch(r"[^\t|;,]* \S*\d\S* *", line)) for line in lines)
    marks = (mark for mark, share in shares.items() if share >= 0.7 * max(shares.values()))
    delimiter = next(marks)
    try:
        ended = (f"{line}\n" for line in lines)
        table = list(csv.reader(ended, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}); save it as CSV.") from error
    rows = [[cell.strip("\0 \t\xa0") for cell in row] for row in table]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    return [row for row in rows if row], delimiter
