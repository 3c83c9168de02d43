"""Every shape and vendor's layout reads with no options."""

import datetime as dt
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import zstandard

import covgpu as cg
from tests.samples import prices_of

ONE = [0, 1.5], [101.25, 101.5]
LAYOUTS = {
    "aig/20240304_trade.csv": (
        "AIG",
        "34200000,1012500,100,N,1,0\n34200700,990000,5,N,2,0\n34201500,1015000,5,P,20,0\n",
    ),
    "ibm/20240304_quote.csv": (
        "IBM",
        "34199000,1012000,1,0,0,N,1,0\n"
        "34200000,0,0,1013000,1,N,1,0\n"
        "34201500,0,0,1018000,1,N,1,0\n",
    ),
    "eurjpy/20240304_quote.csv": (
        "EURJPY",
        "1000,101.2,101.3\n2500,101.4,101.6\n",
    ),
    "highfrequency.csv": (
        "XXX",
        "DT,SYMBOL,PRICE,SIZE,EX,COND,CORR\n"
        "2024-03-04T09:30:00Z,XXX,101.25,1,N,F I,0\n"
        "2024-03-04T09:30:01Z,XXX,101.3,1,N,,1\n"
        "2024-03-04T09:30:01.5Z,XXX,101.5,1,N,@,0\n",
    ),
    "nbbo.csv": (
        "XXX",
        "DT,SYMBOL,BID,OFR,BIDSIZ,OFRSIZ\n"
        "2024-03-04T09:30:00Z,XXX,101.2,101.3,1,1\n"
        "2024-03-04T09:30:01.5Z,XXX,101.4,101.6,1,1\n",
    ),
    "wrds.csv": (
        "BRK.B",
        "DATE,TIME_M,SYM_ROOT,SYM_SUFFIX,EX,TR_SCOND,SIZE,PRICE,TR_CORR\n"
        "20240304,9:59:59.000000000,BRK,B,N,@,1,101.25,00\n"
        "20240304,9:59:59.700000000,BRK,B,N,T,1,101.3,00\n"
        "20240304,10:00:00.500000000,BRK,B,N,,1,101.5,00\n",
    ),
    "GOOG_2024-03-04_34200000_57600000_message_1.csv": (
        "GOOG",
        "34200.25,4,11,5,1012500,1\n34200.9,1,12,5,990000,1\n34201.75,5,0,5,1015000,-1\n",
    ),
    "tardis.csv": (
        "XBT",
        "exchange,symbol,timestamp,local_timestamp,id,side,price,amount\n"
        "bitmex,XBT,1709544600000000,1709544600300000,a,buy,101.25,1\n"
        "bitmex,XBT,1709544601500000,1709544601600000,b,sell,101.5,1\n",
    ),
    "SOLUSDT-trades-2024-03-04.csv": (
        "SOLUSDT",
        "7,101.25,1.0,101.25,1709544600000,true,true\n8,101.5,2.0,203.0,1709544601500,false,true\n",
    ),
    "SOLUSDT-trades-2025-03.csv": (
        "SOLUSDT",
        "id,price,qty,quote_qty,time,is_buyer_maker\n"
        "7,101.25,1,101.25,1741080600000000,true\n"
        "8,101.5,2,203,1741080601500000,false\n",
    ),
    "USDJPY.csv": (
        "USDJPY",
        "20240304 170000065,101.2,101.3,0\n20240304 170001565,101.4,101.6,0\n",
    ),
    "refinitiv.csv": (
        "VOD.L",
        "#RIC,Date-Time,Type,Price,Volume,Bid Price,Ask Price\n"
        "VOD.L,2024-03-04T09:30:00.000Z,Trade,101.25,5,,\n"
        "VOD.L,2024-03-04T09:30:01.000Z,Quote,,,99,100\n"
        "VOD.L,2024-03-04T09:30:01.500Z,Trade,101.5,5,,\n",
    ),
}
LONG = (
    "time,symbol,price\n2024-03-04 09:30:00,B,101.25\n2024-03-04 09:30:01,A,7.5\n2024-03-04 "
    "09:30:01.5,B,101.5\n"
)
BOTH = {"A": ([1], [7.5]), "B": ONE}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_vendors_layout(write, name):
    symbol, text = LAYOUTS[name]
    ticks = cg.read_ticks(write(text, name))
    assert prices_of(ticks) == {symbol: ONE}
    assert ticks.labels[0].replace(year=2024) == dt.date(2024, 3, 4)
    assert ticks.report.kept == 2


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("ticks.csv", data)
    return buffer.getvalue()


