import gc
import os

import matplotlib
import matplotlib.pyplot as plt
import pytest
from examples import QUICK, write_examples_files
from hypothesis import settings
from support import local_cluster, returns, short_fit

import tvchol
from tvchol.cli import commands, parser

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests that are marked slow")
    parser.addoption("--slow", action="store_true", help="run only those")


def _is_slow(item):
    """`@pytest.mark.slow(but=ID)` keeps that one case in the quick run."""
    mark = item.get_closest_marker("slow")
    return mark is not None and not item.name.endswith(f"[{mark.kwargs.get('but')}]")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        is_wanted = {item: _is_slow(item) == config.getoption("--slow") for item in items}
        config.hook.pytest_deselected(items=[item for item in items if not is_wanted[item]])
        items[:] = [item for item in items if is_wanted[item]]


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """A third of a tiny fit's time. The test of syncing still sees each call."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda handle: None)
        yield


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks through all that the tests import


@pytest.fixture(scope="session")
def fitted(tmp_path_factory):
    """A small fit on disk. Tests must leave it as it is."""
    return short_fit(
        returns(150, 5), tmp_path_factory.mktemp("fitted") / "fit.zarr", draws=20, model=tvchol.Model(factors=0)
    )


@pytest.fixture(scope="session")
def fitted_path(fitted):
    return fitted._stored.store.location.folder


@pytest.fixture(scope="module")
def client():
    """Two worker processes, used only where a test passes them on."""
    with local_cluster(2, set_as_default=False) as opened:
        yield opened


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """The files that the examples name, and short defaults."""
    monkeypatch.chdir(tmp_path)
    write_examples_files()
    for name, value in QUICK.items():
        monkeypatch.setitem(tvchol.fit.__kwdefaults__, name, value)
        monkeypatch.setitem(tvchol.regress.__kwdefaults__, name, value)
    monkeypatch.setattr(commands, "SAMPLING", tuple(name for name in parser.SAMPLING if name not in QUICK))
    yield
    plt.close("all")
