"""Look-alikes of what weather stations, rivers and power grids publish. All names and numbers are invented."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import PLAIN, normals, short_fit

from tvchol import Tracker, TvcholError, read_table
from tvchol.cli.main import main
from tvchol.panel.memory import Reading
from tvchol.store import migrate

VALUES = (10 + 2 * normals(300, 2)).round(1)
HOURS, DAYS, MONTHS, TENS = (pd.date_range("2019-11-28", periods=300, freq=rule) for rule in ("h", "D", "MS", "10min"))
HALVES = pd.date_range("2019-11-28", periods=300, freq="30min")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_table(tmp_path / "file", **options)

    return read


def table(header, stamps, times):
    """`stamps` is a format, or a function of the time and the line's number."""
    texts = times.strftime(stamps) if isinstance(stamps, str) else map(stamps, times, range(len(times)))
    lines = (f"{text},{a},{b}\n" for text, (a, b) in zip(texts, VALUES, strict=False))
    return f"{header},a,b\n" + "".join(lines)


def assert_right(frame, times):
    assert list(frame) == ["a", "b"] and list(frame.index) == list(times)
    np.testing.assert_array_equal(frame, VALUES[: len(times)])


AXES = {
    "a station before compact days": ("# STN,YYYYMMDD", "260,%Y%m%d", DAYS),
    "compact days without a telling name": ("site,when", "260,%Y%m%d", DAYS),
    "compact hours": ("STATIONS_ID,MESS_DATUM", "44,%Y%m%d%H", HOURS),
    "compact minutes": ("site,time", "XYZ,%Y%m%d%H%M", TENS),
    "compact seconds": ("stamp", "%Y%m%d%H%M%S", TENS),
    "a colon after the day": ("time", "%Y%m%d:%H%M", TENS),
    "an hour alone": ("period", "%Y-%m-%dT%H", HOURS),
    "five parts": ("YY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M", TENS),
    "five parts in another language": ("vuosi,kk,pv,t,m", "%Y,%m,%d,%H,%M", TENS),
    "a short year": ("YY,MM,DD,hh", "%y,%m,%d,%H", HOURS),
    "the day of the year": ("YEAR,DOY", "%Y,%j", DAYS),
    "the same with a clock of digits": ("yr,n,hhmm", "%Y,%j,%H%M", HOURS),
    "a dotted clock": ("Date,Time", "%d/%m/%Y,%H.%M.%S", HOURS),
    "a French clock": ("Date,Heure", "%Y-%m-%d,%Hh%M", TENS),
    "a clock in one cell": ("Date", "%d.%m.%Y %H.%M", HOURS),
    "a named zone": ("Date", "%Y-%m-%d %H:%M PST", HOURS),
    "hours to 24": (
        "STN,YYYYMMDD,HH",
        lambda at, _: f"7,{(early := at - pd.Timedelta(hours=1)):%Y%m%d},{early.hour + 1}",
        HOURS,
    ),
    "half hours by number": (
        "DATE,SETTLEMENT_PERIOD",
        lambda at, _: f"{at:%d-%b-%Y},{2 * at.hour + at.minute // 30 + 1}",
        HALVES,
    ),
    "intervals": (
        "MTU",
        lambda at, _: f"{at:%d.%m.%Y %H:%M} - {at + pd.Timedelta(hours=1):%d.%m.%Y %H:%M} (CET)",
        HOURS,
    ),
    "intervals of the clock": ("Date,Hours", lambda at, _: f"{at:%Y-%m-%d},{at:%H:%M}-{at.hour + 1:02}:00", HOURS),
    "a start and an end": ("from,to", lambda at, _: f"{at},{at + pd.Timedelta(hours=1)}", HOURS),
    "a day of issue before the date": ("realtime_start,date", "2024-05-06,%Y-%m-%d", DAYS),
    "the year and the month before the date": ("year,month,date", "%Y,%m,%Y-%m-%d", DAYS),
    "a day before its Unix time": ("day,timestamp", lambda at, _: f"{at:%Y-%m-%d},{int(at.timestamp())}", HOURS),
    "a decimal year beside its parts": (
        "year,month,decimal",
        lambda at, _: f"{at.year},{at.month},{at.year + (at.month - 0.5) / 12:.3f}",
        MONTHS,
    ),
    "a counter and the weekday": ("No,date,wd", lambda at, n: f"{n + 1},{at:%Y-%m-%d},{at.day_of_week + 1}", DAYS),
    "a compact start and end": ("START,END", lambda at, _: f"{at:%Y%m%d},{at + pd.offsets.MonthEnd():%Y%m%d}", MONTHS),
    "digits with a zone": ("Data,Hora UTC", "%Y/%m/%d,%H%M UTC", HOURS),
    "an hour far from its day": ("dteday,kind,hr", "%Y-%m-%d,x,%H", HOURS),
    "a place after the date": ("DATE,LATITUDE,ELEVATION", "%Y-%m-%d,51.5,12", DAYS),
    "parts as floats, in reverse": ("hour,day,month,year", "%H.0,%d.0,%m.0,%Y.0", HOURS),
    "a place": ("LATITUDE,LONGITUDE,DATE", "51.5,-0.25,%Y-%m-%d", DAYS),
}


