import runpy
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from benchmark import BENCHMARKS
from support import ROOT, returns, run_python, short_fit

import tvchol


def script(name, *arguments):
    done = subprocess.run([sys.executable, ROOT / "scripts" / name, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_reconstruct_sigma_equals_the_library_without_importing_it(tmp_path):
    fit = short_fit(returns(), tmp_path / "fit", order=list("cadb"), orderings=3, model=tvchol.Model(max_regressors=2))
    code = "import runpy, sys; sys.modules['tvchol'] = None; runpy.run_module('reconstruct_sigma', run_name='__main__')"
    dates = ["2020-01-06", "2020-04-01"]
    assert "2020-04-01" in run_python(code, tmp_path / "fit", "--dates", *dates, "--out", tmp_path / "sigma.nc")
    np.testing.assert_allclose(xr.load_dataarray(tmp_path / "sigma.nc"), fit.covariance(dates), atol=1e-5)


@pytest.mark.slow
def test_reproduce_paper_beats_guessing_zero(tmp_path):
    printed = script("reproduce_paper.py", "--replications", "1", "--draws", "10", "--out", tmp_path)
    rows = [line.split("|")[2:-1] for line in printed.splitlines() if line.startswith(("| nmig", "| normal", "| lap"))]
    assert len(rows) == 6 and all(float(row[0]) < 0.9 * float(row[4]) for row in rows)
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.slow
def test_the_inflation_study_finds_the_predictor_that_matters(tmp_path):
    table = returns(100, 5)
    table.assign(a=table["d"] + 0.3 * table["a"]).to_csv(tmp_path / "table.csv")
    short = "--draws", "20", "--ngar-sweeps", "300"
    printed = script("inflation_study.py", tmp_path / "table.csv", *short, "--out", tmp_path / "paths.png")
    assert (tmp_path / "paths.png").exists()
    name, ours, theirs = printed.splitlines()[3].split()
    assert name == "d" and float(ours) > 0.5 and float(theirs) > 0.5


@pytest.mark.parametrize("name", [*BENCHMARKS, "check_sampler"])
def test_the_long_scripts_start(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmark", name, "--help"] if name in BENCHMARKS else [name, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(ROOT / "scripts" / f"{sys.argv[0]}.py", run_name="__main__")
    assert name in capsys.readouterr().out


def test_one_command_lists_the_benchmarks():
    assert [line.split()[0] for line in script("benchmark.py").splitlines()[1:]] == list(BENCHMARKS)


@pytest.mark.slow(but="scripts/evidence")
@pytest.mark.parametrize("folder", ["scripts", "scripts/evidence"])
def test_no_file_beside_a_script_hides_a_module_that_a_fit_imports(folder):
    """Python puts a script's folder first on its path."""
    code = "import sys; sys.path.insert(0, sys.argv[1]); import tvchol; tvchol.fit; print(*sys.modules)"
    assert not {path.stem for path in (ROOT / folder).glob("*.py")} & set(run_python(code, ROOT / folder).split())
