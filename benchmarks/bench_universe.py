"""3,000 assets of very uneven liquidity, with 30 million ticks."""

import pytest

import covgpu as cg
from benchmarks.workloads import command, job, universe

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    path = tmp_path_factory.mktemp("universe") / "ticks.parquet"
    command("simulate", "--universe", "--assets", 3000, "--output", path)
    yield path
    path.unlink()


@pytest.mark.parametrize(
    ("method", "limit"), [("auto", 60), ("hayashi-yoshida", 120), ("preaveraged-hy", 120)]
)
def test_from_parquet_to_a_matrix_on_disk(record, parquet, method, limit):
    target = parquet.with_name("matrix.npz")
    seconds, peak, _ = command("estimate", parquet, "--method", method, "--output", target)
    assert cg.read_estimate(target).cov.shape == (3000, 3000)
    record(f"Parquet to matrix, {method}", seconds, f"{limit} s", limit, 1)
    record(f"Peak memory, {method}", peak, "1.5 GB", 1500, 1 if method == "auto" else None, "MB")


@pytest.mark.parametrize("method", ["hayashi_yoshida", "auto"])
def test_growth(versus, method):
    """Ticks × assets grows a hundredfold, and so does assets²."""
    large, small = job(universe(3000), method), job(universe(300), method)
    versus(f"3,000 assets, {method}", large, "300 assets", small, 100, rounds=1)


@pytest.mark.parametrize("method", ["hayashi_yoshida", "auto"])
def test_betas(versus, method):
    def betas(ticks):
        busiest = [ticks.symbols[asset] for asset in ticks.counts.argsort()[-3:]]
        return lambda: cg.betas(ticks, against=busiest, method=method)

    title = f"Betas of 3,000 assets on 3, {method}"
    versus(title, betas(universe(3000)), "300 assets", betas(universe(300)), 11, rounds=5)
