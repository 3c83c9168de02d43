"""The likelihood estimator has no closed form, so it is held to a general optimiser."""

import numpy as np
import pytest
from scipy import optimize

import covgpu as cg
from covgpu import sim
from covgpu.estimators.likelihood import bands, fit
from covgpu.ticks import panel_of
from covgpu_backends import get_backend
from tests.oracles import formulas
from tests.samples import assert_close, host, mean_correlation, ticks_of, window

SERIES, CUT = window([900, 700]), 150


def literal_maximum():
    """Every frequency by itself, with each pair's Epps factor integrated over the whole window."""
    s, c = (part[..., CUT:] for part in formulas.coefficients(SERIES, 1000, CUT, "mid"))
    probes, phases, bounce = np.arange(1 / 16, 1000, 1 / 8), [], []
    for t, _ in SERIES:
        middles, inside = (t[1:] + t[:-1]) / 2, (probes > t[0]) & (probes < t[-1])
        own = middles[np.clip(t.searchsorted(probes) - 1, 0, len(middles) - 1)]
        phases.append(
            np.exp(-2j * np.pi * np.outer(s, own) / 1000) * inside / np.sqrt(inside.sum())
        )
        bounce.append(
            2 + 4 * (np.sin(np.pi * np.outer(s, np.diff(middles)) / 1000) ** 2).sum(axis=1)
        )
    epps = np.einsum("isp,jsp->sij", phases, np.conj(phases)).real
    power = np.einsum("is,js->sij", c, c.conj()).real * 1e4

    def cov(x):
        return (root := np.array([[x[0], 0], x[1:3]])) @ root.T

    def loss(x):
        model = cov(x) * epps + (np.transpose(bounce) * x[3:] ** 2)[..., None] * np.eye(2)
        each = np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, power), 0, 1, 2)
        return each.sum() - each[0] / 2

    return (
        cov(
            optimize.minimize(
                loss, [1, 0.5, 1, 0.01, 0.01], method="Nelder-Mead", options={"maxiter": 3000}
            ).x
        )
        / 1e4
    )


def test_it_maximises_the_banded_likelihood_on_every_backend(backend):
    measured, ticks = (
        bands.measure(panel_of(ticks_of(SERIES)), np.array([CUT])),
        ticks_of(SERIES).to(backend),
    )
    result, scale = cg.whittle(ticks, n_cut=CUT), measured.scale[0]

    def loss(x):
        model = measured.spectra(get_backend("numpy"), x[[[[0, 1], [1, 2]]]], x[None, 3:] ** 2)[0]
        each = np.linalg.slogdet(model)[1] + np.trace(
            np.linalg.solve(model, measured.power[0]), 0, 1, 2
        )
        return measured.sizes[0] @ each / 2

    cov = host(ticks, result.cov) / np.outer(scale, scale)
    ours = np.array([*cov[np.triu_indices(2)], *np.sqrt(result.info["noise_variance"][0]) / scale])
    assert result.info["converged"]
    assert loss(ours) - optimize.minimize(loss, ours, method="Nelder-Mead").fun < 1e-5


def test_the_bands_cost_under_a_fifth_of_a_standard_error():
    assert_close(cg.whittle(ticks_of(SERIES), n_cut=CUT).cov, literal_maximum(), 0.2 / np.sqrt(CUT))


@pytest.mark.parametrize(
    "sampling", [sim.Regular(10), sim.Poisson(8, shared=0.5)], ids=["bars", "shared"]
)
def test_shared_times_do_not_inflate_correlations(sampling):
    design = sim.Design(sim.Brownian([[1, 0.6], [0.6, 1]]), sampling, sim.IIDNoise(2e-4))
    assert mean_correlation(cg.whittle(cg.simulate(design, paths=100).ticks)) == pytest.approx(
        0.6, abs=0.01
    )


def test_a_window_does_not_depend_on_how_long_its_neighbours_take():
    days = cg.simulate(sim.Design(sim.FactorSV(9), sim.Poisson(3), length=900), paths=5).ticks
    together = cg.whittle(days)
    assert np.ptp(together.info["iterations"]) > 3
    assert_close(np.array([cg.whittle(day).cov for day in days]), together.cov)


def test_more_assets_than_coefficients_is_valid_and_warned_of():
    with pytest.warns(cg.DataWarning, match="more assets than the 9"):
        result = cg.whittle(ticks_of(window([200] * 12)), n_cut=4)
    assert result.min_eigenvalue > -1e-18


def test_failure_to_converge_is_reported(monkeypatch):
    monkeypatch.setattr(fit, "MOST_ITERATIONS", 1)
    with pytest.warns(cg.DataWarning, match="did not converge"):
        assert not cg.whittle(ticks_of(SERIES), n_cut=CUT).info["converged"]


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
def test_on_thin_assets_what_has_converged_does_not_move_with_the_last_digit():
    ticks = cg.simulate(sim.universe(10, ticks=4000), paths=12).ticks
    digits = 1 + 2e-15 * np.random.default_rng(0).normal(size=ticks.log_prices.size)
    first = cg.whittle(ticks)
    second = cg.whittle(ticks.with_log_prices(ticks.log_prices * digits), **first.params)
    assert first.info["converged"].all()
    assert_close(second.cov, first.cov, 0.005)  # a fiftieth of a standard error


def test_a_nearly_singular_matrix_is_warned_of():
    (t, p), other = SERIES
    twin = t, p + 1e-4 * np.random.default_rng(0).normal(size=t.size)
    with pytest.warns(cg.DataWarning, match="nearly singular"):
        cg.whittle(ticks_of([(t, p), twin, other]))
