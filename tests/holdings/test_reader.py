"""Made-up files in many layouts. AAA, BBB and CCC last closed at 50, 20 and 100."""

# ruff: noqa: E501 - a file is a line

import ast
import itertools
import json
import logging
import re

import numpy as np
import pytest

import covgpu as cg
from covgpu.holdings.groups import read_groups
from tests.reading.markets import heard

SYMBOLS = ["AAA", "BBB", "CCC", "BRK.B", "0005", "CASH"]
CLOSES = np.log([[40, 25, 90, 400, 60, 55], [50, 20, 100, 400, 60, np.nan]])
HISTORY = cg.Estimate.from_matrices(
    [1e-4 * np.eye(6)] * 2, SYMBOLS, ["2024-03-04", "2024-03-05"], opens=CLOSES, closes=CLOSES
)
MONEY, WEIGHTS = {"AAA": 5000, "BBB": 3000}, {"AAA": 0.6, "BBB": 0.4}
SHORT = {"AAA": 5000, "BBB": -3000}
LAYOUTS = {
    "no header": ("AAA 0.6|BBB 0.4", WEIGHTS, 0),
    "bare percentages": ("Ticker,Weight|AAA,60|BBB,40", WEIGHTS, 0),
    "fractions under a percent sign": ("Ticker,Weight (%)|AAA,0.6|BBB,0.4", WEIGHTS, 0),
    "the top of an index": ("#,Ticker,% of fund|1,AAA,6|2,BBB,2", {"AAA": 0.06, "BBB": 0.02}, 0),
    "half in cash": ("symbol,weight|AAA,0.5|CASH,0.5", {"AAA": 0.5}, 0.5),
    "a stock called CASH": ("symbol,qty,value|AAA,9,50|CASH,1,55", {"AAA": 50, "CASH": 55}, 0),
    "shares": ("ticker,qty,avg cost|AAA,100,31|BBB,150,7|USD,250,", MONEY, 250),
    "a stale price": ("ticker,shares,price|AAA,100,48|BBB,150,21", MONEY, 0),
    "lots": ("Symbol,Date Acquired,Term,Value|AAA,1/2/23,Long,2000|AAA,1/2/24,Short,3000", {"AAA": 5000}, 0),
    "lots under a summary": (
        "Level,Symbol,Value|Summary,AAA,5000|Lot,AAA,2500|Lot,AAA,2500|Summary,BBB,3000", MONEY, 0,
    ),
    "a closed position": ("Symbol,Value,Status|AAA,5000,Open|BBB,3000,Open|CCC,700,Closed", MONEY, 0),
    "a total on top": ("Symbol,Value|Portfolio,8000|AAA,5000|BBB,3000", MONEY, 0),
    "sections with sums": (
        "Symbol,Name,Value|Banks,,5000|AAA,A,5000|Mines,,3000|BBB,B,3000|,Cash,500|,,8500", MONEY, 500,
    ),
    "a header for each account": (
        "Brokerage|Symbol,Value|AAA,$1000|Total,$1000||Pension|Symbol,Value|AAA,$4000|BBB,$3000", MONEY, 0,
    ),
    "trades beside positions": (
        "Symbol,Date,Qty|AAA,2024-01-02,5|CCC,2024-01-03,1|BBB,2024-01-03,1|Symbol,Value|AAA,5000|BBB,3000",
        MONEY, 0,
    ),
    "trades with values": (
        "Symbol,Shares|AAA,100|BBB,150|Trade Date,Type,Symbol,Value|2024-01-02,Buy,AAA,-450|2024-01-03,Sell,CCC,90",
        MONEY, 0,
    ),
    "the dates of prices": ("Symbol,Date,Quantity|AAA,2024/02/12,100|BBB,2024/02/09,150", MONEY, 0),
    "an amount that is not held": ("Symbol,Shares,Fee Amount|AAA,100,55|BBB,150,30", MONEY, 0),
    "a value that is not held": ("Symbol,Enterprise Value,Weight|AAA,2e9,0.6|BBB,4e9,0.4", WEIGHTS, 0),
    "a value in the home currency": ("Symbol,Value,Value in EUR|AAA,5400,5000|BBB,3000,3000", MONEY, 0),
    "numbered rows": (",ticker,w|0,AAA,0.6|1,BBB,0.4", WEIGHTS, 0),
    "basis points": ("ticker,weight_bps|AAA,6000|BBB,4000", WEIGHTS, 0),
    "German": (
        "Depot vom 05.03.2024|Titel;Kürzel;Stück;Einstand;Kurs;Kurswert|A AG;AAA;100;45,10;50,00;5.000,00 €"
        "|B SE;BBB;150;18,00;20,00;3.000,00 €|Summe;;;;;8.000,00 €", MONEY, 0,
    ),
    "unknown words": (
        "Papper;Antal;Inköp;Senast;Anskaffat;Idag|AAA;100;45;50;4 500;5 000|BBB;150;18;20;2 700;3 000",
        MONEY, 0,
    ),
    "brackets": ('Symbol,Market Value|AAA,"$5,000.00"|BBB,"($3,000.00)"', SHORT, 0),
    "a trailing minus": ("Symbol\tMV|AAA\t5,000|BBB\t3,000-", SHORT, 0),
    "sides as letters": ("Symbol,L/S,Exposure|AAA,L,5000|BBB,S,3000", SHORT, 0),
    "a side and a sign": ("Symbol,Type,Value|AAA,Margin,5000|BBB,Short,-3000", SHORT, 0),
    "negative shares": ("Symbol,Position,Value|AAA,100,5000|BBB,-150,3000", SHORT, 0),
    "a section of shorts": ("Symbol,Value|Long positions|AAA,5000|Short positions|BBB,3000", SHORT, 0),
    "shorts first": ("Short Positions|Symbol,Value|BBB,3000|Long Positions|Symbol,Value|AAA,5000", SHORT, 0),
    "shorts in parts": (
        "Symbol,Value|Securities Sold Short|Banks|BBB,1000|Mines|BBB,2000|Long|Banks|AAA,5000", SHORT, 0,
    ),
    "types of position": ("Symbol,Position Type,Value|AAA,L,5000|BBB,S,3000", SHORT, 0),
    "advice and tax terms": (
        "Symbol,Recommendation,Gain Type,Long/Short Term,Value|AAA,Sell,Long,Long,5000|BBB,Buy,Short,Short,3000",
        MONEY, 0,
    ),
    "thousands": ("Symbol,Value ($000)|AAA,5|BBB,3", MONEY, 0),
    "a score": ("Symbol,Value Score,Weight|AAA,71,0.6|BBB,12,0.4", WEIGHTS, 0),
    "fractions called positions": ("symbol,position|AAA,0.6|BBB,0.4", WEIGHTS, 0),
    "statements of different days": (
        "Account,Date,Symbol,Value|x,2024-03-04,AAA,1000|x,2024-03-04,BBB,3000|y,2024-03-05,AAA,4000", MONEY, 0,
    ),
    "converted values": (
        "Symbol,Currency,Qty,Price,Value|AAA,USD,100,50,5000|BBB,JPY,150,3000,3000", MONEY, 0,
    ),
    "local and base values": (
        "Symbol,Ccy,Value (local),Value (base)|AAA,USD,5000,5000|BBB,JPY,450000,3000", MONEY, 0,
    ),
    "local values, and weights": ("Symbol,Ccy,Value,Weight|AAA,USD,60,60|BBB,JPY,6000,40", WEIGHTS, 0),
    "the last date first": (
        "Date,Symbol,Weight|2024-03-05,AAA,.6|2024-03-05,BBB,.4|2024-02-05,AAA,.1|2024-02-05,BBB,.9",
        WEIGHTS, 0,
    ),
    "a benchmark's weights beside": (
        "Ticker,Benchmark Weight,Portfolio Weight|AAA,0.1,0.6|BBB,0.9,0.4", WEIGHTS, 0,
    ),
    "other spellings": (
        "Symbol,Value|aaa,100|NYSE:BBB,200|CCC US Equity,300|BRK/B,400|5,500",
        {"AAA": 100, "BBB": 200, "CCC": 300, "BRK.B": 400, "0005": 500}, 0,
    ),
    "longs and shorts apart": ("symbol,long value,short value|AAA,5000,0|BBB,,3000", SHORT, 0),
    "long and short shares": ("symbol,shortQuantity,longQuantity|AAA,0,100|BBB,-150,0", SHORT, 0),
    "bought and sold": ("Symbol,B/S,Qty|AAA,B,100|BBB,S,150", SHORT, 0),
    "a side in a longer text": ("symbol,asset type,value|AAA,Equity Long,5000|BBB,Equity Short,3000", SHORT, 0),
    "a side in German": ("Symbol;Richtung;Wert|AAA;Kauf;5000|BBB;Verkauf;3000", SHORT, 0),
    "a flag for shorts": ("symbol,value,is_short|AAA,5000,False|BBB,3000,True", SHORT, 0),
    "a dash for a minus": ("Symbol,Value|AAA,5000|BBB,\u20133000", SHORT, 0),
    "short equities": ("Symbol,Value|Long Equities|AAA,5000|Short Equities|BBB,3000", SHORT, 0),
    "stocks, short": ("Symbol,Value|Stocks - Long|AAA,5000|Stocks - Short|BBB,3000", SHORT, 0),
    "short terms": ("Symbol,Value|Short-term holdings|AAA,5000|Acme Long Short|BBB,3000", MONEY, 0),
    "snapshots": (
        "business_date,Symbol,Qty|20240229,AAA,9|20240229,BBB,1|20240305,AAA,100|20240305,BBB,150", MONEY, 0,
    ),
    "a date for each asset": (
        "Symbol,Price Date,Value|AAA,2024-03-04,2000|AAA,2024-03-04,3000|BBB,2024-03-05,3000", MONEY, 0,
    ),
    "a total for each symbol": (
        "Account,Symbol,Value|x,AAA,1000|y,AAA,4000|x,BBB,3000|All Accounts,AAA,5000|All Accounts,BBB,3000",
        MONEY, 0,
    ),
    "lots under an unmarked sum": (
        "Symbol,Acquired,Qty|AAA,,100|AAA,1/2/23,75|AAA,1/2/24,25|BBB,,150|BBB,1/2/22,150", MONEY, 0,
    ),
    "lots that happen to add up": (
        "Symbol,Name,Qty|AAA,Total Market,50|AAA,Total Market,50|BBB,B,75|BBB,B,50|BBB,B,25", MONEY, 0,
    ),
    "a fund of bonds": ("symbol,class,value|AAA,Equity,5000|BBB,Fixed Income,3000", MONEY, 0),
    "French gains": ("Code;Valorisation;Plus-value|AAA;5 000,00;70|BBB;3 000,00;20", MONEY, 0),
    "a company's own figures": (
        "Ticker,Company Market Value,Shares Outstanding,Shares Held|AAA,5e9,1e8,100|BBB,2e9,1e8,150", MONEY, 0,
    ),
    "a loan": ("Symbol,Value|AAA,5000|BBB,3000|Margin balance,-2000|Net account value,6000", MONEY, -2000),
    "exchanges' suffixes": ("Ticker,Value|AAA.DE,5000|BBB:xnas,3000", MONEY, 0),
    "tickers in names": ("Holding,Value|A Corp (AAA),5000|B Inc (BBB),3000", MONEY, 0),
    "a header that spells tickers": ("Symbol,Value,CCC,BBB,AAA|AAA,5000|BBB,3000", MONEY, 0),
    "symbols across the top": ("AAA,BBB|0.6,0.4", WEIGHTS, 0),
}  # fmt: skip
REFUSED = {
    "an amount that may be shares": ("Symbol,Amount,Price|AAA,100,50|BBB,150,20", "what its col"),
    "shares and prices with no header": ("AAA,100,50|BBB,150,20", "'shares': '1'"),
    "letters that may be sides": ("symbol,pos,value|AAA,L,50|BBB,S,30", "may not mark its shorts"),
    "currencies in French": ("Code;Devise;Valeur|AAA;USD;5000|BBB;JPY;450000", "JPY, USD"),
    "an option by its code": ("symbol,sec type,value|AAA,STK,500|AAA,OPT,300", "holds AAA"),
    "an option by its name": ("symbol,name,value|AAA,A,500|BBB,BBB Jun 24 25 Put,300", "holds BBB"),
    "a bond beside its stock": ("symbol,class,value|AAA,Equity,500|AAA,Bond,300", "holds AAA"),
    "one foreign namesake": ("symbol,value|AAA,500|BBB,300|CCC.TO,300", "holds CCC.TO"),
    "a row with no symbol": ("symbol,name,value|AAA,A,500|,Gold bars,300", "holds Gold bars"),
    "a table for each date": (
        "As of 2024-02-29|Symbol,Value|AAA,400|As of 2024-03-05|Symbol,Value|AAA,500",
        "several dates",
    ),
    "shares or money": ("AAA,100|BBB,250", "what its column"),
    "two currencies": ("symbol,value currency,value|AAA,USD,5000|BBB,JPY,450000", "JPY, USD"),
    "one odd value": (
        "Symbol,Ccy,Qty,Price,Value|AAA,USD,100,50,5000|CCC,USD,1,100,900|BBB,JPY,150,3000,450000",
        "JPY, USD",
    ),
    "an unclear side": ("symbol,view,value|AAA,Long,50|BBB,Short,30", "may not mark its shorts"),
    "lots of two days": (
        "date,symbol,qty|2024-01-02,AAA,5|2024-01-02,BBB,7|2024-02-01,AAA,1",
        "several dates",
    ),
    "stocks that sound like cash": (
        "symbol,name,value|AAA,A,500|YYY,Y Depositary Shares,90|ZZZ,Cash Flow ETF,80",
        "holds YYY, ZZZ",
    ),
    "a numbered stock, worth its neighbour": ("symbol,value|AAA,500|7203,500", "holds 7203"),
    "two signs of money": ("symbol,value|AAA,$5000|BBB,€3000", "converted"),
    "two investors": ("client,symbol,value|Ann,AAA,50|Ann,BBB,30|Bo,AAA,70", "each 'client'"),
    "two models": ("model,symbol,weight|x,AAA,.6|x,BBB,.4|y,AAA,.5|y,CCC,.5", "each 'model'"),
    "dates of purchase": (
        "date,symbol,qty|2024-01-02,AAA,5|2024-01-09,BBB,7|2024-02-01,AAA,1",
        "several dates",
    ),
    "trades": (
        "date,symbol,action,qty,amount|2024-01-02,AAA,buy,9,400|2024-01-05,AAA,sell,2,99",
        "lists trades",
    ),
    "two values": ("symbol,bid value,ask value|AAA,500,501|BBB,300,301", "several columns"),
    "no amount": ("symbol,x,y|AAA,1,2|BBB,3,4", "clearly the amount"),
    "an unknown stock": ("symbol,type,value|AAA,Cash,500|ZZZ,Cash,500", "holds ZZZ, 50.0%"),
    "many unknown stocks": (
        "symbol,value|AAA,5|" + "|".join(f"Z{n},1" for n in range(20)),
        "12 more",
    ),
    "an option": ("symbol,kind,value|AAA,Stock,500|BBB,Put,300", "holds BBB"),
}


