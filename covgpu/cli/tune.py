"""``covgpu tune``."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from typer import Option

import covgpu as cg
from covgpu.cli import output
from covgpu.cli.groups import Count, Text, flag
from covgpu.cli.options import Compute, Reading, Seed
from covgpu.errors import InputError

_RULES: dict[str, tuple[Callable[..., cg.tune.Choice], str]] = {
    "n-cut": (cg.tune.n_cut, "fourier --stamp mid"),
    "theta": (cg.tune.theta, "mrc"),
    "interval": (cg.tune.interval, "realized-covariance"),
    "every": (cg.tune.every, "hayashi-yoshida"),
    "leads": (cg.tune.lead_lag, "realized-covariance --interval auto"),
}
_ON_REAL_DAYS = (
    "Errors are against the neighbouring days' sparse returns, on the last 30% of the days, which "
    "the tuning did not see: the tuned value's, then those of auto and of the default method."
)
_ON_SIMULATIONS = (
    "There are too few days to hold any out, so it was tuned on simulated paths. Real prices are "
    "more sluggish, so these values are bolder than those of covgpu tune."
)


def tune(
    reading: Reading,
    compute: Compute,
    parameter: Annotated[
        Literal["all", "n-cut", "theta", "interval", "every", "leads"],
        Option(help="What to choose."),
    ] = "all",
    rule: Annotated[
        Text,
        flag(
            "NAME",
            "A named rule for one parameter, like plugin, mancino-sanfelici, iteration, "
            "griffin-oomen or bandi-russell.",
        ),
    ] = None,
    target: Annotated[Literal["cov", "beta"], Option(help="What the interval is for.")] = "cov",
    pooled: Annotated[
        bool, Option("--pooled/--each-day", help="One choice for all days, or one a day.")
    ] = True,
    autodiff: Annotated[
        bool,
        Option("--autodiff", help="Tune n-cut and theta by gradient, and score held-out days."),
    ] = False,
    paths: Annotated[Count, flag("N", "Paths that --autodiff simulates for under 4 days.")] = None,
    seed: Seed = 0,
    form: output.Format = "table",
    path: output.Output = None,
    plot: output.Plot = None,
) -> None:
    """Choose N_cut, theta, the interval and the thinning for these ticks."""
    if rule and (parameter in ("all", "leads") or autodiff):
        raise InputError("--rule goes with one --parameter: n-cut, theta, interval or every.")
    if autodiff and plot:
        raise InputError("--autodiff has no curve to draw; leave out --plot.")
    ticks = compute.take(reading.selected(reading.open(path, plot).read()))
    rows, choices = _by_gradient(ticks, parameter, paths, seed) if autodiff else [], []
    for name in () if autodiff else _RULES if parameter == "all" else [parameter]:
        options: dict[str, Any] = {"rule": rule.replace("-", "_")} if rule else {}
        function, method = _RULES[name]
        options |= {"target": target} if name == "interval" else {}
        choices.append(choice := function(ticks, pooled=pooled, **options))
        labels = ["all"] if pooled else ticks.labels
        for label, value in zip(labels, np.atleast_1d(choice.value).tolist(), strict=True):
            flags = f"--method {method} --{name} {value:g}"
            flags += f" --lags {value:g}" if name == "leads" else ""
            row = {"window": str(label), "parameter": choice.parameter, "rule": choice.rule}
            rows.append(row | {"use": flags, "value": float(value)})
    table = pl.DataFrame(rows)
    output.save_table(table, path)
    output.show_table(table, form, left=1 if autodiff else 4)
    if form == "table" and parameter == "all" and not autodiff:
        output.say("\nBy Griffin and Oomen's MSE of the covariance, for unit variances:")
        output.show_table(cg.tune.ranking(ticks, pooled=True), left=2)
        output.say(
            "That ranks covariances alone, under the paper's model, in which noise does not bias\n"
            "them. The advice above is for correlations, which noise and sluggishness shrink, so\n"
            "it often samples less. Follow the advice, unless covariances are all that you need."
        )
    output.save_plot(plot, "tuning", *choices)


def _by_gradient(ticks: cg.Ticks, which: str, paths: int | None, seed: int) -> list[dict[str, Any]]:
    from covgpu import fitting
    from covgpu.studies import autotune

    rows, is_real = [], len(ticks) >= fitting.LEAST_DAYS
    for name, method in {"n_cut": "fourier", "theta": "mrc"}.items():
        if which in ("n-cut", "theta") and which != name.replace("_", "-"):
            continue
        if is_real:
            found = (tuning := fitting.fit(ticks, method=method)).solution
            tuned, auto, default = tuning.scores.iter_rows(named=True)
            more = {"corr_rmse": tuned["loss"], "corr_rmse_se": tuned["loss_se"]}
            more |= {"value": tuning.params[name], "auto": auto["loss"], "default": default["loss"]}
            more |= {key: tuned[key] for key in ("over_auto", "over_auto_se")}
        else:
            found, more = autotune.tune(ticks, method, paths, seed), {}
        row = {"parameter": name, "value": found.value, "corr_rmse": found.loss**0.5}
        rows.append(row | {"evaluations": len(found.history), "converged": found.converged} | more)
    output.note(
        "n_cut is for --method fourier --stamp mid, and theta for --method mrc. "
        + (_ON_REAL_DAYS if is_real else _ON_SIMULATIONS)
    )
    return rows
