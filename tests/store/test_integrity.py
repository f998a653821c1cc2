"""A store gives the right numbers or an error."""

import http.server
import os
import pickle
import shutil
import threading
from collections import namedtuple
from contextlib import contextmanager
from urllib.parse import urlsplit

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same_draws, files, returns, run_python, short_fit

import tvchol
from tvchol import TvcholError
from tvchol.cli.main import main
from tvchol.store.lease import lease
from tvchol.store.location import Location
from tvchol.store.write import Writer

DATA = returns(130, 3)
READS = {
    "covariance": lambda fit: fit.covariance().values,
    "summary": lambda fit: fit.summary().compute(),
    "posterior": lambda fit: fit.posterior["variance"].values,
    "tree": lambda fit: fit.tree.load(),
    "compact": lambda fit: fit.compact(),
}


@pytest.mark.slow(but="change1")
@pytest.mark.parametrize("change", [{"dates": list(DATA.index[:3])}, {"seed": 2}])
def test_every_read_notices_a_refit(tmp_path, change):
    old = short_fit(DATA, tmp_path / "fit", dates=list(DATA.index[-3:]))
    lazy, posterior, pickled = old.covariance(), old.posterior, pickle.dumps(old)
    short_fit(DATA, tmp_path / "fit", overwrite=True, **{"dates": list(DATA.index[-3:])} | change)
    others = [
        lambda fit: fit.save(tmp_path / "copy"),
        lambda fit: fit.forecast(),
        lambda _: lazy.values,
        lambda _: posterior["beta"].values,
    ]
    for read in [*READS.values(), *others]:
        for fit in (old, pickle.loads(pickled)):
            with pytest.raises(TvcholError, match="replaced"):
                read(fit)
    assert not (tmp_path / "copy").exists()


@pytest.mark.slow
def test_every_read_notices_a_lost_file_and_the_call_mends_it(tmp_path):
    expected = short_fit(DATA, tmp_path / "fit").covariance().values
    (tmp_path / "fit/posterior/movement/c/0/0/0/1/0").unlink()
    for read in [*READS.values(), lambda fit: fit.save(tmp_path / "copy")]:
        with pytest.raises(TvcholError, match=r"in row b\..*--redo b"):
            read(tvchol.open(tmp_path / "fit"))
    np.testing.assert_array_equal(short_fit(DATA, tmp_path / "fit").covariance(), expected)


@pytest.mark.slow
def test_verify_finds_a_change_to_any_kind_of_file(tmp_path, capsys):
    short_fit(DATA, tmp_path)
    assert main(["verify", str(tmp_path)]) == 0 and f"all {len(files(tmp_path))} files" in capsys.readouterr().out
    arrays = {
        path.as_posix().partition("/c/")[0]: tmp_path / path for path in files(tmp_path) if "/c/" in path.as_posix()
    }
    for name, path in arrays.items():
        content = path.read_bytes()
        path.write_bytes(bytes([content[0] ^ 1]) + content[1:])
        assert main(["verify", str(tmp_path)]) == 1, name
        said = capsys.readouterr().err
        assert ("--redo" in said) if name == "posterior/movement" else ("damaged" in said or "unfinished" in said), said
        path.write_bytes(content)


@pytest.mark.slow
@pytest.mark.parametrize("lost", [["sample_stats"], ["posterior_mean", "sample_stats"], ["observed_data"]])
def test_half_a_copy_is_resumed_whole(tmp_path, lost):
    good = short_fit(DATA, tmp_path / "good")
    shutil.copytree(tmp_path / "good", tmp_path / "half", ignore=shutil.ignore_patterns(*lost))
    assert_same_draws(short_fit(DATA, tmp_path / "half"), good)
    assert main(["verify", str(tmp_path / "half")]) == 0
    assert list(xr.open_datatree(tmp_path / "half", engine="zarr")["sample_stats/row"].values) == list("abc")


