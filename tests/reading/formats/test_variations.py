"""Random ticks, written as people write them, read back; and what must be refused."""

import contextlib
import datetime as dt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import covgpu as cg
from covgpu.errors import withheld
from tests.reading.schema.test_layouts import LAYOUTS, LONG
from tests.samples import prices_of

OPEN = dt.datetime(2024, 3, 14, 9, 59, tzinfo=dt.UTC)
TIMES = {
    "iso": lambda t: [f"{t:%Y-%m-%dT%H:%M:%S.%f}"],
    "offset": lambda t: [t.astimezone(dt.timezone(dt.timedelta(hours=t.minute % 2))).isoformat()],
    "us": lambda t: [f"{t:%m/%d/%Y %I:%M:%S.%f %p}"],
    "european": lambda t: [f"{t:%d.%m.%Y %H:%M:%S.%f}"],
    "british": lambda t: [f"{t:%d/%m/%Y %H:%M:%S.%f}"],
    "apart": lambda t: [f"{t:%H:%M:%S.%f}".lstrip("0"), f"{t:%Y-%m-%d}"],
    "no date": lambda t: [f"{t:%H:%M:%S.%f}"],
    "epoch s": lambda t: [f"{t.timestamp():.3f}"],
    **{
        f"epoch {zeros}": lambda t, zeros=zeros: [f"{round(t.timestamp() * 1000)}{zeros}"]
        for zeros in ("", "000", "000000")
    },
}


def pick(*options):
    return st.sampled_from(options)


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@settings(max_examples=120)
@given(
    seed=st.integers(0, 999),
    time=pick(*TIMES),
    names=st.tuples(
        pick("time", " Timestamp ", "TIME"), pick("symbol", "Ticker"), pick("price", "Trade Price")
    ),
    marks=pick(
        (",", ".", ""),
        (",", ".", ","),
        (";", ",", ""),
        (";", ",", "."),
        ("\t", ".", " "),
        ("|", ".", ""),
    ),
    encoding=pick("utf-8", "utf-8-sig", "utf-16", "cp1252"),
    end=pick("\n", "\r\n", "\r", "\n\n"),
    order=pick("sorted", "reversed", "shuffled"),
    title=st.booleans(),
    index=st.booleans(),
)
def test_random_ticks_come_back(
    tmp_path_factory, seed, time, names, marks, encoding, end, order, title, index
):
    rng, (delimiter, decimal, thousands) = np.random.default_rng(seed), marks
    stamps = np.sort(rng.choice(200_000, 30, replace=False))
    symbols, prices = (
        np.resize(["NA", "Société"], 30),
        (1234 + rng.integers(50, size=30) / 100).round(2),
    )
    rows = []
    for stamp, symbol, price in zip(stamps, symbols, prices, strict=True):
        text = f"{price:,.2f}".translate({44: thousands, 46: decimal})
        quoted = f'"{text}"' if delimiter in text else text
        rows.append([symbol, quoted, *TIMES[time](OPEN + dt.timedelta(milliseconds=int(stamp)))])
    rows = [
        rows[at]
        for at in {
            "sorted": range(30),
            "reversed": range(29, -1, -1),
            "shuffled": rng.permutation(30),
        }[order]
    ]
    table = [[names[1], names[2], names[0], "Date"][: len(rows[0])], *rows]
    lines = [delimiter.join([str(at or "")] * index + row) for at, row in enumerate(table)]
    path = tmp_path_factory.getbasetemp() / "random.csv"
    path.write_bytes(end.join(["Exported trades", ""] * title + lines).encode(encoding))
    assert prices_of(cg.read_ticks(path)) == {
        symbol: (
            ((stamps[symbols == symbol] - stamps[0]) / 1000).tolist(),
            prices[symbols == symbol].tolist(),
        )
        for symbol in ("NA", "Société")
    }


@pytest.fixture
def reads():
    """The paths that were read. A reader that refused them all would pass the rest."""
    paths = []
    yield paths
    assert len(paths) > 30


def read_or_refuse(path, reads):
    with withheld(), contextlib.suppress(cg.InputError):
        ticks = cg.read_ticks(path, batch=True)
        assert ticks.report.kept == ticks.counts.sum() > 0
        for times, logs in map(ticks[0].series, ticks.symbols):
            assert np.isfinite(logs).all()
            assert (np.diff(times) > 0).all()
        reads.append(path)


