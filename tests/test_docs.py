"""The examples in the README, the docs and the notebooks run as written, but with short chains."""

import ast
import re
import runpy
import shlex
import shutil
import sys
import sysconfig
from dataclasses import fields

import nbclient
import nbformat
import pytest
from examples import QUICK
from support import ROOT

import tvchol
from tvchol.cli import parser
from tvchol.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page):
    """(whether to run it, language, code)"""
    found = re.findall(r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [(not skipped, language, code) for skipped, language, code in found]


def run_command(line, runs, monkeypatch):
    program, *arguments = shlex.split(line, comments=True)
    if program == "tvchol":
        parser.build_parser().parse_args(arguments)
        assert not runs or main(arguments) == 0, line
    elif program.endswith(".py"):  # which is installed as a command
        monkeypatch.setattr(sys, "argv", [program, *arguments])
        runpy.run_path(shutil.which(program, path=sysconfig.get_path("scripts")), run_name="__main__")
    elif program == "python" and runs:
        monkeypatch.setattr(sys, "argv", arguments)
        runpy.run_path(ROOT / arguments[0], run_name="__main__")
    else:
        script = ROOT / (arguments[0] if program == "python" else program)
        assert program in ("dask", "export") or script.exists(), line


@pytest.mark.slow(but="README.md")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, users_folder, monkeypatch):
    names = {"__name__": "__main__"}
    for runs, language, code in blocks(page):
        if language == "python":
            tree = ast.parse(code)
            if runs:
                exec(compile(tree, page.name, "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            run_command(line, runs, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_every_public_name_and_setting_is_documented():
    """The reference page is made from the docstrings, which test_help.py checks."""
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = [name for name in tvchol.__all__ if not name.startswith("_")]
    names += [*tvchol.read_table.__kwdefaults__, *(each.name for each in fields(tvchol.Model))]
    assert not [name for name in names if not re.search(rf"[`.]{name}[`(.\n]", text)]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_its_pictures(path, tmp_path):
    def pictures():
        return sum("image/png" in output.get("data", {}) for cell in book.cells for output in cell.get("outputs", ()))

    book = nbformat.read(path, 4)
    stored = pictures()
    shorten = f"import tvchol\nfor call in tvchol.fit, tvchol.regress: call.__kwdefaults__.update({QUICK})"
    book.cells.insert(0, nbformat.v4.new_code_cell(shorten))
    nbclient.execute(book, cwd=tmp_path)
    assert pictures() == stored > 0
    assert path.stat().st_size < 400_000
