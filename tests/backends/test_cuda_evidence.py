"""What can be shown of the CUDA paths with no GPU."""

import ast
import inspect
import re
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import covgpu as cg
import covgpu_backends
from covgpu import estimators
from covgpu_backends.cuda import tables
from covgpu_backends.cuda.launch import source
from tests.backends.test_primitives import CHECKS, SHAPES, Case, check_dot, check_search
from tests.emulation import KernelFault, emulated_backend, kernel_names, shares
from tests.emulation.nvrtc import ARCHITECTURES, float64_instructions, resources
from tests.emulation.traffic import traffic as everything
from tests.estimators.test_contract import AUTOMATIC
from tests.samples import assert_close, host, ticks_of, window

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::covgpu.DataWarning")]


@pytest.mark.parametrize("real", ["float", "double"])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_compiles_to_half_occupancy_without_spills(architecture, real):
    pytest.importorskip("cupy")
    used = resources(real, architecture)
    assert sorted(used) == sorted(kernel_names(source(real)))
    assert {name: use for name, use in used.items() if use.spilled or use.occupancy < 0.5} == {}


def test_in_float32_only_sums_and_draws_loop_in_float64():
    pytest.importorskip("cupy")
    looping = {name for name, (looped, _) in float64_instructions().items() if looped}
    assert looping <= {"scan_tiles", "scan_carries", "stencil_double", "draw", "dot"}
    assert float64_instructions("double")["step_gram"][0] > 0


@pytest.mark.parametrize("sanitizer", ["thread", "address"])
def test_every_kernel_is_clean_under_a_sanitizer(sanitizer):
    backend = emulated_backend(sanitizer)
    for counts in ([[1031, 0, 7], [1, 130, 9]], [[*range(7, 24), 1], [1030, *range(17)]]):
        for check in CHECKS:
            check(Case(backend, counts))
    check_dot(case := Case(backend, SHAPES["narrow"]))
    times, x = case.up(case.times, case.x)
    backend.nufft(times, x, case.layout, np.array(700), rough=True)
    backend.stencil(x, case.layout, [(1, 1)], dtype=backend.xp.float32)
    assert {name for name, _ in backend.cp.launches} == set(kernel_names(source("double")))


@pytest.mark.parametrize(
    ("sanitizer", "right", "wrong", "check", "report"),
    [
        ("thread", "= value;\n    __syncthreads();", "= value;", check_dot, "data race"),
        (
            "address",
            "item >= series * length",
            "item > series * length",
            check_search,
            "heap-buffer-overflow",
        ),
    ],
    ids=["a removed barrier", "an off-by-one"],
)
def test_the_sanitizers_catch(sanitizer, right, wrong, check, report):
    assert source("double").count(right) == 1
    backend = emulated_backend(sanitizer, lambda code: code.replace(right, wrong))
    with pytest.raises(KernelFault, match=report):
        check(Case(backend, SHAPES["narrow"]))


def _names_used(roots):
    """Dotted names that start from one of ``roots`` in all but JAX's source, with keywords."""
    for package in (cg, covgpu_backends):
        for file in Path(package.__file__).parent.rglob("*.py"):
            if file.parent.name == "xla":
                continue
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                call = isinstance(node, ast.Call)
                if isinstance(target := node.func if call else node, ast.Attribute):
                    pattern = rf"(?:\w+\.)*?({'|'.join(roots)})\.([\w.]+)"
                    if match := re.fullmatch(pattern, ast.unparse(target)):
                        yield *match.groups(), [k.arg for k in node.keywords] if call else []


def test_every_cupy_name_and_keyword_exists():
    cupy, cupyx, xp = map(pytest.importorskip, ("cupy", "cupyx", "array_api_compat.cupy"))
    roots = {"cp": cupy, "cupy": cupy, "cpx": cupyx, "xp": xp}
    used = list(_names_used(roots))
    assert len(used) > 300
    for root, name, keywords in used:
        if name.startswith("scipy"):  # importing it loads cuBLAS, so its source is read
            text = Path(cupyx.__file__).with_name("scipy") / "linalg" / "_solve_triangular.py"
            signature = re.search(r"def solve_triangular\((.*?)\):", text.read_text(), re.S)[1]
            assert "scipy.linalg.solve_triangular".startswith(name)
            assert all(word in signature for word in keywords)
            continue
        thing = roots[root]
        for part in name.split("."):
            thing = getattr(thing, part)
        try:
            accepted = str(inspect.signature(thing))
        except (TypeError, ValueError):  # compiled, with the signature in its docstring
            accepted = thing.__doc__
        assert all(word in accepted or "**" in accepted for word in keywords), (name, keywords)


