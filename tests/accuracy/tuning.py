"""What ``cg.tune.fit`` buys on the real markets' held-out days."""

import numpy as np

import covgpu as cg
from tests.accuracy import markets
from tests.conftest import SHARED

WAYS = {
    "`fourier`": {},
    "`fourier`, per asset": {"per_asset": True},
    "`mrc`": {"method": "mrc"},
}


def row(ticks, options):
    found = cg.tune.fit(ticks, **options)
    tuned, auto, default = found.scores.iter_rows(named=True)
    chosen = found.params["theta" if options.get("method") == "mrc" else "n_cut"]
    low, high = np.min(chosen), np.max(chosen)
    value = f"{low:.3g}" + f" to {high:.3g}" * bool(high > low)
    over = f"{tuned['over_auto']:.2f} ± {tuned['over_auto_se']:.2f}"
    return [value, tuned["loss"], auto["loss"], default["loss"], over]


def tables():
    if (SHARED / "markets").is_dir():
        rows = (
            [name, way, *row(ticks, options)]
            for name, ticks in markets.scored_markets().items()
            for way, options in WAYS.items()
        )
        header = ["Market", "Method", "Value", "Tuned", '`"auto"`', "Default", 'Over `"auto"`']
        yield "Held-out neighbour RMSE", header, rows