@pytest.mark.parametrize("name", AXES)
@pytest.mark.parametrize("count", [300, 60])
def test_the_axis_is_found_and_is_no_series(read, name, count):
    header, stamps, times = AXES[name]
    text = table(header, stamps, times[:count]).splitlines()
    for lines in (text[1:], text[:0:-1]):
        assert_right(read("\n".join([text[0], *lines])), times[:count])


def test_what_is_left_out_is_named_and_can_be_asked_for(read, capsys):
    text = table("STN,Year,Month,Day,nr,peg", lambda at, n: f"7,{at:%Y,%m,%d},{n},1", DAYS)
    assert list(read(text)) == ["peg", "a", "b"] and "left out STN, nr" in capsys.readouterr().err
    found = read(text, columns=["nr", "STN", "Month"])
    np.testing.assert_array_equal(found.T, [range(300), [7] * 300, DAYS.month])


def test_numbers_of_stations_are_no_hours(read):
    text = "date,station,flow\n" + "".join(
        f"{day:%Y-%m-%d},{k + 1},{row[k]}\n" for day, row in zip(DAYS, VALUES, strict=True) for k in (0, 1)
    )
    assert_right(read(text).set_axis(["a", "b"], axis=1), DAYS)


def test_names_come_from_stepped_lines_and_never_from_units(read):
    body = table("date", "%Y-%m-%d", DAYS).partition("\n")[2]
    for header in (
        "Indices\n,a,\n,,b\n",
        "date,a,b\n,m/s,%\n",
        "Title,a,b\nPreUnit,,\nUnit,%,EUR m\nNotes,,\n",
        "#date,a,b\n#UTC,degC,hPa\n",
    ):
        assert_right(read(header + body), DAYS)


@pytest.mark.parametrize("mark", ["***", "MM", "x"])
def test_one_mark_that_recurs_is_a_gap(read, mark, capsys):
    lines = table("date", "%Y-%m-%d", DAYS[:20]).splitlines()
    once = [*lines[:5], lines[5].rpartition(",")[0] + f",{mark}", *lines[6:]]
    assert read("\n".join([*once, f"2020-01-01,{mark},{mark}"])).isna().sum().tolist() == [1, 2]
    assert f"read {mark} as a gap" in capsys.readouterr().err
    for text in (once, [*once, f"2020-01-01,{mark},Eq"]):
        with pytest.raises(TvcholError, match="not a number"):
            read("\n".join(text))


def test_points_nested_under_each_series(read):
    days, series = list(DAYS.strftime("%Y-%m-%d")), dict(zip("ab", VALUES.T.tolist(), strict=True))
    pairs = {name: list(map(list, zip(days, own, strict=True))) for name, own in series.items()}
    records = {
        name: [{"when": day, "flags": ["P"], "level": value} for day, value in own] for name, own in pairs.items()
    }
    for nested in (
        {
            "sites": [
                {"id": f"x{name}", "about": {"name": name}, "values": [{"value": own}]} for name, own in records.items()
            ]
        },
        [{"label": name, "points": own} for name, own in pairs.items()],
        {name: {"unit": "m", "data": dict(own)} for name, own in pairs.items()},
        records,
        pairs,
    ):
        assert_right(read(json.dumps(nested)), DAYS)


