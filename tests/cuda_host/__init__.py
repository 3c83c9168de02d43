"""The real CuPy wheel on a CPU, over a stand-in for the card. No time from it is a GPU's.

``make test-cupy`` runs the tests on it, and ``make cupy-traffic`` prints what calls ask of a card.

- ``device.cpp`` is the runtime and the driver: memory is malloc, and threads are fibers.
- ``prelude.h`` is NVRTC's built-in functions, and the two classes of CUB that CuPy uses.
- ``libraries.py`` is cuBLAS, cuSOLVER, cuFFT, Thrust and CUB, at their C interfaces.
- ``loader.py`` points the wheel at those when it is imported, and has g++ compile for NVRTC.

It relies on the wheel's symbol table and on its private ``_NVRTCProgram``, so the wheel is pinned.
It cannot show races, asynchrony, running out of memory, a card's rounding or its libraries' limits.
"""

import platform
import shutil
import sys
from pathlib import Path


def lacking():
    """Why it cannot run on this machine, or nothing."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "it needs Linux on x86-64"
    if " fma " not in Path("/proc/cpuinfo").read_text():
        return "it needs a processor with fused multiply-add"
    tools = [tool for tool in ("g++", "gcc", "cpp", "nm") if not shutil.which(tool)]
    return f"it needs {', '.join(tools)}" if tools else ""
