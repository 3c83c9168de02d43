"""What can be shown of the CUDA paths with no GPU."""

import ast
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import covgpu as cg
import covgpu_backends
from covgpu import estimators
from covgpu_backends import get_backend
from covgpu_backends.cuda.launch import source
from covgpu_backends.xla.backend import XlaBackend
from tests.backends.test_primitives import CHECKS, SHAPES, Case, check_dot, check_search
from tests.emulation import KernelFault, emulated_backend, kernel_names
from tests.emulation.nvrtc import ARCHITECTURES, resources
from tests.samples import ticks_of, window

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::covgpu.DataWarning")]


@pytest.mark.parametrize("real", ["float", "double"])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_compiles_without_spills(architecture, real):
    pytest.importorskip("cupy")
    used = resources(real, architecture)
    assert sorted(used) == sorted(kernel_names(source(real)))
    assert {name: use for name, use in used.items() if use.spilled or use.shared > 48 << 10} == {}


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
    """Dotted names that start from one of ``roots`` anywhere in the source, with their keywords."""
    for package in (cg, covgpu_backends):
        for file in Path(package.__file__).parent.rglob("*.py"):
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
    backend, traffic = emulated_backend(), []
    for assets, paths in ((9, 1), (14, 1), (2, 9)):
        ticks = cg.Ticks.stack([ticks_of(window([400] * assets))] * paths)
        params, ticks = cg.estimate(ticks, method=method).params, ticks.to(backend)
        backend.cp.launches.clear()
        backend.cp.downloads.clear()
        cg.estimate(ticks, method=method, **params)
        traffic.append((len(backend.cp.launches), len(backend.cp.downloads)))
        assert max(backend.cp.downloads, default=0) <= paths * assets * max(2 * assets, 6)
    assert len(set(traffic)) == 1


class Recording(XlaBackend):
    """Notes each form with the shapes that it is called for."""

    def __init__(self):
        super().__init__()
        self.compiled, self.calls = get_backend("jax").compiled, {}

    def run(self, form, *arrays, **static):
        self.calls[form] = arrays, static
        return self.compiled(form)(get_backend("jax"), *arrays, **static)


def test_every_jax_primitive_lowers_for_cuda():
    backend = Recording()
    for check in CHECKS:
        check(Case(backend, SHAPES["narrow"]))
    for check in CHECKS[-2:]:
        check(Case(backend, SHAPES["wide"]))
    cg.hayashi_yoshida(
        cg.simulate(
            cg.sim.Design(cg.sim.FactorSV(), cg.sim.Poisson(2), length=99), backend=backend
        ).ticks,
        every=2,
    )
    assert len(backend.calls) >= 12
    for form, (arrays, static) in backend.calls.items():
        function = jax.jit(lambda *given, form=form, static=static: form(backend, *given, **static))
        assert jax.export.export(function, platforms=["cuda"])(*arrays).platforms == ("cuda",)


def test_a_year_of_days_compiles_each_jax_primitive_a_few_times():
    backend, rng = XlaBackend(), np.random.default_rng(0)
    forms, compile_form = set(), backend.compiled
    backend.compiled = lambda form: forms.add(form) or compile_form(form)
    before = {}
    for day in range(250):
        times = [np.sort(rng.uniform(0, 23400, count)) for count in rng.integers(300, 3000, 5)]
        ticks = cg.Ticks.from_arrays(times, [np.sin(t) for t in times]).to(backend)
        cg.fourier(ticks, n_cut=len(times[0]) // 30)
        if day % 5 == 0:
            cg.mrc(ticks)
            cg.hayashi_yoshida(ticks)
        for form in forms - before.keys():
            before[form] = compile_form(form)._cache_size() - 1
    compilations = [compile_form(form)._cache_size() - count for form, count in before.items()]
    assert 1 < max(compilations) <= 10