def columnar(method):
    def convert(data):
        getattr(pl.read_csv(data, try_parse_dates=True), method)(buffer := io.BytesIO())
        return buffer.getvalue()

    return convert


PACKINGS = {
    "csv.gz": gzip.compress,
    "csv.zst": zstandard.compress,
    "zip": zipped,
    "parquet": columnar("write_parquet"),
    "arrow": columnar("write_ipc"),
}


@pytest.mark.parametrize("suffix", PACKINGS)
def test_a_packed_file_reads_whole_or_not_at_all(write, suffix):
    data = PACKINGS[suffix](LONG.encode())
    assert prices_of(cg.read_ticks(write(data, f"ticks.{suffix}"))) == BOTH
    with pytest.raises(cg.InputError, match="truncated"):
        cg.read_ticks(write(data[:-9], f"cut.{suffix}"))


def test_a_wide_file_keeps_its_order_and_its_tickers(write):
    ticks = cg.read_ticks(
        write("time,T,NA,0005\n09:30:00,101.25,,3.5\n09:30:01,,7.5,\n09:30:01.5,101.5,,\n")
    )
    assert list(prices_of(ticks).items()) == [
        ("T", ONE),
        ("NA", ([1], [7.5])),
        ("0005", ([0], [3.5])),
    ]


def test_symbols_stay_text(write):
    symbols = ["0005", "1e5", "=1+1", "NA", "T", "TRUE", "null"]
    rows = "".join(f"09:30:0{at},{symbol},5.5\n" for at, symbol in enumerate(symbols))
    assert list(cg.read_ticks(write("time,symbol,price\n" + rows)).symbols) == symbols


def test_assets_are_named_by_file_or_folder_and_labels_never_shift(write, tmp_path):
    for name in ("A/2024-03-04.csv", "B/2024-03-04.csv", "B/2024-03-05.csv", "C_20240305.csv"):
        write("time,price\n09:30:00,5.5\n09:31:00,5.6\n", name)
    ticks = cg.read_ticks(tmp_path)
    assert ticks.symbols == ("A", "B", "C")
    assert ticks.labels == (dt.date(2024, 3, 4), dt.date(2024, 3, 5))
    assert ticks.counts.tolist() == [[2, 2, 0], [0, 2, 2]]


def test_columns_override_detection(write):
    path = write(LONG.replace("time,symbol,price", "when,what,level"))
    assert (
        prices_of(cg.read_ticks(path, columns={"time": "when", "symbol": "what", "price": 2}))
        == BOTH
    )


def test_frames_long_and_wide():
    long = pl.read_csv(LONG.encode(), try_parse_dates=True)
    indexed = long.to_pandas().set_index("time")
    wide = indexed.pivot(columns="symbol", values="price")
    for frame in (long, long.lazy(), pa.table(long), indexed, wide, wide.tz_localize("Asia/Tokyo")):
        assert prices_of(cg.Ticks.from_frame(frame)) == BOTH
    late = cg.Ticks.from_frame(wide.tz_localize("UTC"), tz="Europe/Paris", session="10:30:01-11:00")
    assert prices_of(late) == {"A": ([0], [7.5]), "B": ([0.5], [101.5])}
    with pytest.raises(cg.InputError, match="from_frame"):
        cg.read_ticks(pd.DataFrame())


@pytest.mark.filterwarnings("ignore::covgpu.DataWarning")
def test_every_real_file_gives_a_plausible_volatility(shared):
    files = [
        f
        for f in (shared / "data").rglob("*.*")
        if (f.suffix != ".md" and not f.name.startswith("201310")) or "1007" in f.name
    ]
    assert len(files) > 15
    for file in files:
        ticks = cg.read_ticks(file, session="all")
        for symbol in ticks.symbols:
            times, logs = ticks.series(symbol)
            step = max(len(times) // 50, 1)
            daily = np.sqrt((np.diff(logs[::step]) ** 2).sum() * 86400 / np.ptp(times))
            assert (1e-3 if len(times) > 100 else 0) <= daily < 0.4, file
