"""Text files as people and providers save them."""

import bz2
import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from tvchol import TvcholError, TvcholWarning, read_table
from tvchol.base import limits
from tvchol.files import text

NAN = np.nan
DAYS = ["2024-01-12", "2024-01-15", "2024-01-16"]
CLEAN = "date,A,B\n2024-01-12,1.5,1200\n2024-01-15,,-3\n2024-01-16,2.25,4\n"
VALUES = [[1.5, 1200], [NAN, -3], [2.25, 4]]


@pytest.fixture
def read(tmp_path):
    def written_and_read(content, **options):
        (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table.csv", **options)

    return written_and_read


def assert_table(frame, values=VALUES, dates=DAYS, names=("A", "B")):
    assert list(frame.columns) == list(names)
    assert list(frame.index) == list(pd.to_datetime(dates))
    np.testing.assert_array_equal(frame.to_numpy(), np.array(values, float), strict=True)


SAME_AS_CLEAN = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2 at its fastest": bz2.compress(CLEAN.encode(), 1),
    "R's write.table": '"A" "B"\n"2024-01-12" 1.5 1200\n"2024-01-15" NA -3\n"2024-01-16" 2.25 4\n',
    "dates in parts": "Rates\nDay,Month,Year,A,B\n12,Jan,2024,1.5,1200\n15,Jan,2024,,-3\n16,Jan,2024,2.25,4\nA note\n",
    "dates along a line": f"Rates\nname,unit,{','.join(DAYS)},\nA,USD,1.5,,2.25,\nB,EUR,1200,-3,4,\n\nA note\n",
    "dates in parts, two headers": ",,,A,B\nYear,Month,Day,close,close\n2024,1,12,1.5,1200\n2024,1,15,,-3\n"
    "2024,1,16,2.25,4\n\nAnnual\nYear,A,B\n2022,1.5,2\n2023,1.5,2\n2024,1.5,2\n",
    "series that start on a date": CLEAN.replace("date", "first,2024-01-12,2024-01-12,2024-01-12\n\ndate"),
    "dates along a line, no corner": f",{','.join(DAYS)}\nA,1.5,,2.25\nB,1200,-3,4\n",
    "sources above the names": CLEAN.replace("date", "Source,A bank,A fund\nSeries ID"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "continental": "sep=;\nDatum;A;B\n12.01.2024;1,5;1.200,0\n15.01.2024;;-3\n16.01.2024;2,25;4\n",
    "accounting": 'date,A,B\n1/12/2024,$1.50,"1,200.00"\n1/15/2024,#N/A,(3)\n1/16/2024,$2.25,4\n',
    "percent": "date,A,B\n20240112,150%,120000%\n20240115,n/a,-300%\n20240116,225%,400%\n",
    "reversed, last comma": "Date,A,B,C,\n2024-01-16,2.25,4,N/A,\n2024-01-15,N/A,-3,N/A,\n2024-01-12,1.5,1200,N/A,\n",
    "title and footer": f"Daily rates\nUpdated:,2024-02-01\n\n{CLEAN}\nSource: a bank, 2024\n",
    "blank rows and columns": ",,,,\n,date,A,,B\n,2024-01-12,1.5,,1200\n,,,,\n,2024-01-15,.,,-3\n,2024-01-16,2.25,,4\n",
    "rows of metadata": CLEAN.replace("B\n", "B\nfactors,1,0\ntransform,5,2\n"),
    "declared code": "Missing data are shown as -99.99.\n\n" + CLEAN.replace(",,", ",-99.99,").replace("date", ""),
    "spaces": "date  A  B\n2024-01-12  1.5 1200\n2024-01-15  NA  -3\n2024-01-16 2.25  4\n",
    "long": "day,name,value\n2024-01-12,A,1.5\n2024-01-16,A,2.25\n2024-01-12,B,1200\n2024-01-15,B,-3\n2024-01-16,B,4\n",
    "fields and tickers": "Price,Adj Close,Adj Close,Volume,Volume\nTicker,A,B,A,B\nDate,,,,\n"
    "2024-01-12 00:00:00-05:00,1.5,1200,7,8\n2024-01-15 00:00:00-05:00,,-3,7,8\n2024-01-16 00:00:00-05:00,2.25,4,7,8\n",
    "repeated header": CLEAN.replace("2024-01-16", "date,A,B\n2024-01-16"),
    "Excel's day numbers": "date,A,B\n45303,1.5,1200\n45306,,-3\n45307,2.25,4\n",
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_it_reads_as_its_clean_form(read, name):
    assert_table(read(SAME_AS_CLEAN[name]))


@pytest.mark.parametrize(("encoding", "name"), [("cp1252", "Société"), ("cp1251", "Российский рубль")])
def test_legacy_code_pages(read, encoding, name):
    assert_table(read(CLEAN.replace("A", name).encode(encoding)), names=(name, "B"))


def test_a_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "rates.zip", "w") as archive:
        archive.writestr("rates.csv", CLEAN)
        archive.writestr("readme.txt", "Rates")
    assert_table(read_table(tmp_path / "rates.zip"))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("202401 202402 202403", "2024-01 2024-02 2024-03"),
        ("2024M01 2024M02 2024M03", "2024-01 2024-02 2024-03"),
        ("Jan-24 Feb-24 Mar-24", "2024-01 2024-02 2024-03"),
        ("2024Q1 2024Q2 2024Q3", "2024-01 2024-04 2024-07"),
        ("3/1/2024 6/1/2024 9/1/2024 12/1/2024 3/1/2025", "2024-03 2024-06 2024-09 2024-12 2025-03"),
        ("11/01/2024 12/01/2024 15/01/2024", "2024-01-11 2024-01-12 2024-01-15"),
        ("2024-01-12T09:30-05:00 2024-07-12T09:30-04:00", "2024-01-12T14:30Z 2024-07-12T13:30Z"),
    ],
)
def test_dates(read, written, meant):
    frame = read("date,A\n" + "".join(f"{date},0.5\n" for date in written.split()))
    assert list(frame.index) == list(pd.to_datetime(meant.split()))