@settings(max_examples=400)
@given(
    pick(LONG, *(text for _, text in LAYOUTS.values())),
    st.lists(
        st.tuples(
            st.integers(0, 300),
            st.integers(0, 9),
            st.binary(max_size=3) | st.text('09,;."\n\r\t:-/ eZ+', max_size=12).map(str.encode),
        ),
        max_size=4,
    ),
)
def test_any_damage_gives_ticks_or_an_input_error(tmp_path_factory, reads, text, edits):
    data = bytearray(text.encode())
    for at, removed, inserted in edits:
        at %= len(data) + 1
        data[at : at + removed] = inserted
    (path := tmp_path_factory.getbasetemp() / "damaged.csv").write_bytes(data)
    read_or_refuse(path, reads)


@settings(max_examples=300)
@given(
    st.lists(
        st.from_regex(
            r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?"
            r"\d\d?:\d\d(:\d\d(\.\d{1,12})?)?(Z| PM|[-+]\d\d:\d\d)?"
            r"|-?\d{1,22}(\.\d+)?(e\d\d?)?",
            fullmatch=True,
        )
        | st.text(max_size=8),
        min_size=1,
        max_size=3,
    )
    | st.lists(st.datetimes(dt.datetime(1850, 1, 1), dt.datetime(2250, 1, 1)).map(str), min_size=1)
)
def test_any_times_give_ticks_or_an_input_error(tmp_path_factory, reads, times):
    path = tmp_path_factory.getbasetemp() / "times.csv"
    path.write_bytes(("time,price\n" + "".join(f"{time},5.5\n" for time in times)).encode())
    read_or_refuse(path, reads)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("time,symbol,price\n", {}, "no rows"),
        (LONG.replace("2024-03-04", "03/04/2024"), {}, "03/04/2024 could be .* dayfirst"),
        ('time,price\n09:30:00,"1,234"\n09:30:01,"1,235"\n', {}, "decimal="),
        (LONG.replace("price", "colour"), {}, "clearly the price"),
        (LONG, {"columns": {"price": "px"}}, "no column 'px'.* 'price'"),
        (LONG, {"session": "12:00-13:00"}, "ticks run from 2024-03-04 09:30:00"),
        (LONG, {"session": "morning"}, "09:30-16:00"),
        (LONG, {"tz": "Mars/Olympus"}, "not a time zone"),
        (LONG, {"venue": "N"}, "no such column"),
        (LONG, {"source_tz": {"C": "UTC"}}, "no file, folder or symbol"),
        ("time,price\n1.70955E+12,5.5\n", {}, "lost their digits"),
        ("time,price\n" + "9" * (5 << 20), {}, "line over 4 MB"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_refusal_names_the_cause(write, text, options, message):
    with pytest.raises(cg.InputError, match=message):
        cg.read_ticks(write(text), **options)


def test_a_stray_byte_spoils_no_other_text(write):
    with pytest.warns(cg.DataWarning, match="not UTF-8"):
        ticks = cg.read_ticks(write(b"\xa9 Vendor\n" + LONG.replace("B", "Bé").encode()))
    assert ticks.symbols == ("A", "Bé")
    assert (
        cg.read_ticks(write(LONG.replace("B", "茅台").encode("gbk")), encoding="gbk").symbols[1]
        == "茅台"
    )


@pytest.mark.parametrize("twin", ["b", "B.", "Ｂ"])
def test_symbols_that_look_alike_are_warned_of(write, twin):
    with pytest.warns(cg.DataWarning, match="look alike"):
        assert len(cg.read_ticks(write(LONG.replace("A", twin))).symbols) == 2


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(cg.InputError, match=r"no file.*nothing\.csv"):
        cg.read_ticks(tmp_path / "nothing.csv")


@pytest.mark.parametrize(("dayfirst", "month"), [(True, 4), (False, 3)])
def test_dayfirst_settles_an_ambiguous_date(write, dayfirst, month):
    ticks = cg.read_ticks(write(LONG.replace("2024-03-04", "03/04/2024")), dayfirst=dayfirst)
    assert ticks.labels[0].month == month


def test_unreadable_rows_are_counted_and_many_are_an_error(write):
    good = "time,price\n" + "".join(f"09:30:{second:02},5.5\n" for second in range(40))
    with pytest.warns(cg.DataWarning, match="3 unreadable"):
        report = cg.read_ticks(write(good + "09:31:00,oops\n09:31:01,5,6,7\nnoon,5.5\n")).report
    assert (report["unreadable"], report.rows, report.kept) == (3, 43, 40)
    assert report.first_unreadable.endswith("ticks.csv, line 42: 09:31:00,oops")
    with pytest.raises(cg.InputError, match=r"9 unreadable.* line 42"):
        cg.read_ticks(write(good + "09:31:00,oops\n" * 9))
