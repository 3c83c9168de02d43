"""Five days of AIG, BAC, IBM and SPY."""

import json

import numpy as np
import pytest

import covgpu as cg
from covgpu import estimators
from tests.conftest import backend_named
from tests.samples import assert_close, host, mean_correlation

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


def test_the_values_of_yuima_and_highfrequency_are_reproduced(shared):
    peers = json.loads((shared / "reference/peer-values.json").read_text())
    files = [
        shared / f"data/lean/equity/usa/tick/{s}/20131007_trade.zip" for s in ("aig", "bac", "ibm")
    ]
    ticks = cg.read_ticks(files, session="09:30-16:00", clean="none")
    assert ticks.counts.tolist() == peers["counts"]
    assert cg.diagnostics.refresh_share(ticks)["refresh_times"].item() == peers["refresh_times"]
    for case in peers["cases"]:
        method, arguments = case["covgpu"].rstrip(")").split("(")
        pairs = (argument.split("=") for argument in arguments.split(", ") if argument)
        options = {name: json.loads(value) for name, value in pairs}
        assert_close(cg.estimate(ticks, method=method, **options).cov, np.array(case["cov"]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "fourier"},
        {"method": "factor_fourier"},
        {"method": "whittle"},
        {"method": "mrc", "theta": "auto"},
        {"method": "preaveraged_hy", "theta": "auto"},
        {"method": "realized_covariance", "interval": "auto"},
        {"method": "hayashi_yoshida", "every": "auto"},
    ],
    ids=str,
)
def test_automatic_choices_keep_clear_of_the_epps_effect(lean, options):
    five_minutes = mean_correlation(cg.realized_covariance(lean))
    assert five_minutes == pytest.approx(0.48, abs=0.01)
    assert mean_correlation(cg.estimate(lean, **options)) >= five_minutes - 0.05


def test_the_default_is_positive_definite(lean):
    assert (cg.estimate(lean).min_eigenvalue > 0).all()


@pytest.mark.parametrize("method", estimators.__all__)
def test_float32_is_within_1e_4_of_float64(lean, method):
    expected = cg.estimate(lean, method=method)
    result = cg.estimate(lean.to("numpy", "float32"), method=method, **expected.params)
    assert result.cov.dtype == np.float32
    assert_close(result.cov, expected.cov, 1e-4)


@pytest.mark.parametrize("name", ["jax", pytest.param("cupy", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("method", ["fourier", "hayashi_yoshida", "mrc", "preaveraged_hy"])
@pytest.mark.slow
def test_float32_on_the_other_backends(lean, name, method):
    expected, ticks = (
        cg.estimate(lean[0], method=method),
        lean[0].to(backend_named(name), "float32"),
    )
    assert_close(
        host(ticks, cg.estimate(ticks, method=method, **expected.params).cov), expected.cov, 1e-4
    )
