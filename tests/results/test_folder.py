"""A history as a folder, and what the single files keep of a day in factor form."""

import gc
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import covgpu as cg
from covgpu.results import Factors, appending, folder, formats
from covgpu_backends import get_backend
from tests.results.factor_days import estimate_of, factors, written_out

pytestmark = pytest.mark.filterwarnings("ignore::covgpu.DataWarning")


def days(count=3, first=0, seed=0, rank=2, width=7, **fields):
    rows = factors(count, width, rank + 3, seed + 1)
    measured = Factors.unlinked(get_backend("numpy"), rows.loadings, rows.specific)
    info = {"noise_share": rows.specific, "rounds": 3}
    return estimate_of(
        factors(count, width, rank, seed), first=first, measured=measured, info=info, **fields
    )


def append(part, path):
    appending.append(part, path, as_folder=True)


def test_a_folder_keeps_the_factors_and_opens_without_covgpu(tmp_path):
    (saved := days()).save(f"{tmp_path}/h/")
    read = cg.read_estimate(tmp_path / "h")
    assert (read.labels, read.symbols, read.info["rounds"]) == (saved.labels, saved.symbols, 3)
    assert read.factors.links["b"].to_list() == ["S0002", "S0004", "S0004"]
    assert_allclose(read.cov, saved.cov, atol=1e-10)
    assert_allclose(read.measured.cov, saved.measured.cov, atol=1e-10)
    assert_array_equal(read.info["noise_share"], saved.info["noise_share"])
    listed = json.loads((tmp_path / "h/covgpu.json").read_text())["days"][2]
    with np.load(tmp_path / "h" / listed["file"]) as day:
        plain = Factors(*(day[name][None] for name in Factors._fields))
    assert_allclose(written_out(plain)[0], saved.cov[2], atol=1e-10)


def test_a_dense_day_comes_back_exactly(tmp_path):
    (saved := cg.estimate(cg.simulate(cg.sim.universe(3, ticks=900)).ticks[0])).save(tmp_path)
    read = cg.read_estimate(tmp_path)
    assert_array_equal(read.cov, saved.cov)
    assert_array_equal(read.measured.cov, saved.measured.cov)
    np.testing.assert_equal(dict(read.params), dict(saved.params))


@pytest.mark.parametrize("name", ["h/", "h.npz"])
def test_parts_read_by_date_and_symbol(tmp_path, name):
    (saved := days(5)).save(path := f"{tmp_path}/{name}")
    for symbols in (["S0004", "S0001", "S0002"], ["S0004"]):
        part = cg.read_estimate(path, start="2024-01-02", end=saved.labels[3], symbols=symbols)
        assert_allclose(part.cov, saved[1:4].select(symbols).cov, atol=1e-10)
    for wrong, cause in (({"start": "2025"}, "no window"), ({"end": "soon"}, "not a date")):
        with pytest.raises(cg.InputError, match=cause):
            cg.read_estimate(path, **wrong)


@pytest.mark.parametrize("suffix", formats.WRITERS)
@pytest.mark.parametrize("form", [lambda given: given, written_out], ids=["thin", "dense"])
def test_a_single_file_keeps_what_was_measured(tmp_path, suffix, form):
    rows = Factors.unlinked(get_backend("numpy"), *factors(rank=4, seed=1)[:2])
    (saved := estimate_of(factors(), measured=form(rows))).save(path := tmp_path / f"h{suffix}")
    read = cg.read_estimate(path)
    assert read.factors is None
    assert_array_equal(read.cov, saved.cov)
    assert_array_equal(read.measured.cov, saved.measured.cov)


def test_a_single_file_that_would_not_fit_is_refused(tmp_path):
    cg.configure(working_memory="2MB")
    try:
        with pytest.raises(cg.InputError, match="Use a folder"):
            days(width=300).save(tmp_path / "h.npz")
        days(width=300).save(tmp_path)
    finally:
        cg.configure(working_memory="auto")


def test_parts_with_other_assets_ranks_and_forms_join():
    names = ("A", "C", "E", "G", "I", "K", "M")
    parts = [days(), days(first=3, rank=4, seed=5, symbols=(*names[:6], "S0001"))]
    dense = estimate_of(written_out(factors()), first=6)
    for given in (parts, [*parts, dense]):
        whole = cg.Estimate.concat(given)
        assert (whole.factors is None) == (dense in given)
        for part in given:
            own = whole[part.labels[0] : part.labels[-1]].select(part.symbols)
            assert_allclose(own.cov, part.cov)
            assert_allclose(own.measured.cov, part.measured.cov)


