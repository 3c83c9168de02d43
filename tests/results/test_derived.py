import datetime as dt

import numpy as np
import pytest

import covgpu as cg
from tests.forecasting.histories import history, realized, without


def test_windows_and_assets_keep_their_own_tuning():
    ticks = cg.simulate(cg.sim.universe(3, ticks=3000), paths=3).ticks
    whole = cg.mrc(ticks, theta=[0.5, 1, 2])
    assert (len(whole), whole[1].params["theta"], whole[1:].labels) == (3, 1, whole.labels[1:])
    np.testing.assert_allclose(whole[1].confint()[0], whole.confint()[0][1])
    default = cg.estimate(ticks)
    np.testing.assert_allclose(cg.spectral(ticks[2], **default[2].params).cov, default.cov[2])
    np.testing.assert_allclose(default[2].confint()[0], default.confint()[0][2])
    some = default.select(["A3", "A1"])
    np.testing.assert_array_equal(some.cov, default.cov[:, ::-2, ::-2])
    np.testing.assert_array_equal(some.info["n_cut"], default.info["n_cut"][:, ::-2])


def test_a_mean_is_over_the_days_that_a_pair_has_and_is_valid(backend):
    cov = without(realized(9), 0, slice(0, 2))
    found = backend.to_host(history(cov, backend).mean().cov)
    np.testing.assert_allclose(found, np.nanmean(cov, axis=0))
    signs = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])
    clash = np.stack([signs] * 3)
    for day in range(3):
        without(clash, day, day)
    assert float(history(clash, backend).mean().min_eigenvalue) > -1e-12


def test_matrices_are_copied_and_take_any_kind_of_date():
    cov = realized(2)
    made = history(cov, labels=[np.datetime64("2024-03-04T16:00"), "2024-03-05"])
    cov[:] = 0
    assert made.labels == (dt.date(2024, 3, 4), dt.date(2024, 3, 5))
    assert made.cov.all()
    assert history([[1, 0], [0, 1]]).cov.shape == (2, 2)


@pytest.mark.parametrize(
    ("cov", "names", "message"),
    [
        (np.ones((2, 2, 5)), {}, "shape"),
        ([[1, 0], [1, 1]], {}, "not symmetric"),
        ([[np.inf]], {}, "infinities"),
        ([["a"]], {}, "real numbers"),
        (np.ones((2, 1, 1)), {"labels": [1]}, "1 labels for 2"),
        (np.ones((2, 1, 1)), {"labels": [1, 1]}, "none repeated"),
        (np.ones((1, 1, 1)), {"labels": ["May"]}, "not a date"),
    ],
)
def test_bad_matrices(cov, names, message):
    with pytest.raises(cg.InputError, match=message):
        history(cov, **names)
