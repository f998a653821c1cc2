import ast
import importlib
import re

import pytest
from support import ROOT, run_python

import tvchol

# The data's path. A part may import itself and what stands before it.
PATH = "errors base model compiled sampler files panel pilot clocks terms design store engine predict results plots"
PATH += " data simulate stages tracking objects api sklearn skfolio cli __init__ __main__"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", PATH.split()[:-2])
def test_no_import_points_back_up_the_path(part):
    package, allowed = ROOT / "tvchol", PATH.split()[: PATH.split().index(part) + 1]
    for path in list((package / part).rglob("*.py")) or [package / f"{part}.py"]:
        for library, *inner in imports(path):
            if library == "tvchol" and inner:
                assert inner[0] in allowed or (part == "cli" and inner[0] in tvchol.__all__), path
            assert library != "zarr" or part == "store", path
            assert library not in ("dask", "xarray", "pandas") or part not in ("compiled", "sampler"), path


def test_import_and_help_load_nothing_slow():
    code = "import sys, tvchol.cli.main as cli; cli.build_parser().format_help(); print(*sys.modules)"
    assert not {"numpy", "pandas", "numba", "dask", "xarray", "matplotlib"} & set(run_python(code).split())


def test_every_public_name_exists():
    assert all(getattr(tvchol, name) for name in tvchol.__all__)
    assert not hasattr(tvchol, "nothing")


def test_the_paths_that_the_manual_of_0_2_showed_still_import():
    paths = "api.fit api.open reading.read_table fitted.Fit tracker.Tracker backtesting.backtest backtesting.Backtest"
    for module, name in (path.split(".") for path in [*paths.split(), "regression.regress", "version.__version__"]):
        assert getattr(importlib.import_module(f"tvchol.{module}"), name) is getattr(tvchol, name)


def test_few_files_ask_whether_a_fit_has_factors():
    def asks(path):
        tests = (getattr(node, "test", None) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        return any(
            re.search(r"factors\.width|['\"]factors['\"] in|\._?later\b", ast.unparse(each)) for each in tests if each
        )

    found = {path.relative_to(ROOT / "tvchol").as_posix() for path in (ROOT / "tvchol").rglob("*.py") if asks(path)}
    assert len(found | {"design/pilots.py", "terms/factors.py"}) <= 10, found
