"""Against an S3 server of the tests' own, on loopback."""

import errno
import logging
import subprocess
import sys
import uuid

import dask
import fsspec
import numpy as np
import psutil
import pytest
from support import assert_same_draws, free_port, returns, running, short_fit, wait_until

import tvchol
from tvchol import TvcholError
from tvchol.cli.main import main
from tvchol.stages import task
from tvchol.store.location import Location
from tvchol.store.write import Writer

KEY, SECRET = "made-up-key", "made-up-secret"
DATA = returns(30, 2)


@pytest.fixture(scope="module")
def options():
    port = free_port()
    command = sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", port
    with running(*command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        wait_until(lambda: any(socket.status == psutil.CONN_LISTEN for socket in server.net_connections()))
        # With keys and an endpoint given, the client looks nowhere else for either.
        given = {"key": KEY, "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{port}"}
        fsspec.filesystem("s3", **given).mkdir("bucket")
        yield given


@pytest.fixture
def url():
    return f"s3://bucket/{uuid.uuid4().hex}/fit.zarr"


@pytest.mark.slow
def test_workers_write_to_s3_and_credentials_stay_out(options, url, client, capfd, caplog):
    caplog.set_level(logging.INFO)
    fit = short_fit(DATA, url, storage_options=options, client=client, progress=True)
    assert_same_draws(tvchol.open(url, storage_options=options), short_fit(DATA))
    assert main(["info", url, *(f"--storage-option={key}={value}" for key, value in options.items())]) == 0
    system = fsspec.filesystem("s3", **options)
    content = b"".join(system.cat(system.find(url)).values())
    shown = "".join(
        [*capfd.readouterr(), caplog.text, repr(fit), repr(fit.covariance()), str(client.get_worker_logs())]
    )
    assert b"format_version" in content and "tvchol fit in s3://bucket" in shown
    assert not any(text in shown or text.encode() in content for text in (KEY, SECRET))


@pytest.mark.slow
def test_resume_overwrite_and_save(options, url, tmp_path, monkeypatch):
    monkeypatch.setattr("tvchol.store.lease._HANDOVER_SECONDS", 0)  # there is no rival to wait for
    short_fit(DATA, url, storage_options=options)
    fsspec.filesystem("s3", **options).rm(f"{url}/sample_stats/done/c/0/0")
    resumed = short_fit(DATA, url, storage_options=options)
    resumed.save(tmp_path)
    assert_same_draws(tvchol.open(tmp_path), short_fit(DATA))
    with pytest.raises(TvcholError, match="seed is 2"):
        short_fit(DATA, url, storage_options=options, seed=2)
    replaced = short_fit(DATA, url, storage_options=options, seed=2, overwrite=True)
    np.testing.assert_array_equal(replaced.covariance(), short_fit(DATA, seed=2).covariance())


@pytest.mark.slow
def test_a_second_driver_takes_over_and_the_store_stays_right(options, url, monkeypatch):
    finish, second = task._sample, []

    def finish_and_meet_a_rival(*arguments):
        monkeypatch.undo()
        second.append(short_fit(DATA, url, storage_options=options))
        return finish(*arguments)

    monkeypatch.setattr(task, "_sample", finish_and_meet_a_rival)
    with dask.config.set(num_workers=1), pytest.raises(TvcholError, match="another took it over"):
        short_fit(DATA, url, storage_options=options)
    assert_same_draws(second[0], short_fit(DATA))


def test_a_failure_names_the_store_and_no_secret(options):
    with pytest.raises(TvcholError, match="s3://no-bucket/fit") as caught:
        short_fit(DATA, "s3://no-bucket/fit", storage_options=options)
    assert SECRET not in str(caught.value)


@pytest.mark.slow
def test_a_url_is_never_a_pattern(options, url):
    neighbour, odd = url.replace("fit.", "fit1."), url.replace("fit.", "fit[1].")
    expected = short_fit(DATA, neighbour, storage_options=options).covariance().values
    short_fit(DATA, odd, storage_options=options)
    short_fit(DATA, seed=2).save(odd, overwrite=True, storage_options=options)
    assert_same_draws(tvchol.open(odd, storage_options=options), short_fit(DATA, seed=2))
    np.testing.assert_array_equal(tvchol.open(neighbour, storage_options=options).covariance(), expected)


@pytest.mark.slow
def test_a_write_that_lands_in_a_later_fit_is_taken_back(options, url, monkeypatch):
    location = Location(url, options)
    stalled = Writer(location, "old", short_fit(100 * DATA, url, storage_options=options)._stored.store.identity)
    short_fit(DATA, url, storage_options=options, overwrite=True)
    with monkeypatch.context() as patch:
        patch.setattr("tvchol.store.write.check_lease", lambda *_: None)
        stalled.write({"posterior/movement/c/0/0/0/0/0": b"late"})
    with pytest.raises(TvcholError, match="in row a"):
        tvchol.open(url, storage_options=options).covariance().compute()
    assert_same_draws(short_fit(DATA, url, storage_options=options), short_fit(DATA))


@pytest.mark.slow
@pytest.mark.parametrize("stalled", ["sync", "swap"])
def test_of_two_saves_the_one_that_was_overtaken_stops(options, url, monkeypatch, stalled):
    """It stalls before its look at the lease, or after."""
    tracker, step = short_fit(DATA[:28]).track(particles=16), getattr(Location, stalled)
    tracker.save(url, storage_options=options)
    rival = tvchol.Tracker.open(url, storage_options=options)
    rival.update(DATA[28:])

    def overtaken(*arguments):
        monkeypatch.undo()
        rival.save(url, storage_options=options)
        return step(*arguments)

    monkeypatch.setattr(Location, stalled, overtaken)
    with pytest.raises(TvcholError, match=r"[Aa]nother"):
        tracker.save(url, storage_options=options)
    assert tvchol.Tracker.open(url, storage_options=options).time == DATA.index[-1]
    assert len(Location(url, options).entries()) == 2


@pytest.mark.parametrize(
    ("code", "rival", "swapped", "conditions"),
    [
        (errno.EBUSY, None, True, [True, True]),
        (errno.EBUSY, b"rival", False, [True]),
        (errno.ENOSYS, None, True, [True, False]),
    ],
    ids=["409", "409 and the rival wins", "a server without conditions"],
)
def test_a_refused_condition_is_dropped_only_if_the_server_has_none(
    options, url, monkeypatch, code, rival, swapped, conditions
):
    place, system, seen = Location(url, options), fsspec.filesystem("s3", **options), []
    place.write({"root": b"old"})
    call = type(system)._call_s3

    async def refuse_once(self, method, *arguments, **request):
        if method == "put_object":
            seen.append("IfMatch" in request)
            if len(seen) == 1:
                if rival:
                    await call(self, method, *arguments, **request | {"Body": rival})
                raise OSError(code, "refused")
        return await call(self, method, *arguments, **request)

    monkeypatch.setattr(type(system), "_call_s3", refuse_once)
    assert place.swap("root", b"old", b"new", "") == swapped
    assert (seen, place.read("root")) == (conditions, rival or b"new")


def test_a_read_is_one_request(options, url, monkeypatch):
    place, kind, seen = Location(url, options), fsspec.get_filesystem_class("s3"), []
    place.write({"file": b"content"})
    call = kind._call_s3

    async def counted(self, method, *arguments, **request):
        seen.append(method)
        return await call(self, method, *arguments, **request)

    monkeypatch.setattr(kind, "_call_s3", counted)
    assert (place.read("file"), seen) == (b"content", ["get_object"])


@pytest.mark.parametrize("server", ["whole", "partial", "without"])
def test_files_are_removed_in_bulk_as_far_as_the_server_does_so(options, url, monkeypatch, server):
    place, kind, seen = Location(url.replace("fit.", "fit[1]."), options), fsspec.get_filesystem_class("s3"), []
    place.write(dict.fromkeys(["in/a", "in/b", "in/c", "in/kept"], b"content"))
    call = kind._call_s3

    async def counted(self, method, *arguments, **request):
        seen.append(method)
        if method == "delete_objects" and server == "without":
            raise OSError(errno.ENOSYS, "not implemented")
        if method == "delete_objects" and server == "partial":
            request["Delete"] = {"Objects": request["Delete"]["Objects"][1:]}
        return await call(self, method, *arguments, **request)

    monkeypatch.setattr(kind, "_call_s3", counted)
    monkeypatch.setattr(kind, "call_s3", fsspec.asyn.sync_wrapper(counted))
    place.remove("in/a", "in/b", "in/c")
    assert seen == ["delete_objects"] + ["delete_object"] * {"whole": 0, "partial": 1, "without": 3}[server]
    assert place.keys("in") == ["in/kept"]
