"""Fails, with the reason, where the stand-in cannot run."""

import sys

from tests.cuda_host import lacking

sys.exit(f"The real CuPy is not tested on this machine: {why}." if (why := lacking()) else 0)
