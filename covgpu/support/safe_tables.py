"""Guards for Polars tables: damaged files, and text that a spreadsheet or LaTeX would run."""

import unicodedata

import polars as pl

from covgpu.errors import InputError

FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)
"""What Polars raises on a damaged file."""

_LATEX = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {sign: f"{sign}{{}}" for sign in "-`"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_ACTIVE = r"^([=+\-@\t\r'])"


def guarded(table: pl.DataFrame) -> pl.DataFrame:
    """An apostrophe before any text that starts like a formula, or with an apostrophe."""
    return table.with_columns(pl.col(pl.String).str.replace(_ACTIVE, "'${1}"))


def unguarded(table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(pl.col(pl.String).str.strip_prefix("'"))


def as_latex(table: pl.DataFrame) -> str:
    """A tabular that needs no package. A column ``x_se`` goes in brackets after ``x``."""

    def cell(row: dict[str, object], name: str) -> str:
        value, error = row[name], row.get(f"{name}_se")
        if not isinstance(value, int | float) or isinstance(value, bool):
            return "--" if value is None else _escaped(str(value))
        bracket = f" (${_number(error, 2)}$)" if isinstance(error, float) else ""
        return f"${_number(value, 3)}${bracket}"

    errors = {f"{name}_se" for name in table.columns}
    names = [name for name in table.columns if name not in errors]
    sides = "".join("r" if table[name].dtype.is_numeric() else "l" for name in names)
    records = table.fill_nan(None).iter_rows(named=True)
    rows = [[cell(row, name) for name in names] for row in records]
    head, *body = (" & ".join(row) + r" \\" for row in (map(_escaped, names), *rows))
    lines = rf"\begin{{tabular}}{{{sides}}}", r"\hline", head, r"\hline", *body, r"\hline"
    return "\n".join([*lines, r"\end{tabular}", ""])


def _number(value: float, digits: int) -> str:
    text = str(value) if isinstance(value, int) else f"{value:#.{digits}g}"
    figures, _, power = text.partition("e")
    return figures.rstrip(".") + (rf" \times 10^{{{int(power)}}}" if power else "")


def _escaped(text: str) -> str:
    """The braces keep a leading ``[`` or ``*`` from joining the command that ended the last row."""

    def each(letter: str) -> str:
        name = unicodedata.name(letter, "")
        if name.startswith("GREEK SMALL LETTER") and "α" <= letter <= "ω" and letter not in "ος":
            return rf"$\{name.split()[-1].lower().replace('lamda', 'lambda')}$"
        return _LATEX.get(letter, letter if letter.isprintable() else " ")

    return "{" + "".join(map(each, text)) + "}"


def as_text(column: pl.Series) -> pl.Series:
    try:
        return column.cast(pl.String)
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f"A column of type {column.dtype} cannot be read; choose others with columns=."
        ) from error
