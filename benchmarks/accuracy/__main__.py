"""``python -m benchmarks.accuracy [STUDY...]`` prints Markdown tables."""

import importlib
import sys
import warnings

import covgpu as cg

STUDIES = {
    "markets": "tests",
    "hedges": "tests",
    "rules": "tests",
    "wide": "tests",
    "tuning": "tests",
    "real_days": "benchmarks",
    "forecasts": "benchmarks",
    "whole_markets": "benchmarks",
    "forecast_settings": "benchmarks",
    "ckp": "tests",
    "wrong_models": "tests",
    "part_of_day": "tests",
    "jumps": "tests",
    "spot": "tests",
    "censoring": "benchmarks",
    "universe": "benchmarks",
}
"""Each study, and where it is kept: with the tests, if they use it too."""

warnings.simplefilter("ignore", cg.DataWarning)
for study in sys.argv[1:] or STUDIES:
    if study not in STUDIES:
        sys.exit(f"There is no study {study!r}; choose from {', '.join(STUDIES)}.")
    for title, header, rows in importlib.import_module(
        f"{STUDIES[study]}.accuracy.{study}"
    ).tables():
        print(f"\n{title}\n")
        for row in (header, ["---"] * len(header), *rows):
            cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
            print(f"| {' | '.join(cells)} |", flush=True)