@pytest.mark.parametrize(
    ("header", "written", "meant"),
    [
        ("Year,Month", "2023,11 2023,12 2024,1", "2023-11 2023-12 2024-01"),
        ("year,qtr", "2023,3 2023,Q4 2024,1", "2023-07 2023-10 2024-01"),
        ("YR,MO,DY,HR", "2024,1,2,22 2024,1,2,23 2024,1,3,0", "2024-01-02T22 2024-01-02T23 2024-01-03T00"),
    ],
)
def test_parts_of_a_date_are_not_taken_for_series(read, header, written, meant):
    frame = read(f"{header},value\n" + "".join(f"{date},0.5\n" for date in written.split()))
    assert_table(frame, [[0.5]] * 3, meant.split(), ["value"])


def test_numbers_like_years_do_not_turn_a_table(read):
    long = "name,date,open,close\nA,2024-01-12,1900,1910\nA,2024-01-15,1,2\nB,2024-01-12,3,4\nB,2024-01-15,5,6\n"
    assert_table(read(long), [[1910, 4], [2, 6]], DAYS[:2])
    assert_table(read(CLEAN.replace("A,B", "1925,2002")), names=("1925", "2002"))


def test_a_file_without_dates_is_counted(read):
    frame = read("A,B\n1.5,2\n0.5,3\n2.5,4\n")
    assert (list(frame.index), list(frame["A"])) == ([0, 1, 2], [1.5, 0.5, 2.5])


def test_day_first_is_asked_for_and_never_guessed(read):
    content = "date,A\n01/02/2024,1\n01/03/2024,2\n01/04/2024,3\n"
    with pytest.raises(TvcholError, match="--dayfirst"):
        read(content)
    assert [read(content, dayfirst=first).index[0].month for first in (True, False)] == [2, 1]