@pytest.mark.slow
def test_a_task_that_stalled_after_its_check_cannot_write_into_a_later_fit(tmp_path, monkeypatch):
    old = short_fit(100 * DATA, tmp_path)
    with lease(Location(tmp_path)) as token:
        stalled = Writer(Location(tmp_path), token, old._stored.store.identity)
    short_fit(DATA, tmp_path, overwrite=True)
    before = files(tmp_path)
    monkeypatch.setattr("tvchol.store.write.check_lease", lambda *_: None)
    with pytest.raises(TvcholError, match="FileNotFoundError"):
        stalled.write({"posterior/movement/c/0/0/0/0/0": b"late"})
    assert files(tmp_path) == before


def test_a_rows_files_and_folders_are_synced_before_its_flag(tmp_path, monkeypatch):
    synced, fsync, unsynced = set(), os.fsync, []
    monkeypatch.setattr(os, "fsync", lambda handle: (fsync(handle), synced.add(os.fstat(handle).st_ino)))
    write = Writer.write

    def checked(target, written):
        if "sample_stats/done/c/0/0" in written:
            paths = [path for path in tmp_path.glob("*/*/c/**/*") if "done" not in path.parts]
            unsynced.append([path for path in paths if path.stat().st_ino not in synced])
        write(target, written)

    monkeypatch.setattr(Writer, "write", checked)
    short_fit(DATA, tmp_path)
    assert unsynced[-1] == []


@contextmanager
def web_server(folder, ranges, failing=()):
    """On loopback, with no folder listings. It wants the query `key=1`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            path, asked = folder / url.path.lstrip("/"), self.headers.get("Range") if ranges else None
            status = (
                403
                if url.query != "key=1"
                else 503
                if any(part in url.path for part in failing)
                else 200
                if path.is_file()
                else 404
            )
            content = path.read_bytes() if status == 200 else b""
            if asked and status == 200:
                first, last = asked.removeprefix("bytes=").split("-")
                status, content = (
                    206,
                    content[int(first) : int(last) + 1 if last else None] if first else content[-int(last) :],
                )
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content * (self.command == "GET"))

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/fit?key=1"
        finally:
            server.shutdown()


@pytest.mark.slow
@pytest.mark.parametrize("ranges", [True, False])
def test_a_web_server_is_read_and_copied_whole(tmp_path, ranges):
    good = short_fit(DATA, tmp_path / "fit")
    with web_server(tmp_path, ranges) as url:
        fit = tvchol.open(url)
        np.testing.assert_array_equal(fit.covariance(DATA.index[70]), good.covariance(DATA.index[70]))
        np.testing.assert_array_equal(fit.posterior["beta"][:, :, 70], good.posterior["beta"][:, :, 70])
        fit.save(tmp_path / "copy")
    assert files(tmp_path / "copy") == files(tmp_path / "fit")


@pytest.mark.slow
def test_a_copy_that_fails_leaves_the_target_as_it_was(tmp_path):
    short_fit(DATA, tmp_path / "fit")
    short_fit(DATA, tmp_path / "mine", seed=2)
    before = files(tmp_path / "mine")
    with (
        web_server(tmp_path, True, failing=["term_parameter/c/0/0/0"]) as url,
        pytest.raises(TvcholError, match="503") as caught,
    ):
        tvchol.open(url).save(tmp_path / "mine", overwrite=True)
    assert files(tmp_path / "mine") == before and "key=1" not in str(caught.value)


@pytest.mark.slow(but="a::b.zarr")
@pytest.mark.parametrize("name", ["fit[1].zarr", "a::b.zarr", "f*.zarr"])
def test_a_local_path_is_never_a_pattern(tmp_path, name):
    short_fit(DATA, tmp_path / "fit1.zarr")
    before = files(tmp_path / "fit1.zarr")
    short_fit(DATA, tmp_path / name)
    assert (
        short_fit(DATA, tmp_path / name, seed=2, overwrite=True).seed == 2 and files(tmp_path / "fit1.zarr") == before
    )


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("1600-01-01", periods=30, freq="YS", unit="s"),
        pd.date_range("2250-01-01", periods=30, freq="YS", unit="s"),
        pd.bdate_range("2020-02-15", periods=30).tz_localize(dateutil.tz.tzoffset(None, 19800)),
        pd.bdate_range("2020-02-15", periods=30).tz_localize(dateutil.tz.gettz("Europe/London")),
    ],
)
def test_far_dates_and_odd_zones(tmp_path, times):
    fit = short_fit(returns(30, 2).set_axis(times), tmp_path / "fit")
    assert list(tvchol.open(tmp_path / "fit").data.index) == list(times)
    fit.summary().to_netcdf(tmp_path / "bands.nc")
    saved = xr.load_dataset(tmp_path / "bands.nc", decode_times=xr.coders.CFDatetimeCoder(time_unit="s")).indexes[
        "time"
    ]
    assert list(saved) == list(times.tz_convert(None) if times.tz else times)


@pytest.mark.slow
def test_the_machines_own_zone():
    code = """
