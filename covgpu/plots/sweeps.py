"""A sweep's errors, for a paper."""

import numpy as np
from matplotlib.figure import Figure

from covgpu.errors import InputError
from covgpu.plots.style import COLOURS, label, line, literal, panels
from covgpu.sweep import SweepResult


def sweep(result: SweepResult) -> Figure:
    """A panel for each target: every estimator's RMSE in each scenario, ± two standard errors.

    Args:
        result: from ``run_sweep`` or ``read_sweep``.

    Examples:
        >>> design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson(60))
        >>> len(cg.plots.sweep(cg.run_sweep({"slow": design}, {"mrc": "mrc"}, paths=9)).axes)
        3
    """
    if not isinstance(result, SweepResult):
        raise InputError("This plot takes the result of cg.run_sweep.")
    table, count = result.summary(), len(result.estimators)
    figure, axes = panels(1, len(result.targets), "RMSE, with two Monte Carlo standard errors")
    rows = np.arange(len(result.scenarios))
    for ax, target in zip(axes, result.targets, strict=True):
        for at, name in enumerate(result.estimators):
            own = table.filter(estimator=name, target=target)
            place = rows + 0.7 * ((at + 0.5) / count - 0.5)
            failed = table.filter(estimator=name)["failed"].to_numpy().max()
            shown = f"{name} (up to {failed:,} failed)" if failed else name
            style = line(at, linestyle="", markersize=5, label=literal(shown))
            style["marker"] = line(at + at // len(COLOURS))["marker"]
            ax.errorbar(own["rmse"], place, xerr=2 * own["rmse_se"].to_numpy(), **style)
        ax.set_yticks(rows, [literal(name) * (ax is axes[0]) for name in result.scenarios])
        ax.set_ylim(rows[-1] + 0.5, -0.5)
        rmse = table.filter(target=target)["rmse"].drop_nans().to_numpy()
        is_wide = rmse.max(initial=0) > 10 * rmse.min(initial=np.inf) > 0
        label(ax, "RMSE", "", title=target, log="x" * bool(is_wide))
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=min(count, 4), frameon=False)
    figure.set_figheight(max(3.5, 1.5 + rows.size * (0.2 + 0.07 * count)) + count / 16)
    return figure
