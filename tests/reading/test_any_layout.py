"""One known market, written in random layouts. Each reads rightly or is refused, and most read."""

import datetime as dt
import gzip
import json

import numpy as np
import polars as pl

import covgpu as cg
from covgpu.errors import withheld
from tests.reading.markets import walks

SYMBOLS, DAYS, COUNT = ["AAA", "BBB", "CCC"], 2, 60
PRICES = walks(DAYS, COUNT, 3).round(4)
SECONDS = np.sort(np.random.default_rng(1).choice(20_000, (COUNT, 3), replace=False), axis=0)
MARKET = pl.DataFrame(
    [
        (
            dt.datetime(2024, 3, 14 + day, 10) + dt.timedelta(seconds=int(SECONDS[k, a])),
            SYMBOLS[a],
            p,
        )
        for (day, k, a), p in np.ndenumerate(PRICES)
    ],
    ["time", "symbol", "price"],
    orient="row",
).sort("time")
TIME = pl.col("time")
SPELLINGS = [
    [TIME],
    *([TIME.dt.epoch(unit)] for unit in ("s", "ms", "us", "ns")),
    *(
        [TIME.dt.strftime(form)]
        for form in (
            *("%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M:%S%.3f", "%d.%m.%Y %H:%M:%S", "%Y%m%d%H%M%S"),
            *("%m/%d/%Y %I:%M:%S %p", "%a %b %d %Y %H:%M:%S GMT+0530 (India Standard Time)"),
            *("%a, %d %b %Y %H:%M:%S +0100", "%a %b %d %H:%M:%S %Y", "%Y年%m月%d日 %H:%M:%S"),
        )
    ),
    [TIME.dt.date().alias("date"), TIME.dt.strftime("0 days %H:%M:%S")],
    [TIME.dt.strftime("%Y%m%d").alias("date"), TIME.dt.strftime("%H%M%S")],
]
NAMES = [
    {},
    {"time": "Timestamp", "symbol": "Ticker", "price": "Last Price"},
    {"time": "时间", "symbol": "代码", "price": "成交价"},
    {"time": "when", "symbol": "what", "price": "how much"},
]
PLACES = {
    "long": ["all", "{day:%Y-%m-%d}", "date={day:%Y-%m-%d}/part-0"],
    "wide": ["all", "prices_{day:%Y%m%d}"],
    "each": [
        *("{symbol}", "{symbol}_{day:%d%m%Y}", "{symbol}-{day:%b-%d-%Y}", "{symbol}/trades"),
        *("{day:%Y%m%d}/{symbol}", "symbol={symbol}/data_0", "{symbol}/data_0"),
        "year={day:%Y}/month={day.month}/day={day.day}/ticker={symbol}/00000000",
    ],
}


def text(table, rng, headed):
    separator = rng.choice([*",;\t|"])
    return table.write_csv(
        separator=separator,
        decimal_comma=separator == ";",
        include_header=headed,
        quote_style=rng.choice(["necessary", "always"]),
        line_terminator=rng.choice(["\n", "\r\n"]),
    ).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


def write(table, path, container, rng, headed):
    path.parent.mkdir(parents=True, exist_ok=True)
    if container in ("parquet", "ipc"):
        return getattr(table, f"write_{container}")(f"{path}.{container}")
    rows = table.to_dicts() if headed else table.rows()
    content = {
        "csv": lambda: text(table, rng, headed),
        "jsonl": lambda: "\n".join(json.dumps(row, default=str) for row in rows).encode(),
        "json": lambda: json.dumps({"ok": True, "result": {"data": rows}}, default=str).encode(),
    }[container.removesuffix(".gz")]()
    packed = gzip.compress(content) if container.endswith(".gz") else content
    return path.with_name(f"{path.name}.{container}").write_bytes(packed)


def lay_out(folder, seed):
    def pick(options):
        return options[rng.integers(len(options))]

    rng = np.random.default_rng(seed)
    shape, spelling, names = pick([*PLACES, "each"]), pick(SPELLINGS), pick(NAMES)
    container = pick(["csv", "csv", "csv.gz", "parquet", "ipc", "json", "jsonl", "jsonl.gz"])
    place, headed, backward = pick(PLACES[shape]), rng.random() < 0.8, rng.random() < 0.2
    paths = [place.format(day=time.date(), symbol=symbol) for time, symbol, _ in MARKET.rows()]
    for (path,), table in MARKET.with_columns(path=pl.Series(paths)).group_by("path"):
        table = table.drop("path", *["symbol"] * (shape == "each"))
        table = table.pivot("symbol", index="time") if shape == "wide" else table
        table = table.select(*spelling, pl.exclude("time")).rename(names, strict=False)
        table = table.reverse() if backward else table
        write(
            table, folder / path, container, np.random.default_rng(seed), headed or shape == "wide"
        )
    return f"seed {seed}: {shape} {place}.{container} {spelling} {names} headed={headed}"


def test_every_layout_reads_rightly_or_is_refused(tmp_path):
    refused, cases = [], 150
    for seed in range(cases):
        layout = lay_out(tmp_path / f"case{seed}", seed)
        try:
            with withheld():
                ticks = cg.read_ticks(tmp_path / f"case{seed}", session="10:00-16:00")
        except cg.InputError as error:
            refused.append(f"{layout}: {error}")
            continue
        assert sorted(ticks.symbols) == SYMBOLS, layout
        assert list(map(str, ticks.labels)) == ["2024-03-14", "2024-03-15"], layout
        for day, asset in np.ndindex(DAYS, 3):
            seconds, logs = ticks[day].series(SYMBOLS[asset])
            np.testing.assert_array_equal(seconds, SECONDS[:, asset], layout)
            np.testing.assert_allclose(np.exp(logs), PRICES[day, :, asset], 1e-12, err_msg=layout)
    assert len(refused) < cases / 10, "\n".join(refused)