import dateutil.tz, support
data = support.returns(90, 1).tz_localize(dateutil.tz.tzlocal())
print(support.short_fit(data).data.index[-1])
"""
    assert run_python(code, TZ="America/New_York").strip() == "2020-05-05 00:00:00-04:00"


def test_a_mount_that_reports_no_free_space_is_tried(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(0))
    assert short_fit(DATA, tmp_path).seed == 1


def test_overwriting_makes_room_on_a_full_disk(tmp_path, monkeypatch):
    short_fit(DATA, tmp_path)
    write, old = Location._write_file, tmp_path / "posterior/movement/c/0/0/0/2/0"

    def full_until_cleared(*arguments):
        if old.exists():
            raise OSError(28, "No space left on device")
        write(*arguments)

    monkeypatch.setattr(Location, "_write_file", staticmethod(full_until_cleared))
    assert short_fit(DATA[["a", "b"]], tmp_path, overwrite=True).data.shape[1] == 2


def edited(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def copied(other, store, part):
    shutil.copytree(other / part, store / part, dirs_exist_ok=True)


MIXTURES = {
    "another fit's draws": lambda store, other: copied(other, store, "posterior"),
    "another fit's design": lambda store, other: copied(other, store, "constant_data/scale"),
    "another row's draws": lambda store, _: shutil.copy(*(store / f"posterior/movement/c/0/0/0/{r}/0" for r in (0, 1))),
    "a changed setting": lambda store, _: edited(store / "zarr.json", '"common_power": 0.8', '"common_power": 0.9'),
    "a short root": lambda store, _: os.truncate(store / "zarr.json", 2000),
}


@pytest.mark.slow(but="a short root")
@pytest.mark.parametrize("mixture", MIXTURES)
def test_a_mixture_fails_verify_and_every_read_and_can_be_replaced(tmp_path, capsys, mixture):
    store, other = tmp_path / "store", tmp_path / "other"
    short_fit(DATA, store)
    short_fit(DATA * [1, 5, 10], other)
    MIXTURES[mixture](store, other)
    assert main(["verify", str(store)]) == 1 and "damaged" in capsys.readouterr().err
    for name, read in READS.items():
        if (name, mixture) == ("posterior", "another fit's design"):  # which needs no scale
            continue
        with pytest.raises(TvcholError, match="damaged"):
            read(tvchol.open(store))
    short_fit(DATA, store, overwrite=True)
    assert main(["verify", str(store)]) == 0


def test_metadata_that_is_cut_short_is_found_and_mended(tmp_path):
    short_fit(DATA, tmp_path)
    os.truncate(tmp_path / "posterior/movement/zarr.json", 20)
    assert main(["verify", str(tmp_path)]) == 1
    short_fit(DATA, tmp_path)
    assert main(["verify", str(tmp_path)]) == 0 and "movement" in xr.open_zarr(
        tmp_path / "posterior", consolidated=False
    )


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_copy_that_xarray_wrote_still_opens(tmp_path):
    fit = short_fit(DATA, tmp_path / "fit")
    xr.open_datatree(tmp_path / "fit", engine="zarr", chunks=None).to_zarr(tmp_path / "copy", write_empty_chunks=True)
    np.testing.assert_array_equal(tvchol.open(tmp_path / "copy").covariance(), fit.covariance())
