"""Files that are known by their first bytes and are not read, each with the way round."""

import contextlib
import re
from pathlib import Path

import polars as pl

from covgpu.errors import InputError
from covgpu.support.safe_tables import FAILURES

WORKBOOK = "a spreadsheet workbook", "pandas.read_excel({})"
_PICKLE = "a Python pickle, which can run code when it is opened", "pandas.read_pickle({})"
_R = "an R data file", "next(iter(pyreadr.read_r({}).values()))"
_DBN = "in Databento's DBN format", "databento.DBNStore.from_file({}).to_df()"
_ARCHIVE = "an archive that is not a zip; unpack it first", ""
_KNOWN = {
    b"\x89HDF": ("an HDF5 file", "pandas.read_hdf({})"),
    **{b"DBN%c" % version: _DBN for version in range(1, 4)},
    **{b"\x80%c" % protocol: _PICKLE for protocol in range(2, 6)},
    b"\xd0\xcf\x11\xe0": WORKBOOK,
    b"\x93NUMPY": ("a NumPy array", "pandas.DataFrame(numpy.load({}))"),
    b"SQLite format 3": ("an SQLite database", "pandas.read_sql(query, sqlite3.connect({}))"),
    b"MATLAB ": ("a MATLAB file", "pandas.DataFrame(scipy.io.loadmat({})[name])"),
    b"<stata_dta>": ("a Stata file", "pandas.read_stata({})"),
    b"Obj\x01": ("an Avro file", "polars.read_avro({})"),
    b"FEA1": ("a Feather file of the first kind", "pandas.read_feather({})"),
    **dict.fromkeys((b"X\n\0\0", b"RDX2\n", b"RDX3\n"), _R),
    **dict.fromkeys((b"7z\xbc\xaf", b"Rar!"), _ARCHIVE),
    b"%PDF": ("a PDF document; fetch the data as CSV", ""),
}
_CONTROLS = bytes([*range(1, 9), *range(14, 26)])


def refusal(path: Path, what: str, code: str) -> InputError:
    way = f"use cg.Ticks.from_frame({code.format(repr(str(path)))})" if code else ""
    return InputError(f"{path} is {what}{f'. Save it as CSV or Parquet, or {way}' * bool(way)}.")


def is_binary(start: bytes) -> bool:
    return len(start) - len(start.translate(None, _CONTROLS)) > max(len(start) / 100, 1)


def check_start(path: Path, start: bytes, is_text: bool) -> None:
    """``start`` is the content's, once unpacked. ``is_text`` says that it is in a wide encoding."""
    for magic, (what, code) in _KNOWN.items():
        if start.startswith(magic):
            raise refusal(path, what, code)
    if start[257:262] == b"ustar":
        raise refusal(path, *_ARCHIVE)
    if not is_text and is_binary(start):
        raise InputError(
            f"{path} is a binary file ({path.suffix or 'with no suffix'}), and not delimited text, "
            "JSON, Parquet or Arrow. Export it as CSV with its vendor's tools, or load it and use "
            "cg.Ticks.from_frame."
        )


def is_estimate(path: Path) -> bool:
    """Whether a file is a saved estimate, from its first bytes; or a folder is a history."""
    if not path.is_file():
        return (path / "covgpu.json").is_file()
    with contextlib.suppress(*FAILURES), path.open("rb") as stream:
        start = stream.read(1000)
        if start.startswith(b"PAR1"):
            return "covgpu.estimate" in pl.read_parquet_metadata(stream)
        letters = re.sub(rb"[^a-z]", b"", start.lower())
        marks = b"labelabcov", b"formatcovgpuestimate", b"formatcovgpuhistory"
        return path.suffix.lower() == ".npz" or any(mark in letters for mark in marks)
    return False
