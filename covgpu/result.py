"""``Estimate``: the one result of every estimator."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from covgpu import arguments, matrices
from covgpu.errors import InputError, listing, missing_extra, warn
from covgpu.ticks import Label, Ticks, positions
from covgpu_backends import Array, Backend, Floats

if TYPE_CHECKING:
    import os

    import polars as pl


@dataclass(frozen=True, eq=False, repr=False)
class Labelled:
    """What every result knows about itself. Inside, one window is a batch of one."""

    _backend: Backend
    _batched: bool
    symbols: tuple[str, ...]
    labels: tuple[Label, ...]
    method: str
    _params: Mapping[str, Any]

    @property
    def params(self) -> Mapping[str, Any]:
        """The arguments used, with ``"auto"`` resolved; passing them back repeats the result."""
        return MappingProxyType(self._params)

    def _shown(self, batch: Array) -> Array:
        view = batch[...] if self._batched else batch[0, ...]
        if isinstance(view, np.ndarray):
            view.flags.writeable = False
        if self._backend.name == "cupy":  # it has no read-only flag
            return self._backend.xp.asarray(view, copy=True)
        return view

    def _long(
        self, columns: tuple[str, ...], names: tuple[str, str], **values: Array
    ) -> pl.DataFrame:
        import polars as pl

        shape = len(self.labels), len(self.symbols), len(columns)
        keys = zip(("label", *names), (self.labels, self.symbols, columns), strict=True)
        index = np.indices(shape, np.uint32).reshape(3, -1)
        table = {name: pl.Series(items).gather(index[k]) for k, (name, items) in enumerate(keys)}
        table |= {name: pl.Series(self._backend.to_host(v).ravel()) for name, v in values.items()}
        return pl.DataFrame(table)

    def _wide(self, values: Array, columns: tuple[str, ...]) -> Any:
        try:
            import pandas as pd
        except ImportError as error:
            raise missing_extra("to_pandas", "pandas", "pandas") from error
        index = pd.Index(self.symbols)
        if self._batched:
            index = pd.MultiIndex.from_product(
                [self.labels, self.symbols], names=["label", "symbol"]
            )
        rows = self._backend.to_host(values).reshape(-1, len(columns))
        return pd.DataFrame(rows, index=index, columns=list(columns), copy=True)

    def _title(self) -> str:
        when = f"{len(self.labels):,} windows" if self._batched else f"window {self.labels[0]}"
        return f"{call_text(self.method, self.params)}, {len(self.symbols):,} assets, {when}"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Labelled):
    """The covariance of log returns over each window, not annualised.

    Matrices are ``(d, d)`` for one window and ``(B, d, d)`` for a batch, and are arrays of the
    backend that the ticks were on.
    """

    _cov: Array
    _observations: Floats
    _ordered: Array | None = None
    _info: Mapping[str, Any] = field(default_factory=dict)
    ticks: Ticks | None = None
    """The data behind the estimate; ``None`` if it was read from a file."""
    periods: float = 1.0
    """The windows that ``cov`` spans: 1, or a year's worth after ``annualised``."""

    @property
    def cov(self) -> Array:
        return self._shown(self._cov)

    @property
    def ordered(self) -> Array:
        """The statistic before symmetrising, in which the row leads; else ``cov``."""
        return self._shown(self._cov if self._ordered is None else self._ordered)

    @property
    def corr(self) -> Array:
        """Correlations. One outside [−1, 1] is warned of, not clipped."""
        return self._shown(self._corr)

    @functools.cached_property
    def _corr(self) -> Array:
        backend, xp = self._backend, self._backend.xp
        corr = matrices.correlation(backend, self._cov)
        limit = 1 + 1000 * xp.finfo(corr.dtype).eps
        if beyond := int(xp.count_nonzero(xp.abs(corr) > limit)) // 2:
            warn(
                f"{beyond:,} correlation(s) from {self.method} lie outside [-1, 1], as it is not "
                "positive semi-definite. Use .nearest_psd(), or the default method."
            )
        flat = backend.to_host(xp.any(backend.diagonal(self._cov) <= 0, axis=0))
        if flat.any():
            warn(
                f"The variance of {listing(np.array(self.symbols)[flat])} from {self.method} is "
                "zero or negative, so its correlations are NaN."
            )
        return corr

    @property
    def volatility(self) -> Array:
        """The square root of each variance; NaN where that is negative."""
        xp, variances = self._backend.xp, self._backend.diagonal(self._cov)
        return self._shown(xp.sqrt(xp.where(variances >= 0, variances, math.nan)))

    def beta(self, market: str) -> Array:
        """Each asset's covariance with ``market``, over the variance of ``market``."""
        at = int(positions(self.symbols, [market])[0])
        variance = matrices.positive_or_nan(self._backend, self._cov[:, at, at : at + 1])
        return self._shown(self._cov[:, :, at] / variance)

    @property
    def min_eigenvalue(self) -> Array:
        """The least eigenvalue over the assets that are not NaN."""
        least = matrices.min_eigenvalue(self._backend, self._cov)
        return least if self._batched else least[0]

    @property
    def observations(self) -> Any:
        """About how many independent returns would give the same precision."""
        return self._observations.copy() if self._batched else float(self._observations[0])

    @property
    def info(self) -> Mapping[str, Any]:
        """What the method or a later repair has to report, such as ``"converged"``."""
        return MappingProxyType(self._info)

    def confint(
        self, target: str = "cov", *, level: float = 0.95, market: str | None = None
    ) -> tuple[Array, Array]:
        """``(low, high)`` for ``"cov"``, ``"corr"`` or ``"beta"``, from ``mrc`` or ``whittle``."""
        from covgpu.inference import confint

        low, high = confint(self, target, level, market)
        return self._shown(low), self._shown(high)

    def nearest_psd(self, *, method: str = "clip") -> Estimate:
        """A positive semi-definite estimate with the same variances.

        ``"clip"`` zeroes negative eigenvalues; ``"higham"`` finds the nearest correlation matrix.
        ``info["moved"]`` is the relative Frobenius distance between the two correlation matrices.
        """
        from covgpu.repair import nearest_psd

        return self._changed(*nearest_psd(self._backend, self._cov, method))

    def shrink(self, *, method: str = "ledoit_wolf") -> Estimate:
        """A positive definite, well-conditioned estimate with the same variances.

        ``"ledoit_wolf"`` shrinks all correlations linearly towards their mean; ``"factor"``
        keeps the leading principal components and thresholds the rest.
        """
        from covgpu.repair import shrink

        return self._changed(*shrink(self._backend, self._cov, self._observations, method))

    def annualised(self, periods: float = 252) -> Estimate:
        """The covariance over a year of so many windows."""
        scale = arguments.positive("periods", periods) / self.periods
        ordered = None if self._ordered is None else self._ordered * scale
        return replace(self, _cov=self._cov * scale, _ordered=ordered, periods=float(periods))

    def _changed(self, cov: Array, info: Mapping[str, Any]) -> Estimate:
        news = {name: per_window(value, self._batched) for name, value in info.items()}
        return replace(self, _cov=cov, _ordered=None, _info={**self._info, **news})

    def to_pandas(self, target: str = "cov") -> Any:
        """``"cov"`` or ``"corr"`` as a labelled square table; a batch is stacked by label."""
        wanted = arguments.choice("target", target, ("cov", "corr"))
        return self._wide(self._cov if wanted == "cov" else self._corr, self.symbols)

    def to_polars(self) -> pl.DataFrame:
        """A long table: label, a, b, cov, corr."""
        return self._long(self.symbols, ("a", "b"), cov=self._cov, corr=self._corr)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .csv, .parquet, .json or .npz file, atomically, for ``read_estimate``."""
        from covgpu.io.estimates import write_estimate

        write_estimate(self, path)

    def __repr__(self) -> str:
        width = min(len(self.symbols), 8)
        corner = matrices.correlation(self._backend, self._cov[:1, :width, :width])
        corr = self._backend.to_host(corner)[0]
        volatility = self._backend.to_host(self.volatility).reshape(-1)
        names = [symbol[:9] for symbol in self.symbols[:width]]
        lines = [
            f"Estimate: {self._title()}",
            f"Volatility {unit_text(self.periods)}, and correlation",
        ]
        if self._batched:
            lines[-1] += f", in window {self.labels[0]}"
        lines.append("".join(f"{text:>10}" for text in ["", "vol", *names]))
        for name, vol, row in zip(names, volatility, corr, strict=False):
            lines.append(f"{name:<10}{vol:>10.3%}" + "".join(f"{value:>10.3f}" for value in row))
        if width < len(self.symbols):
            lines.append(f"and {len(self.symbols) - width:,} more assets")
        return "\n".join(lines)


def host_cov(estimate: Estimate) -> Floats:
    """``(B, d, d)`` covariances in NumPy, whether or not the estimate is a batch."""
    if not isinstance(estimate, Estimate):
        raise InputError(f"Expected an Estimate, and got {type(estimate).__name__}.")
    return estimate._backend.to_host(estimate._cov)


def host_corr(estimate: Estimate) -> Floats:
    return estimate._backend.to_host(estimate._corr)


def per_window(value: Any, batched: bool) -> Any:
    """How results show a ``(B,)`` or ``(B, d)`` table: read-only, and a scalar for one window."""
    if not isinstance(value, np.ndarray):
        return value
    if value.ndim == 1 and not batched:
        return value[0].item()
    frozen = value.copy()
    frozen.flags.writeable = False
    return frozen


def unit_text(periods: float) -> str:
    return "per window" if periods == 1 else f"per year of {periods:g} windows"


def call_text(method: str, params: Mapping[str, Any]) -> str:
    def text(value: Any) -> str:
        if not isinstance(value, np.ndarray):
            return f"{value:g}" if isinstance(value, float) else repr(value)
        low, high = value.min(), value.max()
        return f"{low:g}" if low == high else f"{low:g}..{high:g}"

    return f"{method}({', '.join(f'{name}={text(value)}' for name, value in params.items())})"
