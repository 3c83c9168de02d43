"""The figures."""

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu import diagnostics, sim
from tests.samples import ticks_of, window

SERIES = window([400, 300, 200])
TICKS = ticks_of(SERIES)
MODEL = sim.Brownian([[1, 0.6], [0.6, 1]])


def test_every_plot_draws_symbols_as_they_are(tmp_path):
    import matplotlib

    symbols = ["$x^$y$", "_b", "c"]
    ticks = cg.Ticks.stack([cg.Ticks.from_arrays(*zip(*SERIES, strict=True), symbols)] * 2)
    figures = [
        cg.plots.heatmap(cg.estimate(ticks)),
        cg.plots.daily(diagnostics.daily(cg.estimate(ticks), market="c")),
        cg.plots.spot(cg.spot(ticks, every=100)),
        cg.plots.jumps(cg.find_jumps(ticks)),
        *(
            getattr(cg.plots, name)(getattr(diagnostics, name)(ticks))
            for name in ("signature", "phi", "cross_correlogram", "by_asset")
        ),
    ]
    for figure in figures:
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            cg.plots.save(figure, path := tmp_path / "figure.svg")
        assert all(symbol in path.read_text("utf-8") for symbol in symbols[:2])
    with pytest.raises(cg.InputError, match=r"diagnostics\.phi"):
        cg.plots.phi(pl.DataFrame())


def test_the_heat_map_puts_a_sector_together():
    sectors = np.arange(30) % 3
    model = sim.FactorBrownian(
        np.column_stack([np.linspace(0.3, 0.9, 30), 0.6 * np.eye(3)[sectors]]), 0.5
    )
    estimate = cg.estimate(cg.simulate(sim.Design(model, sim.Poisson(2))).ticks)
    names = [label.get_text() for label in cg.plots.heatmap(estimate).axes[0].get_yticklabels()]
    assert np.count_nonzero(np.diff(sectors[[estimate.symbols.index(name) for name in names]])) == 2


def test_wide_plots_summarise():
    ticks = cg.simulate(sim.Design(sim.FactorSV(201), sim.Poisson(9), length=600)).ticks
    (ax, _) = cg.plots.heatmap(cg.realized_covariance(ticks, interval=30)).axes
    assert (len(ax.get_yticklabels()), ax.get_xlabel()) == (51, "One asset in 4 is named")
    table = cg.diagnostics.cross_correlogram(ticks.select(ticks.symbols[:5]), lags=2)
    assert (
        "Median of 10 pairs"
        in cg.plots.phi(table.rename({"corr": "phi"})).axes[0].get_legend_handles_labels()[1]
    )
