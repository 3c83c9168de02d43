"""Importing this makes the CuPy wheel, unchanged on disk, run on the host with two cards."""

import atexit
import contextlib
import ctypes
import hashlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock

from tests.cuda_host import libraries

HERE = Path(__file__).parent
SITE = Path(importlib.util.find_spec("cupy").origin).parents[1]
TOOLKIT = SITE / "nvidia" / "cu13"
FLAGS = [
    *("-std=c++17", "-w", "-fPIC", "-fpermissive", "-fwrapv", "-fno-strict-aliasing", "-pipe"),
    *("-fvisibility=hidden", "-fno-gnu-unique", "-fno-threadsafe-statics", "-fno-exceptions"),
    *(
        f"-I{SITE}/cupy/_core/include/{at}"
        for at in ("", "cupy/_cccl/thrust", "cupy/_cccl/libcudacxx")
    ),
]
SHARED_LIBRARIES = {
    "libcuda.so.1": "cu",
    "libcublas.so.13": "cublas",
    "libcusolver.so.12": "cusolver",
    "libcufft.so.12": "cufft",
    "libcusparse.so.12": "cusparse",
    "libcublasLt.so.13": "none",
    "libnvJitLink.so.13": "none",
}
"""What the wheel links to, with the prefix of the functions that it takes from each."""
LINKED_IN = {
    "cupy_backends/cuda/api/runtime": r"cuda[A-Z]\w+$",
    "cupy/cuda/cub": r"cub_\w+(?=\(.*\)$)",
    "cupy/cuda/thrust": r"thrust_\w+(?=\(.*\)$)",
}
"""The wheel's modules that hold a library within them, with that library's functions."""
RUN, RECORD, REPLAY = range(3)
"""The modes of ``device.cpp``."""


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:16]


SOURCES = "".join((HERE / name).read_text() for name in ("device.cpp", "prelude.h"))
WHEEL = next(SITE.glob("cupy*-info")).name
BUILD = HERE.parents[1] / "build" / "cuda_host" / digest(SOURCES + WHEEL)
BUILD.mkdir(parents=True, exist_ok=True)


def run(*command, text=None):
    done = subprocess.run(list(map(str, command)), input=text, text=True, capture_output=True)
    assert not done.returncode, f"{command[0]} failed:\n{done.stderr[:3000]}"
    return done.stdout


def made(name, *command, text=None):
    """The path of a compiler's output, which one process builds for all."""
    with FileLock(BUILD / f"{name}.lock"):
        if not (path := BUILD / name).exists():
            run(*command, "-o", BUILD / f"{name}.new", text=text)
            (BUILD / f"{name}.new").replace(path)
    return str(path)


def address(function):
    return ctypes.cast(function, ctypes.c_void_p).value


def stubs():
    """Load a library of stubs for each that the wheel links to; gives every stub's address."""
    wanted = run("nm", "-Du", *SITE.glob("cupy*/**/*.so")) + re.sub(r"\((\w+)", r" \1@", SOURCES)
    for soname, prefix in SHARED_LIBRARIES.items():
        names = sorted(set(re.findall(rf" ({prefix}[A-Z]\w+)@", wanted)))
        code = "".join(f'int {name}() {{ return missing("{name}"); }}\n' for name in names)
        options = "-xc", "-", "-w", "-shared", "-fPIC", f"-Wl,--default-symver,-soname,{soname}"
        library = ctypes.CDLL(
            made(soname, "gcc", *options, text=f"int missing(const char*);{code}")
        )
        yield from ((name, address(library[name])) for name in names)


def linked_in():
    """The address of each library function that is part of one of the wheel's own modules."""
    for module, pattern in LINKED_IN.items():
        file, entry = next(SITE.glob(f"{module}.*.so")), f"PyInit_{Path(module).name}"
        lines = re.findall(rf"^(\w+) [tT] ({pattern}|{entry}$)", run("nm", "-C", file), re.M)
        offsets = {name: int(at, 16) for at, name in lines}
        base = address(ctypes.CDLL(file)[entry]) - offsets.pop(entry)
        yield from ((name, base + offset) for name, offset in offsets.items())


class Event(NamedTuple):
    what: str
    name: str
    size: int
    place: str
    """The innermost function of covgpu's own statistics that asked for it."""


watchers = []


def note(what, name="", size=0):
    if watchers:
        frame = sys._getframe(1)
        while frame and "/covgpu/" not in frame.f_code.co_filename:
            frame = frame.f_back
        place = f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_name}" if frame else ""
        watchers[-1].append(Event(what, name, size, place))


def callback(name, signature, function, counted=False):
    def call(*given):
        try:
            if counted:
                note("library", name)
            with np.errstate(all="ignore"):
                function(*given)
        except BaseException:
            traceback.print_exc()
            return 7
        return 0

    kinds = {"p": ctypes.c_void_p, "i": ctypes.c_int, "l": ctypes.c_int64}
    return ctypes.CFUNCTYPE(ctypes.c_int, *(kinds[letter] for letter in signature))(call)


