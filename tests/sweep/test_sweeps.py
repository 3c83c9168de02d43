"""Summaries, stores and clusters."""

import functools
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import threadpoolctl
from polars.testing import assert_frame_equal

import covgpu as cg
from covgpu import sim
from covgpu.running import cluster
from covgpu_backends import get_backend, settings
from tests.samples import assert_close

PAIR = sim.Design(sim.Brownian([[1, 0.5], [0.5, 1]]), sim.Poisson(3), length=600)
SWEEP = {"scenarios": {"pair": PAIR}, "estimators": {"hy": "hayashi_yoshida"}, "paths": 2000}


def same(result, expected):
    assert_frame_equal(result.summary(), expected.summary(), rel_tol=1e-12, abs_tol=0)


@functools.cache
def in_process():
    return cg.run_sweep(**SWEEP)


def test_the_summary_is_that_of_the_paths_and_counts_failures():
    def flaky(ticks):
        return np.where((np.array(ticks.labels) % 4 == 0)[:, None, None], np.nan, cg.mrc(ticks).cov)

    table = cg.run_sweep({"pair": PAIR}, {"flaky": flaky}, paths=800, seed=3).summary()
    fit, kept = cg.mrc(cg.simulate(PAIR, paths=800, seed=3).ticks), np.arange(800) % 4 > 0
    for row, values in zip(
        table.to_dicts(), (fit.cov[:, 0], fit.corr[:, 0], fit.beta("A1")), strict=True
    ):
        errors = values[kept, 1] - 0.5
        rmse, spread = (
            np.sqrt(np.mean(errors**2)),
            np.std([errors, errors**2], axis=1, ddof=1) / np.sqrt(600),
        )
        expected = [errors.mean(), rmse, spread[0], spread[1] / (2 * rmse), 800, 200]
        assert list(row.values())[3:] == pytest.approx(expected)


def test_a_grid_runs_every_combination_on_the_same_paths():
    grid = {"f": {"n_cut": [5, 9], "stamp": ["mid"]}}
    estimators = {"f": cg.fourier, "nine": functools.partial(cg.estimate, n_cut=9)}
    table = (
        cg.run_sweep({"pair": PAIR}, estimators, grid=grid, paths=20).summary().filter(target="cov")
    )
    assert table["estimator"].to_list() == [
        "f(n_cut=5, stamp='mid')",
        "f(n_cut=9, stamp='mid')",
        "nine",
    ]
    assert table["rmse"][0] != table["rmse"][1] == table["rmse"][2]


def test_a_sweep_runs_on_each_backend(backend):
    small = SWEEP | {"paths": 6}
    if backend.device is not None:
        pytest.skip("a sweep takes backends by name")
    got, expected = (
        cg.run_sweep(**small, backend=name).summary() for name in (backend.name, "numpy")
    )
    assert_frame_equal(got, expected, rel_tol=1e-9)


@pytest.mark.slow
def test_after_a_kill_a_rerun_finishes_and_redoes_nothing(tmp_path):
    code = f"""
import os, signal, covgpu as cg
from tests.sweep.test_sweeps import SWEEP
fsync, calls = os.fsync, iter(range(3, -1, -1))
def sync(file):
    fsync(file) if os.path.isdir(file) or next(calls) else os.kill(os.getpid(), signal.SIGKILL)
os.fsync = sync
cg.run_sweep(**SWEEP, store={str(tmp_path)!r})
"""
    root = Path(__file__).parents[2]
    assert subprocess.run([sys.executable, "-c", code], cwd=root).returncode == -signal.SIGKILL
    done = {file: file.stat().st_mtime_ns for file in tmp_path.glob("*.parquet")}
    assert (len(done), len(list(tmp_path.glob(".*.partial")))) == (2, 1)
    with pytest.warns(cg.DataWarning, match="unfinished"):
        assert cg.read_sweep(tmp_path).summary()["paths"][0] == 1024
    same(cg.run_sweep(**SWEEP, store=tmp_path), in_process())
    same(cg.read_sweep(tmp_path), in_process())
    assert {file: file.stat().st_mtime_ns for file in done} == done
    assert not list(tmp_path.glob(".*.partial"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed"),
        ({"paths": range(1, 6)}, "first path"),
        ({"truth": "continuous"}, "truth"),
        ({"backend": "jax"}, "backend"),
        ({"scenarios": {"pair": replace(PAIR, sampling=sim.Poisson(4))}}, "scenario 'pair'"),
        ({"estimators": {"hy": functools.partial(cg.hayashi_yoshida, every=2)}}, "estimator 'hy'"),
    ],
)
def test_a_store_of_format_1_opens_and_refuses_another_sweep(tmp_path, change, message):
    store = shutil.copytree(Path(__file__).parents[1] / "stored/sweep-1", tmp_path / "store")
    before, options = {f: f.read_bytes() for f in store.iterdir()}, SWEEP | {"paths": 5}
    with pytest.raises(cg.InputError, match=f"another {message}"):
        cg.run_sweep(**options | change, store=store)
    same(cg.run_sweep(**options, store=store), cg.run_sweep(**options))
    same(cg.read_sweep(store), cg.run_sweep(**options))
    assert {file: file.read_bytes() for file in store.iterdir()} == before


