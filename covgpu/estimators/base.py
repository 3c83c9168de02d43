"""What a method is: a function that prepares a ``Plan`` on the host, and a pure ``compute``.

Preparing checks the arguments, runs any ``"auto"`` rule, and warns of what the tick counts show.
``runner.py`` then computes the whole matrix, a few columns (``betas``) or pieces on a cluster.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from covgpu.errors import InputError
from covgpu.results.intervals import Theory
from covgpu.support import arguments
from covgpu.ticks import Ticks
from covgpu.ticks.panel import Panel
from covgpu_backends import Array, Backend, Floats, Ints, Mask, record

Findings: TypeAlias = dict[str, Any]
"""By name, ``(B,)`` or ``(B, d)`` arrays."""


@record
@dataclass(frozen=True, eq=False)
class Cells:
    """A rectangle of the matrix, as its rows and columns. ``None`` stands for all the assets."""

    backend: Backend
    rows: Ints | None = None
    columns: Ints | None = None

    @property
    def transposed(self) -> "Cells":
        return Cells(self.backend, self.columns, self.rows)

    def assets(self, width: int) -> tuple[Ints, Ints]:
        """The rows and the columns, of a matrix with so many of each."""
        rows = np.arange(width) if self.rows is None else self.rows
        return rows, np.arange(width) if self.columns is None else self.columns

    def of_rows(self, vectors: Array) -> Array:
        if self.rows is None:
            return vectors
        return self.backend.xp.take(vectors, self.backend.table(self.rows), axis=1)

    def of_columns(self, vectors: Array) -> Array:
        return self.transposed.of_rows(vectors)

    def gram(self, left: Array, right: Array | None = None) -> Array:
        """Inner products of the rows' ``(B, d, G)`` vectors with the columns'."""
        right = left if right is None else right
        return self.backend.gram(self.of_rows(left), self.of_columns(right))

    def plus_transpose(self, compute: "Callable[[Cells], Array]") -> Array:
        """These cells of ``A + Aᵀ``, where ``compute`` gives any cells of A."""
        direct = compute(self)
        mirrored = direct if self.rows is self.columns else compute(self.transposed)
        return direct + self.backend.xp.matrix_transpose(mirrored)


class Computed(NamedTuple):
    """What ``compute`` returns. Every array in it has the windows as its first axis."""

    cov: Any
    """``(B, rows, columns)``, or ``Factors``. The runner sets the absent assets to NaN."""
    info: Findings | None = None
    """For ``Estimate.info``."""
    measured: Any = None
    """For ``Estimate.measured``, in either form."""
    checks: Findings | None = None
    """For the plan's ``review`` alone."""


@dataclass(frozen=True, eq=False)
class Plan:
    params: dict[str, Any]
    usable: Mask
    """``(B, d)``: the series that count. The others are empty to ``compute``, and NaN after it."""
    compute: Callable[..., Computed]
    """``compute(panel, cells, *tables)``, for a run of windows: a stage, or a row of them.

    It changes nothing and warns of nothing, so that runs may be on any thread or machine.
    """
    size: float
    """Bytes of temporary arrays that one window needs, besides the matrix."""
    observations: ArrayLike | None
    """Independent returns in each window. With ``None`` they are the median of
    ``info["observations"]``, and the method's own ``review`` warns if they are few."""
    tables: tuple[Any, ...] = ()
    """Each has the windows as its first axis, and ``compute`` gets its run's rows."""
    review: Callable[[Ticks, Findings], None] | None = None
    """Warns, from all windows' ``info`` and ``checks``. It is not called if there are no checks,
    as when JAX is tracing them."""
    symmetric: bool = True
    separable: bool = True
    """Whether a few columns cost less than the whole matrix. If not, ``cells`` is always all."""
    factored: bool = False
    """Whether the results are ``Factors``, so that no room is needed for d x d matrices."""
    theory: Theory | None = None
    """The sampling variances, from which ``confint`` makes intervals."""
    panel: Panel | None = None
    """What ``compute`` is to see, if not the ticks' own panel."""
    longer: int = 1
    """How many times the usual run of windows it wants, for having many small steps."""
    automatic: list[str] = field(default_factory=list)
    """The ``params`` that a rule chose."""


def tuned(
    name: str,
    value: Any,
    panel: Panel,
    rule: Callable[[], ArrayLike],
    check: Callable[..., float],
    *bounds: float,
) -> tuple[NDArray[Any], Any]:
    """A tuning argument as one value a window, and as ``params`` should show it."""
    if arguments.is_auto(value):
        require_known(name, panel)
        chosen = np.asarray(rule())
        return chosen, chosen
    values = arguments.each_window(name, value, panel.shape[0], check, *bounds)
    return values, values if np.ndim(value) else values[0].item()


def require_known(name: str, panel: Panel) -> None:
    if panel.backend.is_traced(panel.values):
        raise InputError(
            f"{name}='auto' is chosen from the prices, which JAX is tracing. Give {name} a value: "
            "for instance, from .params of the same estimate made outside the transformation."
        )


def column(panel: Panel, values: ArrayLike) -> Array:
    """One number a window, on the device, shaped to scale a batch of matrices."""
    return panel.backend.asarray(panel.layout.xp.reshape(values, (-1, 1, 1)), panel.dtype)


def slowest(counts: Ints, usable: Mask) -> Ints:
    """``(B,)``: the least count among each window's usable series, or zero."""
    return np.asarray(np.where(usable, counts, counts.max()).min(axis=1) * usable.any(axis=1))


def typical(table: NDArray[Any], usable: Mask) -> Floats:
    """``(B,)``: the median over each window's usable series, or zero."""
    ranked, count = np.sort(np.where(usable, table, np.inf), axis=1), usable.sum(axis=1)
    middle = np.take_along_axis(ranked, np.stack([(count - 1) // 2, count // 2], axis=1), axis=1)
    return np.where(count > 0, middle.mean(axis=1), 0.0)
