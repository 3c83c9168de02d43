"""Paths of the primitives that only large input takes."""

import numba
import numpy as np
import pytest

from covgpu_backends import get_backend, settings
from covgpu_backends.cpu import backend as cpu
from covgpu_backends.cpu import compiler, threads
from tests.backends.test_primitives import CHECKS, SHAPES, Case, check_nufft, check_step_gram


@pytest.mark.parametrize("check", CHECKS)
def test_work_that_is_dealt_out_to_threads(monkeypatch, check):
    monkeypatch.setattr(threads, "_LEAST_COST", 1)
    monkeypatch.setattr(settings, "threads", 3)
    check(Case(get_backend("numpy"), SHAPES["wide"]))


def test_the_sweep_with_long_slabs_and_with_no_room_for_a_second_sum(monkeypatch):
    monkeypatch.setattr(cpu, "_CACHED", 1)
    monkeypatch.setattr(settings, "working_memory", 1000)
    check_step_gram(Case(get_backend("numpy"), [[300, 70] * 50]))


def test_a_column_far_busier_than_its_row(backend):
    check_step_gram(Case(backend, [[5, 3900, 40, 9, 9, 9, 9]]))


def test_grids_that_do_not_fit_the_cache_together():
    check_nufft(Case(get_backend("numpy"), [[30] * 7]), frequencies=3000)


def test_more_points_than_are_spread_at_a_time(backend):
    check_nufft(Case(backend, [[3999] * 18]), frequencies=5)


@pytest.mark.slow
def test_jax_pads_long_arrays_by_at_most_half():
    backend = get_backend("jax")
    assert [backend.padded(size) for size in (5000, 2**18 + 1, 2**20 + 1)] == [
        2**13,
        3 * 2**17,
        3 * 2**19,
    ]
    assert [backend.padded_axis(size) for size in (65, 2**10 + 1)] == [2**7, 2**11]


def test_kernels_compile_with_nowhere_to_cache_them(monkeypatch):
    def refuse(self):
        raise RuntimeError("no locator available")

    monkeypatch.setattr(numba.core.dispatcher.Dispatcher, "enable_caching", refuse)
    assert compiler.kernel(lambda x: x.sum())(np.ones(3)) == 3
