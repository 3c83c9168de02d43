"""Tracking error, attribution and hedges, each against its formula on the matrix written out."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import covgpu as cg
from covgpu.holdings.book import Holdings
from covgpu.results import Factored
from tests.results.factor_days import estimate_of, factors, written_out

COV = np.nan_to_num(written_out(factors()))
SYMBOLS = [f"S{at:04}" for at in range(7)]
WEIGHTS, INDEX = np.array([0.5, 0.7, -0.3, 0, 0, 0.1, 0]), np.array([0.2, 0, 0.3, 0.5, 0, 0, 0])
ACTIVE = WEIGHTS - INDEX
RISK = np.sqrt(ACTIVE @ COV @ ACTIVE)
LOADINGS = np.random.default_rng(2).normal(size=(7, 2))


def held(weights):
    return {symbol: weight for symbol, weight in zip(SYMBOLS, weights, strict=True) if weight}


def test_a_table_is_read_by_its_symbols_and_its_dates():
    days = cg.Estimate.from_matrices(
        [np.diag([1.0, 4.0])] * 2, ["A", "B"], ["2024-01-02", "2024-01-03"]
    )
    table = pd.DataFrame({"B": [1.0, 0], "A": [0, 1.0]}, pd.to_datetime(days.labels))
    for index in (table.index, days.labels, table.index.tz_localize("UTC") + pd.Timedelta("16h")):
        assert_allclose(days.risk(table.set_axis(list(index))[::-1]), [2, 1])
    assert_allclose(days.solve(pl.DataFrame(table.to_dict("list"))), [[0, 0.25], [1, 0]])


@pytest.fixture(params=["factored", "dense"])
def est(request, backend, monkeypatch):
    dense = Factored.dense

    def only_if_small(matrix):
        assert matrix.shape[1] < len(SYMBOLS), "the whole matrix was built"
        return dense(matrix)

    monkeypatch.setattr(Factored, "dense", only_if_small)
    return estimate_of(
        factors() if request.param == "factored" else written_out(factors()), backend
    )


def test_tracking_error(est, backend):
    found = est.contributions(held(WEIGHTS), benchmark=pd.Series(held(INDEX)))
    assert_allclose(backend.to_host(found), ACTIVE * (COV @ ACTIVE) / RISK[:, None])
    money, index = Holdings(held(900 * WEIGHTS), "money"), Holdings(held(5 * INDEX), "money")
    active = 900 * WEIGHTS - 900 * np.abs(WEIGHTS).sum() * INDEX
    found = backend.to_host(est.risk(money, benchmark=index))
    assert_allclose(found, np.sqrt(active @ COV @ active))


def test_attribution_by_group(est):
    groups = dict(zip(SYMBOLS[:5], "xxyyz", strict=True))
    table = est.attribution(held(WEIGHTS), by=groups, benchmark=held(INDEX))
    members = np.array([[0, 0, 0, 0, 0, 1, 0], [1, 1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0, 0]])
    risks = (members * ACTIVE @ COV @ ACTIVE) / RISK[:, None]
    assert table["group"].to_list() == ["(no group)", "x", "y"] * 3
    assert_allclose(table["exposure"], np.tile(members @ ACTIVE, 3))
    assert_allclose(table["risk"], risks.ravel())
    assert_allclose(table["share"], (risks / RISK[:, None]).ravel())
    as_table = pl.DataFrame({"symbol": list(groups), "sector": list(groups.values())})
    assert est.attribution(ACTIVE, by=as_table).equals(table)


def test_attribution_by_factor(est):
    exposures = pd.DataFrame(LOADINGS, SYMBOLS, ["value", "size"])[::-1]
    table = est.attribution(WEIGHTS, by=exposures, benchmark=INDEX)
    assert table["factor"].to_list() == ["value", "size", "specific"] * 3
    for day, rows in enumerate(table.partition_by("label")):
        loadings = LOADINGS * (COV[day].diagonal() > 0)[:, None]
        mimics = np.linalg.solve(loadings.T @ loadings, loadings.T)  # each factor as a portfolio
        sizes = ACTIVE @ loadings
        parts = np.vstack([sizes[:, None] * mimics, ACTIVE - sizes @ mimics])
        assert_allclose(rows["exposure"], [*sizes, np.nan])
        assert_allclose(rows["risk"], parts @ COV[day] @ ACTIVE / RISK[day])


def test_a_true_factor_model_is_attributed_as_it_was_made():
    rng = np.random.default_rng(0)
    loadings, weights = rng.normal([1, 0], 1, (400, 2)), np.r_[np.full(10, 0.1), np.zeros(390)]
    est = cg.Estimate.from_matrices(loadings * [4, 1] @ loadings.T + 9 * np.eye(400))
    table = est.attribution(
        weights, by=pl.DataFrame(loadings).insert_column(0, pl.Series("s", est.symbols))
    )
    truth = np.r_[(weights @ loadings) ** 2 * [4, 1], 9 * weights @ weights]
    assert_allclose(table["share"], truth / truth.sum(), atol=0.01)


def test_a_hedge_leaves_the_least_risk(est):
    found = est.hedge(held(WEIGHTS), using=[SYMBOLS[3], SYMBOLS[0]])
    expected = -np.linalg.solve(COV[:, [[3], [0]], [3, 0]], (COV @ WEIGHTS)[:, [3, 0], None])[
        ..., 0
    ]
    assert list(found) == [SYMBOLS[3], SYMBOLS[0]]
    assert_allclose(np.column_stack(list(found.values())), expected)
    assert est[0].hedge({SYMBOLS[2]: 7}, using=SYMBOLS[2]) == {SYMBOLS[2]: pytest.approx(-7)}


def test_solve_takes_a_table_with_a_row_for_each_symbol(est, backend):
    table = pd.DataFrame(LOADINGS, SYMBOLS, ["value", "size"])[::-1]
    expected = np.linalg.pinv(COV) @ LOADINGS  # which gives an absent asset zero
    assert_allclose(backend.to_host(est.solve(table)), expected, atol=1e-6)
    assert_allclose(backend.to_host(est[0].solve(table)), expected[0])
    assert_allclose(backend.to_host(est[0].solve(table["size"])), expected[0, :, 1])


def test_solve_takes_a_table_with_a_column_for_each_symbol(est, backend):
    wanted = np.array([WEIGHTS, INDEX, ACTIVE])
    table = pd.DataFrame(wanted, columns=SYMBOLS).iloc[:, 5::-1]
    expected = (np.linalg.pinv(COV) @ wanted[..., None])[..., 0]
    assert_allclose(backend.to_host(est.solve(table)), expected, atol=1e-6)


def test_solve_matches_numbers_in_an_index_to_symbols():
    est = cg.Estimate.from_matrices([[4.0, 1.0], [1.0, 1.0]], ["7203", "6758"])
    assert_allclose(est.solve(pd.DataFrame({"alpha": [2, 5]}, [6758, 7203])), [[1], [1]])


def test_a_holding_that_is_absent_has_no_risk_to_tell():
    days, book = estimate_of(factors()), {SYMBOLS[4]: 2}
    with pytest.warns(cg.DataWarning, match=r"S0004.*risk is NaN"):
        assert_allclose(days.risk(book), 2 * np.sqrt(COV[:, 4, 4]) * [1, np.nan, 1])
    with pytest.raises(cg.InputError, match=r"S0004.*no variance there"):
        days[1].risk(book)
    with pytest.raises(cg.InputError, match="S0004 has no variance, so it cannot hedge"):
        days[1].hedge(WEIGHTS, using=SYMBOLS[3:5])


def test_pandas_output_is_labelled():
    days, groups = estimate_of(factors()), dict.fromkeys(SYMBOLS, "all")
    for est, risk in ((days, RISK), (days[0], RISK[0])):
        parts = est.to_pandas("contributions", weights=WEIGHTS, benchmark=INDEX)
        assert_allclose(parts[SYMBOLS].T.sum(), risk)
        table = est.to_pandas("attribution", weights=ACTIVE, by=groups)
        assert table.index.names[-1] == "group"
        assert_allclose(table["risk"], risk)
        hedge = est.to_pandas("hedge", weights=ACTIVE, using=SYMBOLS[:2])
        assert_allclose(hedge[SYMBOLS[1]], est.hedge(ACTIVE, using=SYMBOLS[:2])[SYMBOLS[1]])


@pytest.mark.parametrize(
    ("job", "fault"),
    [
        (lambda est: est.risk(pd.Series({"A": 1}) - pd.Series({"B": 1})), "Aligning two Series"),
        (lambda est: est.hedge([1, 0, 0], using=["B", "C"]), "alike"),
        (lambda est: est.hedge([1, 0, 0], using=["Z"]), "Z"),
        (lambda est: est.hedge([1, 0, 0], using=[]), "at least one"),
        (lambda est: est.attribution([1, 1, 0], by=pd.DataFrame({"f": [1]}, ["A"])), "holds B"),
        (lambda est: est.attribution([1, 1, 0], by=["x", "y", "z"]), "must map symbols"),
        (lambda est: est.attribution([1, 0, 0], by=pd.DataFrame([1, 2], ["A", "A"])), "a row for"),
        (lambda est: est.attribution([1, 0, 0], by=pd.DataFrame([["x", 1]], ["A"])), "a row for"),
        (lambda est: est.to_pandas("hedge"), "take weights"),
        (lambda est: est.risk([1]), r"must be 3 numbers.*\(1,\)"),
        (lambda est: est.risk({"A": "much"}), "must be 3 numbers"),
        (lambda est: est.risk({"Z": 1}), "holds Z, which the estimate lacks"),
        (lambda est: est.weights(), "not positive definite"),
        (lambda est: est.solve([1, 0, 0]), "is singular"),
        (lambda est: est.solve([1]), "takes 3 numbers"),
        (lambda est: est.solve(np.ones((2, 3))), "takes 3 numbers"),
        (lambda est: est.solve(pd.DataFrame(list("xyz"), list("ABC"))), "takes numbers"),
    ],
)
def test_faults_are_named(job, fault):
    with pytest.raises(cg.InputError, match=fault):
        job(cg.Estimate.from_matrices([[2.0, 1, 1], [1, 1, 1], [1, 1, 1]], list("ABC")))
