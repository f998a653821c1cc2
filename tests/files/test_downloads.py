"""Look-alikes of what vendors publish. All names and numbers are invented."""

import gzip
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from support import returns, short_fit

from tvchol import TvcholError, TvcholWarning, read_table

NAN = np.nan
BARS = "Date,Open,High,Low,Close,Adj Close,Volume\n2023-05-15,7,9,6,8,4,0\n2023-05-16,8,9,7,8.5,5,90\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "file.txt").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "file.txt", **options)

    return read


def assert_columns(frame, expected):
    assert list(frame.columns) == list(expected)
    np.testing.assert_allclose(frame.T, list(expected.values()))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (
            "Date,X,Date,Y\n2023-05-15,1,2023-05-16,5\n2023-05-16,2,2023-05-17,6\n2023-05-17,3,,\n",
            {},
            {"X": [1, 2, 3], "Y": [NAN, 5, 6]},
        ),
        (
            "Date,X,Date,Y\n2023-05-16,2,2023-05-15,5\n,,2023-05-16,6\n",
            {"columns": ["Y", "X"]},
            {"Y": [5, 6], "X": [NAN, 2]},
        ),
        (
            "X US,,,,Y LN,,\nDate,PX_LAST,PX_VOLUME,,Date,PX_LAST,PX_VOLUME\n"
            "20230515,1,9,,20230516,5,9\n20230516,2,9,,20230517,6,9\n",
            {},
            {"X US": [1, 2, NAN], "Y LN": [NAN, 5, 6]},
        ),
        ("# made today\n# u v\n0.5 1.5\n2.5 3.5\n", {}, {"u": [0.5, 2.5], "v": [1.5, 3.5]}),
        ("# u,v\n0.5,1.5\n2.5,3.5\n", {}, {"u": [0.5, 2.5], "v": [1.5, 3.5]}),
        ("17\t42\n0.5\t1.5\n0.25\t1.25\n", {}, {"17": [0.5, 0.25], "42": [1.5, 1.25]}),
        ("3,5\n3.5,4.5\n2.25,5.25\n", {}, {"0": [3, 3.5, 2.25], "1": [5, 4.5, 5.25]}),
        (
            ",Bond,Bond,Real\n,Long,Short,Long\nDate,Rate,Bill,Value\n2023-05-15,1,2,3\n2023-05-16,4,5,6\n",
            {},
            {"Rate": [1, 4], "Bill": [2, 5], "Value": [3, 6]},
        ),
        (
            "symbol,date,close,adjusted\nX,2023-05-15,9,1\nX,2023-05-16,9,2\nY,2023-05-15,9,3\nY,2023-05-16,9,4\n",
            {},
            {"X": [1, 2], "Y": [3, 4]},
        ),
        (
            "date,TICKER,PERMNO,RET\n20230515,X,7,.1\n20230516,Z,7,.2\n20230515,Y,8,B\n20230516,X,8,-99\n20230517,X,8,.4\n",
            {},
            {"7": [0.1, 0.2, NAN], "8": [NAN, NAN, 0.4]},
        ),
        (
            "date,TICKER,PERMNO,RET\n20230515,X,7,.1\n20230516,X,7,.2\n20230515,Y,8,.3\n20230516,Y,8,.4\n",
            {},
            {"X": [0.1, 0.2], "Y": [0.3, 0.4]},
        ),
        (
            "date,PERMNO,PRC,RET\n20230515,7,-2,C\n20230516,7,4,1\n20230515,8,1,C\n20230516,8,-3,2\n",
            {"prices": True},
            {"7": [np.log(2)], "8": [np.log(3)]},
        ),
        (BARS, {"field": "adj close"}, {"Adj Close": [4, 5]}),
        (BARS, {"prices": True}, {"Adj Close": [np.log(5 / 4)]}),
        (BARS, {"prices": True, "columns": ["Open", "Low"]}, {"Open": [np.log(8 / 7)], "Low": [np.log(7 / 6)]}),
        ("Price,Close,Open\nTicker,X,X\nDate,,\n2023-05-15,1,2\n2023-05-16,3,4\n", {"field": "Open"}, {"X": [2, 4]}),
        (
            "Date,Close_X,Close_Y,Open_X,Open_Y\n2023-05-15,1,2,3,4\n2023-05-16,5,6,7,8\n",
            {"field": "Close"},
            {"X": [1, 5], "Y": [2, 6]},
        ),
        ("Date,Venue,X,Remark\n2023-05-15,N,1,\n2023-05-16,Q,2,half day\n", {}, {"X": [1, 2]}),
        ("Date;X;Volumen\n15.05.2023;1,5;2,5M\n16.05.2023;2,5;800K\n", {}, {"X": [1.5, 2.5], "Volumen": [2.5e6, 8e5]}),
        ("Date,3M,6M\n2023-05-15,1.5 p,: c\n2023-05-16,2.5 (e),3.5*\n", {}, {"3M": [1.5, 2.5], "6M": [NAN, 3.5]}),
        (
            "Date,X,Y\n2023-05-15,1,#N/A Field Not Applicable\n2023-05-16,$$ER: 4540,2\n",
            {},
            {"X": [1, NAN], "Y": [NAN, 2]},
        ),
        ('"u" "v"\n"1" 0.5 NA\n"3" 2.5 3.5\n', {}, {"u": [0.5, 2.5], "v": [NAN, 3.5]}),
        (
            "AREA,KIND,UNIT,BASE,FREQ,SOURCE,TIME,Value,Status\nX,R,PC,B,M,S,2023-01,1,\nX,R,PC,B,M,S,2023-02,2,P\n"
            "Y,R,PC,B,M,S,2023-01,3,\nY,R,PC,B,M,S,2023-02,4,\n",
            {},
            {"X": [1, 2], "Y": [3, 4]},
        ),
        ('Date,X,Change\n2023-05-15,"1,210",0.5%\n2023-05-16,"1,300",0.25%\n', {"columns": ["X"]}, {"X": [1210, 1300]}),
        (
            "Date,X,Y\n2023-05-19,1,4\n2023-05-20,,\n2023-05-21,.,.\n2023-05-22,2,2\n",
            {"prices": True, "start": "2023-05-22"},
            {"X": [np.log(2)], "Y": [-np.log(2)]},
        ),
        ("Date,X\n2023-05-15,0.5\n2023-05-16,-0.25\n", {"differences": True}, {"X": [-0.75]}),
    ],
)
def test_a_layout_gives_the_right_numbers(read, text, options, expected):
    assert_columns(read(text, **options), expected)


