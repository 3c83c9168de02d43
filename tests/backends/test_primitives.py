"""Each primitive against plain loops, on sizes that are no multiple of any block."""

import numpy as np
import pytest

from covgpu_backends import Layout, get_backend
from covgpu_backends.cpu import backend as cpu
from covgpu_backends.portable import Steps
from covgpu_backends.portable.philox import philox

SHAPES = {
    "narrow": [[1031, 0, 7], [1, 2500, 129]],
    "wide": [[*range(3, 60, 3), 0, 1, 1100], [2300, *range(40, 0, -2), 1]],
}


class Case:
    """Ragged series with shared times, and with unused slots between some of them."""

    def __init__(self, backend, counts, dtype=np.float64):
        rng = np.random.default_rng(1)
        self.backend, counts = backend, np.array(counts)
        self.layout = Layout.packed(counts + rng.integers(3, size=counts.shape)).resized(counts)
        self.size = backend.padded(int(self.layout.starts.max() + counts[-1, -1] + 2))
        self.times = np.full(self.size, 0.37)
        for _, run in self.runs():
            self.times[run] = np.sort(rng.choice(4001, run.stop - run.start, replace=False)) / 4000
        self.x, self.y, self.z = rng.normal(size=(3, self.size)).astype(dtype)

    def runs(self):
        for at, start in np.ndenumerate(self.layout.starts):
            yield at, slice(start, start + self.layout.counts[at])

    def up(self, *arrays):
        return [self.backend.asarray(array) for array in arrays]

    def down(self, array):
        return self.backend.to_host(array)


@pytest.fixture(params=SHAPES)
def case(request, backend):
    return Case(backend, SHAPES[request.param])


def check_search(case):
    queries = np.sort(np.random.default_rng(2).integers(-9, 4100, (2, 131)) / 4000)
    times, x, grid = case.up(case.times, case.x, queries)
    passed = case.down(case.backend.search(times, case.layout, grid))
    sampled = case.down(case.backend.sample(times, x, case.layout, grid))
    for at, run in case.runs():
        expected = np.searchsorted(case.times[run], queries[at[0]], side="right")
        np.testing.assert_array_equal(passed[at], expected)
        np.testing.assert_array_equal(
            sampled[at], case.x[run][np.maximum(expected - 1, 0)] if run.stop > run.start else 0
        )


def check_refresh(case):
    layout = case.layout.resized(case.layout.counts * (case.layout.counts > 6))
    grid, lengths = case.backend.refresh(*case.up(case.times), layout)
    for window, row in enumerate(case.down(grid)):
        series = [
            case.times[run] for at, run in case.runs() if at[0] == window and layout.counts[at]
        ]
        expected = [max(times[0] for times in series)]
        while all(times[-1] > expected[-1] for times in series):
            expected.append(max(times[times > expected[-1]][0] for times in series))
        assert lengths[window] == len(expected)
        assert row.tolist() == expected + expected[-1:] * (len(row) - len(expected))


def check_stencil(case):
    reach, expected = case.layout.counts // 3, np.zeros(case.size)
    for at, run in case.runs():
        x = case.x[run].astype(float)
        for m in range(1, len(x)):
            expected[run.start + m] = 2 * x[min(m + reach[at], len(x) - 1)] - x[max(m - 2, 0)]
    wide = case.backend.xp.float64
    got = case.backend.stencil(
        *case.up(case.x), case.layout, [(reach, 2), (-2, -1)], start=1, dtype=wide
    )
    np.testing.assert_allclose(case.down(got), expected, atol=1e-14)


def check_interpolate(case):
    table, expected = np.random.default_rng(3).normal(size=(2, 9)), np.zeros(case.size)
    scales, rows = 4.0 + case.layout.counts % 7, np.array([[1], [0]])
    for at, run in case.runs():
        expected[run] = np.interp((case.times[run] - 0.1) * scales[at], range(9), table[1 - at[0]])
    x, moved = case.up(case.times - 0.1, table)
    got = case.backend.interpolate(x, case.layout, moved, rows, scales)
    np.testing.assert_allclose(case.down(got), expected, atol=1e-13)


