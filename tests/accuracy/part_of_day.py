"""Halts, late starts and empty hours; and what the variance clock gains, and does not cost."""

import numpy as np

import covgpu as cg
from covgpu import sim
from tests.accuracy import rms

PATHS, HOUR = 1000, 3600
COV, TICKS, NOISE = np.array([[1, 0.6], [0.6, 1]]), sim.Poisson((5, 10)), sim.IIDNoise(2e-4)
PARTIAL = {
    "A three-hour halt": (2 * HOUR, 5 * HOUR),
    "A start at 14:00": (0, 4.5 * HOUR),
    "A stop at 12:00": (2.5 * HOUR, 7 * HOUR),
}


def simulated(sampling=TICKS, paths=PATHS, u_shape=1, **options):
    design = sim.Design(sim.Brownian(COV, u_shape=u_shape), sampling, NOISE, **options)
    return cg.simulate(design, paths=paths).ticks


def with_empty_hours(ticks, at, pause, length):
    """The same ticks, with those from ``at`` seconds on ``pause`` later, in a longer window."""
    days = ([day.series(symbol) for symbol in day.symbols] for day in ticks)
    return cg.Ticks.stack(
        cg.Ticks.from_arrays(
            [t + pause * (t >= at) for t, _ in day], [p for _, p in day], span=(0, length)
        )
        for day in days
    )


def empty_hours(paths=PATHS):
    """Pairs of the same ticks: with the empty hours, and without."""
    day, short = simulated(paths=paths), simulated(paths=paths, length=2 * HOUR)
    yield "A 90-minute lunch", with_empty_hours(day, 3 * HOUR, 1.5 * HOUR, 8 * HOUR), day
    moving = simulated(sim.Halted(TICKS, 3 * HOUR, 4.5 * HOUR), paths, length=8 * HOUR)
    yield "The same, while prices move", moving, day
    yield "A two-hour Sunday", with_empty_hours(short, 0, 22 * HOUR, 24 * HOUR), short


def errors(estimate):
    return estimate.corr[:, 0, 1] - 0.6


def summary(estimate):
    return f"{errors(estimate).mean():+.3f}, {rms(errors(estimate)):.3f}"


def tables():
    others = {"Whittle": cg.whittle, "Fourier": cg.fourier, "5-minute RC": cg.realized_covariance}
    rows = []
    for name, (start, stop) in PARTIAL.items():
        ticks = simulated(sim.Halted(TICKS, (0, start), (0, stop)), 300)
        rows.append([name, *(summary(run(ticks)) for run in (cg.estimate, *others.values()))])
    yield (
        "Bias and RMSE when one asset trades part of the day",
        ["Design", "Default", *others],
        rows,
    )

    rows = [
        [
            name,
            *(
                rms(errors(run(ticks))) / rms(errors(run(plain)))
                for run in (cg.estimate, cg.fourier)
            ),
        ]
        for name, ticks, plain in empty_hours()
    ]
    yield "RMSE with empty hours, over that without", ["Design", "Default", "Fourier"], rows

    rows = []
    for name, u_shape in (("Constant", 1), ("A U of 4 to 1", 4)):
        ticks = simulated(sim.Poisson((5, 10), u_shape=u_shape), 4 * PATHS, u_shape)
        for clock in ("calendar", "variance"):
            fit = cg.estimate(ticks, clock=clock)
            variances = fit.cov.diagonal(0, 1, 2) - 1
            cells = errors(fit).mean(), rms(errors(fit)), variances.mean(), rms(variances)
            rows.append([name, clock, *(f"{cell:.4f}" for cell in cells)])
    header = ["Volatility", "Clock", "Corr bias", "Corr RMSE", "Variance bias", "Variance RMSE"]
    yield "The clock, with two assets", header, rows