@pytest.fixture
def read(tmp_path):
    def read(text, prices=HISTORY, **options):
        (path := tmp_path / "book.csv").write_text(text.replace("|", "\n"), "utf-8")
        return cg.read_holdings(path, prices=prices, **options)

    return read


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    text, amounts, cash = LAYOUTS[name]
    book = read(text)
    assert (dict(book), book.cash) == (pytest.approx(amounts), pytest.approx(cash))
    assert book.unit == ("money" if max(amounts.values()) > 1 else "fraction")


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause_and_each_of_its_offers_works(read, name):
    text, cause = REFUSED[name]
    with pytest.raises(cg.InputError, match=cause) as refusal:
        read(text)
    offers = re.findall(r"columns=(\{.*?\})", str(refusal.value))
    assert offers
    assert heard(lambda: all(read(text, columns=ast.literal_eval(x)) for x in offers))[0]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("symbol,value|AAA,1,500,000|BBB,300,000", "longer than the header"),
        ("symbol,value|AAA,500|BBB,n/a", "'BBB,n/a' has no value"),
        ("symbol,shares|AAA,5|ZZZ,7", "no price"),
        ("symbol,value|AAA,0", "holds nothing"),
        ("symbol,value", "no table"),
        ("", "no table"),
    ],
)
def test_faults_are_named(read, text, fault):
    with pytest.raises(cg.InputError, match=fault):
        read(text)


