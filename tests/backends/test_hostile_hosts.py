"""Forks, late threads, other libraries' pools, and caches that cannot be used."""

import os
import re
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import numba
import pytest
import threadpoolctl
import zstandard

import covgpu as cg
from covgpu.running.cluster import connect
from covgpu_backends import get_backend
from covgpu_backends.cpu import compiler, segments
from covgpu_backends.xla import disk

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


def test_blas_gets_its_threads_back_whichever_of_two_callers_leaves_last(tmp_path):
    code = """
import threading, threadpoolctl
from covgpu_backends.blas import single_threaded_blas
def counts():
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return max(pool["num_threads"] for pool in pools)
def hold(entered, leave):
    with single_threaded_blas():
        entered.set(), leave.wait()
before, entered, leave = counts(), threading.Event(), threading.Event()
other = threading.Thread(target=hold, args=(entered, leave))
with single_threaded_blas():
    other.start(), entered.wait()
    held = counts()
leave.set(), other.join()
print(before, held, counts())
"""
    before, held, after = python(code, tmp_path, OPENBLAS_NUM_THREADS="2").split()
    if before == "1":
        pytest.skip("this BLAS has no threads")
    assert (held, after) == ("1", before)


def test_kernels_are_compiled_anew_when_a_file_that_they_import_changes():
    package = Path(compiler.__file__).parents[1]
    watched = {file for pattern in compiler.SOURCES for file in package.glob(pattern)}
    kernels = [
        file for file in watched if "covgpu_backends.cpu.compiler import" in file.read_text()
    ]
    names = {
        n for file in kernels for n in re.findall(r"covgpu_backends\.([\w.]+)", file.read_text())
    }
    assert {package / f"{n.replace('.', '/')}.py" for n in names - {"layout"}} <= watched

    kernel, signature = segments.dot, (numba.float64,)
    keys = []
    for digest in "ab":
        with mock.patch.object(compiler, "_digest", return_value=digest):
            keys.append(kernel._cache._index_key(signature, kernel.targetctx.codegen()))
    assert keys[0] != keys[1]


def test_jax_follows_the_ticks_to_another_device_and_over_a_mesh(tmp_path):
    code = """
import jax
t, p = np.arange(50.0), np.sin(np.arange(50.0))
def variance(x, ticks=cg.Ticks.from_arrays([t], [p])):
    return cg.realized_covariance(ticks.with_log_prices(x), interval=1).cov[0, 0]
there = cg.Ticks.from_arrays(*([jax.device_put(x, jax.devices()[1])] for x in (t, p)))
slope = jax.grad(variance)(there.log_prices, there)
split = jax.NamedSharding(jax.make_mesh((2,), ("paths",)), jax.P("paths"))
both = jax.jit(jax.vmap(variance))(jax.device_put(np.stack([p, 2 * p]), split))
print(slope.device.id, *(np.append(both, slope @ p) / variance(p)).round(9))
"""
    assert python(code, tmp_path, JAX_NUM_CPU_DEVICES="2") == "1 1.0 4.0 2.0\n"


def test_a_kept_program_that_was_cut_short_or_is_too_old_is_deleted(tmp_path, monkeypatch):
    whole = zstandard.compress(os.urandom(1000))
    files = {"old": whole, "whole": whole, "cut": whole[:500], "empty": b"", "zlib": b"x\x9c123"}
    for age, (name, content) in enumerate(files.items(), 1):
        (tmp_path / f"{name}-cache").write_bytes(content)
        os.utime(tmp_path / f"{name}-cache", (age, age))
    monkeypatch.setattr(disk, "MOST_BYTES", 2000)
    disk.tidy(tmp_path)
    assert sorted(file.name for file in tmp_path.glob("*-cache")) == ["whole-cache", "zlib-cache"]


def test_without_dask_the_extra_is_named(monkeypatch):
    for name in ("dask", "distributed"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(cg.InputError, match="'dask' extra"), connect(workers=2):
        pass