@pytest.mark.parametrize(
    ("text", "first", "last"),
    [
        ("Date,X\n1999.09,1\n1999.1,2\n1999.11,3\n", "1999-09-01", "1999-11-01"),
        ("Date,X\n1999.3,1\n1999.4,2\n2000.1,3\n", "1999-07-01", "2000-01-01"),
        ("Date,X\n1999.9,1\n1999.10,2\n1999.11,3\n", "1999-09-01", "1999-11-01"),
        ("1684108800,1.5,2.5\n1684195200,3.5,4.5\n", "2023-05-15", "2023-05-16"),
    ],
)
def test_dates_written_as_numbers(read, text, first, last):
    assert list(read(text).index[[0, -1]]) == [pd.Timestamp(first), pd.Timestamp(last)]


def test_a_move_across_a_holiday_is_kept_and_one_across_a_long_gap_is_reported(read):
    text = "Date,COIN,STOCK,LATE\n2023-05-19,1,8,\n2023-05-20,2,,\n2023-05-22,4,2,1\n2023-05-23,8,4,3\n"
    assert_columns(np.exp(read(text, prices=True)), {"COIN": [2, 2, 2], "STOCK": [NAN, 0.25, 2], "LATE": [NAN, NAN, 3]})
    assert read(text, prices=True, start="2023-05-22")["STOCK"].iloc[0] == pytest.approx(np.log(0.25))
    with pytest.warns(TvcholWarning, match=r"1 moves across a gap are lost, in STOCK \(1\).*common_dates"):
        read(text.replace("05-19", "04-19"), prices=True)
    found = np.exp(read(text, prices=True, common_dates=True))
    assert_columns(found, {"COIN": [4, 2], "STOCK": [0.25, 2], "LATE": [NAN, 3]})


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (BARS, {"field": "nonsense"}, "no field named nonsense"),
        ("Date,X,Y\n2023-05-15,1,2\n", {"field": "Close"}, "each column is a series"),
        (
            "Date,Close,Date,Close\n2023-05-15,1,2023-05-16,5\n2023-05-16,2,2023-05-17,6\n",
            {},
            "nothing above them names",
        ),
        ("Date,X\n2023-05-15,0\n2023-05-16,1\n", {"prices": True}, "--differences"),
        (BARS, {"prices": True, "differences": True}, "not both"),
        ("\x07\x00\x00\x00\x00\x01" * 9, {}, "not text.*Export it as CSV"),
    ],
)
def test_refusals_give_true_advice(read, text, options, message):
    with pytest.raises(TvcholError, match=message):
        read(text, **options)


def test_one_assets_fields_are_kept_but_not_fitted_in_silence(read, capsys):
    assert read(BARS).shape == (2, 6) and "field=" in capsys.readouterr().err
    with pytest.warns(TvcholWarning, match="fields of an asset"):
        short_fit(returns().set_axis(["Open", "High", "Low", "Close"], axis=1))


def test_a_folder_a_pattern_and_a_list(tmp_path):
    (tmp_path / "X.csv").write_text(BARS)
    (tmp_path / "BRK.B.csv.gz").write_bytes(gzip.compress(b"Date,Close\n2023-05-16,1\n2023-05-17,2\n"))
    (tmp_path / "README.txt").write_text("Daily bars")
    expected = {"BRK.B": [NAN, 1, 2], "X": [4, 5, NAN]}
    for path in (tmp_path, tmp_path / "*.csv*", [tmp_path / "BRK.B.csv.gz", str(tmp_path / "X.csv")]):
        assert_columns(read_table(path), expected)
    (tmp_path / "bad.csv").write_text("1.5\n2.5\n")
    assert_columns(read_table(tmp_path, columns=["X"]), {"X": [4, 5]})
    for path, message in ((tmp_path, "bad.csv has no dates"), (tmp_path / "*.tsv", "No file matches"), ([], "empty")):
        with pytest.raises(TvcholError, match=message):
            read_table(path)


