"""The busiest scenario of Christensen, Kinnebrock and Podolskij, with all five estimators."""

import functools
import time

import numpy as np
import pytest

import covgpu as cg
from benchmarks.baselines import plain_replication
from benchmarks.workloads import job, process
from covgpu.studies import ckp
from tests.test_docs import ROOT, blocks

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


class Reverting:
    """A user's model: two prices whose common volatility reverts."""

    assets = 2

    def simulate(self, draws, steps):
        xp = draws.xp
        sigma = xp.exp(draws.accumulate(0.01 * draws.normal(1, steps + 1), 0.999)) / steps**0.5
        shocks = draws.asarray(np.array([[1, 0], [0.6, 0.8]])) @ draws.normal(2, steps + 1)
        truth = xp.sum(sigma**2, axis=-1)[..., None] * draws.asarray(np.array([[1, 0.6], [0.6, 1]]))
        return cg.sim.Latent(draws.accumulate(sigma * shocks), truth)


def test_a_users_model_on_jax(versus):
    scenario = {"own": cg.sim.Design(Reverting(), cg.sim.Poisson((10, 20)), cg.sim.IIDNoise(1e-4))}

    def on(backend):
        return lambda: cg.run_sweep(scenario, {"mrc": cg.mrc}, paths=PATHS, backend=backend)

    versus(
        f"{PATHS} paths of a user's model, JAX on the CPU", on("jax"), "NumPy", on("numpy"), 3, 3
    )


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_a_users_kernel(versus, backend):
    ticks = cg.simulate(ckp.SCENARIOS["0.001, (10, 20)"], paths=1000).ticks.to(backend)
    ours, built_in = job(ticks, manuals_kernel()), job(ticks, "realized_kernel", bandwidth=20)
    versus(f"The manual's kernel, 1,000 paths, {backend}", ours, "`realized_kernel`", built_in, 3)


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_a_users_kernel_in_a_sweep(record, backend):
    """In CPU time, as only our own methods are spread over threads."""

    def seconds(estimator):
        scenario, start = {"middling": ckp.SCENARIOS["0.001, (10, 20)"]}, time.process_time()
        cg.run_sweep(scenario, {"kernel": estimator}, paths=PATHS, backend=backend)
        return time.process_time() - start

    rivals = manuals_kernel(), functools.partial(cg.realized_kernel, bandwidth=20)
    ours, built_in = np.min([[seconds(each) for each in rivals] for _ in range(4)], axis=0)
    title = f"CPU time of {PATHS} replications of the manual's kernel, {backend}"
    record(title, ours, "of `realized_kernel`", built_in, 3)


def manuals_kernel():
    names = {}
    exec(blocks(ROOT / "docs/own-estimator.md")[0][1], names)
    return names["tukey"]


def test_memory_does_not_grow_with_the_paths(record):
    code = """
import covgpu as cg
design = cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson((3, 6)), length=2340)
cg.run_sweep({"short": design}, {"mrc": cg.mrc}, paths=%d)
"""
    few, many = (process(code % paths)[1] for paths in (10_000, 100_000))
    record("Peak memory, 100,000 paths", many, "10,000 paths", few, 1.5, "MB")
