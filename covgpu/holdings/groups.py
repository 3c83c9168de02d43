"""A file that gives each symbol's sector, or other group."""

from collections.abc import Collection
from pathlib import Path

from covgpu.errors import InputError
from covgpu.holdings.sheet import sheets_in
from covgpu.reading.vocabulary import symbol_of

_NAMES = ("^groups?$", "sector|secteur|sektor|行业", "industry|branche", "group|class|categor")
"""Words that head the column of groups, in order of preference."""
_NONE = ("", "-", "--", "n/a", "#n/a", "nan", "none", "null")


def read_groups(path: Path, symbols: Collection[str]) -> dict[str, str]:
    """The group of each of these symbols that has one."""
    groups: dict[str, str] = {}
    for sheet in sheets_in(path, symbols):
        rest = [at for at in sheet.columns if at != sheet.key and sheet.values(at)]
        named = [at for words in _NAMES for at in sheet.named(words) if at in rest]
        if not named and len(rest) > 1:
            raise InputError(f"{path} has no column that is clearly the group; head one 'sector'.")
        cells = sheet.text((named or rest)[0]) if rest else ()
        for symbol, cell in zip(sheet.symbols, cells, strict=False):
            group = " ".join(symbol_of(cell.removeprefix("'")).split())
            if symbol not in sheet.known or group.lower() in _NONE:
                continue
            if groups.setdefault(symbol, group) != group:
                raise InputError(f"{path} puts {symbol} in {groups[symbol]} and {group}; keep one.")
    if not groups:
        raise InputError(f"{path} gives no group to any of the history's symbols; check its names.")
    return groups
