"""Every public call on the real CuPy, with its arrays on the last card while the first is current.

``make test-cupy`` runs these over a stand-in for two cards, which also counts what is asked of it.
"""

import collections
import copy
import functools
import inspect
import pickle
import re
import sys

import numpy as np
import polars as pl
import pytest

import covgpu as cg
from covgpu import estimators, sim
from covgpu.running import placement
from covgpu_backends import registry
from covgpu_backends.cuda import backend as cuda
from covgpu_backends.cuda import tables
from tests.conftest import backend_named
from tests.samples import AUTOMATIC, ticks_of, window

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore::covgpu.DataWarning")]

CALLS = """
cg.estimate(t, jumps="remove", overnight=True), cg.estimate(t, method=own, window=4)
repr(e) > "", e._repr_html_() > "", e.corr, e.volatility, e.beta("A1"), e.min_eigenvalue, e.ordered
[cg.estimate(t, method=m).confint("corr") for m in ("spectral", "factor_model", "mrc")]
[e.shrink(method=m) for m in ("ledoit_wolf", "nonlinear", "factor")], e.annualised()
[cg.hayashi_yoshida(t, every=30).nearest_psd(method=m) for m in ("clip", "higham")]
e.mean(), e.measured, e[1], e[::-1], e.select(["A3", "A1"]), cg.Estimate.concat([e[:1], e[1:]])
f.mean(), f.measured, f[1], f.select(["A3", "A1"]), f.volatility, f.beta("A1"), f.shrink()
f.factors.specific, cg.Estimate.concat([f[:1], f[1:]]), cg.Estimate.from_matrices(e.cov)
[(x.weights(), x.risk(x.weights()), x.contributions(book), x.solve(ones)) for x in (e, f)]
e.risk({"A1": e.weights()[0, 0]}), e.risk(book, benchmark={"A3": 1})
[(x[0].attribution(book, by=groups), x[0].hedge(book, using=["A3"])) for x in (e, f)]
e.to_pandas(), e.to_polars(), e.save("e.npz"), cg.read_estimate("e.npz"), f.save("f.parquet")
pickle.loads(pickle.dumps(e)).shrink(), copy.deepcopy(f).corr
repr(t) > "", t[0].series("A1"), t.times, t[::2].log_prices, cg.Ticks.stack([t[0], t[1]]).counts
cg.mrc(t.with_log_prices(t.log_prices)), cg.mrc(t.select(["A2", "A1"]), pairwise=True)
cg.hayashi_yoshida(cg.Ticks.from_arrays([t.times[:99][::-1]], [t.log_prices[:99]]))
cg.betas(t, against="A1").beta, cg.semicovariance(t).negative
(j := cg.find_jumps(t)).counts, j.to_polars(), j.removed.log_prices, j.variation, cg.plots.jumps(j)
(s := cg.spot(t[:1], every="1h")).cov, s.corr, s.volatility, s.beta("A1"), cg.plots.spot(s)
cg.sampling.refreshed(t), cg.sampling.on_grid(t, 900), cg.sampling.coefficients(t, 5)
cg.plots.heatmap(e), cg.diagnostics.daily(e, market="A1")
[cg.forecast(h, m, 2) for m in ("auto", "steady", "daily", "har", "previous", "ewma", "ewma:auto")]
cg.forecast(h, groups=groups), cg.forecast(h, lambda history: history[-1].cov)
(x := cg.forecast(h)).value_at_risk(book), x.expected_shortfall(book)
(b := cg.backtest(h, start=len(h) - 3)).losses(), cg.plots.backtest(b)
cg.tune.every(t).mse, cg.tune.interval(t).mse, cg.tune.lead_lag(t, most=2).mse, cg.tune.ranking(t)
cg.tune.n_cut(t).mse, cg.tune.theta(t).mse, cg.tune.n_cut(t, rule="mancino_sanfelici").value
cg.diagnostics.by_asset(t), cg.diagnostics.cross_correlogram(t), cg.diagnostics.implied_bias(t)
cg.diagnostics.phi(t), cg.diagnostics.refresh_share(t), cg.diagnostics.signature(t)
""".strip().splitlines()
CALLS += [f"cg.{name}(t, **{AUTOMATIC.get(name, {})})" for name in estimators.__all__]
ON_THE_HOST = {"configure", "read_ticks", "read_holdings", "read_sweep", "fit", "check_estimator"}
ELSEWHERE = {"simulate", "run_sweep", "preaveraged"}


def own(ticks, window):
    averaged = cg.sampling.preaveraged(cg.sampling.on_grid(ticks, 60)[0], window)
    return averaged @ averaged.mT


@functools.cache
def days(paths, waits=(40, 60, 90)):
    model = sim.WithJumps(sim.Brownian(1e-4 * (0.5 + np.eye(len(waits)))), own=1, common=0)
    design = sim.Design(model, sim.Poisson(waits), sim.IIDNoise(1e-8), step=10)
    return cg.simulate(design, paths=paths).ticks


