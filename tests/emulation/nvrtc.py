"""Compiling the kernels to machine code. Run as a module, it prints their use of resources."""

import functools
import importlib.metadata
import re
import subprocess
import tempfile
from typing import NamedTuple

from covgpu_backends.cuda.launch import THREADS, source

ARCHITECTURES = {
    "sm_75": (1024, 64, 0),
    "sm_80": (2048, 164, 1),
    "sm_89": (1536, 100, 1),
    "sm_90": (2048, 228, 1),
    "sm_120": (1536, 100, 1),
}
"""A multiprocessor's threads and kB of shared memory, and the kB that each block costs besides."""
_FLOAT64 = re.compile(r"\b(D(ADD|MUL|FMA|SETP|MNMX)|(F2F|F2I|I2F|FRND|MUFU)\S*64)")


class Use(NamedTuple):
    registers: int
    spilled: int
    shared: int
    occupancy: float


@functools.cache
def compiled(real, architecture):
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source(real), "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, ["--std=c++17", f"-arch={architecture}", "--ptxas-options=-v"]
        )
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    return nvrtc.getCUBIN(program), nvrtc.getProgramLog(program)


def resources(real, architecture):
    threads, memory, reserved = ARCHITECTURES[architecture]
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes smem|\Z"
    table = {}
    for entry in compiled(real, architecture)[1].split("Compiling entry function '")[1:]:
        registers, spilled, shared = (int(re.search(p, entry)[1] or 0) for p in patterns)
        by_registers = 65536 // (THREADS * -(-registers // 8) * 8)
        by_memory = 1024 * memory // max(-(-shared // 256) * 256 + 1024 * reserved, 1)
        occupancy = min(THREADS * min(by_registers, by_memory) / threads, 1)
        table[entry.split("'")[0]] = Use(registers, spilled, shared, occupancy)
    return table


def float64_instructions(real="float", architecture="sm_89"):
    """For each kernel: how many its machine code has within a loop, and in all."""
    files = importlib.metadata.files("nvidia-cuda-nvdisasm")
    program = next(file.locate() for file in files if file.name == "nvdisasm")
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        cubin.write(compiled(real, architecture)[0] + bytes(1))  # CuPy drops the last byte
        cubin.flush()
        text = subprocess.check_output([program, "--print-code", cubin.name], text=True)
    table = {}
    for name, code in re.findall(r"^\.text\.(\w+):$(.*?)(?=^//-|\Z)", text, re.M | re.S):
        labels = {found[1]: found.start() for found in re.finditer(r"^(\.L\w+):", code, re.M)}
        loops = [(labels[x[1]], x.start()) for x in re.finditer(r"BRA.*`\((\.L\w+)\)", code)]
        places = [found.start() for found in _FLOAT64.finditer(code)]
        table[name] = sum(any(a < at < b for a, b in loops) for at in places), len(places)
    return table


if __name__ == "__main__":
    tables = {a: [resources(real, a) for real in ("float", "double")] for a in ARCHITECTURES}
    for name, (looped, total) in sorted(float64_instructions().items()):
        cells = [" / ".join(f"{t[name].occupancy:.0%}" for t in pair) for pair in tables.values()]
        cells.append(" / ".join(str(t[name].registers) for t in tables["sm_89"]))
        cells.append(" / ".join(f"{t[name].shared / 1024:.0f}" for t in tables["sm_89"]))
        print(f"| `{name}` | {' | '.join(cells)} | {looped} of {total} |")
