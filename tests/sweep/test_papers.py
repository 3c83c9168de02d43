"""What a paper asks of a sweep: targets, coverage, paired ratios, axes, tables and growth."""

import collections
import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu import sim
from covgpu.support.safe_tables import as_latex
from tests.sweep.test_sweeps import PAIR, SWEEP, same

ALL = ("cov", "corr", "beta", "variance")


def test_only_the_target_variance_sees_the_diagonal():
    estimators = {"mrc": cg.mrc, "tenfold": lambda t: cg.mrc(t).cov * (1 + 9 * np.eye(2))}
    table = cg.run_sweep(
        {"pair": PAIR}, estimators, paths=30, targets=["variance", "cov"]
    ).summary()
    variances = cg.mrc(cg.simulate(PAIR, paths=30).ticks).cov.diagonal(0, 1, 2)
    assert table["target"].to_list() == ["variance", "cov"] * 2
    assert table["bias"][::2].to_list() == pytest.approx(variances.mean() * np.array([1, 10]) - 1)
    assert table["rmse"][1] == table["rmse"][3]


def test_the_truth_may_leave_jumps_out():
    design = sim.Design(sim.WithJumps(PAIR.model, own=0, common=1), PAIR.sampling, length=600)
    biases = [
        cg.run_sweep({"j": design}, {"hy": "hayashi_yoshida"}, paths=9, truth=t).summary()["bias"][
            0
        ]
        for t in ("continuous", "total")
    ]
    assert biases[0] - biases[1] == pytest.approx(0.6**2)


def test_coverage_is_the_share_of_intervals_that_hold_the_truth():
    estimators = {"default": "auto", "none": "hayashi_yoshida"}
    table = cg.run_sweep({"pair": PAIR}, estimators, paths=60, targets=ALL, coverage=0.6).summary()
    fit, expected = cg.estimate(cg.simulate(PAIR, paths=60).ticks), []
    for target, cells, truth in (
        ("cov", np.s_[:, 0, 1], 0.5),
        ("corr", np.s_[:, 0, 1], 0.5),
        ("beta", np.s_[:, 1], 0.5),
        ("cov", np.s_[:, [0, 1], [0, 1]], 1),
    ):
        low, high = fit.confint(target, level=0.6, market="A1" if target == "beta" else None)
        expected.append(np.mean((low[cells] <= truth) & (truth <= high[cells])))
    assert table["coverage"].to_list() == pytest.approx(expected + [np.nan] * 4, nan_ok=True)


def test_intervals_in_another_order_are_matched_by_symbol():
    design = sim.Design(sim.Brownian([[1, 0.5], [0.5, 9]]), PAIR.sampling, length=600)
    estimators = {"mrc": cg.mrc, "reversed": lambda t: cg.mrc(t.select(t.symbols[::-1]))}
    table = cg.run_sweep({"d": design}, estimators, paths=30, targets=ALL, coverage=0.9).summary()
    assert table["coverage"][4:].to_list() == table["coverage"][:4].to_list()


def test_a_plot_says_which_estimators_failed():
    def flaky(ticks):
        return np.where(np.array(ticks.labels)[:, None, None] < 3, np.nan, cg.mrc(ticks).cov)

    result = cg.run_sweep({"pair": PAIR}, {"flaky": flaky, "mrc": cg.mrc}, paths=4, targets="cov")
    names = [text.get_text().strip() for text in cg.plots.sweep(result).legends[0].get_texts()]
    assert names == ["flaky (up to 3 failed)", "mrc"]


def test_a_ratio_is_on_the_paths_where_both_worked_and_its_error_is_paired():
    def flaky(ticks):
        failed = np.array(ticks.labels)[:, None, None] % 3 == 0
        return np.where(failed, np.nan, cg.mrc(ticks, theta=0.9).cov)

    result = cg.run_sweep({"pair": PAIR}, {"flaky": flaky, "mrc": cg.mrc}, paths=600)
    table, ticks = result.summary(against="mrc"), cg.simulate(PAIR, paths=600).ticks
    a, b = (
        (cov[np.arange(600) % 3 > 0, 0, 1] - 0.5) ** 2 for cov in (flaky(ticks), cg.mrc(ticks).cov)
    )
    without_each = np.sqrt((a.sum() - a) / (b.sum() - b))
    assert table["rmse_ratio"][0] == pytest.approx(np.sqrt(a.sum() / b.sum()))
    assert table["rmse_ratio_se"][0] == pytest.approx(np.std(without_each) * 399**0.5, rel=0.02)
    assert table.row(3)[-2:] == pytest.approx((1, 0), abs=1e-7)
    assert table.columns[:-2] == result.summary().columns


