"""The CUDA kernels through NVRTC, and under the sanitizers."""

import numpy as np
import pytest

from covgpu_backends.cuda.launch import source
from tests.backends.test_primitives import CHECKS, SHAPES, Case, check_dot, check_search
from tests.emulation import KernelFault, emulated_backend, kernel_names
from tests.emulation.nvrtc import ARCHITECTURES, float64_instructions, resources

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


@pytest.mark.parametrize("shape", SHAPES)
def test_every_launch_has_its_kernels_types_and_meets_its_barriers_together(shape):
    backend = emulated_backend()
    for check in CHECKS:
        check(Case(backend, SHAPES[shape]))
    assert backend.cp.launches