def _with_text_dates(data):
    return data.reset_index(drop=True).assign(date=pd.Categorical(data.index.strftime("%Y-%m-%d").to_numpy(object)))


def _matlab(data, path):
    days = (data.index - pd.Timestamp(0)).days + 719_529
    scipy.io.savemat(
        path, {"r": data.to_numpy(), "dates": days, "names": np.array(data.columns, object)}, appendmat=False
    )


@pytest.mark.parametrize(
    "write",
    [
        lambda data, path: data.to_stata(path, convert_dates={"date": "td"}),
        lambda data, path: data.to_stata(path, convert_dates={"date": "td"}, version=118),
        lambda data, path: data.reset_index().to_feather(path),
        lambda data, path: data.stack().rename_axis(["date", "name"]).reset_index(name="value").to_feather(path),
        _matlab,
        lambda data, path: rdata.write_rds(path, _with_text_dates(data)),
        lambda data, path: rdata.write_rda(path, {"panel": _with_text_dates(data)}),
    ],
)
def test_the_files_of_statistical_packages(tmp_path, write):
    data = returns(20, 3).rename_axis("date")
    write(data, tmp_path / "file")
    found = read_table(tmp_path / "file")
    assert_columns(found, data.to_dict("list"))
    assert list(found.index) == list(data.index)


@pytest.mark.parametrize("name", ["frame", "xts", "zoo"])
def test_what_r_itself_saves(name):
    """saveRDS of a data frame with a Date column, and of an xts and a zoo object, from R 4.2."""
    found = read_table(Path(__file__).with_name(f"{name}.rds"))
    assert_columns(found, {"u": [1.5, NAN, 3.5], "v": [4, 5, 6]})
    assert list(found.index) == list(pd.date_range("2023-05-15", periods=3))


def _rows(layout, cells, stamps, generator):
    """Lines of cells for a panel of texts, in which "" is a gap."""
    names = list(cells)
    if layout == "wide":
        return [
            ["Date", "Note", *names],
            *([day, "ok", *(cells[name][at] for name in names)] for at, day in enumerate(stamps)),
        ]
    seen = {name: [(day, cell) for day, cell in zip(stamps, cells[name], strict=True) if cell] for name in names}
    if layout == "long":
        body = [["XNYS", name, day, "9", cell] for name in names for day, cell in seen[name]]
        return [
            ["venue", "symbol", "date", "close", "adjusted"],
            *(body[at] for at in generator.permutation(len(body))),
        ]
    blocks = [
        [(name, "", ""), ("Date", "PX_LAST", ""), *((*pair, "") for pair in seen[name])]
        if layout == "blocks"
        else [("Date", name), *seen[name]]
        for name in names
    ]
    return [
        [cell for part in parts for cell in part] for parts in zip_longest(*blocks, fillvalue=("",) * len(blocks[0][0]))
    ]


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["wide", "long", "pairs", "blocks", "folder"]),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d-%b-%Y"]),
    st.sampled_from([["X", "Y"], ["3M", "7203", "A B"], ["1001", "1002", "1003", "1004"]]),
    st.booleans(),
    st.booleans(),
)
def test_any_mix_of_layouts_gives_the_panel_back(
    tmp_path_factory, seed, layout, delimiter, form, names, flagged, newest_first
):
    generator, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("mix")
    panel = pd.DataFrame(
        generator.uniform(1, 500, (30, len(names))).round(2), pd.bdate_range("2023-05-01", periods=30), names
    )
    panel = panel.mask(generator.random(panel.shape) < 0.1).dropna(how="all")
    written = panel[::-1] if newest_first else panel

    def text(value):
        number = f"{value:.2f}".replace(".", "," if delimiter == ";" else ".")
        return "" if np.isnan(value) else number + " p" * (flagged and generator.random() < 0.2)

    cells, stamps = {name: list(map(text, column)) for name, column in written.items()}, written.index.strftime(form)
    tables = {
        name: [["Date", "Open", "Close"], *([day, "9", cell] for day, cell in zip(stamps, cells[name], strict=True))]
        for name in names
    }
    for name, rows in (tables if layout == "folder" else {"panel": _rows(layout, cells, stamps, generator)}).items():
        (folder / f"{name}.csv").write_text("\n".join(map(delimiter.join, rows)))
    found = read_table(folder if layout == "folder" else folder / "panel.csv", quiet=True)
    assert sorted(found.columns) == sorted(names) and list(found.index) == list(panel.index)
    np.testing.assert_array_equal(found[names], panel)
