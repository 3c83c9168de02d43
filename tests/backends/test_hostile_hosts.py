"""Forks, late threads, other libraries' pools, and caches that cannot be used."""

import os
import subprocess
import sys
import threading

import pytest
import threadpoolctl

import covgpu as cg
from covgpu.running.cluster import connect
from covgpu_backends import get_backend

pytestmark = pytest.mark.slow


def python(code, folder, **environment):
    done = subprocess.run(
        [sys.executable, "-B", "-c", f"import numpy as np, covgpu as cg\n{code}"],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_forked_child_reads_files_and_refuses_tables(tmp_path):
    code = """
import multiprocessing, polars as pl
open("A.csv", "w").write("time,price\\n10:00:00,5.5\\n10:00:01,5.6\\n")
cg.read_ticks("A.csv")
table = pl.read_csv("A.csv")
def refuse():
    try:
        cg.Ticks.from_frame(table)
    except cg.InputError as error:
        return str(error)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply(cg.read_ticks, ["A.csv"]).counts, pool.apply(refuse))
"""
    assert python(code, tmp_path).startswith("[2] A table needs Polars")


def test_a_cache_that_cannot_be_written_or_read_stops_nothing(tmp_path):
    job = "t = np.arange(9.0); print(cg.Ticks.from_arrays([t], [t]).to('numpy', 'float32').counts)"
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))\n"
    for code in (full + job, job, job):
        assert python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) == "[9]\n"
        indices = list(tmp_path.rglob("*.nbi"))
        for index in indices:
            index.write_bytes(b"")
    assert indices


def test_a_thread_may_work_after_the_main_one_returns(tmp_path):
    code = """
import threading, covgpu_backends
cg.configure(threads=2)
def serve():
    threading.main_thread().join()
    print(list(covgpu_backends.get_backend("numpy").map(abs, [-1, -2])))
threading.Thread(target=serve).start()
"""
    assert python(code, tmp_path) == "[1, 2]\n"


def test_openmp_keeps_its_threads_when_two_estimates_overlap():
    pytest.importorskip("sklearn.cluster")
    backend, entered, leave = get_backend("numpy"), threading.Event(), threading.Event()
    other = threading.Thread(
        target=lambda: list(backend.map(lambda _: (entered.set(), leave.wait()), [0]))
    )
    with threadpoolctl.threadpool_limits(2, "openmp"):
        for _ in backend.map(abs, [0]):
            other.start()
            entered.wait()
        leave.set()
        other.join()
        pools = threadpoolctl.ThreadpoolController().select(user_api="openmp").info()
        assert {pool["num_threads"] for pool in pools} == {2}


def test_without_dask_the_extra_is_named(monkeypatch):
    for name in ("dask", "distributed"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(cg.InputError, match="'dask' extra"), connect(workers=2):
        pass
