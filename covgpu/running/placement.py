"""Whether a job is large enough to be worth starting a GPU for."""

from covgpu.ticks import Ticks, panel_of
from covgpu_backends import Backend, get_backend
from covgpu_backends.registry import has_compiled_for_cuda

_CARD_START = 2.0
"""Seconds to import CuPy, make a context and load its libraries. It is assumed, not measured."""
_COMPILING = 6.0
"""Seconds more, while its cache is empty: NVRTC's for the default, by ``make cupy-traffic``."""


def chosen_backend(name: str, work: float) -> Backend:
    """``"auto"`` keeps ``work``, in a CPU's seconds, there if a card would take longer to start."""
    small = name == "auto" and work < _CARD_START + _COMPILING * (not has_compiled_for_cuda())
    return get_backend("numpy" if small else name)


def work_of(ticks: Ticks, method: object = "") -> float:
    """Roughly the seconds that a few CPU cores take, by the benchmarks."""
    counts, width = panel_of(ticks).counts, len(ticks.symbols)
    by_pairs = method in ("hayashi_yoshida", "preaveraged_hy", "descrambled")
    cubic = 1e-7 * len(ticks) * width**3 if method == "whittle" else 0.0
    each = 1e-4 * width if method == "factor_model" else 1e-7 * width**2
    return float(counts.sum() * (5e-8 + 1e-10 * width * by_pairs) + len(ticks) * each + cubic)
