"""Everything that one call asks of a card: ``python -m tests.emulation.traffic`` prints it."""

import collections
import contextlib
import sys
from pathlib import Path
from unittest.mock import patch

import array_api_strict as strict
from array_api_strict._array_object import Array

import covgpu as cg
from tests.emulation import DEVICE, emulated_backend, shares
from tests.samples import AUTOMATIC, ticks_of, window

VIEWS = {"__getitem__", "reshape", "matrix_transpose", "permute_dims", "diagonal", "flip"}
VIEWS |= {"broadcast_to", "_promote_scalar", "real", "imag", "empty", "asarray", "<lambda>"}
WAITS = {
    strict: {"sign": 1, "clip": 4},
    strict.linalg: {"eigh": 1, "eigvalsh": 1, "cholesky": 1, "inv": 2},
    Array: {"__bool__": 1, "__int__": 1, "__float__": 1},
}
"""Calls that make CuPy wait for the card, and how often."""


def traffic(ticks, work):
    """Counts for ``work(ticks)``, on a card that has been sent no table."""
    backend, counts, new = emulated_backend(), collections.Counter(), Array._new.__func__
    ticks, cp = ticks.to(backend), backend.cp

    def made(cls, values, /, **options):
        array, caller = new(cls, values, **options), sys._getframe(1).f_code.co_name
        counts["operations"] += (
            array.device == DEVICE
            and caller not in VIEWS
            and (caller != "astype" or values.base is None)
        )
        return array

    def waiting(name, function, times):
        def counted(*arguments, **options):
            if "array_api_strict" not in Path(sys._getframe(1).f_code.co_filename).parts:
                counts["waits"] += times
                counts[name] += 1
            return function(*arguments, **options)

        return counted

    for log in (cp.launches, cp.uploads, cp.downloads):
        log.clear()
    with contextlib.ExitStack() as stack:
        stack.enter_context(patch.object(Array, "_new", classmethod(made)))
        for owner, names in WAITS.items():
            for name, times in names.items():
                function = waiting(name, getattr(owner, name), times)
                stack.enter_context(patch.object(owner, name, function))
        work(ticks)
    counts.update(kernels=len(cp.launches), uploads=len(cp.uploads), waits=len(cp.downloads))
    return counts


if __name__ == "__main__":
    day = ticks_of(window(range(400, 300, -10)))
    for method, automatic in AUTOMATIC.items():
        options = {"method": method, **automatic}
        found = traffic(day, lambda ticks, options=options: cg.estimate(ticks, **options))
        cells = [f"{found[name]:,}" for name in ("kernels", "operations", "uploads", "waits")]
        print(f"| `{method}` | {' | '.join(cells)} | {shares.of_automatic(method, 64):.1%} |")
