"""``Estimate``: the one result of every estimator."""

from __future__ import annotations

import datetime as dt
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from covgpu.errors import InputError, listing, warn
from covgpu.results import derived, intervals, joining, nights, portfolios, repair, tails
from covgpu.results.factored import Factored, FactorForm, Factors, as_matrix
from covgpu.results.labelled import on_device, per_window
from covgpu.results.matrix import Dense, Matrix
from covgpu.results.record import Record, host_variances, matrix_of, unit_of
from covgpu.results.tables import Tables
from covgpu.support import arguments, frames, matrices
from covgpu.support.atomic import check_target, replacing
from covgpu.ticks import Label, Ticks, check_symbols, panel_of, position_of, positions
from covgpu_backends import Array, Backend, Floats

if TYPE_CHECKING:
    import os

    import polars as pl

    from covgpu.results.formats import Stored


_LONGEST_DAY, _LONGEST_YEAR = 1.5, 450
"""In days. Past both, a window is being taken for one day of a year, and is not."""


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Record):
    """The covariance of log returns over each window, not annualised.

    Matrices are ``(d, d)`` for one window and ``(B, d, d)`` for a batch, and are arrays of the
    backend that the ticks were on.

    Attributes:
        cov, corr, volatility: the matrix, its correlations, and the roots of its diagonal.
        symbols, labels: the assets, and a date or number for each window.
        method, params: what was used; passing them to ``estimate`` gives the same result.
        opens, closes, seen: each window's end prices, and how long each asset traded.

    Examples:
        >>> history = cg.estimate(cg.read_ticks("trades.csv"), overnight=True)
        >>> history["2024-01-03"].select(["A1", "A2"]).corr.round(2)
        array([[ 1.  , -0.21],
               [-0.21,  1.  ]])
    """

    @classmethod
    def from_matrices(
        cls,
        cov: Any,
        symbols: Iterable[str] | None = None,
        labels: Iterable[Any] | None = None,
        *,
        opens: Any = None,
        closes: Any = None,
    ) -> Estimate:
        """A history that was made elsewhere.

        Args:
            cov: ``(B, d, d)`` or ``(d, d)``, with NaN for the absent. It is copied, on its device.
            symbols: by default its columns, or A1, A2 and so on. A table is put in their order.
            labels: dates or whole numbers.
            opens, closes: each window's first and last log prices.

        Examples:
            >>> est = cg.Estimate.from_matrices([[4.0, 1.0], [1.0, 1.0]], ["A", "B"])
            >>> est.volatility
            array([2., 1.])
        """
        backend, batch, batched = derived.checked(cov)
        count, width = batch.shape[:2]
        columns = getattr(cov, "columns", None)
        names = check_symbols(columns if symbols is None else symbols, width)
        if columns is not None and set(names) == set(own := list(map(str, columns))):
            batch = Dense(backend, batch).select(positions(own, names)).dense()
        days = derived.as_labels(range(count) if labels is None else labels)
        if len(days) != count:
            raise InputError(f"There are {len(days)} labels for {count} matrices; give one each.")
        prices = derived.checked_prices(opens, closes, names, count)
        made = make_estimate(
            backend, batch, symbols=names, labels=days, batched=batched, method="given"
        )
        return replace(made, _source=prices)

    @classmethod
    def concat(cls, estimates: Iterable[Estimate]) -> Estimate:
        """One history, in order of label and over all the symbols.

        A later part replaces a window with the same label. If the parts have nights, those between
        them are filled in. Parts that were made in different ways are refused.

        Args:
            estimates: the parts, oldest copy first.

        Examples:
            >>> history = cg.estimate(cg.read_ticks("trades.csv"), overnight=True)
            >>> len(cg.Estimate.concat([history[20:], history[:25]]))
            30
        """
        return joining.concat(estimates, cls)

    @property
    def opens(self) -> Floats | None:
        """``(B, d)`` in NumPy: each window's first log prices; ``None`` if they are unknown."""
        return per_window(self._endpoints.get("open"), True)  # type: ignore[no-any-return]

    @property
    def closes(self) -> Floats | None:
        """Likewise the last."""
        return per_window(self._endpoints.get("close"), True)  # type: ignore[no-any-return]

    @property
    def seen(self) -> Floats | None:
        """Likewise the seconds from each price's first move to its last, to 1/64 of the window."""
        tables = self._endpoints
        return tables["until"] - tables["since"] if "since" in tables else None

    @on_device
    def __getitem__(self, key: int | str | dt.date | slice) -> Estimate:
        """One window, or a batch for a slice; by position, or by date with both ends held."""
        return derived.windows(self, position_of(key, self.labels))

    def __deepcopy__(self, memo: Any) -> Estimate:
        return self  # it cannot change, and scikit-learn copies every argument at each fit

    @on_device
    def select(self, symbols: str | Iterable[str]) -> Estimate:
        """Some assets, in the order given."""
        return derived.assets(self, symbols)

    @on_device
    def mean(self) -> Estimate:
        """One valid matrix: each pair's mean, as ``measured``, over the windows that it has."""
        return derived.mean(self)

    @functools.cached_property
    def measured(self) -> Estimate:
        """The unshrunk estimate that ``mean`` and ``forecast`` use; else this one itself.

        It is unbiased, and need not be positive semi-definite.
        """
        return derived.measured(self)

    @property
    def factors(self) -> FactorForm | None:
        """``loadings``, ``specific`` variances and ``links``; ``None`` for a dense result."""
        if not isinstance(self._matrix, Factored):
            return None
        return FactorForm(self._matrix, self.symbols, self.labels)

    @on_device
    def solve(self, x: Any) -> Array:
        """``cov⁻¹ x``, over the assets that are present. An absent asset gets zero.

        Args:
            x: ``(d,)``, or a mapping or Series by symbol; ``(B, d)`` for a batch; or ``(d, m)``.

        Examples:
            >>> cg.Estimate.from_matrices([[4.0, 1.0], [1.0, 1.0]]).solve([5, 2])
            array([1., 1.])
        """
        return self._shown(derived.solved(self, x))

    @property
    def cov(self) -> Array:
        return self._shown(self._dense)

    @functools.cached_property
    @on_device
    def _dense(self) -> Array:
        return self._matrix.dense()

    @property
    def ordered(self) -> Array:
        """The statistic before symmetrising, in which the row leads; else ``cov``."""
        return self.cov if self._ordered is None else self._shown(self._ordered.dense())

    @property
    def corr(self) -> Array:
        """Correlations. One outside [−1, 1] is warned of, not clipped."""
        return self._shown(self._corr)

    @functools.cached_property
    @on_device
    def _corr(self) -> Array:
        backend = self._backend
        corr = matrices.by_blocks(backend, matrices.correlation, self._dense)
        if backend.is_traced(corr):
            return corr
        outside, flat = map(backend.to_host, backend.run(matrices.flaws, corr, self._dense))
        if beyond := int(outside) // 2:
            warn(
                f"{beyond:,} correlation(s) from {self.method} lie outside [-1, 1], as it is not "
                "positive semi-definite. Use .nearest_psd(), or the default method."
            )
        if flat.any():
            warn(
                f"The variance of {listing(np.array(self.symbols)[flat])} from {self.method} is "
                "zero or negative, so its correlations are NaN."
            )
        return corr

    @property
    @on_device
    def volatility(self) -> Array:
        """The square root of each variance; NaN where that is negative."""
        backend, variances = self._backend, self._matrix.diagonal()
        roots = matrices.root(backend, variances)
        return self._shown(backend.xp.where(variances >= 0, roots, math.nan))

    @on_device
    def beta(self, market: str) -> Array:
        """Each asset's covariance with ``market``, over the variance of ``market``."""
        at = int(positions(self.symbols, [market])[0])
        xp, column = self._backend.xp, self._matrix.columns(np.array([at]))[:, :, 0]
        known = (column[:, at : at + 1] > 0) & ~xp.isnan(column)
        slope = xp.where(known, column, 0.0) / xp.where(known, column[:, at : at + 1], 1.0)
        return self._shown(xp.where(known, slope, math.nan))

    @property
    @on_device
    def min_eigenvalue(self) -> Array:
        """The least eigenvalue over the assets that are not NaN."""
        least = self._matrix.min_eigenvalue()
        return least if self._batched else least[0]

    @property
    def observations(self) -> Any:
        """About how many independent returns would give the same precision."""
        return self._observations.copy() if self._batched else float(self._observations[0])

    @property
    def info(self) -> Mapping[str, Any]:
        """What the method or a later repair has to report, such as ``"converged"``."""
        return MappingProxyType(self._info)

    @on_device
    def confint(
        self, target: str = "cov", *, level: float = 0.95, market: str | None = None
    ) -> tuple[Array, Array]:
        """``(low, high)`` for ``"cov"``, ``"corr"`` or ``"beta"``.

        The default method, ``mrc`` and ``whittle`` have them.
        """
        if self.ticks is None:
            raise InputError(
                "Confidence intervals need the ticks, which a saved or derived estimate does not "
                "hold. Estimate again."
            )
        pairwise = self.params.get("pairwise", False)
        intervals.check_available(self.method, pairwise, "overnight" in self.params)
        if "moved" in self.info or self._theory is None:
            raise InputError(
                "The theory does not cover a repaired or shrunk matrix; call confint on the "
                "original."
            )
        cov = self._backend.cast(self._dense, self._backend.xp.float64) / self.periods
        fitted = intervals.Fitted(self.ticks, self.params, self.info, cov, self._observations)
        bounds = intervals.confint(self._theory, fitted, target, level, market)
        scale = self.periods if target == "cov" else 1.0
        low, high = (self._backend.cast(bound * scale, self._matrix.dtype) for bound in bounds)
        return self._shown(low), self._shown(high)

    @on_device
    def nearest_psd(self, *, method: str = "clip") -> Estimate:
        """A positive semi-definite estimate with the same variances.

        ``"clip"`` zeroes negative eigenvalues; ``"higham"`` finds the nearest correlation matrix.
        ``info["moved"]`` is the relative Frobenius distance between the two correlation matrices.
        """
        return self._changed(method, *repair.nearest_psd(self._backend, self._dense, method))

    @on_device
    def shrink(self, *, method: str = "ledoit_wolf") -> Estimate:
        """A positive definite, well-conditioned estimate with the same variances.

        ``"ledoit_wolf"`` shrinks all correlations linearly towards their mean; ``"factor"``
        keeps the leading principal components and thresholds the rest; ``"nonlinear"`` keeps the
        eigenvectors, and corrects each eigenvalue. ``factor_model``'s days stay as they are: each
        has been shrunk by what its data call for, and these rules would take it for a raw sample.

        Args:
            method: one of those.

        Examples:
            >>> ticks = cg.simulate(cg.sim.universe(3)).ticks[0]
            >>> bool(cg.estimate(ticks).shrink(method="nonlinear").min_eigenvalue > 0)
            True
        """
        if self._measured is not None and not self._measured.is_dense:
            return self._changed(method, self._matrix, repair.untouched(method, len(self)))
        shrunk = repair.shrink(self._backend, self._dense, self._observations, method)
        return self._changed(method, *shrunk)

    @on_device
    def weights(self) -> Array:
        """The minimum-variance weights, ``Σ⁻¹1 / 1ᵀΣ⁻¹1``. An absent asset gets zero.

        So does one that a forecast's ``info["stopped"]`` marks as no longer trading.

        Examples:
            >>> cg.Estimate.from_matrices([[4.0, 0.0], [0.0, 1.0]]).weights()
            array([0.2, 0.8])
        """
        matrix = self._matrix
        if "stopped" in self.info:
            kept = ~self.info["stopped"] & ~np.isnan(host_variances(self))
            matrix = matrix.among(self._backend.asarray(kept), math.nan)
        return self._shown(portfolios.minimum_variance(matrix, self.labels))

    @on_device
    def risk(self, weights: Any, *, benchmark: Any = None) -> Array:
        """The volatility of a portfolio, ``√(wᵀΣw)``; against a benchmark, its tracking error.

        Args:
            weights: an array, or a mapping or Series by symbol.
            benchmark: likewise, to be subtracted. A symbol that one side lacks counts as zero.

        Examples:
            >>> est = cg.Estimate.from_matrices([[4.0, 1.0], [1.0, 1.0]], ["A", "B"])
            >>> float(est.risk({"A": 1, "B": -2}))
            2.0
        """
        return self._backend.xp.sum(self.contributions(weights, benchmark=benchmark), axis=-1)

    def value_at_risk(self, weights: Any, level: float = 0.99, *, benchmark: Any = None) -> Array:
        """Of a forecast: the loss that is passed with a chance of 1 − ``level``.

        It is ``risk`` times a quantile of Student's t, whose tails the history's returns set.

        Args:
            weights, benchmark: as for ``risk``.
            level: such as 0.99.

        Examples:
            >>> ahead = cg.forecast(cg.estimate(cg.read_ticks("trades.csv"), overnight=True))
            >>> bool(ahead.value_at_risk({"A1": 1}) > 2 * ahead.risk({"A1": 1}))
            True
        """
        return self._tail(self.risk(weights, benchmark=benchmark), level, 0)

    def expected_shortfall(
        self, weights: Any, level: float = 0.99, *, benchmark: Any = None
    ) -> Array:
        """Of a forecast: the mean of the losses beyond ``value_at_risk``.

        Args:
            weights, level, benchmark: as there.

        Examples:
            >>> ahead = cg.forecast(cg.estimate(cg.read_ticks("trades.csv"), overnight=True))
            >>> bool(ahead.expected_shortfall({"A1": 1}) > ahead.value_at_risk({"A1": 1}))
            True
        """
        return self._tail(self.risk(weights, benchmark=benchmark), level, 1)

    @on_device
    def _tail(self, risk: Array, level: float, which: int) -> Array:
        multiple = tails.multiples(self.info.get("freedom"), level)[which]
        return risk * self._backend.asarray(multiple, self._matrix.dtype)

    @on_device
    def contributions(self, weights: Any, *, benchmark: Any = None) -> Array:
        """Each asset's part of ``risk``, ``wᵢ (Σw)ᵢ / √(wᵀΣw)``. They sum to it.

        Args:
            weights, benchmark: as for ``risk``.

        Examples:
            >>> est = cg.Estimate.from_matrices([[4.0, 1.0], [1.0, 1.0]], ["A", "B"])
            >>> est.contributions([1, -2])
            array([1., 1.])
        """
        held = portfolios.holdings(weights, self, benchmark)
        return self._shown(portfolios.contributions(self, held))

    @on_device
    def attribution(self, weights: Any, *, by: Any, benchmark: Any = None) -> pl.DataFrame:
        """The ``exposure``, ``risk`` and ``share`` of each group or factor. They sum to ``risk``.

        Args:
            weights, benchmark: as for ``risk``.
            by: a mapping from symbols to groups. Or a table with a row for each symbol and a column
                of exposures for each factor; what those leave is the last row, ``specific``.

        Examples:
            >>> est = cg.Estimate.from_matrices([[4.0, 1.0], [1.0, 1.0]], ["A", "B"])
            >>> est.attribution([1, -2], by={"A": "banks", "B": "mines"}).rows()
            [('banks', 1.0, 1.0, 0.5), ('mines', -2.0, 1.0, 0.5)]
        """
        return portfolios.attribution(self, portfolios.holdings(weights, self, benchmark), by)

    @on_device
    def hedge(self, weights: Any, *, using: str | Iterable[str]) -> dict[str, Any]:
        """The amounts of some assets to add, that leave the least risk; arrays, for a batch.

        Args:
            weights: as for ``risk``.
            using: the assets that may be bought or sold.

        Examples:
            >>> est = cg.Estimate.from_matrices([[4.0, 1.0], [1.0, 1.0]], ["A", "B"])
            >>> est.hedge({"B": 100}, using=["A"])
            {'A': -25.0}
        """
        return portfolios.hedge(self, portfolios.holdings(weights, self), using)

    @on_device
    def annualised(self, periods: float = 252) -> Estimate:
        """The covariance over a year of so many windows."""
        scale = arguments.positive("periods", periods) / self.periods
        days = float(np.median(panel_of(self.ticks).lengths)) / 86400 if self.ticks else 0
        if days > _LONGEST_DAY and days * periods > _LONGEST_YEAR:
            warn(
                f"A window here spans {days:.0f} days, so a year holds about "
                f"{365.25 / days:.3g} of "
                f"them, and not {periods:g}. Give that number of periods, or estimate day by day."
            )
        if periods == 252 and nights.days_a_year(self.labels, self._made) == 365:
            warn(
                "These assets trade on every day of the week, so a year holds 365 windows, and "
                "not 252. Give that number of periods."
            )
        scaled = derived.with_matrices(self, lambda matrix: matrix.scaled(scale))
        return replace(scaled, periods=float(periods))

    def _changed(self, how: str, cov: Any, info: Mapping[str, Any]) -> Estimate:
        news, made = self._info.updated(info, batched=self._batched), {**self._made, "repair": how}
        matrix = as_matrix(self._backend, cov)
        return replace(self, _matrix=matrix, _ordered=None, _info=news, _made=made)

    def to_pandas(self, target: str = "cov", *, market: str | None = None, **portfolio: Any) -> Any:
        """A labelled table, with dates as a ``DatetimeIndex``.

        Args:
            target: ``"cov"`` or ``"corr"`` for a square table, which a batch stacks by window; or
                ``"volatility"``, ``"weights"`` or ``"beta"`` for a Series, or a row a window.
                Or the result of ``"contributions"``, ``"attribution"`` or ``"hedge"``.
            market: the symbol that betas are against.
            **portfolio: the arguments of those three, such as ``weights``.
        """
        own = ("contributions", "attribution", "hedge")
        arguments.choice("target", target, ("cov", "corr", "volatility", "weights", "beta", *own))
        if (target in own) != bool(portfolio):
            raise InputError(f"The targets {listing(own)} take weights=, and no others do.")
        if target in own:
            return portfolios.as_pandas(self, getattr(self, target)(**portfolio), target)
        if target in ("cov", "corr"):
            return self._wide(self._dense if target == "cov" else self._corr, self.symbols)
        if target != "beta":
            values = self.weights() if target == "weights" else self.volatility
            return self._by_asset(values, target)
        if market is None:
            raise InputError("Betas are against a market; name it, as in market='SPY'.")
        return self._by_asset(self.beta(market), target)

    def to_polars(self) -> pl.DataFrame:
        """A long table: label, a, b, cov, corr."""
        return self._long(self.symbols, ("a", "b"), cov=self._dense, corr=self._corr)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it atomically, for ``read_estimate``, in place of what was there.

        Args:
            path: a .csv, .parquet, .json or .npz file, which holds every entry. Or a folder, if
                it exists or ends in ``/``, which keeps the factor form and a file for each day.

        Examples:
            >>> cg.estimate(cg.read_ticks("trades.csv")).save("history/")
        """
        write_estimate(self, path)

    def __repr__(self) -> str:
        if self._matrix.is_traced:
            return f"Estimate, traced by JAX: {self._title()}"
        caption, header, rows = self._glimpse()
        lines = [f"Estimate: {self._title()}", caption]
        lines += ["".join(f"{text[:9]:>10}" for text in header)]
        lines += [f"{row[0][:9]:<10}" + "".join(f"{text:>10}" for text in row[1:]) for row in rows]
        if len(rows) < len(self.symbols):
            lines.append(f"and {len(self.symbols) - len(rows):,} more assets")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        caption, header, rows = self._glimpse()
        return frames.as_html(f"{self._title()}. {caption}", header, rows)

    @on_device
    def _glimpse(self) -> tuple[str, list[str], list[list[str]]]:
        """The first assets in the first window: a caption, a header and rows."""
        backend, width = self._backend, min(len(self.symbols), frames.SHOWN)
        corner = self._matrix.window(0).select(np.arange(width)).dense()
        corr = backend.to_host(matrices.correlation(backend, corner))[0]
        variances = backend.to_host(backend.diagonal(corner))[0]
        volatility = np.sqrt(np.where(variances >= 0, variances, np.nan))
        rows = [
            [name, f"{vol:.3%}", *(f"{value:.3f}" for value in row)]
            for name, vol, row in zip(self.symbols, volatility, corr, strict=False)
        ]
        when = f", in window {self.labels[0]}" * self._batched
        caption = f"Volatility {unit_of(self)}, and correlation{when}"
        return caption, ["", "vol", *self.symbols[:width]], rows


def make_estimate(
    backend: Backend,
    cov: Array | Factors | Matrix,
    *,
    symbols: tuple[str, ...],
    labels: tuple[Label, ...],
    batched: bool,
    method: str,
    params: Mapping[str, Any] | None = None,
    info: Mapping[str, Any] | None = None,
    observations: ArrayLike = math.nan,
    measured: Array | Factors | Matrix | None = None,
    ordered: Array | None = None,
    periods: float = 1.0,
    ticks: Ticks | None = None,
    theory: intervals.Theory | None = None,
    automatic: Sequence[str] = (),
    made: Mapping[str, Any] | None = None,
) -> Estimate:
    """The one way for other folders to make an ``Estimate``. Matrices come as a batch.

    An array in ``params`` or ``info`` is on the host, and is ``(B,)`` or ``(B, d)`` unless it comes
    as a ``Table`` with other axes. ``automatic`` names the ``params`` that a rule chose.
    """
    made = dict(made or {})
    if ticks is not None:
        hours = ticks._hours.get(ticks.labels[0])
        made = {"auto": list(automatic), "repair": None, **(hours.reading if hours else {})}
        windows = [ticks._hours[label] for label in ticks.labels if label in ticks._hours]
        if actions := [list(action) for each in windows for action in each.actions]:
            made["actions"] = actions
    return Estimate(
        backend,
        batched,
        symbols,
        labels,
        method,
        Tables(params, batched=batched),
        _matrix=as_matrix(backend, cov),
        _measured=None if measured is None else as_matrix(backend, measured),
        _ordered=None if ordered is None else Dense(backend, ordered),
        _observations=np.full(len(labels), observations, np.float64),
        _info=Tables(info, batched=batched),
        periods=periods,
        ticks=ticks,
        _theory=theory,
        _source={} if ticks is None else ticks,
        _made=made,
    )


def host_cov(estimate: Estimate) -> Floats:
    """``(B, d, d)`` covariances in NumPy, whether or not the estimate is a batch."""
    return matrix_of(estimate).backend.to_host(estimate._dense)


def host_corr(estimate: Estimate) -> Floats:
    return estimate._backend.to_host(estimate._corr)


def stored_form(estimate: Estimate, extras: Mapping[str, Floats]) -> Stored:
    """``extras`` are further ``(B, d, d)`` tables, such as the ends of confidence intervals."""
    from covgpu.results import formats

    formats.require_room(estimate)
    tables = {"cov": host_cov(estimate), "corr": host_corr(estimate), **extras}
    return formats.stored(estimate, tables)


def write_estimate(
    estimate: Estimate, path: str | os.PathLike[str], extras: Mapping[str, Floats] | None = None
) -> None:
    from covgpu.results import folder
    from covgpu.results.formats import WRITERS

    if folder.is_folder(path):
        if extras:
            raise InputError("A folder holds no confidence intervals; save them to a file.")
        folder.save(estimate, Path(path).expanduser())
        return
    target = check_target(path, WRITERS, estimate.ticks.report.files if estimate.ticks else ())
    with replacing(target) as stream:
        WRITERS[target.suffix.lower()](stored_form(estimate, extras or {}), stream)
