"""Betas and correlations from day to day."""

import warnings

import numpy as np
import polars as pl

from covgpu.errors import InputError, listing, missing_extra, warn
from covgpu.results import Estimate, host_variances, matrix_of
from covgpu.support import arguments
from covgpu.ticks import positions
from covgpu_backends import Floats

_LEAST_DAYS = 10
"""A convention: the fewest that an ARMA(1,1) is fitted to."""


def daily(estimate: Estimate, *, market: str, smooth: bool = False) -> pl.DataFrame:
    """Each other asset against ``market`` in each window: label, symbol, beta and corr.

    ``smooth`` adds beta_smooth and corr_smooth, the one-step predictions of an ARMA(1,1) fitted to
    each series (Christensen, Kinnebrock and Podolskij 7.3). It needs the ``stats`` extra.

    Args:
        estimate: a history.
        market: a symbol.
        smooth: add the ARMA(1,1) columns.

    Examples:
        >>> history = cg.estimate(cg.read_ticks("trades.csv"), overnight=True)
        >>> cg.diagnostics.daily(history, market="A1").shape
        (60, 4)
    """
    days = matrix_of(estimate).shape[0]
    at = int(positions(estimate.symbols, [market])[0])
    others = [asset for asset in range(len(estimate.symbols)) if asset != at]
    symbols = [estimate.symbols[asset] for asset in others]
    beta = matrix_of(estimate).backend.to_host(estimate.beta(market)).reshape(days, -1)
    variances = host_variances(estimate)
    sizes = np.sqrt(np.where(variances > 0, variances, np.nan))
    columns = {"beta": beta[:, others].T, "corr": (beta * sizes[:, [at]] / sizes)[:, others].T}
    if arguments.flag("smooth", smooth):
        if days < _LEAST_DAYS:
            raise InputError(f"Smoothing needs at least {_LEAST_DAYS} windows; there are {days}.")
        failed: set[str] = set()
        for name in ("beta", "corr"):
            fits = [_arma(series) for series in columns[name]]
            columns[f"{name}_smooth"] = np.array([values for values, _ in fits])
            failed |= {symbol for symbol, (_, ok) in zip(symbols, fits, strict=True) if not ok}
        if failed:
            names = listing(sorted(failed))
            warn(f"The ARMA(1,1) fit did not converge, or had too few days, for {names}.")
    labels = list(estimate.labels) * len(others)
    keys = {"label": labels, "symbol": np.repeat(symbols, days).tolist()}
    return pl.DataFrame(keys | {name: table.ravel() for name, table in columns.items()})


def _arma(series: Floats) -> tuple[Floats, bool]:
    try:
        from statsmodels.tsa.arima.model import ARIMA
    except ImportError as error:
        raise missing_extra("Smoothing", "statsmodels", "stats") from error
    if np.isfinite(series).sum() < _LEAST_DAYS:
        return series * np.nan, False
    centre, spread = np.nanmean(series), np.nanstd(series) or 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its starting values; convergence is read below
        fit = ARIMA((series - centre) / spread, order=(1, 0, 1)).fit()
    return centre + spread * np.asarray(fit.fittedvalues), bool(fit.mle_retvals["converged"])
