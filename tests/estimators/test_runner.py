"""The runner treats both forms of a matrix alike, and warns from what ``compute`` returned."""

import numpy as np
import pytest

import covgpu as cg
from covgpu.estimators import runner
from covgpu.estimators.base import Computed, Plan
from covgpu.results.factored import Factors
from covgpu.ticks import panel_of
from tests.samples import ticks_of, window

COUNTS = [[30 + asset for asset in range(9)], [40, 1, *range(50, 57)], [60] * 9]


def linked(panel, _, ranks):
    """Loadings of the counts, in as many columns as the run's rank; assets 0 and 1 are linked."""
    backend, xp, (batch, width) = panel.backend, panel.backend.xp, panel.shape
    sizes = panel.sizes()
    loadings = xp.stack([sizes / int(ranks.max()) ** 0.5] * int(ranks.max()), axis=2)
    partner = backend.asarray(np.tile([1, 0, *range(2, width)], (batch, 1)))
    link = backend.asarray(np.tile([0.5, 0.5] + [0.0] * (width - 2), (batch, 1)))
    factors = Factors(loadings, xp.ones_like(sizes), partner, link)
    checks = {"ticks": panel.counts.sum(axis=1)}
    return Computed(factors, {"size": sizes}, backend.gram(loadings), checks)


@pytest.mark.parametrize("batch_bytes", [1, 1 << 20])
def test_blocks_are_joined_masked_and_cut(backend, monkeypatch, batch_bytes):
    monkeypatch.setattr(runner, "PLANNERS", {})
    monkeypatch.setattr(type(backend), "batch_bytes", batch_bytes)
    reviews = []

    @runner.estimator
    def method(ticks):
        usable, ranks = panel_of(ticks).counts > 1, np.array([1, 3, 2])
        review = lambda _, tables: reviews.append(tables["ticks"].tolist())  # noqa: E731
        return Plan({}, usable, linked, 100, 50, (ranks,), review, separable=False)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "check_hours", lambda *_: None)
        got = method(cg.Ticks.stack(ticks_of(window(each)) for each in COUNTS).to(backend))
    sizes = np.where(np.array(COUNTS) > 1, COUNTS, np.nan)
    measured, specific = sizes[:, :, None] * sizes[:, None, :], np.eye(9)
    specific[0, 1] = specific[1, 0] = 0.5
    np.testing.assert_allclose(backend.to_host(got.cov), measured + specific)
    np.testing.assert_allclose(backend.to_host(got.measured.cov), measured)
    np.testing.assert_array_equal(got.info["size"], sizes)
    assert reviews == [np.nansum(sizes, axis=1).tolist()]
