"""Write a random table in a random dialect, and read it back."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tvchol import read_table

NAMES = ["USD", "Crude oil", "S&P 500", "Zürich", "a,b", "x;y", 'say "hi"', "=SUM(A1)", "<b>", "10y", "Käse (kg)"]
DIALECTS = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "marks": st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'")]),
        "dates": st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y%m%d", "%b %d, %Y", "%d-%b-%Y"]),
        "missing": st.sampled_from(["", "NA", "N/A", "#N/A", ".", "null", "NaN", "-"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "line_end": st.sampled_from(["\n", "\r\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        **dict.fromkeys(("title", "footer", "newest_first", "long", "gzip", "empty_column"), st.booleans()),
    }
)


def written(table, dialect):
    def cell(value):
        marks = dict(zip(map(ord, ".,"), dialect["marks"], strict=True))
        return dialect["missing"] if np.isnan(value) else f"{value:,.2f}".translate(marks)

    header = ["Date", *table.columns]
    body = [[date.strftime(dialect["dates"]), *map(cell, row)] for date, row in table.iterrows()]
    body = body[::-1] if dialect["newest_first"] else body
    if dialect["long"]:
        body = [[row[0], name, value] for row in body for name, value in zip(header[1:], row[1:], strict=True)]
        header = ["Date", "Series", "Value"]
    rows = [row + [""] * dialect["empty_column"] for row in [header, *body]]
    rows = [["Daily figures"], []] * dialect["title"] + rows + [[], ["All rights reserved"]] * dialect["footer"]
    text = io.StringIO()
    form = {"delimiter": dialect["delimiter"], "lineterminator": dialect["line_end"], "quoting": dialect["quoting"]}
    csv.writer(text, **form).writerows(rows)
    content = text.getvalue().encode(dialect["encoding"])
    return gzip.compress(content) if dialect["gzip"] else content


@pytest.mark.slow
@settings(max_examples=300)
@given(DIALECTS, st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True), st.integers(0, 10**6))
def test_a_table_survives_any_dialect(tmp_path_factory, dialect, names, seed):
    generator = np.random.default_rng(seed)
    dates = pd.bdate_range(pd.Timestamp("1995-01-01") + pd.Timedelta(days=seed % 9000), periods=15 + seed % 20)
    values = generator.normal(size=(len(dates), len(names))) * 10.0 ** generator.integers(0, 7, len(names))
    table = pd.DataFrame(values.round(2), dates, names).mask(generator.random(values.shape) < 0.15)
    path = tmp_path_factory.getbasetemp() / "dialect.txt"
    path.write_bytes(written(table, dialect))
    pd.testing.assert_frame_equal(read_table(path, quiet=True), table, check_freq=False, check_index_type=False)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Käse (kg)", "cp1252"),
        ("Zürich", "cp1252"),
        ("トヨタ自動車", "cp932"),
        ("台積電", "big5"),
        ("삼성전자", "cp949"),
    ],
)
def test_a_name_on_every_line_is_read_as_if_it_stood_once(tmp_path, name, encoding):
    days = pd.bdate_range("2020", periods=40)
    rows = [f"{day:%Y-%m-%d},{each},{at * 0.37:.2f}" for at, day in enumerate(days) for each in ("USD", name)]
    (path := tmp_path / "long.csv").write_bytes(
        "\n".join(["Date,Series,Value", *rows]).replace("USD,", "USD,1").encode(encoding)
    )
    assert list(read_table(path, quiet=True)) == ["USD", name]
