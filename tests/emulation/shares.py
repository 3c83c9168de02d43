"""How much of the array work stays on the host, where no card can shorten it."""

import sys
import tracemalloc

import covgpu as cg
from tests.emulation import emulated_backend
from tests.samples import AUTOMATIC


def host_share(work):
    """Of the bytes that ``work`` allocates, line by line: those not for the emulated device."""
    totals, sides, mark = {"host": 0, "device": 0, "emulation": 0}, ["host"], [0]

    def settle():
        totals[sides[-1]] += tracemalloc.get_traced_memory()[1] - mark[0]
        tracemalloc.reset_peak()
        mark[0] = tracemalloc.get_traced_memory()[0]

    def within(frame, event, _):
        settle()
        if event == "return":
            sides.pop()
        return within

    def entering(frame, *_):
        if sides[-1] != "host":
            return None
        settle()
        file, name = frame.f_code.co_filename, frame.f_code.co_name
        own = file == emulated_backend.__code__.co_filename
        device = "array_api_strict" in file or own
        sides.append("emulation" if own and name == "launch" else "device" if device else "host")
        frame.f_trace_lines = not device
        return within

    before = sys.gettrace()
    tracemalloc.start()
    sys.settrace(entering)
    try:
        work()
    finally:
        sys.settrace(before)
        tracemalloc.stop()
    return totals["host"] / (totals["host"] + totals["device"])


def of_automatic(method, paths=8):
    """One estimate of 24 assets, with the method's automatic choice."""
    design = cg.sim.Design(cg.sim.FactorSV(24), cg.sim.Poisson(20), cg.sim.IIDNoise(2e-4), step=5)
    ticks = cg.simulate(design, paths=paths).ticks.to(emulated_backend())
    cg.estimate(ticks[0], method=method)  # first uses fill caches
    return host_share(lambda: cg.estimate(ticks, method=method, **AUTOMATIC[method]))