def test_dimensions_of_length_one_hide_nothing(tmp_path):
    grid = xr.DataArray(VALUES, {"time": DAYS, "depth": ["a", "b"]}).expand_dims(mooring=[1], axis=1)
    xr.Dataset({"speed": grid, "latitude": grid[..., 0].drop_vars("depth")}).to_netcdf(tmp_path / "one.nc")
    grid.to_dataset("depth").expand_dims(height=[2]).to_netcdf(tmp_path / "point.nc")
    for name in ("one.nc", "point.nc"):
        assert_right(read_table(tmp_path / name), DAYS)


AUTUMN = pd.date_range("2022-10-29", periods=200, freq="15min", tz="Europe/Berlin")
CLEAN = table("date", "%Y-%m-%d", DAYS[:30])
LONG = pd.DataFrame(VALUES[:200], AUTUMN.tz_localize(None), ["a", "b"]).melt(ignore_index=False)
BARS = pd.DataFrame(
    {(field, name): VALUES[:30, at] + (field == "ask") for field in ("bid", "ask") for at, name in enumerate("ab")},
    DAYS[:30],
)
ADVICE = {
    "timezone": (table("time", "%Y-%m-%d %H:%M", AUTUMN), "Europe/Berlin", AUTUMN),
    "timezone, long": (LONG.to_csv(), "Europe/Berlin", AUTUMN),
    "dayfirst": (table("date", "%d/%m/%Y", DAYS[34:38]), True, DAYS[34:38]),
    "date_format": (table("date", "%Y_%j", DAYS), "%Y_%j", DAYS),
    "date_format, of a stated column": (table("date", "%Y~%j", DAYS), "%Y~%j", DAYS),
    "decimal": (re.sub(r"\.(\d)", r",\g<1>00", CLEAN.replace(",", ";")), ",", DAYS[:30]),
    "missing": (CLEAN + "2020-02-01,closed,closed\n", ["closed"], DAYS[:30]),
    "columns": (table("date,c", lambda at, n: f"{at.date()},{'shut' if n == 3 else n % 7}", DAYS), ["a", "b"], DAYS),
    "encoding": (f"{'é' * 60_000}\n{'è' * 60_000}\n".encode() + b"\xff\n" + CLEAN.encode(), "latin-1", DAYS[:30]),
    "field": (BARS.stack().to_csv(), "bid", DAYS[:30]),
}


@pytest.mark.parametrize("case", ADVICE)
def test_following_a_refusals_advice_gives_the_right_table(read, case):
    (text, value, times), option = ADVICE[case], case.partition(",")[0]
    given = {"date_column": "date"} if "stated" in case else {}
    with pytest.raises(TvcholError, match="--" + option.replace("_", "-")) as refusal:
        read(text, **given)
    assert option != "timezone" or value in str(refusal.value)
    assert_right(read(text, **given, **{option: value}).dropna(), times)


def test_blank_lines_for_the_hour_that_spring_skips(read):
    spring = pd.date_range("2022-03-27", periods=30, freq="h", tz="Europe/Berlin")
    assert_right(
        read(table("time", "%Y-%m-%d %H:%M", spring) + "2022-03-27 02:00,,\n", timezone="Europe/Berlin"), spring
    )


@pytest.mark.filterwarnings("ignore::tvchol.TvcholWarning")
@pytest.mark.parametrize("case", ["counter", "Unix time", "numbered columns"])
def test_an_old_stores_later_files_are_read_as_its_first_was(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    old, text = pd.DataFrame(VALUES[:40], HOURS[:40], ["a", "b"]), table("time", "%Y%m%d%H%M", HOURS[:45])
    if case == "counter":
        old, text = old.assign(nr=range(40)), table("time,nr", lambda at, n: f"{at},{n}", HOURS[:45])
    elif case == "Unix time":
        old.index = pd.to_datetime(old.index.strftime("%Y%m%d%H%M").astype(int), unit="ms")
    else:
        old.columns = ["0", "1"]
    as_read = Reading.of
    monkeypatch.setattr(Reading, "of", lambda *given: replace(as_read(*given), **migrate._UNIX_TIMES))
    short_fit(old, "fit", model=PLAIN)
    (tmp_path / "later.csv").write_text(text)
    assert not main(["update", "fit", "later.csv", "--state", "state", "--particles", "8"])
    seen = Tracker.open("state")._track.seen
    assert (
        seen.shape == (45, old.shape[1]) and list(seen.iloc[-1, :2]) == list(VALUES[44]) and seen.notna().all(axis=None)
    )