def test_a_change_in_the_users_own_function_is_noticed(tmp_path):
    def run(theta):
        return cg.run_sweep(
            {"pair": PAIR}, {"own": lambda t: cg.mrc(t, theta=theta)}, paths=5, store=tmp_path
        )

    same(run(1), run(1))
    with pytest.raises(cg.InputError, match="now gives another result"):
        run(2)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(cg.InputError, match="holds other files"):
        cg.run_sweep(**SWEEP, store=tmp_path)


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
@pytest.mark.slow
def test_on_a_cluster_of_processes(tmp_path):
    marker, caller = tmp_path / "killed", os.getpid()

    def lethal(ticks):
        assert os.getpid() != caller
        assert {
            settings.thread_count(),
            *(pool["num_threads"] for pool in threadpoolctl.threadpool_info()),
        } == {1}
        if 1100 in ticks.labels and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(5)
        return cg.hayashi_yoshida(ticks)

    with cluster.connect(workers=2) as client:
        assert client.scheduler.address.startswith("tcp://127.0.0.1:")
        same(cg.run_sweep(**SWEEP | {"estimators": {"hy": lethal}}, client=client), in_process())
        assert marker.exists()
        days = cg.simulate(sim.Design(sim.FactorSV(9), sim.Poisson(3), length=900), paths=5).ticks
        for ticks in (days, days[0]):
            for method in (
                "auto",
                "hayashi_yoshida",
                "preaveraged_hy",
                "factor_fourier",
                "whittle",
            ):
                expected = cg.estimate(ticks, method=method).cov
                assert_close(cg.estimate(ticks, method=method, client=client).cov, expected, 1e-12)


def test_a_store_tells_large_models_apart_by_their_digest(tmp_path):
    def run(rho):
        design = replace(PAIR, model=sim.Brownian(rho + np.eye(9)))
        return cg.run_sweep(
            {"wide": design}, {"rc": "realized_covariance"}, paths=2, store=tmp_path
        )

    same(run(0.5), run(0.5))
    with pytest.raises(cg.InputError, match="another scenario"):
        run(0.6)


def test_a_store_begun_with_an_older_default_opens_and_is_finished_afresh(tmp_path):
    old = Path(__file__).parents[1] / "stored/sweep-1-default"
    store = shutil.copytree(old, tmp_path / "store")
    options = {"scenarios": {"pair": PAIR}, "estimators": {"default": cg.estimate}, "paths": 513}
    with pytest.warns(cg.DataWarning, match="unfinished"):
        assert cg.read_sweep(store).summary()["paths"][0] == 1
    with pytest.warns(cg.DataWarning, match="'default'.*set aside"):
        same(cg.run_sweep(**options, store=store), cg.run_sweep(**options))


# Six of its eight paths, in two chunks, from a whittle that stopped at a tolerance of 1e-3.
OLD_WHITTLE = Path(__file__).parent / "stored-whittle-1"
WHITTLE = SWEEP | {"estimators": {"whittle": "whittle", "default": "auto"}, "paths": 10}


def test_a_method_that_has_changed_since_format_1_is_run_again_and_its_old_rows_stay(tmp_path):
    store, fresh = shutil.copytree(OLD_WHITTLE, tmp_path / "store"), cg.run_sweep(**WHITTLE)
    with pytest.warns(cg.DataWarning, match="'whittle'.*set aside") as caught:
        same(cg.run_sweep(**WHITTLE, store=store), fresh)
        same(cg.run_sweep(**WHITTLE, store=store), fresh)
    assert len(caught) == 1
    same(cg.read_sweep(store), fresh)
    old, new = (pl.read_parquet(folder / "s0-c[01].parquet") for folder in (OLD_WHITTLE, store))
    for before, after in (("whittle", "whittle (set aside)"), ("default", "default")):
        assert new.filter(estimator=after)["cov_error"].equals(
            old.filter(estimator=before)["cov_error"]
        )


def test_a_crash_while_rows_are_set_aside_mixes_nothing(tmp_path, monkeypatch):
    store, replace_file = shutil.copytree(OLD_WHITTLE, tmp_path / "store"), os.replace
    chunks = iter(range(1))

    def crash_on_the_second_chunk(source, target):
        if str(target).endswith(".parquet") and next(chunks, None) is None:
            raise KeyboardInterrupt
        replace_file(source, target)

    with pytest.warns(cg.DataWarning, match="set aside"):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(os, "replace", crash_on_the_second_chunk)
            cg.run_sweep(**WHITTLE, store=store)
        same(cg.run_sweep(**WHITTLE, store=store), cg.run_sweep(**WHITTLE))


class Scaled:
    """A user's model, whose setting no manifest can see."""

    assets = 2

    def __init__(self, scale):
        self.model = sim.Brownian(scale * np.eye(2))

    def simulate(self, draws, steps):
        return self.model.simulate(draws, steps)


def test_a_change_in_the_users_own_model_is_refused_or_warned_of(tmp_path):
    def run(scale, method):
        design = replace(PAIR, model=Scaled(scale))
        return cg.run_sweep({"own": design}, {method: method}, paths=3, store=tmp_path)

    run(1, "mrc")
    file = tmp_path / "s0-c0.parquet"
    pl.read_parquet(file.read_bytes()).drop("^variance_.*$", "^.*_covered$").write_parquet(file)
    with pytest.raises(cg.InputError, match="now gives another result"):
        run(2, "mrc")
    with pytest.warns(cg.DataWarning, match="'own' cannot be checked"):
        run(2, "hayashi_yoshida")


@pytest.mark.parametrize(
    ("method", "is_threaded"),
    [("mrc", True), (lambda ticks: cg.mrc(ticks).cov, False), ("covgpu:mrc", False)],
)
def test_only_our_own_methods_are_spread_over_threads(monkeypatch, method, is_threaded):
    kind, callers = type(get_backend("numpy")), []
    spread = kind.map_within

    def recorded(self, function, *arguments):
        callers.append(getattr(function, "__module__", None))
        return spread(self, function, *arguments)

    monkeypatch.setattr(kind, "map_within", recorded)
    cg.run_sweep({"pair": PAIR}, {"one": functools.partial(cg.estimate, method=method)}, paths=2)
    assert ("covgpu.sweep.scoring" in callers) == is_threaded
