"""``covgpu doctor``."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import typer

import covgpu as cg
from covgpu import estimators
from covgpu.cli import output
from covgpu.cli.demo import market, timed
from covgpu.errors import InputError
from covgpu.results.estimate import host_cov
from covgpu_backends import NAMES, Backend, get_backend

_TOLERANCES = {"float64": 1e-8, "float32": 1e-4}
_WHITTLE = 1e-3
"""An iteration's stopping point can move by this much with the last digits of its input."""


def doctor(
    check: Annotated[
        bool,
        typer.Option("--check", help="Run every estimator on each usable backend, against NumPy."),
    ] = False,
    assets: Annotated[
        int | None,
        typer.Option(metavar="N", min=2, help="Assets in that check: 200 with a GPU, else 12."),
    ] = None,
) -> None:
    """List the backends, their devices, and what to install for the rest."""
    usable = []
    for name in NAMES:
        try:
            usable.append(backend := get_backend(name))
        except InputError as error:
            output.say(f"{name:<6} unusable: {error}")
        else:
            output.say(f"{name:<6} usable: {backend.describe()}; float64 and float32")
    output.say(f"auto   chooses {get_backend('auto').name}")
    if check and not compare(
        usable, assets or (200 if any(backend.is_gpu for backend in usable) else 12)
    ):
        raise typer.Exit(1)


def compare(backends: list[Backend], assets: int) -> bool:
    """Print each backend's agreement with NumPy in float64, and say whether all agree."""
    ticks, rows = cg.simulate(market(assets, seed=0)).ticks, []
    output.note(
        f"Checking {assets} assets and {ticks.counts.sum():,} ticks; a first run also compiles."
    )
    for method in estimators.__all__:
        params = timed(ticks, method=method)[0].params
        reference, baseline = timed(ticks, method=method, **params)
        expected = host_cov(reference)[0]
        scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
        for backend in backends:
            for dtype, tolerance in _TOLERANCES.items():
                if (backend.name, dtype) == ("numpy", "float64") or (
                    dtype == "float32" and backend.name == "jax" and not backend.is_gpu
                ):
                    continue
                result, seconds = timed(
                    ticks.to("numpy", dtype).to(backend), method=method, **params
                )
                error = float(np.max(np.abs(host_cov(result)[0] - expected) / scale))
                verdict = (
                    "ok" if error <= (_WHITTLE if method == "whittle" else tolerance) else "DIFFERS"
                )
                rows.append(
                    [
                        backend.name,
                        "GPU" if backend.is_gpu else "CPU",
                        dtype,
                        method,
                        f"{error:.1e}",
                        verdict,
                        f"{baseline / seconds:.2f}",
                    ]
                )
    output.say()
    output.show_rows(
        ["backend", "on", "dtype", "estimator", "difference", "agreement", "speed-up"],
        sorted(rows),
        left=4,
    )
    return all(row[5] == "ok" for row in rows)