def test_an_append_writes_its_day_and_opens_few_others(tmp_path, monkeypatch):
    days(60).save(tmp_path)
    before, opened = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.npz")}, []
    read = folder._read_day
    monkeypatch.setattr(folder, "_read_day", lambda *given: opened.append(1) or read(*given))
    append(days(1, first=60), tmp_path)
    assert len(opened) <= 11
    assert len(set(tmp_path.glob("*.npz")) - set(before)) == 1
    assert all(path.stat().st_mtime_ns == time for path, time in before.items())


@pytest.mark.parametrize("step", range(3))
def test_an_append_that_fails_at_any_step_changes_nothing(tmp_path, monkeypatch, step):
    days().save(tmp_path)
    before, replace, steps = sorted(tmp_path.iterdir()), Path.replace, iter(range(9))

    def failing(*paths):
        if next(steps) == step:
            raise OSError(28, "No space left on device")
        return replace(*paths)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(cg.InputError, match="No space"):
        append(days(2, first=2, seed=7), tmp_path)
    assert sorted(tmp_path.iterdir()) == before
    assert_allclose(cg.read_estimate(tmp_path).cov, days().cov, atol=1e-10)


def test_threads_can_read_while_finalizers_switch_between_them(tmp_path):
    """That breaks Python 3.11's parser, which NumPy uses for an array's header."""
    paths, going, usual = [f"{tmp_path}/h/", tmp_path / "h.npz"], True, gc.get_threshold()

    class Garbage:
        def __init__(self):
            self.cycle = self

        def __del__(self):
            time.sleep(0)
            if going:
                Garbage()

    def read(depth):
        if depth >= len(paths):
            return read(depth - len(paths))
        return {len(cg.read_estimate(paths[depth])) for _ in range(60)}

    for path in paths:
        days().save(path)
    Garbage()
    gc.set_threshold(5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(read, [0, 9, 18, 27])) == [{3}] * 4
    finally:
        going = False
        gc.set_threshold(*usual)


def test_a_reader_beside_two_writers_sees_whole_histories(tmp_path):
    editions = [days(seed=seed) for seed in (0, 10, 20)]
    editions[0].save(tmp_path)

    def write(edition):
        for _ in range(5):
            append(edition, tmp_path)

    for writer in (writers := [threading.Thread(target=write, args=[x]) for x in editions[1:]]):
        writer.start()
    while any(writer.is_alive() for writer in writers):
        found = cg.read_estimate(tmp_path).volatility
        assert any(np.allclose(found, x.volatility, equal_nan=True) for x in editions)
    assert len(list(tmp_path.glob("*.npz"))) == 3


def test_a_damaged_or_foreign_folder_is_refused(tmp_path):
    days().save(tmp_path)
    first, second, _ = sorted(tmp_path.glob("*.npz"))
    second.write_bytes(second.read_bytes()[:-99])
    with pytest.raises(cg.InputError, match=f"{second.name} is not a whole estimate"):
        cg.read_estimate(tmp_path)
    first.unlink()
    with pytest.raises(cg.InputError, match=f"{first.name} is missing"):
        cg.read_estimate(tmp_path)
    (tmp_path / folder.INDEX).unlink()
    with pytest.raises(cg.InputError, match="holds other files"):
        append(days(), tmp_path)


def test_a_stored_folder_still_opens():
    read = cg.read_estimate(Path(__file__).parents[1] / "stored/history-1")
    assert_allclose(read.cov, written_out(factors()), atol=1e-10)


@pytest.mark.parametrize("name", [f"estimate-{v}{x}" for v in (1, 2) for x in formats.WRITERS])
def test_older_files_convert_to_a_folder(tmp_path, name):
    (old := cg.read_estimate(Path(__file__).parents[1] / "stored" / name)).save(tmp_path)
    assert_array_equal(cg.read_estimate(tmp_path).cov, old.cov)


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_a_new_day_is_open_to_whoever_could_use_the_history(tmp_path):
    days().save(tmp_path)
    (tmp_path / folder.INDEX).chmod(0o660)
    append(days(1, first=3), tmp_path)
    assert max(tmp_path.glob("*.npz")).stat().st_mode & 0o777 == 0o660