def check_scan(case):
    decays, (plain, varying) = np.cos(case.y).astype(float), np.zeros((2, case.size))
    for _, run in case.runs():
        for m in range(run.start, run.stop):
            later = m > run.start
            plain[m] = 0.999 * plain[m - 1] * later + float(case.x[m]) - float(case.x[run.start])
            varying[m] = decays[m] * varying[m - 1] * later + case.x[m]
    x, gains = case.up(case.x, decays)
    np.testing.assert_allclose(
        case.down(case.backend.scan(x, case.layout, decay=0.999, centre=True)), plain, atol=1e-10
    )
    np.testing.assert_allclose(
        case.down(case.backend.scan(x, case.layout, decays=gains)), varying, atol=1e-12
    )


def check_dot(case):
    got = case.down(case.backend.dot(*case.up(case.x, case.y), case.layout, 2))
    for at, run in case.runs():
        assert got[at] == pytest.approx(case.x[run][:-2].astype(float) @ case.y[run][2:], abs=1e-11)


def check_nufft(case, frequencies=37):
    points = case.times[::-1].copy()
    got = case.down(
        case.backend.nufft(*case.up(points, case.x), case.layout, np.array(frequencies))
    )
    accuracy = 1e-9 if case.x.itemsize == 8 else 1e-5
    for at, run in case.runs():
        expected = np.exp(-2j * np.pi * np.outer(np.arange(frequencies), points[run])) @ case.x[run]
        error = np.abs(got[at][:frequencies] @ [1, 1j] - expected).max()
        assert error <= accuracy * max(np.linalg.norm(case.x[run]), 1)


def check_step_gram(case):
    width = case.layout.shape[1]
    for rows, columns in [
        (np.arange(width), np.arange(width)),
        (np.array([2, 0]), np.arange(width)[::-1]),
    ]:
        times, *steps = case.up(case.times, case.x, case.y, case.z)
        got = case.down(case.backend.step_gram(times, Steps(*steps), case.layout, rows, columns))
        runs = dict(case.runs())
        for (window, r, c), value in np.ndenumerate(got):
            probes, knots = runs[window, rows[r]], runs[window, columns[c]]
            last = (
                np.searchsorted(case.times[knots], case.times[probes], side="right")
                - 1
                + knots.start
            )
            level = np.where(case.times[last] == case.times[probes], case.y[last], case.z[last])
            expected = case.x[probes].astype(float) @ (level * (last >= knots.start))
            assert value == pytest.approx(expected, abs=1e-10 if case.x.itemsize == 8 else 1e-4)


def check_random(case):
    packed, paths = Layout.packed(case.layout.counts), np.array([7, 2**32 - 1])
    for normal in (False, True):
        got = case.down(case.backend.random(2**40 + 3, 5, paths, packed, normal=normal))
        expected = get_backend("numpy").random(2**40 + 3, 5, paths, packed, normal=normal)
        np.testing.assert_allclose(got[: packed.total], expected, atol=1e-13)


CHECKS = [
    check_search,
    check_refresh,
    check_stencil,
    check_interpolate,
    check_scan,
    check_dot,
    check_nufft,
    check_step_gram,
    check_random,
]


@pytest.mark.parametrize("check", CHECKS)
def test_primitive(case, check):
    check(case)


@pytest.mark.parametrize(
    "check", [check_stencil, check_scan, check_dot, check_nufft, check_step_gram]
)
def test_primitive_in_float32(backend, check):
    check(Case(backend, SHAPES["wide"], np.float32))


def test_long_refresh_times(backend):
    check_refresh(Case(backend, [[900, 0, 1300], [2000, 700, 600], [3, 800, 0]]))


def test_nufft_on_a_grid_larger_than_a_tile(backend):
    check_nufft(Case(backend, [[300, 1100]]), frequencies=700)


def test_scan_carries_across_more_tiles_than_a_block_has_threads(backend):
    layout = Layout.packed([[140_001, 3]])
    got = backend.scan(backend.asarray(np.ones(backend.padded(layout.total))), layout)
    assert backend.to_host(got)[: layout.total].tolist() == [*range(1, 140_002), 1, 2, 3]


