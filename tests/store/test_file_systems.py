"""File systems that have real folders, and ones that fail now and then."""

import errno
import http.server
import threading
import uuid
from collections import Counter
from contextlib import suppress
from functools import partial, partialmethod

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem
from support import assert_same_draws, returns, short_fit

import tvchol
from tvchol import TvcholError
from tvchol.cli.main import main
from tvchol.store import location

DATA = returns(30, 2)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(location, "_PAUSES", (0, 0))
    monkeypatch.setattr("tvchol.store.lease._HANDOVER_SECONDS", 0)


@pytest.fixture
def url():
    yield (made := f"memory://{uuid.uuid4().hex}")
    if (system := fsspec.filesystem("memory")).exists(made):
        system.rm(made, recursive=True)


@pytest.mark.slow
def test_a_url_with_real_folders_holds_a_fit_and_a_tracker(tmp_path):
    short_fit(DATA, f"local://{tmp_path}/new/fit.zarr")
    assert_same_draws(tvchol.open(tmp_path / "new/fit.zarr"), short_fit(DATA))
    again = short_fit(DATA, f"local://{tmp_path}/new/fit.zarr", seed=2, overwrite=True)
    assert_same_draws(again, short_fit(DATA, seed=2))
    tracker = again.track(particles=16)
    for _ in range(2):
        tracker.save(f"local://{tmp_path}/state")
    assert tvchol.Tracker.open(f"local://{tmp_path}/state").time == DATA.index[-1]


def test_failed_requests_cost_no_row(url, monkeypatch):
    tries = Counter()

    def fail_at_first(system, request, path, *arguments, **options):
        tries[request, str(path)] += 1
        if tries[request, str(path)] == 1:
            raise OSError("503, too many requests")
        return request(system, path, *arguments, **options)

    with monkeypatch.context() as patch:
        for name in ("cat_file", "pipe"):
            patch.setattr(MemoryFileSystem, name, partialmethod(fail_at_first, getattr(MemoryFileSystem, name)))
        short_fit(DATA, url)
    assert len(tries) > 20
    assert_same_draws(tvchol.open(url), short_fit(DATA))


@pytest.mark.parametrize(("code", "expected"), [(errno.EIO, 3), (errno.EACCES, 1), (errno.ENOSPC, 1)])
def test_only_a_failure_that_may_pass_is_tried_again_and_not_for_ever(url, monkeypatch, code, expected):
    tries = []

    def fail(*arguments):
        tries.append(arguments)
        raise OSError(code, "the cause")

    monkeypatch.setattr(MemoryFileSystem, "pipe", fail)
    with pytest.raises(TvcholError, match=r"Cannot write to .*the cause"):
        short_fit(DATA, url)
    assert len(tries) == expected


class Faulty(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        fault = self.server.faults.pop() if self.server.faults else None
        if fault is None:
            super().do_GET()
        elif fault == "cut body":
            self.send_response(200), self.send_header("Content-Length", "999"), self.end_headers()
            self.wfile.write(b"{")
        elif fault != "lost connection":
            self.send_error(fault)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path):
    (tmp_path / "zarr.json").write_bytes(b"whole")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Faulty, directory=tmp_path)) as made:
        made.requests, made.url = 0, f"http://127.0.0.1:{made.server_port}"
        threading.Thread(target=made.serve_forever, args=(0.01,), daemon=True).start()
        yield made
        made.shutdown()


def place_on(server, protocol):
    if protocol == "http":
        return location.Location(server.url)
    # The library's own tries are off, so that ours are what is counted.
    options = {"key": "made-up", "secret": "made-up", "endpoint_url": server.url}
    place = location.Location("s3://bucket", options | {"config_kwargs": {"retries": {"total_max_attempts": 1}}})
    place._remote()[0].retries = 1
    return place


@pytest.mark.parametrize("protocol", ["http", "s3"])
@pytest.mark.parametrize("fault", [500, 503, 429, "cut body", "lost connection"])
def test_a_servers_passing_fault_is_tried_again(server, tmp_path, protocol, fault):
    (tmp_path / "bucket").mkdir(), (tmp_path / "bucket/zarr.json").write_bytes(b"whole")
    server.faults = [fault] * 2
    assert place_on(server, protocol).read("zarr.json") == b"whole"


@pytest.mark.parametrize("protocol", ["http", "s3"])
@pytest.mark.parametrize("status", [400, 401, 403])
def test_a_denial_is_not(server, protocol, status):
    server.faults, place = [status] * 9, place_on(server, protocol)
    with pytest.raises(TvcholError), place.failing_to("read"):
        place.read("zarr.json")
    assert server.requests == 1


@pytest.mark.parametrize("secret", ["?se=2027-01-01T00%3A00Z&sig=MADE%2FUP%3D", "?sig=MADE UP", "?MADE%7eUP"])
def test_no_spelling_of_a_signed_urls_token_is_shown(server, capsys, secret):
    server.faults, url = [403] * 9, server.url.replace("//", "//user:MADEword@") + f"/fit.zarr{secret}"
    for line in (["info", url], ["verify", url], ["fit", url, "--out", "x"], ["info", "x", url]):
        with suppress(SystemExit):
            assert main(line) == 1
        said = capsys.readouterr().err
        assert "error" in said and "MADE" not in said
