"""An estimate in the terminal: the matrix if it fits, else a summary."""

from collections.abc import Mapping

import numpy as np

from covgpu.cli.output import say, show_rows
from covgpu.results import Estimate, host_corr, host_variances, unit_of
from covgpu.results.labelled import call_text
from covgpu_backends import Floats

_MOST_ASSETS, _MOST_MATRICES, _MOST_DAYS = 12, 5, 30
_MOST_SAMPLED = 500


def show_estimate(estimate: Estimate, extras: Mapping[str, Floats], level: float) -> None:
    variances = host_variances(estimate)
    volatility, symbols = np.sqrt(np.where(variances >= 0, variances, np.nan)), estimate.symbols
    say(call_text(estimate.method, estimate.params))
    if "moved" in estimate.info:
        say(f"Repair moved the correlation matrix by up to {np.max(estimate.info['moved']):.2%}.")
    unit = unit_of(estimate) + " (not annualised)" * (estimate.periods == 1)
    say(f"Volatility of log returns {unit}, and correlation")
    if len(symbols) > _MOST_ASSETS or len(estimate) > _MOST_MATRICES:
        _summarise(estimate, volatility)
        return
    corr = host_corr(estimate)
    for window, label in enumerate(estimate.labels):
        say()
        rows = (
            [s, f"{v:.3%}".replace("nan%", "nan"), *(f"{c:.3f}" for c in row)]
            for s, v, row in zip(symbols, volatility[window], corr[window], strict=True)
        )
        show_rows([str(label), "volatility", *symbols], rows)
        if extras:
            say()
            pairs = zip(*np.triu_indices(len(symbols)), strict=True)
            names = "cov_low", "cov_high", "corr_low", "corr_high"
            header = [f"{100 * level:g}% intervals", "", *(n.replace("_", " ") for n in names)]
            bounds = np.stack([extras[name][window] for name in names], axis=-1)
            intervals = ([symbols[i], symbols[j], *bounds[i, j].tolist()] for i, j in pairs)
            show_rows(header, intervals, left=2)


def _summarise(estimate: Estimate, volatility: Floats) -> None:
    def quantiles(values: Floats, form: str) -> list[str]:
        known = values[~np.isnan(values)]
        if not known.size:
            return [""] * 3
        return [format(q, form) for q in np.quantile(known, [0.05, 0.5, 0.95])]

    step = -(-len(estimate.symbols) // _MOST_SAMPLED)
    corr = host_corr(estimate[:_MOST_DAYS].select(estimate.symbols[::step]))
    upper = np.triu(np.ones(corr.shape[1:], bool), 1)
    rows = (
        [str(label), int(np.isfinite(v).sum()), *quantiles(v, ".2%"), *quantiles(c[upper], ".3f")]
        for label, v, c in zip(estimate.labels[:_MOST_DAYS], volatility, corr, strict=False)
    )
    say()
    show_rows(["window", "assets", "vol 5%", "median", "95%", "corr 5%", "median", "95%"], rows)
    if len(estimate) > _MOST_DAYS:
        say(f"and {len(estimate) - _MOST_DAYS:,} more windows")
    if step > 1:
        say(f"The correlations are among one asset in {step}.")
    say("\nThis is a summary; --output FILE or --format csv gives every entry.")