def test_one_line_says_what_was_taken_and_passed_over(read, caplog):
    text = "Symbol,Value|AAA,5000|ZZZ,10|Money market,90|Total,5100|Prices are delayed."
    with caplog.at_level(logging.WARNING, "covgpu.reading"):
        book, said = heard(lambda: read(text))
    assert "holds ZZZ, 0.2% of the book" in said
    assert book.total == 5100
    assert re.search("money from 'Value'.*cash, 'Money market'.*'Total', 'Prices are", caplog.text)


def test_a_ticker_that_is_spelt_like_cash_is_an_asset_if_the_history_knows_it(read):
    history = cg.Estimate.from_matrices(np.eye(3), ["AAA", "CASH", "NOK"])
    book = read("symbol,weight|AAA,0.4|CASH,0.1|EUR,0.2|NOK,0.3", history)
    assert (list(book), book.cash) == (["AAA", "CASH", "NOK"], 0.2)


def test_a_total_called_all_is_not_the_ticker(tmp_path):
    (path := tmp_path / "book.csv").write_text("Symbol,Value\nAAA,5000\nBBB,3000\nAll,8000\n")
    history = cg.Estimate.from_matrices(np.eye(3), ["AAA", "BBB", "ALL"])
    assert dict(cg.read_holdings(path, prices=history)) == MONEY