def test_a_store_takes_more_of_everything_and_redoes_nothing(tmp_path):
    seen = collections.Counter()

    def counted(name, method):
        return lambda ticks: seen.update({name: len(ticks)}) or method(ticks)

    first, second = {"a": counted("a", cg.hayashi_yoshida)}, {"b": counted("b", cg.mrc)}
    cg.run_sweep({"pair": PAIR}, first, paths=500, store=tmp_path)
    seen.clear()
    grown = cg.run_sweep({"pair": PAIR}, second | first, paths=600, store=tmp_path)
    assert seen == {"a": 100 + 1, "b": 600}  # and one path that is checked
    same(grown, cg.run_sweep({"pair": PAIR}, second | first, paths=600))

    seen.clear()
    part = cg.run_sweep({"new": PAIR, "pair": PAIR}, second, paths=10, targets=ALL, store=tmp_path)
    assert seen == {"b": 10 + 1}
    same(part, cg.run_sweep({"new": PAIR, "pair": PAIR}, second, paths=10, targets=ALL))
    with pytest.warns(cg.GapWarning, match="unfinished"):
        table = cg.read_sweep(tmp_path).summary().filter(target="variance")
    assert table["paths"].to_list() == [600, 600, 0, 10]


@pytest.mark.parametrize("more", [{"paths": 9}, {"targets": ALL}, {"coverage": 0.9}], ids=str)
def test_a_store_of_format_1_grows(tmp_path, more):
    store = shutil.copytree(Path(__file__).parents[1] / "stored/sweep-1", tmp_path / "store")
    options = SWEEP | {"paths": 5} | more
    same(cg.run_sweep(**options, store=store), cg.run_sweep(**options))
    same(cg.read_sweep(store), cg.run_sweep(**options))
    assert json.loads((store / "manifest.json").read_text())["version"] == 2


def test_a_score_that_was_never_worked_out_has_not_failed(tmp_path):
    store = shutil.copytree(Path(__file__).parents[1] / "stored/sweep-1", tmp_path / "store")
    cg.run_sweep(**SWEEP | {"paths": 3}, targets="variance", store=store)
    with pytest.warns(cg.GapWarning, match="unfinished"):
        assert cg.read_sweep(store).summary()["paths", "failed"].rows() == [(5, 0)] * 3 + [(3, 0)]


def test_a_store_of_format_2_opens():
    options = SWEEP | {"paths": 5, "targets": ALL, "coverage": 0.9, "estimators": {"m": "mrc"}}
    same(cg.read_sweep(Path(__file__).parents[1] / "stored/sweep-2"), cg.run_sweep(**options))


STUDY = r"""
paths = 6
coverage = 0.9
targets = ["corr"]

[scenarios."$x$_1"]
model = { type = "FactorSV" }
sampling = { type = "Poisson", wait = [3, 6] }
noise = [{ type = "Sluggish", half_life = 1 }, { type = "ScaledNoise", ratio = 0 }]
length = 900

[scenarios."$x$_1".grid]
"noise.ratio" = [0.001, 0.01]
sampling.wait = [[2, 4]]

[estimators.mrc]

[estimators.own]
method = "my_kernels:plain"
"""


def test_a_study_has_axes_and_its_own_estimator_and_gives_a_table_and_a_plot(run, write):
    write("import covgpu as cg\ndef plain(t): return cg.hayashi_yoshida(t).cov", "my_kernels.py")
    study = write(STUDY, "study.toml")
    said = run("sweep --against mrc --format csv --output t.tex --plot p.svg", study).out
    table = pl.read_csv(said.encode())
    noises = [sim.Sluggish(1), sim.ScaledNoise(0.01)]
    design = sim.Design(sim.FactorSV(), sim.Poisson((2, 4)), noises, length=900)
    direct = cg.run_sweep({"d": design}, {"hy": "hayashi_yoshida"}, paths=6, targets=["corr"])
    assert table.row(3)[:2] == ("$x$_1(noise.ratio=0.01, sampling.wait=[2, 4])", "own")
    assert table["rmse"][3] == pytest.approx(direct.summary()["rmse"][0])
    assert r"{\$x\$\_1(noise.ratio=0.01," in Path("t.tex").read_text()
    assert Path("p.svg").stat().st_size > 5000
    assert "use mrc, own" in run("sweep --against typo", study, status=2).err.replace("'", "")
    broken = write(STUDY.replace("noise.ratio", "noise.1.rate"), "broken.toml")
    assert "ratio" in run("sweep", broken, status=2).err


def test_in_latex_names_stay_text_and_errors_follow_their_values():
    table = pl.DataFrame({"name": ["[a] \\input{x} 5% θ--", "b"], "x": [1.5e-7, np.nan]})
    assert as_latex(table.with_columns(x_se=0.25, n=1000)).splitlines()[2:6] == [
        r"{name} & {x} & {n} \\",
        r"\hline",
        r"{[a] \textbackslash{}input\{x\} 5\% $\theta$-{}-{}} & $1.50 \times 10^{-7}$ ($0.25$) "
        r"& $1000$ \\",
        r"{b} & -- & $1000$ \\",
    ]
