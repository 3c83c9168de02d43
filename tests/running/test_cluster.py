"""Workers: their cards, their files, and what they are left with."""

import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu.reading.stream import Files
from covgpu.running import cluster
from covgpu.sweep import runner
from tests.sweep.test_sweeps import PAIR

pytestmark = pytest.mark.slow


def state():
    import jax.numpy as jnp

    from covgpu_backends import settings

    return os.environ["CUDA_VISIBLE_DEVICES"], str(jnp.ones(1).dtype), settings.working_memory


def test_local_workers_get_a_card_each_and_nothing_is_left_changed(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    before = dict(os.environ)
    with cluster.connect(workers=2, backend="jax") as client:
        assert dict(os.environ) == before
        client.run(lambda: __import__("jax").config.update("jax_enable_x64", False))
        cg.configure(working_memory="1GB")
        # The caller can load no backend at all, as on a login node.
        monkeypatch.setattr(runner, "get_backend", None)
        result = cg.run_sweep(
            {"a": PAIR}, {"rc": "realized_covariance"}, paths=3, backend="jax", client=client
        )
        assert result.summary()["failed"].sum() == 0
        assert sorted(client.run(state).values()) == [
            ("4", "float32", None),
            ("7", "float32", None),
        ]
    assert dict(os.environ) == before


def test_workers_that_share_a_card_share_its_memory():
    each = cluster.worker_environments(3, ["0", "1"])
    assert [(e["CUDA_VISIBLE_DEVICES"], e["CUPY_GPU_MEMORY_LIMIT"]) for e in each] == [
        ("0", "50%"),
        ("1", "50%"),
        ("0", "50%"),
    ]


def test_workers_read_their_own_days(run, monkeypatch):
    run("simulate --assets 3 --days 3")
    Path("days").mkdir()
    for (day,), rows in pl.read_csv("ticks.csv").group_by(pl.col("time").str.head(10)):
        rows.write_csv(f"days/{day}.csv")
    ticks = cg.read_ticks("days")
    monkeypatch.setattr(Files, "_assemble", None)  # in this process alone
    assert (
        f"of {ticks.report.rows:,} rows"
        in run("estimate days --workers 1 --overnight -o out.npz").err
    )
    np.testing.assert_allclose(
        cg.read_estimate("out.npz").cov, cg.estimate(ticks, overnight=True).cov
    )