def test_plain_amounts_are_set_against_a_book_at_its_size(read):
    money, index = read("Symbol,Value|AAA,6000|BBB,4000"), read("AAA 0.6|BBB 0.4")
    for one, other in itertools.product((money, index), repeat=2):
        assert HISTORY[0].risk(one, benchmark=dict(other)) == pytest.approx(0, abs=1e-9)
        assert HISTORY[0].risk(dict(one), benchmark=other) == pytest.approx(0, abs=1e-9)


def test_with_no_history_the_names_decide(read):
    book = read("Name,Symbol,Shares,Price|Z Inc,ZZZ,10,5|Y Inc,YYY,-2,10|Cash,USD,7,1", None)
    assert (dict(book), book.cash, book.total) == ({"ZZZ": 50, "YYY": -20}, 7, 70)


def test_the_shared_files(shared, read):
    folder = shared / "cases" / "holdings"
    for name, want in json.loads((folder / "expected.json").read_text()).items():
        if want["holdings"]:
            book = cg.read_holdings(folder / name, prices=HISTORY)
            ratios = [book[symbol] / amount for symbol, amount in want["holdings"].items()]
            assert ratios == pytest.approx(
                [ratios[0] if book.unit != want["unit"] else 1] * 3, 1e-3
            )


@pytest.mark.parametrize(
    "text",
    [
        "AAA,Banks\nBBB,Real Estate\nZZZ,Mines\n",
        "Sectors, 2024\n\nName;Ticker;Industry;GICS Sector\nA;aaa;x;Banks\nB;BBB;y;Real Estate\nC;CCC;z;-",
    ],
)
def test_groups(tmp_path, text):
    (path := tmp_path / "groups.csv").write_text(text)
    assert read_groups(path, SYMBOLS) == {"AAA": "Banks", "BBB": "Real Estate"}


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("AAA,x\nAAA,y", "in x and y"),
        ("symbol,a,b\nAAA,x,y", "head one"),
        ("ZZZ,x\nYYY,x", "no group"),
    ],
)
def test_unclear_groups_are_refused(tmp_path, text, fault):
    (path := tmp_path / "groups.csv").write_text(text)
    with pytest.raises(cg.InputError, match=fault):
        read_groups(path, SYMBOLS)