@functools.cache
def scope(backend, dtype):
    t = days(2).to("numpy", dtype).to(backend)
    return globals() | {
        "t": t,
        "e": cg.estimate(t, overnight=True),
        "f": cg.factor_model(t, factors=2),
        "h": cg.estimate(days(40).to("numpy", dtype).to(backend), n_cut=9, overnight=True),
        "book": {"A1": 0.7, "A2": -0.3},
        "groups": {"A1": "x", "A2": "x", "A3": "y"},
        "ones": np.ones(3),
        "copy": copy,
        "pickle": pickle,
    }


def numbers(thing):
    """Every array that a result holds, on the host."""
    if isinstance(thing, cg.Estimate):
        thing = thing.cov
    if hasattr(thing, "__cuda_array_interface__"):
        yield thing.get()
    elif isinstance(thing, pl.DataFrame):
        yield from (column.to_numpy() for column in thing if column.dtype.is_float())
    elif hasattr(thing, "items") and not hasattr(thing, "index"):
        yield from numbers([value for _, value in thing.items()])
    elif isinstance(thing, tuple | list):
        yield from (array for each in thing for array in numbers(each))
    elif isinstance(thing, np.ndarray | np.number | float) or hasattr(thing, "to_numpy"):
        yield np.asarray(thing)


def assert_same(got, expected, tolerance):
    pairs = list(zip(numbers(got), numbers(expected), strict=True))
    assert pairs
    for ours, theirs in pairs:
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * size)


@pytest.fixture
def cupy():
    """The backend of the last card."""
    first = backend_named("cupy")
    return first.on(first.cp.cuda.runtime.getDeviceCount() - 1)