def stand_in(name):
    if name in libraries.WORK:
        return callback(name, *libraries.WORK[name], counted=True)
    if name in libraries.SETUP:
        return callback(name, *libraries.SETUP[name])
    if name in libraries.NOTHING or name.endswith("_get_workspace_size"):
        return device.succeed
    if hasattr(device, f"host_{name}"):
        return device[f"host_{name}"]
    return callback(name, "", lambda: sys.exit(f"{name} has no stand-in"))


def host_compile(program, options=(), log_stream=None):
    """In NVRTC's place. The source and options are kept, for the real one to be given later."""
    if not (code := program.src):
        return nvrtc_compile(program, options, log_stream)
    key, defines = digest(code + str(options)), [o for o in options if o.startswith("-D")]
    is_cupys = "<cupy/" in code
    expanded = code if is_cupys else run("cpp", "-P", "-xc++", *defines, text=code)
    names = re.findall(r"__global__\s+(?:__launch_bounds__\(.*?\)\s+)?void\s+(\w+)\s*\(", expanded)
    note("compile", f"{key} {names[0]}")
    compiled[key] = code, tuple(options)

    text = re.sub(r"#include <(cub/.*|cupy/(complex|carray|atomics|math_constants)\..*)>", "", code)
    text = re.sub(r"extern __shared__ (.*?)\[\]", r"__shared__ \1[49152]", text)
    lines = [f"#define {option[2:].replace('=', ' ', 1)}" for option in defines]
    lines += [
        text,
        f"EXPORT const bool has_barriers = {int('__sync' in text or '__shfl' in text)};",
    ]
    lines += [f"EXPORT void call_{n}(void** given) {{ host_call({n}, given); }}" for n in names]
    prelude = BUILD / "prelude.h"
    made("prelude.h.gch", "g++", *FLAGS, "-xc++-header", prelude)
    tuned = [] if is_cupys else ["-DRAW_MODULE", "-O2", "-mfma", "-ffp-contract=fast"]
    command = "g++", *FLAGS, *tuned, "-include", prelude, "-shared", "-nostdlib", "-xc++", "-"
    return made(f"{key}.so", *command, text="\n".join(lines)).encode() + b"\0", None


@contextlib.contextmanager
def watch():
    """A list of all that is asked of the card."""
    hook = ctypes.c_void_p.in_dll(device, "observer")
    watchers.append([])
    hook.value = address(observer)
    try:
        yield watchers[-1]
    finally:
        watchers.pop()
        hook.value = None


def replayed(job, repeats=7):
    """All that ``job`` asks of the card; and its least CPU time when the card does nothing."""
    work, times = libraries.WORK.keys() & addresses.keys(), []
    device.set_mode(RECORD)
    try:
        with watch() as events:
            job()
        for name in work:
            device.redirect(addresses[name], device.succeed)
        for _ in range(repeats):
            device.set_mode(REPLAY)
            start = time.process_time()
            job()
            times.append(time.process_time() - start)
    finally:
        device.set_mode(RUN)
        for name in work:
            device.redirect(addresses[name], stand_ins[name])
    return events, min(times)


def nvrtc_seconds(key):
    """The CPU time that the real NVRTC takes over a kernel that was seen; it raises if it fails."""
    (code, options), start = compiled[key], time.process_time()
    nvrtc_compile(compiler._NVRTCProgram(code, "kernel.cu", method="cubin"), options)
    return time.process_time() - start


os.environ |= {"CUDA_PATH": str(TOOLKIT), "CUDA_CACHE_DISABLE": "1"}
options = "-O2", "-std=c++17", "-shared", "-fPIC", f"-I{TOOLKIT}/include"
device = ctypes.CDLL(made("device.so", "g++", *options, HERE / "device.cpp"), ctypes.RTLD_GLOBAL)
device.redirect.argtypes = ctypes.c_void_p, ctypes.c_void_p
with FileLock(BUILD / "prelude.h.lock"):
    if not (BUILD / "prelude.h").exists():
        shutil.copy(HERE / "prelude.h", BUILD)

libraries.note, compiled = note, {}
observer = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_size_t)(
    lambda what, name, size: note(what.decode(), name.decode(), size)
)
addresses = dict(stubs()) | dict(linked_in())
stand_ins = {name: stand_in(name) for name in addresses}
for name, function in stand_ins.items():
    device.redirect(addresses[name], function)

# CuPy's own disk cache starts empty, as for a new user, and never sees the host's objects again.
os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp()
atexit.register(shutil.rmtree, os.environ["CUPY_CACHE_DIR"], True)
compiler = importlib.import_module("cupy.cuda.compiler")
nvrtc_compile, compiler._NVRTCProgram.compile = compiler._NVRTCProgram.compile, host_compile
