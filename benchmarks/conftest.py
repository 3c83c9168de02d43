"""Timing a job beside its baseline, and printing the ratios. No benchmark asserts a time."""

import time

import pytest

from tests.conftest import shared  # noqa: F401

ROWS = []


def _figure(value, unit):
    return f"{value:,.0f} {unit}" if value >= 1000 else f"{value:.3g} {unit}"


@pytest.fixture
def record():
    """Add a row to the closing table; ``most`` is the target for ours over the baseline."""

    def add(job, ours, against, baseline, most=None, unit="s"):
        ratio = float(ours / baseline)
        target = "" if most is None else f"≤ {most:.3g}"
        cells = job, _figure(ours, unit), against, _figure(baseline, unit), f"{ratio:.3g}", target
        ROWS.append(cells)

    return add


@pytest.fixture
def versus(benchmark, record):
    """Warm both sides, then ``pick`` from each one's alternating runs. Gives both results."""

    def compare(job, ours, against, baseline, most=None, rounds=7, pick=min):
        results, times = (ours(), baseline()), []

        def run_baseline():
            start = time.perf_counter()
            baseline()
            times.append(time.perf_counter() - start)

        benchmark.pedantic(ours, setup=run_baseline, rounds=rounds)
        benchmark.extra_info.update(baseline=against, baseline_seconds=pick(times))
        record(job, pick(benchmark.stats.stats.data), against, pick(times), most)
        return results

    return compare


def pytest_terminal_summary(terminalreporter):
    if ROWS:
        terminalreporter.section("ratios")
        header = "Job", "Ours", "Baseline", "Its figure", "Ratio", "Target"
        for cells in (header, ["---"] * len(header), *ROWS):
            terminalreporter.line(f"| {' | '.join(cells)} |")
