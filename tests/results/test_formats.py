"""Saving estimates, and reading them back."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu.results import formats, headers
from tests.forecasting.histories import alike, market, priced
from tests.reading.schema.test_layouts import LONG
from tests.samples import window

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
SYMBOLS = ("=1+1", "NA", "0005", "'é,\"")
each_format = pytest.mark.parametrize("suffix", formats.WRITERS)


def estimate(batch=True, **options):
    days = [
        cg.Ticks.from_arrays(*zip(*window([300, 200, 90, count], seed=count), strict=True), SYMBOLS)
        for count in (50, 0)
    ]
    return cg.estimate(cg.Ticks.stack(days) if batch else days[0], **options)


@each_format
@pytest.mark.parametrize("batch", [True, False])
@pytest.mark.parametrize("method", ["factor_fourier", "whittle", "hayashi_yoshida"])
def test_an_estimate_comes_back(tmp_path, suffix, batch, method):
    options = {"leads": 1} if method == "hayashi_yoshida" else {}
    saved = estimate(batch, method=method, **options).annualised(250)
    saved.save(path := tmp_path / f"estimate{suffix}")
    read = cg.read_estimate(path)
    held = ["cov", "ordered", "symbols", "labels", "method", "periods", "opens", "closes", "seen"]
    for name in held + ["params", "info", "observations"] * (suffix != ".csv"):
        ours, theirs = (getattr(each, name) for each in (read, saved))
        np.testing.assert_equal(*(dict(x) if hasattr(x, "keys") else x for x in (ours, theirs)))


@each_format
@pytest.mark.parametrize("batch", [True, False])
def test_a_forecast_keeps_its_tails_and_its_stopped_assets(tmp_path, suffix, batch):
    past = priced(market(alike(3), 20), absent=[(1, slice(15, None))])
    saved = cg.backtest(past, "auto", 15).forecasts["auto"] if batch else cg.forecast(past)
    saved.save(path := tmp_path / f"forecast{suffix}")
    read = cg.read_estimate(path)
    assert read.weights().reshape(-1, 3)[-1, 1] == 0
    np.testing.assert_allclose(read.weights(), saved.weights())
    np.testing.assert_allclose(read.value_at_risk([1, 0, 1]), saved.value_at_risk([1, 0, 1]))
    assert np.shape(read.value_at_risk([1, 0, 1])) == np.shape(saved.risk([1, 0, 1]))


@each_format
def test_files_of_format_1_still_open(suffix):
    read = cg.read_estimate(Path(__file__).parents[1] / "stored" / f"estimate-1{suffix}")
    assert (read.symbols, read.method) == (("=A", "B"), "hayashi_yoshida")
    np.testing.assert_array_equal(read.cov, [[2, 3], [3, 9]])
    assert read.opens is read.closes is read.seen is None
    np.testing.assert_array_equal(cg.forecast(read, "previous").cov, read.cov)


@each_format
def test_files_of_format_2_still_open(suffix):
    read = cg.read_estimate(Path(__file__).parents[1] / "stored" / f"estimate-2{suffix}")
    np.testing.assert_array_equal(read.cov, [[[2, 3], [3, 9]], [[2.25, 3.5], [3.5, 10]]])
    np.testing.assert_array_equal([read.opens, read.closes], [[[0, 1], [1.5, 3]], [[1, 2], [2, 4]]])
    assert (read.symbols, read.params["overnight"]) == (("=A", "B"), True)


def test_a_forecast_of_format_2_keeps_its_coefficients(tmp_path):
    """Both of its tables are as long as it has assets, and only one is by asset."""
    path = Path(__file__).parents[1] / "stored" / "forecast-2.json"
    info, read = json.loads(path.read_bytes())["info"], cg.read_estimate(path)
    assert (dict(read.params), read.periods) == ({"model": "har", "horizon": 5}, 5)
    np.testing.assert_allclose(read.weights(), [0.47147846, 0.00554131, 0.52298023], atol=1e-8)
    read.save(again := tmp_path / "forecast.npz")
    for each in (read, cg.read_estimate(again)):
        part = each.select(["C", "A"]).info
        np.testing.assert_array_equal(part["variance"], np.array(info["variance"])[[2, 0]])
        np.testing.assert_array_equal(part["correlation"], info["correlation"])
    with pytest.raises(cg.InputError, match="needs the tails"):
        read.value_at_risk([1, 0, 0])


def test_new_columns_of_a_csv_follow_those_of_format_2(tmp_path):
    estimate().save(path := tmp_path / "estimate.csv")
    old = "label,a,b,cov,corr,open,close,since,until,method,unit,version,header"
    assert path.read_text().startswith(f"{old},measured,covered\n")


def test_a_formula_is_text_in_csv(tmp_path):
    estimate().save(path := tmp_path / "estimate.csv")
    assert pl.read_csv(path, infer_schema=False)["a"][0] == "'=1+1"


@each_format
def test_a_truncated_file_is_refused(tmp_path, suffix):
    estimate().save(path := tmp_path / f"estimate{suffix}")
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(cg.InputError, match="not a whole estimate"):
        cg.read_estimate(path)


def test_a_later_format_is_refused(tmp_path):
    estimate().save(path := tmp_path / "estimate.json")
    path.write_text(json.dumps(json.loads(path.read_bytes()) | {"version": headers.VERSION + 1}))
    with pytest.raises(cg.InputError, match="Upgrade"):
        cg.read_estimate(path)


def test_an_input_is_never_overwritten(write):
    path = write(LONG)
    with pytest.raises(cg.InputError, match="one of the inputs"):
        cg.realized_covariance(cg.read_ticks(path)).save(path)
    assert path.read_text() == LONG


def test_a_failed_write_leaves_the_old_file(write, monkeypatch):
    def fail(stored, stream):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setitem(formats.WRITERS, ".json", fail)
    path = write("old", "estimate.json")
    with pytest.raises(cg.InputError, match="No space"):
        estimate().save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_a_long_csv_has_one_header(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_CSV_ROWS", 5)
    estimate().save(path := tmp_path / "estimate.csv")
    np.testing.assert_array_equal(cg.read_estimate(path).cov, estimate().cov)
