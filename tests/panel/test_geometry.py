"""xarray in, xarray out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reconstruct_sigma import reconstruct
from support import assert_same_draws, normals, short_fit

import tvchol
from tvchol import Model, TvcholError
from tvchol.cli.main import main


def sea(dates=50, time=None):
    """Two latitudes by three longitudes, with one cell of land."""
    values = (normals(dates, 6) + normals(dates, 1)).reshape(dates, 2, 3) * np.arange(1, 7).reshape(2, 3)
    values[:, 0, 1] = np.nan
    coordinates = {
        "time": pd.date_range("2020", periods=dates) if time is None else time,
        "lat": ("lat", np.float32([10.1, -4.99]), {"units": "degrees_north"}),
        "lon": [100.0, 110.0, 120.0],
        "basin": ("lon", ["west", "west", "east"]),
    }
    return xr.DataArray(values, coordinates, ("time", "lat", "lon"), "sst", {"units": "K"})


GRID = sea()


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    short_fit(GRID[:45], store := tmp_path_factory.mktemp("grid"))
    return tvchol.open(store)


@pytest.mark.slow(but="dask")
@pytest.mark.parametrize("form", ["dask", "turned", "stacked", "time_dim"])
def test_every_form_of_a_grid_gives_the_same_fit_and_goes_back(fit, form, capsys):
    data = {
        "dask": GRID[:45].chunk(time=7, lon=2),
        "turned": GRID[:45].transpose("lat", "time", "lon"),
        "stacked": GRID[:45].stack(point=("lat", "lon")),
        "time_dim": GRID[:45].rename(time="step").transpose("lat", "lon", "step"),
    }[form]
    own = short_fit(data, progress=True, time_dim="step" if form == "time_dim" else None)
    assert "1 cells have no series" in capsys.readouterr().err
    assert_same_draws(own, fit)
    back = own.unstack(own.mean().isel(chain=0, draw=0, drop=True)).isel(
        {"step" if form == "time_dim" else "time": 0}, drop=True
    )
    xr.testing.assert_allclose(
        back.sel(lat=GRID["lat"]).reset_coords(drop=True), GRID[:45].mean("time").reset_coords(drop=True)
    )


def test_the_labels_are_those_that_a_stacked_array_had_before(fit):
    frame = GRID.stack(point=("lat", "lon")).dropna("point").to_pandas()
    assert list(fit.data.columns) == [" ".join(map(str, name)) for name in frame.columns]


def test_results_have_coordinates_names_and_units(fit):
    tracker, weights = fit.track(particles=16), [1, 0, 0, 0, 1]
    summary, ahead = fit.summary("covariance"), fit.forecast(particles=16)
    for result, units in [
        (fit.covariance(), "K^2"),
        (summary["quantiles"], "K^2"),
        (summary["sd"], "K^2"),
        (fit.precision(), "K^-2"),
        (fit.correlation(), "1"),
        (fit.volatility(annualize=4), "K"),
        (fit.difference("2020-01-05", "latest", "volatility")["mean"], "K"),
        (fit.difference("2020-01-05", "latest", "volatility")["probability"], "1"),
        (ahead["mean"], "K"),
        (fit.filter(GRID[45:], particles=16)["covariance"], "K^2"),
        (tracker.update(GRID[45])["mean"], "K"),
        (tracker.risk(weights)["volatility_contribution"], "K"),
        (fit.modes(1)["pattern"], "1"),
    ]:
        assert result.attrs["units"] == units and result.attrs["long_name"]
        assert list(result["lon"].values) == [100, 120, 100, 110, 120] and result["lat"].dtype == np.float32
        assert "col" not in result.dims or list(result["col_basin"].values) == ["west", "east", "west", "west", "east"]
    assert fit.portfolio(weights)["mean"].attrs["units"] == "K"
    both = fit.unstack(fit.unstack(summary), "col")
    assert both["mean"].dims == ("time", "lat", "lon", "col_lat", "col_lon") and both["mean"][0, 0, 1].isnull().all()
    np.testing.assert_array_equal(both["mean"][:, 1, 0, 0, 2], summary["mean"][:, 2, 1])


def test_series_are_chosen_by_their_coordinates(fit):
    def chosen(series):
        return list(fit.data.columns.get_indexer(fit.volatility(series=series)["row"].values))

    assert chosen({"lat": slice(0, -10)}) == [2, 3, 4] and chosen({"lat": -4, "lon": 112}) == [3]
    assert chosen({"basin": "east"}) == chosen(GRID["lon"] > 115) == [1, 4]
    with pytest.raises(TvcholError, match="may be masked"):
        chosen({"lat": 10, "lon": 110})
    with pytest.raises(TvcholError, match=r"no coordinate depth\. They have lat, lon, basin"):
        chosen({"depth": 1})


def test_a_dataset_keeps_each_variables_shape_and_units():
    data = xr.Dataset(
        {"sst": GRID, "wind": GRID.mean(("lat", "lon")).copy(data=normals(50, 1, 3)[:, 0]).assign_attrs(units="m s-1")}
    )
    own = short_fit(data[{"time": slice(45)}].assign(land=GRID[0].isnull().drop_vars("time")))
    volatility = own.volatility("latest")
    assert "units" not in volatility.attrs and list(volatility["row_units"].values) == ["K"] * 5 + ["m s-1"]
    assert own.covariance(series="wind").attrs["units"] == "(m s-1)^2" and np.isnan(volatility["lat"][-1])
    assert own.unstack(volatility).dims == ("chain", "draw", "variable", "lat", "lon")
    assert own.filter(data[{"time": slice(45, None)}], particles=16).sizes["time"] == 5


def test_a_tracker_keeps_the_grid_and_takes_a_cell_that_is_empty_for_a_while(fit, tmp_path):
    fit.track(particles=16).save(tmp_path)
    found = tvchol.Tracker.open(tmp_path).update(GRID[45:].where(GRID["lon"] < 115).transpose("lon", "lat", "time"))
    assert fit.unstack(found["mean"]).shape == (5, 2, 3) and found["mean"].attrs["units"] == "K"


@pytest.mark.slow
def test_a_netcdf_grid_from_the_shell(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    old = GRID[:45].to_dataset().assign(time_bounds=(("time", "side"), np.zeros((45, 2))))
    old["time"].attrs["bounds"] = "time_bounds"
    old.to_netcdf("old.nc", encoding={"time": {"units": "days since 2020-01-01"}})
    GRID.to_netcdf("all.nc")
    assert (
        main(
            [
                "fit",
                "old.nc",
                "--out",
                "fit",
                "--chains",
                "2",
                "--draws",
                "8",
                "--thin",
                "2",
                "--tune",
                "20",
                "--seed",
                "1",
            ]
        )
        == 0
    )
    xr.testing.assert_identical(tvchol.open("fit").volatility().compute(), fit.volatility().compute())
    assert main(["update", "fit", "all.nc", "--state", "state", "--particles", "16"]) == 0
    assert tvchol.Tracker.open("state").time == GRID.indexes["time"][-1]
    assert main(["export", "fit", "--what", "correlation", "--out", "bands.csv"]) == 0
    assert "units" not in short_fit(100 * tvchol.read_table("old.nc", quiet=True)).volatility().attrs


@pytest.mark.slow(but="360_day")
@pytest.mark.parametrize("calendar", ["noleap", "360_day", "standard"])
def test_a_models_calendar_stays(calendar, tmp_path):
    data = sea(70, xr.date_range("2000-01-15", periods=70, calendar=calendar, use_cftime=True))
    own = short_fit(data[:65], tmp_path / "fit", model=Model(lags=1))
    assert (data / own.unstack(own.volatility(annualize=True))).sizes["time"] == 65
    day = "2000-02-30" if calendar == "360_day" else "2000-02-28"
    for label in (day, data["time"].sel(time=day).values[0]):
        assert own.correlation(label).dims == ("chain", "draw", "row", "col")
    np.testing.assert_allclose(reconstruct(str(tmp_path / "fit"), [day])[:, :, 0], own.covariance(day), rtol=1e-6)
    assert short_fit(data[:65], dates="ME").covariance().sizes["time"] == 3 and own.plot.volatility().has_data()
    tracker = own.track(particles=16)
    tracker.update(data[65:67])
    tracker.save(tmp_path / "state")
    found = tvchol.Tracker.open(tmp_path / "state").update(data[66:])
    assert list(found.indexes["time"]) == list(data.indexes["time"][67:]) and day[:4] in repr(own)
    assert main(["export", str(tmp_path / "fit"), "--out", str(tmp_path / "bands.parquet")]) == 0


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (xr.DataArray(np.ones((20, 2, 2))), {}, "Name it with time_dim"),
        (GRID, {"time_dim": "t"}, "the dimensions time, lat, lon"),
        (GRID * np.nan, {}, "empty"),
        (np.ones((20, 2)), {"time_dim": "t"}, "for xarray data"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(TvcholError, match=message):
        short_fit(data, **options)


def test_a_coordinates_numeric_attributes_do_not_stop_a_fit(tmp_path):
    short_fit(GRID.assign_coords(lat=GRID["lat"].assign_attrs(actual_range=np.float32([-5, 10]))), tmp_path)
    assert xr.open_zarr(tmp_path, group="posterior")["lat"].attrs["units"] == "degrees_north"