def test_a_doubtful_decimal_mark_is_asked_for(read):
    content = "date;A\n2024-01-12;1,234\n2024-01-15;2,345\n"
    with pytest.raises(TvcholError, match="--decimal"):
        read(content)
    assert [read(content, decimal=mark).iat[0, 0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-3", "closed"), r"Column B on line 3 \(2024-01-15\) holds 'closed'"),
        (CLEAN.replace("1.5,1200", "shut,shut"), "Column A on line 2"),
        (CLEAN.replace("2.25,4", "shut,shut"), "Column A on line 4"),
        (CLEAN.replace("01-16", "01-12"), "2024-01-12 is a duplicate: it is on lines 2, 4"),
        (CLEAN.replace("01-15", "13-45"), r"'2024-13-45' \(line 3\) is not a date"),
        (CLEAN.replace(",B", ",A"), "name A is a duplicate: it is at positions 1, 2"),
        (CLEAN.replace("-3", "inf"), "B is infinite on 2024-01-15"),
        (CLEAN.replace("-3", "-3,7"), "Column 4 has no name, but line 3"),
        ("date,A\n13/01/2024,1\n01/14/2024,2\n", "mix two orders"),
        (SAME_AS_CLEAN["long"] + "2024-01-15,a,1\n", "look like one series"),
        ("year,month,A\n2024,11,1\n2024,13,2\n2025,1,3\n", r"'2024-13' \(line 3\) is not a date"),
        (f"name,{','.join(DAYS)}\nA,1,shut,3\nB,4,5,6\n", r"A on line 3 \(2024-01-15\) holds 'shut'.*column for line"),
        ("", "empty"),
        ("date,A,B\n", "no rows of numbers"),
        (bytes(range(256)), "not text"),
    ],
)
def test_a_fault_is_reported_with_its_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_it_says_what_was_read_and_skipped(read, capsys):
    content = f"Monthly\n{CLEAN}\nAnnual\n{CLEAN.replace('1200', '7')}"
    assert_table(read(content))
    said = capsys.readouterr().err
    assert said.startswith("Read table.csv: 3 dates (2024-01-12 to 2024-01-16), 2 series, 1 missing; read table 1 of 2")
    assert "skipped line 1, 7" in said and said.count("\n") == 1
    assert read(content, table=2, quiet=True).iat[0, 1] == 7
    assert not capsys.readouterr().err


def test_selection_ignores_a_fault_in_another_column(read):
    assert_table(read(CLEAN.replace("2.25", "x"), columns=["B"], start="2024-01-13"), [[-3], [4]], DAYS[1:], "B")


def test_an_undeclared_code_for_missing_is_a_gap(read):
    content = CLEAN.replace(",,", ",-999,")
    with pytest.warns(TvcholWarning, match="-999 for a code"):
        assert_table(read(content))
    assert_table(read(content, missing=[-999]))


def test_prices_with_gaps_invent_no_returns(read):
    content = "date,A,B\n2024-01-11,1,2\n2024-01-12,2,4\n2024-01-15,,2\n2024-01-16,4,2\n"
    np.testing.assert_allclose(read(content, prices=True) / np.log(2), [[1, 1], [NAN, -1], [1, 0]])
    for price in ("0", "-1"):
        with pytest.raises(TvcholError, match=f"price of A on 2024-01-15 is {price}"):
            read(content.replace(",,", f",{price},"), prices=True)


def test_a_file_past_the_limits_is_refused_before_it_is_parsed(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MOST_FILE_BYTES + 1)  # sparse
    with pytest.raises(TvcholError, match=r"limit is 500\.0 MB"):
        read_table(tmp_path / "huge.csv")
    monkeypatch.setattr(text, "Grid", None)
    with pytest.raises(TvcholError, match="limit is 200,000"):
        read("0.5,1.5\n" * 201_000)


def test_rows_of_codes_under_the_header_are_skipped_and_reported(tmp_path, capsys):
    (tmp_path / "codes.csv").write_text(CLEAN.replace("\n", "\nkind,1,0\ntransform,5,2\n", 1))
    assert list(read_table(tmp_path / "codes.csv")["B"]) == [1200, -3, 4]
    assert "skipped 2 of the 3 header rows" in capsys.readouterr().err
