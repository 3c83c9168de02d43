"""Checking and finding assets' names."""

import difflib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from covgpu.errors import InputError, listing
from covgpu.support import arguments
from covgpu_backends import Ints, Mask


def check_symbols(symbols: Any, width: int) -> tuple[str, ...]:
    arguments.count("the number of assets", width, 1, arguments.MAX_ASSETS)
    if symbols is None:
        return tuple(f"A{asset + 1:0{len(str(width))}}" for asset in range(width))
    names = (symbols,) if isinstance(symbols, str) else tuple(map(str, symbols))
    if len(names) != width:
        raise InputError(f"There are {len(names)} symbols for {width} assets; give one for each.")
    if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
        raise InputError(f"The symbols {listing(repeated)} repeat; give each asset its own.")
    return names


def positions(symbols: Sequence[str], wanted: Iterable[str]) -> Ints:
    place = {symbol: index for index, symbol in enumerate(symbols)}
    found = []
    for name in wanted:
        if not isinstance(name, str) or name not in place:
            near = difflib.get_close_matches(str(name).upper(), symbols, 1)
            hint = f"did you mean {near[0]!r}?" if near else f"choose from {listing(symbols)}."
            raise InputError(f"There is no symbol {name!r}; {hint}")
        found.append(place[name])
    return np.array(found, np.int64)


def marked(symbols: Sequence[str], labels: Sequence[object], which: Mask) -> str:
    """The assets marked in a ``(B, d)`` table, with how many windows each is marked in."""
    windows, names = which.sum(axis=0), []
    for asset in np.flatnonzero(windows).tolist():
        first, more = labels[int(which[:, asset].argmax())], windows[asset] - 1
        where = f" (window {first}{f' and {more:,} more' if more else ''})"
        names.append(symbols[asset] + where * (len(labels) > 1))
    return listing(names)