def test_step_gram_bears_a_burst_of_nearly_equal_times(backend):
    case = Case(backend, [[400] * 8])
    case.times = np.where(case.times < 0.9, case.times * 1e-9, case.times)
    check_step_gram(case)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_mirrored_sweep_agrees_with_the_direct(dtype):
    case = Case(get_backend("numpy"), [[*range(0, 2100, 30)], [1, 0, 40] * 23 + [900]], dtype)
    flats, every = (case.times, Steps(case.x, case.y, case.z), case.layout), np.arange(70)
    half = case.backend.step_gram(*flats, every, every)
    few, tolerance = np.array([69, 3]), 3000 * np.finfo(dtype).eps + 1e-10
    np.testing.assert_allclose(
        case.backend.step_gram(*flats, few, every), half[:, few], atol=tolerance
    )


@pytest.mark.parametrize("shared", [True, False])
def test_an_uneven_market_sweeps_half_of_the_pairs(shared, monkeypatch):
    counts = np.random.default_rng(0).permutation([3000] * 4 + [0, 1] + [*range(2, 40)] * 7)
    case = Case(get_backend("numpy"), [counts, counts[::-1]])
    for _, run in [] if shared else case.runs():
        case.times[run] = np.sort(np.random.default_rng(run.start).random(run.stop - run.start))
    flats, every = (
        (case.times, Steps(case.x, case.y, case.z), case.layout),
        np.arange(counts.size)[::-1],
    )
    assert cpu._uneven(counts) is not None
    halved = case.backend.step_gram(*flats, every, every)
    monkeypatch.setattr(cpu, "_uneven", lambda counts: None)
    np.testing.assert_allclose(halved, case.backend.step_gram(*flats, every, every), atol=1e-9)


def test_large_matrices_are_factorised(backend):
    roots = np.random.default_rng(0).normal(size=(2, 1, 130, 200))
    matrices = backend.asarray(cov := roots @ roots.mT)
    values, vectors = map(backend.to_host, backend.eigh(matrices))
    np.testing.assert_allclose(vectors * values[..., None, :] @ vectors.mT, cov, atol=1e-10)
    np.testing.assert_allclose(
        backend.to_host(backend.inv(matrices)), np.linalg.inv(cov), atol=1e-12
    )


def test_philox_gives_its_authors_known_answer():
    counter, key = [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344], [0xA4093822, 0x299F31D0]
    assert philox(counter, key) == [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_bad_value_in_one_series_changes_no_other(case, poison):
    backend, layout, every = case.backend, case.layout, np.arange(case.layout.shape[1])
    victim, others = dict(case.runs())[0, 0], np.ones(layout.shape, bool)
    slots, others[0, 0] = np.ones(case.size, bool), False
    slots[victim] = False

    def results(values):
        times, x, gains = case.up(case.times, values, np.cos(values))
        grid, table = case.up(np.tile(np.linspace(0, 1, 9), (2, 1)), np.ones((1, 4)).cumsum(1))
        flats = [
            backend.stencil(x, layout, [(1, 1), (0, 0), (-2, -1)]),
            backend.scan(x, layout, centre=True),
            backend.scan(x, layout, decays=gains),
            backend.interpolate(x, layout, table, 0, 1.0),
        ]
        tables = [
            backend.dot(x, x, layout, 1),
            backend.totals(x, layout),
            backend.sample(times, x, layout, grid),
            backend.nufft(times, x, layout, np.array(9)),
            backend.nufft(gains * gains, times, layout, np.array(9)),
        ]
        gram = case.down(backend.step_gram(times, Steps(x, x, x), layout, every, every))
        kept = [case.down(flat)[slots] for flat in flats] + [case.down(t)[others] for t in tables]
        return [*kept, gram[0, 1:, 1:], gram[1]]

    spoilt = case.x.copy()
    spoilt[victim.start + 1] = poison
    for got, expected in zip(results(spoilt), results(case.x), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-9, equal_nan=False)
