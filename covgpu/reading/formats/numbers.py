"""Numbers as people write them."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from covgpu.errors import InputError
from covgpu.support.safe_tables import as_text
from covgpu_backends import Floats, Mask

_BLANKS = ["", "na", "n/a", "#n/a", "nan", "nat", "<na>", "null", "none", "-", ".", "\\n"]
_DECORATION = r"^[$€£¥\s]+|[$€£¥\s]+$"


def _grouped(mark: str) -> str:
    return rf"^[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{2,3}})*[{mark}]\d{{3}}"


def decimal_mark(samples: Iterable[pl.Series], delimiter: str, where: str) -> str:
    """From the first of the samples of prices that settles it."""
    example = None
    for sample in samples:
        text = sample.drop_nulls().str.replace_all(_DECORATION, "")
        if example is None and not text.str.contains(",", literal=True).any():
            if delimiter != ";" or text.str.contains(".", literal=True).any():
                return "."
            continue
        votes = {}
        for mark, other in (".,", ",."):
            grouped = text.str.contains(_grouped(mark) + "$")
            fraction = text.str.contains(rf"[{mark}]\d+$") & ~grouped
            votes[mark] = (fraction | text.str.contains(rf"\d[{other}]\d{{3}}[{other}]")).sum()
        if any(votes.values()):
            return max(votes, key=lambda mark: votes[mark])
        example = example or next(iter(text.filter(text.str.contains(",", literal=True))), None)
    if example is None or delimiter == ";":
        return "," if example else "."
    raise InputError(
        f"In {where}, prices like {example!r} could have a decimal comma or a thousands separator. "
        "Set decimal=',' or decimal='.'."
    )


def parse_numbers(column: pl.Series, decimal: str) -> tuple[Floats, Mask]:
    """The values, NaN where empty, and which entries are neither empty nor numbers."""
    if column.dtype.is_numeric() or column.dtype == pl.Null:
        return column.cast(pl.Float64).to_numpy(), np.zeros(len(column), bool)
    text = as_text(column)
    quick = text if decimal == "." else text.str.replace_many([".", ","], ["_", "."])
    values = quick.cast(pl.Float64, strict=False)
    unreadable = np.zeros(len(text), bool)
    if values.null_count() > text.null_count():
        rows = (values.is_null() & text.is_not_null()).arg_true()
        hard = text.gather(rows).str.replace_all(_DECORATION, "")
        separators = ("," if decimal == "." else ".") + r"\s'’"
        grouped = hard.str.contains(_grouped(separators) + rf"(?:[{decimal}]\d*)?$")
        valid = grouped | ~hard.str.contains(f"[{separators}]")
        bare = hard.str.replace_all(f"[{separators}]", "").str.replace(decimal, ".", literal=True)
        mended = bare.str.replace("−", "-").cast(pl.Float64, strict=False).set(~valid, None)
        unreadable[rows] = mended.is_null() & ~hard.str.to_lowercase().is_in(_BLANKS)
        values = values.scatter(rows, mended)
    return values.to_numpy(writable=True), unreadable