@pytest.fixture
def stand_in(cupy):
    return sys.modules.get("tests.cuda_host.loader") or pytest.skip("only the stand-in counts")


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-4)])
@pytest.mark.parametrize("call", CALLS, ids=lambda call: re.sub(r"\W+", "_", call)[:40])
def test_a_public_call_gives_what_numpy_does(cupy, call, dtype, tolerance, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if dtype == "float64":  # all on the card; float32 leaves the small stages to the host
        monkeypatch.setattr(cuda, "HOST_ENTRIES", 0)
    got, expected = (eval(call, dict(scope(each, dtype))) for each in (cupy, "numpy"))
    assert_same(got, expected, max(tolerance, 1e-5 * ("whittle" in call)))
    assert cupy.cp.cuda.runtime.getDevice() == 0


def test_no_public_function_is_left_out_of_the_cupy_calls():
    modules = cg, cg.tune, cg.diagnostics, cg.sampling, cg.testing
    public = {
        n for each in modules for n in each.__all__ if n.islower() and callable(getattr(each, n))
    }
    public |= {name for name, _ in inspect.getmembers(cg.Estimate) if not name.startswith("_")}
    on_host = {"closes", "opens", "seen", "info", "observations", "params", "periods", "ticks"}
    called = set(re.findall(r"\w+", " ".join(CALLS)))
    assert public - called - ON_THE_HOST - ELSEWHERE - on_host == set()


@pytest.mark.parametrize("method", ["spectral", "factor_model", "fourier", "hayashi_yoshida"])
def test_very_thin_assets(cupy, method, monkeypatch):
    monkeypatch.setattr(cuda, "HOST_ENTRIES", 0)
    ticks = ticks_of(window([3000, 2000, 0, 1, 2, 3, 6, 12]))
    assert_same(*(cg.estimate(t, method=method) for t in (ticks.to(cupy), ticks)), 1e-7)


def test_simulations_and_sweeps(cupy):
    design = sim.Design(sim.FactorSV(), sim.Poisson(60), sim.IIDNoise(1e-4), step=10)

    def work(backend):
        rivals, options = {"mrc": "mrc", "own": functools.partial(own, window=3)}, {"coverage": 0.9}
        table = cg.run_sweep(
            {"a": design}, rivals, paths=4, backend=backend.name, **options
        ).summary()
        paths = cg.simulate(sim.universe(4, ticks=900), paths=2, backend=backend)
        return table, paths.truth, paths.ticks.log_prices

    assert_same(work(cupy), work(backend_named("numpy")), 1e-7)
    cg.testing.check_estimator(functools.partial(own, window=3), backends=("cupy",))


def asked(stand_in, ticks, **options):
    cg.estimate(ticks, **options)
    with stand_in.watch() as events:
        cg.estimate(ticks, **options)
    counts = collections.Counter(event.what for event in events)
    return counts["launch"] + counts["library"], counts["sync"], events


@pytest.mark.parametrize(
    ("method", "most"),
    [
        ("spectral", 300),
        ("fourier", 250),
        ("mrc", 250),
        ("hayashi_yoshida", 250),
        ("whittle", 5000),
    ],
)
def test_a_small_window_takes_few_launches(cupy, stand_in, method, most):
    ticks = cg.simulate(sim.universe(10, ticks=4000)).ticks.to(cupy)
    assert asked(stand_in, ticks, method=method, **AUTOMATIC[method])[0] <= most


@pytest.mark.parametrize("method", [name for name in estimators.__all__ if name != "whittle"])
def test_launches_and_waits_do_not_grow_with_assets_or_paths(cupy, stand_in, method, monkeypatch):
    monkeypatch.setattr(cuda, "HOST_ENTRIES", 0)
    options = {"method": method, **AUTOMATIC.get(method, {})}
    options |= {"factors": 2} if method == "factor_model" else {}
    shapes = days(1, (200,) * 9), days(1, (200,) * 18), days(6, (200,) * 9)
    few, *more = (asked(stand_in, ticks.to(cupy), **options)[:2] for ticks in shapes)
    assert (np.max(more, axis=0) <= 1.25 * np.array(few)).all()


def test_a_wide_market_needs_no_solver_larger_than_its_terms(cupy, stand_in, monkeypatch):
    monkeypatch.setattr(cuda, "HOST_ENTRIES", 0)
    ticks = days(1, (900,) * 140).to(cupy)
    events = asked(stand_in, ticks, method="factor_model", factors=2)[2]
    assert max(event.size for event in events if event.what == "solver") == 33


def test_whittle_seldom_waits_for_the_card(cupy, stand_in, monkeypatch):
    monkeypatch.setattr(cuda, "HOST_ENTRIES", 0)
    ticks = ticks_of(window([300] * 3)).to(cupy)
    events = asked(stand_in, ticks, method="whittle", n_cut=80)[2]
    polls = sum(event.what == "download" and event.place == "fit.maximise" for event in events)
    assert polls == np.ceil(cg.whittle(ticks, n_cut=80).info["iterations"] / 8) + 1


def test_refresh_time_is_not_serial_where_it_need_not_be(cupy, stand_in):
    ticks = ticks_of(window([1500, 900, 700]))
    for options in ({}, {"pairwise": True}):
        with stand_in.watch() as events:
            assert_same(cg.mrc(ticks.to(cupy), **options), cg.mrc(ticks, **options), 1e-9)
        assert not any(event.name.startswith("refresh") for event in events)


def test_tables_are_sent_once_and_forgotten_in_time(cupy, stand_in, monkeypatch):
    monkeypatch.setattr(tables, "_KEPT", 2)
    monkeypatch.setattr(tables, "_LARGEST", 100)
    sent = []
    with stand_in.watch() as events:
        for size in (3, 4, 3, 5, 3, 4, 50, 50):
            assert cupy.to_host(cupy.table(np.arange(size) - 7)).tolist() == [*range(-7, size - 7)]
            sent.append(sum(event.what == "upload" for event in events))
    assert sent == [1, 2, 2, 3, 3, 4, 5, 6]


def test_memory_plans_heed_the_pools_limit_and_cuffts_plans(cupy, monkeypatch):
    with cupy.active():
        pool, plans = cupy.cp.get_default_memory_pool(), cupy.cp.fft.config.get_plan_cache()
        pool.set_limit(10**9)
        try:
            assert cupy.free_memory() == 10**9 - pool.used_bytes()
        finally:
            pool.set_limit(0)
    for share, kept in ((8, 2), (10**15, 1)):
        plans.clear()
        monkeypatch.setattr(cuda, "_PLANS", share)
        for cut in (9, 99):
            cg.fourier(days(2).to(cupy), n_cut=cut)
        assert plans.get_curr_size() == kept


@pytest.mark.parametrize("small", [128, 2])
def test_many_matrices_are_factorised_in_runs_or_one_by_one(cupy, monkeypatch, small):
    monkeypatch.setattr(cuda, "_JACOBI_BATCH", 4)
    monkeypatch.setattr(cuda, "_SMALL", small)
    roots, sizes = np.random.default_rng(0).normal(size=(5, 2, 3, 9)), []
    with cupy.active():
        moved = cupy.asarray(cov := roots @ roots.mT)
        cupy._factorise(lambda run: sizes.append(run.size // 9) or run, moved)
        found = cupy.inverse_and_logdet(moved), cupy.eigh(moved)[0]
    assert sizes == ([4, 4, 2] if small > 2 else [1] * 10)
    assert_same(
        found, (np.linalg.inv(cov), np.linalg.slogdet(cov)[1], np.linalg.eigvalsh(cov)), 1e-12
    )


def test_a_first_start_says_that_it_compiles_and_a_missing_solver_shows(
    cupy, monkeypatch, tmp_path, caplog
):
    start = sys.modules["covgpu_backends.cuda"]._first.__wrapped__
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(registry, "_best", lambda: "a card")
    with monkeypatch.context() as broken, pytest.raises(cg.InputError, match="no cuSOLVER"):
        broken.setattr(cuda.CudaBackend, "eigh", lambda *_: exec("raise OSError('no cuSOLVER')"))
        start()
    assert placement.chosen_backend("auto", 5).name == "numpy"
    for said in (True, False):
        caplog.clear()
        start()
        assert ("Compiling CUDA" in caplog.text) == said
    assert placement.chosen_backend("auto", 5) == "a card"
