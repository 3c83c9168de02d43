"""Our own CUDA kernels on the CPU, each array in an allocation of its own, for the sanitizers.

Device arrays are array-api-strict's on a second device, so a stray host array or a hidden copy to
the host is an error. Each launch goes to ``runner.cpp``, which checks it against the kernel's own
signature.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import re
import shutil
import struct
import subprocess
import tempfile
import types
from pathlib import Path

import array_api_strict as strict
import numpy as np
import pytest
from filelock import FileLock

from covgpu_backends.cuda.backend import CudaBackend
from covgpu_backends.portable import Backend

DEVICE = strict.Device("device1")
RUNNER = Path(__file__).with_name("runner.cpp")
BUILDS = Path(__file__).parents[2] / "build" / "emulation"
FLAGS = {
    "quick": ["-O2", "-U_FORTIFY_SOURCE", "-fcf-protection=none"],
    "thread": ["-O1", "-g1", "-DREAL_THREADS", "-fsanitize=thread"],
    "address": ["-O1", "-g1", "-DREAL_THREADS", "-fsanitize=address"],
}


class KernelFault(Exception):
    """The runner stopped; the message is what it, or a sanitizer, said."""


def kernel_names(code):
    plain = re.findall(r"^KERNEL (\w+)\(", code, re.MULTILINE)
    spreads = re.findall(r"^SPREAD\((\w+),", code, re.MULTILINE)
    return (
        plain
        + spreads
        + [f"stencil_{t}" for t in re.findall(r"^STENCIL\((\w+)\)", code, re.MULTILINE)]
    )


def build(code, mode):
    digest = hashlib.sha256((code + RUNNER.read_text() + str(FLAGS[mode])).encode()).hexdigest()[
        :16
    ]
    BUILDS.mkdir(parents=True, exist_ok=True)
    program, source = BUILDS / digest, BUILDS / f"{digest}.cu"
    with FileLock(BUILDS / f"{digest}.lock"):
        if not program.exists():
            source.write_text(code)
            table = " ".join(f"ENTRY({name})" for name in kernel_names(code))
            macros = [f'-DKERNELS="{source}"', f"-DTABLE={table}"]
            subprocess.run(
                [
                    "g++",
                    "-std=c++20",
                    "-pthread",
                    "-ffp-contract=off",
                    *FLAGS[mode],
                    *macros,
                    RUNNER,
                    "-o",
                    f"{program}.new",
                ],
                check=True,
            )
            Path(f"{program}.new").replace(program)
    return program


class Module:
    def __init__(self, code, mode, log):
        self.log, self.errors = log, tempfile.TemporaryFile()  # noqa: SIM115
        command = [build(code, mode)]
        # Older sanitizer runtimes cannot map their shadow memory under wide address randomisation.
        if (
            mode != "quick"
            and shutil.which("setarch")
            and not subprocess.call(["setarch", "-R", "true"], stderr=self.errors)
        ):
            command = ["setarch", "-R", *command]
        environment = os.environ | {
            "TSAN_OPTIONS": "halt_on_error=1",
            "ASAN_OPTIONS": "detect_leaks=0",
        }
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.errors,
            env=environment,
        )
        atexit.register(self.close)

    def close(self):
        self.process.kill()
        self.process.communicate()
        self.errors.close()

    def get_function(self, name):
        return functools.partial(self.launch, name)

    def launch(self, name, grid, block, arguments):
        self.log.append((name, grid[0]))
        message, buffers = [struct.pack("32sqqq", name.encode(), *grid, *block, len(arguments))], []
        for argument in arguments:
            scalar = isinstance(argument, np.generic)
            assert scalar or (argument.device == DEVICE and argument._array.flags.c_contiguous)
            buffers.append(np.asarray(argument) if scalar else argument._array)
            code = ord(buffers[-1].dtype.char.replace("q", "l"))
            message += [
                struct.pack("qq", -code if scalar else code, buffers[-1].nbytes),
                buffers[-1].tobytes(),
            ]
        self.process.stdin.write(b"".join(message))
        self.process.stdin.flush()
        for buffer in buffers:
            written = self.process.stdout.read(1)
            if not written:
                self.process.wait()
                self.errors.seek(0)
                raise KernelFault(self.errors.read().decode())
            if written == b"\1":
                buffer[...] = np.frombuffer(
                    self.process.stdout.read(buffer.nbytes), buffer.dtype
                ).reshape(buffer.shape)


class Emulated(CudaBackend):
    take = Backend.take


def emulated_backend(mode="quick", edit=lambda code: code):
    """``backend.cp.launches`` records the kernels."""
    if not shutil.which("g++"):
        pytest.skip("emulating the CUDA kernels needs g++")

    pool = types.SimpleNamespace(free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: 0)
    plans = types.SimpleNamespace(get_curr_memsize=lambda: 0, clear=lambda: None)

    def asarray(values, dtype=None):
        return strict.asarray(
            np.array(values) if isinstance(values, np.ndarray) else values,
            dtype=dtype,
            device=DEVICE,
        )

    stream = types.SimpleNamespace(ptr=0)
    runtime = types.SimpleNamespace(
        memGetInfo=lambda: (4 << 30, 8 << 30), deviceSynchronize=lambda: None
    )
    cp = types.SimpleNamespace(
        launches=[],
        RawModule=lambda code, options: Module(edit(code), mode, cp.launches),
        asarray=asarray,
        asnumpy=lambda array: array._array.copy(),
        ascontiguousarray=lambda array: (
            array if array._array.flags.c_contiguous else asarray(array._array.copy())
        ),
        empty=lambda shape, dtype: strict.full(shape, -(2**40), dtype=dtype, device=DEVICE),
        full=lambda size, value, dtype: strict.asarray(np.full(size, value, dtype), device=DEVICE),
        get_default_memory_pool=lambda: pool,
        fft=types.SimpleNamespace(config=types.SimpleNamespace(get_plan_cache=lambda: plans)),
        cuda=types.SimpleNamespace(
            runtime=runtime, Device=contextlib.nullcontext, get_current_stream=lambda: stream
        ),
    )
    backend = Emulated(cp, None, strict, DEVICE)
    shared = backend.launch.tables

    def read_only(hosts):
        tables = shared(hosts)
        for table in tables:
            table._array.flags.writeable = False
        return tables

    backend.launch.tables = read_only
    return backend
