"""The data that benchmarks share, and measuring memory and whole commands."""

import functools
import subprocess
import sys
import time
import tracemalloc

import covgpu as cg
from covgpu.sim import Design, FactorBrownian, IIDNoise, Poisson
from covgpu.ticks import panel_of

LENGTH = 23400
_PEAK = """
import atexit, resource, sys
def report():
    try:
        peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(peak, file=sys.stderr)
atexit.register(report)
"""


@functools.cache
def day(assets=500, count=10_000):
    """Equally liquid assets with one factor, and noise half as variable as a tick's return."""
    model = FactorBrownian([[0.012]] * assets, 0.016)
    arrivals = Poisson(LENGTH / count, continuous=True)
    return cg.simulate(Design(model, arrivals, IIDNoise(0.02**2 / count / 2))).ticks[0]


@functools.cache
def universe(assets):
    return cg.simulate(cg.sim.universe(assets)).ticks[0]


@functools.cache
def series_of(ticks):
    return [ticks.series(symbol) for symbol in ticks.symbols]


def job(ticks, method="auto", **options):
    """From ticks to a finished matrix."""

    def run():
        cov = cg.estimate(ticks, method=method, **options).cov
        panel_of(ticks).backend.synchronize(cov)
        return cov

    return run


def extra_memory(work):
    """The peak of what NumPy and Numba allocate during ``work``, in MB."""
    work()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def process(code):
    """A fresh Python's wall time in seconds and peak resident memory in MB, and its output."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", _PEAK + code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return time.perf_counter() - start, int(done.stderr.split()[-1]) / 1e6, done.stdout


def command(*arguments):
    return process(f"from covgpu.cli import main; main({list(map(str, arguments))})")
