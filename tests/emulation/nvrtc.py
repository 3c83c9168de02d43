"""Compiling the kernels to machine code. Run as a module, it prints their use of resources."""

import re
from typing import NamedTuple

from covgpu_backends.cuda.launch import source

ARCHITECTURES = "sm_75", "sm_80", "sm_90", "sm_120"


class Use(NamedTuple):
    registers: int
    spilled: int
    shared: int


def resources(real, architecture):
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source(real), "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, ["--std=c++17", f"-arch={architecture}", "--ptxas-options=-v"]
        )
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")
    entries = nvrtc.getProgramLog(program).split("Compiling entry function '")[1:]
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes smem|\Z"
    return {
        entry.split("'")[0]: Use(*(int(re.search(pattern, entry)[1] or 0) for pattern in patterns))
        for entry in entries
    }


if __name__ == "__main__":
    tables = [[resources(real, each) for real in ("float", "double")] for each in ARCHITECTURES]
    for name in sorted(tables[0][0]):
        registers = (" / ".join(str(table[name].registers) for table in pair) for pair in tables)
        shared = " / ".join(f"{table[name].shared / 1024:.0f}" for table in tables[1])
        spilled = max(table[name].spilled for pair in tables for table in pair)
        print(f"| `{name}` | {' | '.join(registers)} | {shared} | {spilled} |")
