"""Cuts of other people's files, each with the outcome that its list expects."""

import json

import numpy as np
import pytest

import covgpu as cg
from tests.conftest import SHARED

FOLDER = SHARED / "cases" / "files"
LIST = FOLDER / "expected.json"
CASES = json.loads(LIST.read_text()) if LIST.is_file() else {}


@pytest.mark.skipif(not CASES, reason="expected.json is not in ../shared/cases/files")
@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
@pytest.mark.parametrize("name", [name for name in CASES if name != "_about"] or [""])
def test_a_real_file(name):
    case, files = CASES[name], [FOLDER / file for file in CASES[name]["files"]]
    if case["outcome"] == "refusal":
        with pytest.raises(cg.InputError, match=f"{files[0].name}.*from_frame"):
            cg.read_ticks(files)
        return
    ticks = cg.read_ticks(files, batch=True)
    traded = [symbol for symbol in ticks.symbols if ticks.select(symbol).counts.any()]
    assert len(traded) == len(case["symbols"])
    for symbol, (expected, facts) in zip(traded, sorted(case["symbols"].items()), strict=True):
        assert expected in symbol or expected == "unnamed"
        opens = ticks.report.added / len(traded)
        assert ticks.select(symbol).counts.sum() - opens == facts["distinct_timestamps"]
        last = np.exp(ticks[-1].series(symbol)[1][-1])
        tied = facts["observations"] > facts["distinct_timestamps"]
        assert last == pytest.approx(facts["last_price"], rel=1e-4 if tied else 1e-9)
