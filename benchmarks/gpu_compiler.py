"""Every stage of every estimator, through XLA's compiler for an A100. Nothing runs on a card.

``make gpu-compile`` installs the compiler and runs this. The work is done on the CPU, with forms
that a GPU would take, to learn each stage and its shapes. It fails if a stage does not compile, or
needs more temporary memory than the working memory that was planned for it.
"""

import os
import re
import sys
import warnings
from unittest.mock import patch

os.environ |= {
    "JAX_ENABLE_X64": "1",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false",
}

import jax
from jax.experimental import topologies

import covgpu as cg
from benchmarks.workloads import day
from covgpu.ticks.panel import Panel
from covgpu_backends.xla import programs
from covgpu_backends.xla.backend import XlaBackend
from tests.samples import AUTOMATIC

A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.11,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 163 << 10,
    "shared_memory_per_core": 164 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 << 20,
    "device_memory_size": 79 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
}


class Planning(XlaBackend):
    """Notes the most working memory that is asked for."""

    is_gpu = True
    planned = 0

    def require(self, size, what):
        self.planned = max(self.planned, size)

    def blocks(self, count, size, what, target=None):
        runs = super().blocks(count, size, what, target)
        self.require(size * runs[0].stop if runs else 0, what)
        return runs


def card():
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f"""gpu_device_info {{ {facts} cuda_compute_capability {{ major: 8 }} }}
        platform_name: "CUDA" dnn_version_info {{ major: 9 }} device_description_str: "A100" """
    found = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config)
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def stages_of(work, ticks):
    stages, whole = [], programs.compiled

    def noting(*stage):
        stages.append(stage)
        return whole(*stage)

    def by_series(panel, work, arrays, whole=Panel.by_series):
        """It cuts its runs to fit, and so asks for nothing."""

        def planned(part, block):
            panel.backend.require(8 * arrays * panel.backend.overhead * part.layout.total, "")
            return work(part, block)

        return whole(panel, planned, arrays)

    with patch.object(programs, "compiled", noting), patch.object(Panel, "by_series", by_series):
        work(ticks)
    return stages


def compiled(stage, arguments, dynamic, static, sharding):
    def kind(leaf):
        like = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            like.shape, like.dtype, sharding=sharding, weak_type=like.weak_type
        )

    return programs.compiled(stage, *jax.tree.map(kind, (arguments, dynamic)), static)


def main(names):
    warnings.simplefilter("ignore", cg.DataWarning)
    jobs = {
        name: lambda ticks, name=name: cg.estimate(ticks, method=name, **AUTOMATIC.get(name, {}))
        for name in cg.estimators.__all__
    } | {"find_jumps": cg.find_jumps, "spot": cg.spot}
    sharding, over = card(), []
    print("| Method | Stages | Fusions | Library calls | Temporary MB | Planned MB |")
    print("|---|---|---|---|---|---|")
    for name in names or jobs:
        backend = Planning()
        stages = stages_of(jobs[name], day(96, 5000).to(backend))
        built = [compiled(*stage, sharding) for stage in stages]
        text = "".join(program.as_text() for program in built)
        counts = [len(re.findall(rf"\b{word}\(", text)) for word in ("fusion", "custom-call")]
        held = max(program.memory_analysis().temp_size_in_bytes for program in built)
        cells = len(built), *counts, f"{held / 1e6:.0f}", f"{backend.planned / 1e6:.0f}"
        print(f"| `{name}` | {' | '.join(map(str, cells))} |", flush=True)
        over += [name] * (held > backend.planned)
    sys.exit(f"More memory than was planned: {', '.join(over)}" if over else 0)


if __name__ == "__main__":
    main(sys.argv[1:])
