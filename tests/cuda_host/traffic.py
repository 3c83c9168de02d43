"""What calls ask of a card, as a Markdown table: ``make cupy-traffic``.

Arguments choose jobs by a part of their name; ``--places`` adds where their launches come from.
Times are this CPU's, with a card that does nothing: a floor on any card's, and never a GPU's time.
"""

import collections
import functools
import sys
import time
import warnings

import covgpu as cg
from covgpu.studies import ckp
from covgpu_backends import get_backend
from tests.cuda_host import loader
from tests.samples import AUTOMATIC

FIVE = "auto", "fourier", "mrc", "hayashi_yoshida", "realized_covariance"


@functools.cache
def market(assets, each):
    return cg.simulate(cg.sim.universe(assets, ticks=each * assets)).ticks


def estimating(method, assets, each):
    def prepare(backend):
        ticks = market(assets, each).to(backend)
        return lambda: cg.estimate(ticks, method=method, **AUTOMATIC.get(method, {}))

    return prepare


def sweeping(backend):
    scenarios, methods = (
        {"one": ckp.SCENARIOS["0.001, (30, 60)"]},
        dict(zip(FIVE, FIVE, strict=True)),
    )
    return lambda: cg.run_sweep(scenarios, methods, paths=1000, backend=backend, progress=False)


JOBS = {
    **{
        f"`{method}`, 10 assets of 400 ticks": estimating(method, 10, 400)
        for method in ("spectral", "fourier", "mrc", "hayashi_yoshida", "whittle")
    },
    "a sweep of five estimators, 1,000 paths": sweeping,
    "`factor_model`, 3,000 assets, 30 million ticks": estimating("factor_model", 3000, 10_000),
}


def least(job, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def main(words):
    warnings.simplefilter("ignore", cg.DataWarning)
    cg.configure(threads=1)
    places, words = "--places" in words, [word for word in words if word != "--places"]
    print(
        "| Job | Launches | Waits | New kernels, and NVRTC's seconds | Host's time over NumPy's |"
    )
    print("|---|---|---|---|---|")
    for name, prepare in JOBS.items():
        if words and not any(word in name for word in words):
            continue
        with loader.watch() as first:
            get_backend("cupy")
            (job := prepare("cupy"))()
        small = "400 ticks" in name
        again, host = loader.replayed(job, 9 if small else 2)
        keys = [event.name.split()[0] for event in first if event.what == "compile"]
        counts = collections.Counter(event.what for event in again)
        cells = counts["launch"] + counts["library"], counts["sync"]
        built = f"{len(keys)}, {sum(map(loader.nvrtc_seconds, keys)):.1f}"
        ratio = host / least(prepare("numpy"), 9 if small else 2)
        print(f"| {name} | {cells[0]:,} | {cells[1]} | {built} | {ratio:.2f} |", flush=True)
        if places:
            print(collections.Counter(e.place for e in again if e.what == "launch").most_common(30))


if __name__ == "__main__":
    main(sys.argv[1:])
