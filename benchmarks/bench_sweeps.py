"""The busiest scenario of Christensen, Kinnebrock and Podolskij, with all five estimators."""

import numpy as np

import covgpu as cg
from benchmarks.baselines import plain_replication
from benchmarks.workloads import process
from covgpu.studies import ckp

PATHS = 500


def sweep():
    return cg.run_sweep({"busiest": ckp.SCENARIOS["0.001, (3, 6)"]}, ckp.ESTIMATORS, paths=PATHS)


def test_against_drawing_the_normals(versus):
    rng, out = np.random.default_rng(0), np.empty((3, 23400))

    def floor():
        for _ in range(PATHS):
            rng.standard_normal(out=out)

    title, against = f"{PATHS} replications, median of 15", "NumPy's normals alone, one thread"
    versus(title, sweep, against, floor, 1.6, 15, np.median)


def test_the_default(versus):
    def alone(estimator):
        scenario = {"busiest": ckp.SCENARIOS["0.001, (3, 6)"]}
        return lambda: cg.run_sweep(scenario, {"one": estimator}, paths=PATHS)

    versus(f"{PATHS} replications of the default", alone(cg.spectral), "of MRC", alone(cg.mrc))


def test_against_a_plain_loop(versus):
    def loop():
        return [plain_replication(np.random.default_rng(path)) for path in range(PATHS)]

    versus(f"{PATHS} replications", sweep, "a NumPy loop over paths", loop, rounds=1)


def test_memory_does_not_grow_with_the_paths(record):
    code = """
import covgpu as cg
design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson((3, 6)), length=2340)
cg.run_sweep({"short": design}, {"mrc": cg.mrc}, paths=%d)
"""
    few, many = (process(code % paths)[1] for paths in (10_000, 100_000))
    record("Peak memory, 100,000 paths", many, "10,000 paths", few, 1.5, "MB")
