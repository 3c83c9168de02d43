"""Whether a job is large enough to be worth starting a GPU for."""

from __future__ import annotations

from covgpu.ticks import Ticks, panel_of
from covgpu_backends import Backend, get_backend

_CARD_START = 2.0
"""Seconds to import CuPy, make a context and load its libraries. It is assumed, not measured."""


def chosen_backend(name: str, work: float) -> Backend:
    """``"auto"`` keeps ``work``, in a CPU's seconds, there if a card would take longer to start."""
    return get_backend("numpy" if name == "auto" and work < _CARD_START else name)


def work_of(ticks: Ticks, method: str = "") -> float:
    """Roughly the seconds that a few CPU cores take, by the benchmarks."""
    counts, width = panel_of(ticks).counts, len(ticks.symbols)
    by_pairs = method in ("hayashi_yoshida", "preaveraged_hy", "descrambled")
    cubic = 1e-7 * len(ticks) * width**3 if method == "whittle" else 0.0
    return float(
        counts.sum() * (5e-8 + 1e-10 * width * by_pairs) + 1e-7 * len(ticks) * width**2 + cubic
    )
