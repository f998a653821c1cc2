import shutil
import subprocess

import numpy as np
import pytest
from support import ROOT, returns, run_python, short_fit

from tvchol.compiled import cache
from tvchol.stages import compiling

_PRINT_E = """
import numpy as np
from tvchol.sampler.by_date import Movement, fill_distances
path, none, out = np.array([[[[np.e, 0]]]]), np.zeros((1, 1, 1, 0)), np.zeros((1, 1, 1, 1), np.float16)
Movement(path, np.arange(2.0), np.zeros((1, 1)), none, np.zeros((1, 0, 2)), np.arange(1)).distances(out)
print(round(out.item(), 2), sum(fill_distances.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_the_cache_is_used_until_a_callee_in_another_file_changes(tmp_path):
    shutil.copytree(ROOT / "tvchol", tmp_path / "tvchol")

    def run():
        return run_python(_PRINT_E, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")).split()

    assert [run(), run()] == [["2.72", "0"], ["2.72", "1"]]
    callee = tmp_path / "tvchol/compiled/half.py"
    callee.write_text(callee.read_text().replace("LARGEST_HALF = 6e4", "LARGEST_HALF = 1.0"))
    assert run() == ["1.0", "0"]


@pytest.mark.slow
def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert run_python(_PRINT_E, NUMBA_CACHE_DIR=str(tmp_path / "file/cache")).split() == ["2.72", "0"]


def test_each_kind_of_cpu_has_a_cache_of_its_own(tmp_path):
    code = "from tvchol.compiled.cache import cache_folder; print(cache_folder())"
    ours, other = (
        run_python(code, NUMBA_CACHE_DIR=str(tmp_path), **cpu) for cpu in ({}, {"NUMBA_CPU_NAME": "generic"})
    )
    assert ours != other


@pytest.mark.slow
def test_kernels_run_when_the_caches_disk_is_full(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    assert run_python(limit + _PRINT_E, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1").split() == [
        "2.72",
        "0",
    ]


@pytest.mark.slow
def test_a_cpu_without_vector_extensions_gives_the_same_draws(tmp_path):
    # Without fused multiply-adds the rounding differs, and short chains do not amplify that.
    code = "import sys, numpy, support; numpy.save(sys.argv[1], support.short_fit(support.returns()).covariance())"
    run_python(code, tmp_path / "draws.npy", NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    found, expected = np.load(tmp_path / "draws.npy"), short_fit(returns()).covariance().values
    np.testing.assert_allclose(found[:, :, -1], expected[:, :, -1], rtol=1e-4, atol=1e-6)
    # Earlier dates are stored in half precision, where a few round the other way.
    assert np.isclose(found, expected, rtol=1e-4, atol=1e-6).mean() > 0.999
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_a_damaged_file_is_compiled_again(tmp_path):
    def run():
        return run_python(_PRINT_E, NUMBA_CACHE_DIR=str(tmp_path)).split()

    run()
    for damage in (lambda old: old[:999] + bytes(999) + old[1998:], lambda _: b""):
        for path in tmp_path.rglob("*.nbc"):
            path.write_bytes(damage(path.read_bytes()))
        assert run() == ["2.72", "0"]
    assert run() == ["2.72", "1"]


def test_one_signatures_code_is_never_taken_for_anothers(tmp_path):
    first, second = (cache._CheckedFiles(str(tmp_path), "kernel", 0) for _ in range(2))
    first.save("single", 32), second.save("double", 64)
    assert (second.load("single"), first.load("double")) == (32, 64)
    one, other = tmp_path.iterdir()
    contents = one.read_bytes(), other.read_bytes()
    other.write_bytes(contents[0]), one.write_bytes(contents[1])
    assert first.load("single") is first.load("double") is None


@pytest.mark.slow(but="True")
@pytest.mark.parametrize("on_the_path", [False, True])
def test_a_helper_that_compiles_runs_no_script_of_the_working_folder(tmp_path, monkeypatch, on_the_path):
    monkeypatch.chdir(tmp_path)
    for name in ("select", "random", "numpy"):
        (tmp_path / f"{name}.py").write_text("open('ran.txt', 'w').close()")
    if on_the_path:  # as under `python -m`
        monkeypatch.syspath_prepend(tmp_path)
    command, environment = compiling._helper()
    assert subprocess.run(command, env=environment).returncode == 0 and not (tmp_path / "ran.txt").exists()


def test_every_file_of_compiled_code_names_the_cache(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tvchol", tmp_path / "tvchol")
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "tvchol/compiled/cache.py"))
    digests, paths = {cache.source_digest.__wrapped__()}, list((tmp_path / "tvchol/compiled").glob("*.py"))
    for path in paths:
        path.write_text(path.read_text() + "\n")
        digests.add(cache.source_digest.__wrapped__())
    assert len(digests) == len(paths) + 1


@pytest.mark.slow
def test_a_second_environment_reads_the_cache_even_if_it_cannot_write(tmp_path):
    shutil.copytree(ROOT / "tvchol", tmp_path / "tvchol")
    short_fit(returns())
    refuse = "import pathlib\ndef refuse(*_, **__): raise PermissionError\npathlib.Path.mkdir = refuse\n"
    where = "import tvchol; print(tvchol.__file__)"
    found = run_python(refuse + _PRINT_E + where, cwd=tmp_path).split()
    assert found == ["2.72", "1", str(tmp_path / "tvchol/__init__.py")]


@pytest.mark.slow
def test_after_tvchol_compile_nothing_is_left_to_compile(tmp_path):
    code = """
import os, support, tvchol
from tvchol.cli.main import main
from tvchol.compiled.cache import cache_folder
assert main(["compile"]) == 0
before = sorted(os.listdir(cache_folder()))
for model in (tvchol.Model(), tvchol.Model(factors=1, lags=1)):
    fit = support.short_fit(support.returns(60, 9), model=model)
    fit.summary("correlation").compute(), fit.volatility().compute()
    fit.track(particles=16).risk([1] * 9, 2, paths=100)
print("new:", *sorted(set(os.listdir(cache_folder())) - set(before)))
"""
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)).splitlines()[-1] == "new:"
