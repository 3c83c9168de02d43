"""``covgpu doctor``."""

import itertools
import json
import platform
from importlib import metadata
from typing import Annotated, Any

import numpy as np
import typer

import covgpu as cg
from covgpu import estimators
from covgpu.cli import output
from covgpu.cli.demo import market, timed
from covgpu.cli.groups import Count, File, flag, output_flag
from covgpu.errors import InputError
from covgpu.results.estimate import host_cov
from covgpu.support.atomic import check_target, replacing
from covgpu_backends import NAMES, Backend, get_backend

_TOLERANCES = {"float64": 1e-8, "float32": 1e-4}
_PACKAGES = "covgpu", "cupy", "jax", "numba", "numpy", "nvidia", "polars", "scipy"
_GPU_ASSETS, _CPU_ASSETS = 200, 12
_WHITTLE = 1e-3
"""An iteration's stopping point can move by this much with the last digits of its input."""
_UNCHECKED = ("numpy", "CPU", "float64"), ("jax", "CPU", "float32")
_COLUMNS = "backend", "on", "dtype", "estimator", "difference", "agreement", "speed-up", "seconds"


def doctor(
    check: Annotated[
        bool,
        typer.Option("--check", help="Run every estimator on each usable backend, against NumPy."),
    ] = False,
    assets: Annotated[Count, flag("N", "Assets to check: 200 with a GPU, else 12.", min=2)] = None,
    path: Annotated[File, output_flag("Check, and save a .json report to send us.")] = None,
) -> None:
    """List the backends, their devices, and what to install for the rest."""
    target = path and check_target(path, [".json"])
    usable, states = [], {}
    for name in NAMES:
        try:
            usable.append(backend := get_backend(name))
            states[name] = f"usable: {backend.describe()}; float64 and float32"
        except InputError as error:
            states[name] = f"unusable: {error}"
        output.say(f"{name:<6} {states[name]}")
    output.say(f"auto   chooses {get_backend('auto').name}")
    if not (check or target):
        return
    assets = assets or (_GPU_ASSETS if any(backend.is_gpu for backend in usable) else _CPU_ASSETS)
    rows = compare(usable, assets)
    if target:
        ours = (d for d in metadata.distributions() if str(d.name).startswith(_PACKAGES))
        versions: dict[str, Any] = {
            "python": platform.python_version(),
            "system": platform.platform(),
        }
        versions |= {"packages": dict(sorted((d.name, d.version) for d in ours))}
        # An error's own text may hold the user's paths.
        backends = {n: "unusable" if s.startswith("unusable") else s for n, s in states.items()}
        report = {"format": "covgpu.doctor", "version": 1, **versions, "backends": backends}
        with replacing(target) as stream:
            stream.write(json.dumps(report | {"assets": assets, "checks": rows}, indent=1).encode())
        output.note(f"Saved {target}")
    if any(row["agreement"] != "ok" for row in rows):
        raise typer.Exit(1)


def compare(backends: list[Backend], assets: int) -> list[dict[str, Any]]:
    """Print each backend's agreement with NumPy in float64, and its time."""
    ticks, rows = cg.simulate(market(assets, seed=0)).ticks, []
    count = ticks.counts.sum()
    output.note(f"Checking {assets} assets and {count:,} ticks; a first run also compiles.")
    for method in estimators.__all__:
        params = timed(ticks, method=method)[0].params
        reference, baseline = timed(ticks, method=method, **params)
        expected = host_cov(reference)[0]
        scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
        for backend, (dtype, tolerance) in itertools.product(backends, _TOLERANCES.items()):
            case = backend.name, "GPU" if backend.is_gpu else "CPU", dtype
            if case in _UNCHECKED:
                continue
            result, seconds = timed(ticks.to("numpy", dtype).to(backend), method=method, **params)
            error = float(np.max(np.abs(host_cov(result)[0] - expected) / scale))
            agrees = error <= (_WHITTLE if method == "whittle" else tolerance)
            found = f"{error:.1e}", "ok" if agrees else "DIFFERS", round(baseline / seconds, 2)
            rows.append((*case, method, *found, seconds))
    output.say()
    output.show_rows(_COLUMNS, sorted(rows), left=4)
    return [dict(zip(_COLUMNS, row, strict=True)) for row in rows]
