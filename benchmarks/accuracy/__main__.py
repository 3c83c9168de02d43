"""``python -m benchmarks.accuracy [STUDY...]`` prints Markdown tables."""

import importlib
import sys
import warnings

import covgpu as cg

STUDIES = (
    "markets",
    "hedges",
    "rules",
    "real_days",
    "forecasts",
    "factor_model",
    "wrong_models",
    "part_of_day",
    "jumps",
    "spot",
    "censoring",
    "universe",
)

warnings.simplefilter("ignore", cg.DataWarning)
for study in sys.argv[1:] or STUDIES:
    if study not in STUDIES:
        sys.exit(f"There is no study {study!r}; choose from {', '.join(STUDIES)}.")
    for title, header, rows in importlib.import_module(f"benchmarks.accuracy.{study}").tables():
        print(f"\n{title}\n")
        for row in (header, ["---"] * len(header), *rows):
            cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
            print(f"| {' | '.join(cells)} |", flush=True)