@pytest.mark.parametrize("method", [name for name in estimators.__all__ if name != "whittle"])
def test_launches_and_downloads_do_not_grow_with_assets_paths_or_ticks(method):
    counts = set()
    for assets, paths in ((9, 1), (14, 1), (2, 9)):
        ticks = cg.Ticks.stack([ticks_of(window([400] * assets))] * paths)
        params = cg.estimate(ticks, method=method).params
        largest = paths * assets * max(2 * assets, 6)
        launches, _, downloads, _ = traffic(ticks, largest, method=method, **params)
        counts.add((launches, downloads))
    assert len(counts) == 1


def traffic(ticks, largest=None, **options):
    """Launches, uploads and downloads of one estimate, on a card that has been sent no table."""
    backend = emulated_backend()
    ticks, cp = ticks.to(backend), backend.cp
    for log in (cp.launches, cp.uploads, cp.downloads):
        log.clear()
    result = cg.estimate(ticks, **options)
    assert max(cp.downloads) <= (largest or len(ticks) * max(2 * len(ticks.symbols) ** 2, 64))
    return len(cp.launches), len(cp.uploads), len(cp.downloads), result


def days(assets, paths):
    counts = np.linspace(400, 300, assets).astype(int)
    return cg.Ticks.stack(ticks_of(window(counts + seed, seed=seed)) for seed in range(paths))


@pytest.mark.parametrize(("assets", "paths"), [(2, 1), (10, 1), (60, 1), (24, 4)])
def test_the_default_makes_few_round_trips(assets, paths):
    _, uploads, downloads, _ = traffic(days(assets, paths))
    assert uploads <= 15
    assert downloads <= 3


@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in estimators.__all__]
    + [{"method": name, **automatic} for name, automatic in AUTOMATIC.items()],
    ids=lambda options: "-".join(options.values()),
)
def test_traffic_does_not_grow_with_assets_or_paths(options):
    few, wide, many = (traffic(days(*shape), **options) for shape in ((9, 1), (18, 1), (3, 9)))
    for launches, uploads, downloads, _ in (few, wide, many):
        assert uploads <= 50
        assert downloads <= (30 if options["method"] == "whittle" else 12)
        assert launches <= few[0] * 1.5
    if options["method"] == "whittle":
        assert few[2] < few[3].info["iterations"].max()


@pytest.mark.parametrize(
    "method", ["spectral", "fourier", "realized_covariance", "hayashi_yoshida", "mrc"]
)
def test_automatic_choices_leave_the_host_little_to_do(method):
    assert shares.of_automatic(method) < 0.03


def test_refresh_time_is_not_serial_where_it_need_not_be():
    backend, ticks = emulated_backend(), ticks_of(window([1500, 900, 700]))
    moved = ticks.to(backend)
    for options in ({}, {"pairwise": True}):
        assert_close(host(moved, cg.mrc(moved, **options).cov), cg.mrc(ticks, **options).cov)
    assert not any(name.startswith("refresh") for name, _ in backend.cp.launches)


def test_tables_are_sent_once_and_forgotten_in_time(monkeypatch):
    monkeypatch.setattr(tables, "_KEPT", 2)
    monkeypatch.setattr(tables, "_LARGEST", 100)
    backend, sent = emulated_backend(), []
    for size in (3, 4, 3, 5, 3, 4, 50, 50):
        assert backend.to_host(backend.table(np.arange(size))).tolist() == [*range(size)]
        sent.append(len(backend.cp.uploads))
    assert sent == [1, 2, 2, 3, 3, 4, 5, 6]


@pytest.mark.parametrize("work", [cg.estimate, cg.spot, cg.find_jumps])
def test_only_downloads_and_solvers_wait_for_the_card(work):
    counts = everything(days(10, 1), work)
    assert counts["waits"] > 0
    assert not {"sign", "clip", "__bool__", "__int__", "__float__"} & counts.keys()


def test_the_defaults_operations_do_not_grow_with_the_assets():
    few, many = (everything(days(assets, 1), cg.estimate) for assets in (10, 100))
    assert 100 < many["operations"] <= few["operations"] < 1700


def test_warming_up_tries_the_solver():
    backend = emulated_backend()
    broken = patch.object(backend.cpx, "errstate", side_effect=RuntimeError("no cuSOLVER"))
    with broken, pytest.raises(RuntimeError):
        backend.warm_up()
